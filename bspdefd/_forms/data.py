"""Reading a problem's data, given as callables or as values, into UFL of a known shape."""

from __future__ import annotations

import inspect
import numbers
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero
from ufl.domain import extract_domains

from bspdefd._errors import ProblemError
from bspdefd._numbers import real_array

Shape = tuple[int, ...]
HIGHEST_DEGREE = {1: 40, 2: 16, 3: 10}


class Placeholder(fd.Constant):
    """The t or w that a callable is called with, once, before either has a value."""

    @cached_property
    def _values(self) -> Any:
        return self.dat.data

    def assign(self, value: Any) -> Placeholder:
        """Set the value, without the checks and the taping that would slow a small step."""
        self._values[...] = value
        return self

    def evaluate(self, *_: Any) -> float:
        """Refuse, as a number taken now would stay frozen for the whole solve."""
        raise TypeError(f"__float__ of {self.name}")

    def __repr__(self) -> str:
        # UFL orders operands by repr, and a changed order would mean another compilation.
        return f"Placeholder({self.name!r})"

    def __str__(self) -> str:
        return str(self.name)


def call(given: Any, name: str, **arguments: Any) -> Any:
    """Return ``given(*arguments)`` if it is a Python callable, else ``given`` itself."""
    if isinstance(given, Expr | ufl.BaseForm | sp.Basic) or not callable(given):
        return given
    try:
        inspect.signature(given).bind(*arguments.values())
    except TypeError:
        raise ProblemError(f"{name} must take the arguments ({', '.join(arguments)})") from None
    except ValueError:
        pass  # a builtin, which has no signature to check
    try:
        return given(*arguments.values())
    except ProblemError:
        raise
    except Exception as error:
        if isinstance(error, TypeError) and "__float__" in str(error):
            raise ProblemError(
                f"{name} takes {', '.join(arguments)} as UFL symbols, not numbers: "
                "use Firedrake's sin, exp and so on, not those of math or numpy, or float()"
            ) from error
        shapes = ", ".join(
            f"{key} {value.ufl_shape}"
            for key, value in arguments.items()
            if isinstance(value, Expr)
        )
        raise ProblemError(
            f"{name} raised {type(error).__name__}: {error} (the shapes of its arguments: {shapes})"
        ) from error


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (isinstance(value, sp.Expr) and value.is_number)


def _all_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.asarray(value, dtype=object)):
        return all(map(_all_numbers, value))
    return _is_number(value)


def as_ufl(value: Any, name: str) -> Any:
    """Return ``value`` as UFL. Plain numbers become Constants, so new ones compile nothing."""
    if _all_numbers(value):
        return fd.Constant(real_array(value, name))
    if isinstance(value, list | tuple | np.ndarray):
        try:
            return ufl.as_tensor(list(value))
        except (ValueError, TypeError) as error:
            raise ProblemError(f"{name} is not a vector or tensor: {error}") from error
    if not isinstance(value, Expr):
        raise ProblemError(
            f"{name} must be a number, Constant, Function or UFL expression, "
            f"not {type(value).__name__}"
        )
    return value


def is_zero(value: Any) -> bool:
    """Return whether ``value`` is a zero that cannot change later."""
    return isinstance(value, Zero) or (_is_number(value) and value == 0)


def expression(value: Any, name: str, shape: Shape, mesh: Any) -> Any:
    """Return ``value`` as UFL on ``mesh`` with this shape. A scalar zero has every shape."""
    result = as_ufl(value, name)
    zero = is_zero(value) or (type(result) is fd.Constant and not result.values().any())
    if zero and shape and not result.ufl_shape:
        return ufl.as_tensor(np.full(shape, result, dtype=object).tolist())
    if result.ufl_shape != shape or result.ufl_free_indices:
        hint = " (w and z have an axis for the noise: write w[0], z[0])"
        raise ProblemError(
            f"{name} has shape {result.ufl_shape}, but must have shape {shape}"
            + (hint if len(result.ufl_shape) > len(shape) else "")
        )
    require_mesh(result, name, mesh)
    return result


def require_mesh(value: Any, name: str, mesh: Any) -> None:
    """Raise if the expression or form ``value`` uses another mesh."""
    if any(domain != mesh for domain in extract_domains(value)):
        raise ProblemError(f"{name} uses a Function or coordinates of another mesh")


def partial_derivatives(value: Any, variable: Any) -> list[Any]:
    """Return the derivatives of ``value`` in each component of the vector ``variable``."""
    gradient = ufl.diff(value, variable)
    return [expand_derivatives(gradient[..., k]) for k in range(len(variable))]


def require_lagrange(space: Any, name: str) -> None:
    """Raise unless ``space`` is one scalar, vector or tensor space of point values."""
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise ProblemError(f"{name} must be a Firedrake FunctionSpace, not {type(space).__name__}")
    element = space.ufl_element()
    if len(space) > 1 or element.mapping() != "identity" or element.family() == "Real":
        raise ProblemError(
            f"{name} must be a scalar, vector or tensor Lagrange space, not {element.family()}; "
            "state a system on a VectorFunctionSpace"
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
