"""Reading the values of a problem's data into UFL of a known shape."""

from __future__ import annotations

import numbers
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.classes import CoefficientDerivative, ComplexValue, Expr, VariableDerivative, Zero
from ufl.domain import extract_domains

from bspdefd._errors import ProblemError
from bspdefd._forms.boundary import require_known_measures
from bspdefd._forms.reductions import Reduction, shallow_reductions, terminals
from bspdefd._forms.spaces import Shape, Space, flat, mesh_of
from bspdefd._numbers import real_array

HIGHEST_QUADRATURE = {1: 2000, 2: 600, 3: 150}


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (isinstance(value, sp.Expr) and value.is_number)


def _all_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.asarray(value, dtype=object)):
        return all(map(_all_numbers, value))
    return _is_number(value)


def as_ufl(value: Any, name: str) -> Expr:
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


def expression(value: Any, name: str, shape: Shape, mesh: fd.MeshGeometry) -> Expr:
    """Return ``value`` as UFL on ``mesh`` with this shape. A scalar zero has every shape."""
    result = as_ufl(value, name)
    zero = is_zero(value) or _is_nought(result)
    if zero and shape and not result.ufl_shape:
        return ufl.as_tensor(np.full(shape, result, dtype=object).tolist())
    if result.ufl_shape != shape or result.ufl_free_indices:
        hint = " (w and z have an axis for the noise: write w[0], z[0])"
        raise ProblemError(
            f"{name} has shape {result.ufl_shape}, but must have shape {shape}"
            + (hint if len(result.ufl_shape) > len(shape) else "")
        )
    require_usable(result, name, mesh)
    return result


def field(value: object, name: str, space: Space) -> Expr:
    """Return ``value`` in the shape of ``space``. It may list a value for each of its parts."""
    mesh, parts = mesh_of(space), space.subspaces
    if len(parts) > 1 and isinstance(value, list | tuple) and len(value) == len(parts):
        pieces = [
            ufl.zero(*part.value_shape)
            if is_zero(piece)
            else expression(piece, f"part {i} of {name}", part.value_shape, mesh)
            for i, (piece, part) in enumerate(zip(value, parts, strict=True))
        ]
        return ufl.as_vector([component for piece in pieces for component in flat(piece)])
    if len(parts) > 1 and not is_zero(value):
        result = as_ufl(value, name)
        if result.ufl_shape != space.value_shape and (result.ufl_shape or not _is_nought(result)):
            raise ProblemError(
                f"{name} has shape {result.ufl_shape}, but the space is mixed: give a tuple with "
                f"an entry for each part, of the shapes {[part.value_shape for part in parts]}, "
                f"or one vector of all {space.value_shape[0]} components"
            )
    return expression(value, name, space.value_shape, mesh)


def _is_nought(value: Expr) -> bool:
    return type(value) is fd.Constant and not value.values().any()


def require_usable(value: Expr | ufl.Form, name: str, mesh: fd.MeshGeometry) -> None:
    """Raise unless the expression or form ``value`` is real, and can be evaluated on ``mesh``."""
    if any(domain != mesh for domain in extract_domains(value)):
        raise ProblemError(f"{name} uses a Function or coordinates of another mesh")
    if extract_type(value, ComplexValue):
        raise ProblemError(
            f"{name} is complex, and only real numbers are supported: state the real and "
            "imaginary parts as the two components of a VectorFunctionSpace"
        )
    for derivative in extract_type(value, (VariableDerivative, CoefficientDerivative)):
        operand, variable = derivative.ufl_operands[:2]
        wanted = {x for x in terminals(variable) if isinstance(x, fd.Function | fd.Constant)}
        for reduction in shallow_reductions(operand):
            if wanted & terminals(reduction.operand):
                raise ProblemError(
                    f"{name} differentiates bs.{reduction.kind}, which UFL would take for a "
                    "constant: write the derivative out"
                )
    if isinstance(value, ufl.Form):
        require_known_measures(value, name, mesh)
        _require_affordable(value, name, mesh)
    for reduction in extract_type(value, Reduction):
        require_usable(reduction.operand, name, mesh)


def _require_affordable(form: ufl.Form, name: str, mesh: fd.MeshGeometry) -> None:
    limit = HIGHEST_QUADRATURE[mesh.topological_dimension]
    for integral in expand_derivatives(form).integrals():
        degree = integral.metadata().get("quadrature_degree")
        if degree is None and not extract_type(integral, ufl.classes.BaseFormOperator):
            degree = estimate_total_polynomial_degree(integral.integrand())
        if np.max(degree or 0) > limit:
            raise ProblemError(
                f"{name} needs a quadrature of degree {np.max(degree)}, and the limit on this mesh "
                f"is {limit}: choose one, as in dx(degree=8)"
            )
