"""What a problem needs to know of a function space."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._errors import ProblemError

Shape = tuple[int, ...]
HIGHEST_DEGREE = {1: 40, 2: 16, 3: 10}


def is_lagrange(space: Any) -> bool:
    """Return whether ``space`` is one scalar, vector or tensor space of point values."""
    element = space.ufl_element()
    return len(space) == 1 and element.mapping() == "identity" and element.family() != "Real"


def require_lagrange(space: Any, name: str) -> None:
    """Raise unless ``space`` is one scalar, vector or tensor space of point values."""
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise ProblemError(f"{name} must be a Firedrake FunctionSpace, not {type(space).__name__}")
    if "symmetries" in space.ufl_element().mapping():
        raise ProblemError(f"{name} has symmetry=, which is not supported: leave that out")
    if not is_lagrange(space):
        raise ProblemError(
            f"{name} must be a scalar, vector or tensor Lagrange space, not "
            f"{space.ufl_element().family()}; state a system on a VectorFunctionSpace"
        )
    highest = HIGHEST_DEGREE[space.mesh().topological_dimension]
    if degree_of(space) > highest:
        raise ProblemError(
            f"{name} has degree {degree_of(space)}; the limit on this mesh is {highest}"
        )
    if np.issubdtype(fd.utils.ScalarType, np.complexfloating):
        raise ProblemError("bspdefd needs a Firedrake that is built for real numbers")


def degree_of(space: Any) -> int:
    """Return the polynomial degree of ``space``; the highest, on an extruded mesh."""
    return int(np.max(space.ufl_element().degree()))


def scalar_element(space: Any) -> Any:
    """Return the element of one component of ``space``."""
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element


def space_of(mesh: Any, shape: Shape, *element: Any) -> Any:
    """Return the space of this shape; ``element`` is a scalar one, or a family and a degree."""
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, *element, shape=shape)
    if shape:
        return fd.VectorFunctionSpace(mesh, *element, dim=shape[0])
    return fd.FunctionSpace(mesh, *element)


def is_continuous(space: Any) -> bool:
    """Return whether ``space`` has nodes on the boundaries of its cells."""
    return not space.finat_element.is_dg()
