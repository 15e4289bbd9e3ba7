"""What a problem needs to know of a function space, and of the parts of a mixed one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.ufl import FiniteElementBase
from ufl.classes import Expr

from bspdefd._errors import ProblemError

Shape = tuple[int, ...]
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
HIGHEST_DEGREE = {1: 40, 2: 16, 3: 10}


def is_lagrange(space: Space) -> bool:
    """Return whether ``space`` is one scalar, vector or tensor space of point values."""
    element = space.ufl_element()
    return len(space) == 1 and element.mapping() == "identity" and element.family() != "Real"


def require_lagrange(space: object, name: str) -> None:
    """Raise unless each part of ``space`` is a scalar, vector or tensor space of point values."""
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise ProblemError(f"{name} must be a Firedrake FunctionSpace, not {type(space).__name__}")
    if len(space) > 1:
        if any(part.mesh() != space.subspaces[0].mesh() for part in space.subspaces):
            raise ProblemError(f"the parts of {name} must all be on one mesh")
        for i, part in enumerate(space.subspaces):
            require_lagrange(part, f"part {i} of {name}")
        return
    element = space.ufl_element()
    if "symmetries" in element.mapping():
        raise ProblemError(f"{name} has symmetry=, which is not supported: leave that out")
    if not is_lagrange(space) or element.family() == "Mixed":
        raise ProblemError(
            f"{name} must be a scalar, vector or tensor Lagrange space, not {element.family()}"
            + ". A constant pressure needs no multiplier: it is given mean zero"
            * (element.family() == "Real")
        )
    highest = HIGHEST_DEGREE[space.mesh().topological_dimension]
    if degree_of(space) > highest:
        raise ProblemError(
            f"{name} has degree {degree_of(space)}; the limit on this mesh is {highest}"
        )
    if np.issubdtype(fd.utils.ScalarType, np.complexfloating):
        raise ProblemError("bspdefd needs a Firedrake that is built for real numbers")


def mesh_of(space: Space) -> fd.MeshGeometry:
    """Return the mesh. A mixed space's own ``mesh()`` may be a sequence of its parts' meshes."""
    return space.subspaces[0].mesh() if len(space) > 1 else space.mesh()


def parts_of(space: Space) -> list[Space]:
    """Return the parts of a mixed space, each as a space of its own; or the space alone."""
    return [part.collapse() for part in space.subspaces] if len(space) > 1 else [space]


def components_of_parts(space: Space) -> list[range]:
    """Return the positions that each part's components have in a flat value."""
    ends = itertools.accumulate(math.prod(part.value_shape) for part in space.subspaces)
    return list(itertools.starmap(range, itertools.pairwise([0, *ends])))


def flat(value: Expr) -> list[Expr]:
    """Return the scalar components of ``value``."""
    return [value[index] if index else value for index in np.ndindex(*value.ufl_shape)]


def tensor(components: list[Any], shape: Shape) -> Expr:
    """Return the value of this shape that has these scalar components."""
    if not shape:
        return ufl.as_ufl(components[0])
    size = len(components) // shape[0]
    rows = [components[i * size : (i + 1) * size] for i in range(shape[0])]
    return ufl.as_tensor([tensor(row, shape[1:]) for row in rows])


def shaped(value: Expr, shape: Shape) -> Expr:
    """Return ``value`` with its components in another shape."""
    return value if value.ufl_shape == shape else tensor(flat(value), shape)


def split(value: Expr, space: Space) -> list[Expr]:
    """Return what a value of the shape of ``space`` is in each of its parts."""
    if len(space) == 1:
        return [value]
    components = flat(value)
    return [
        tensor(components[own.start : own.stop], part.value_shape)
        for own, part in zip(components_of_parts(space), space.subspaces, strict=True)
    ]


def interpolate(value: Expr, space: Space) -> fd.Function:
    """Return the interpolant of ``value``, which may be a Function on another mesh."""
    function = fd.Function(space)
    whole = isinstance(value, fd.Function) and len(value.subfunctions) == len(space)
    pieces = value.subfunctions if whole else split(value, space)
    for target, part, piece in zip(function.subfunctions, parts_of(space), pieces, strict=True):
        target.dat.data_wo[...] = fd.Function(part).interpolate(piece).dat.data_ro
    return function


def error_of(field: Expr, exact: Expr, centred: Collection[int], dx: ufl.Measure) -> Expr:
    """Return ``field - exact``, in the shape of the latter; some components without their mean.

    Those are the ``centred`` ones of the unknown, of which ``exact`` may have more, last, axes.
    """
    error = shaped(field, exact.ufl_shape) - exact
    if not centred:
        return error
    components, each = flat(error), math.prod(exact.ufl_shape[1:])
    for i in range(len(components)):
        if i // each in centred:
            components[i] -= fd.Constant(fd.assemble(components[i] * dx) / fd.assemble(1 * dx))
    return tensor(components, exact.ufl_shape)


def degree_of(space: Space) -> int:
    """Return the polynomial degree of ``space``; the highest, of its parts and its directions."""
    return max(int(np.max(part.ufl_element().degree())) for part in space.subspaces)


def scalar_element(space: Space) -> FiniteElementBase:
    """Return the element of one component of ``space``; of its richest part, if it is mixed."""
    if len(space) > 1:
        return scalar_element(max(space.subspaces, key=nodes_in_a_cell))
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element


def nodes_in_a_cell(space: Space) -> int:
    """Return how many nodes a cell has."""
    return int(create_element(scalar_element(space)).space_dimension())


def space_of(mesh: fd.MeshGeometry, shape: Shape, *element: Any) -> Space:
    """Return the space of this shape; ``element`` is a scalar one, or a family and a degree."""
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, *element, shape=shape)
    if shape:
        return fd.VectorFunctionSpace(mesh, *element, dim=shape[0])
    return fd.FunctionSpace(mesh, *element)


def with_axis(space: Space, length: int) -> Space:
    """Return the space in which each part has one more axis, the last."""
    parts = [
        space_of(part.mesh(), (*part.value_shape, length), scalar_element(part))
        for part in parts_of(space)
    ]
    return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]


def is_continuous(space: Space) -> bool:
    """Return whether each part of ``space`` has nodes on the boundaries of its cells."""
    return not any(create_element(part.ufl_element()).is_dg() for part in space.subspaces)
