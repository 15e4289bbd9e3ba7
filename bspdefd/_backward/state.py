"""A diffusion as the state of a backward problem."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import extract_type
from ufl.classes import BaseFormOperator, Expr, GeometricQuantity

from bspdefd._errors import ProblemError
from bspdefd._forms import data, tracing
from bspdefd._forms.reductions import Reduction, terminals
from bspdefd._numbers import real_number

Coefficient: TypeAlias = float | Expr | Callable[[Expr, Expr], float | Expr]
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The scalar state ``dw = drift(t, w) dt + volatility(t, w) dW``, with ``w(0) = start``.

    Parameters
    ----------
    drift, volatility : ``f(t, w)``, which is called with scalar UFL symbols; or a number or
        Constant. They cannot depend on the position in space.
    start : w at time 0.
    bounds : ``(lower, upper)``, where None stands for no bound. The state never leaves them, and no
        data are evaluated outside. It is reflected at a bound where it still diffuses, and stays at
        one where the volatility vanishes and the drift does not point inward.
    """

    drift: Coefficient = 0
    volatility: Coefficient = 1
    start: float = 0
    bounds: Bounds = (None, None)

    def __post_init__(self) -> None:
        start, (lower, upper) = real_number(self.start, "a diffusion's start"), _bounds(self.bounds)
        if (lower is not None and start < lower) or (upper is not None and start > upper):
            raise ProblemError(
                f"a diffusion's start, {start:g}, is outside its bounds {(lower, upper)}"
            )
        # A Constant is kept, so that a later solve starts from the value that it has then.
        if not isinstance(self.start, fd.Constant):
            object.__setattr__(self, "start", start)
        object.__setattr__(self, "bounds", (lower, upper))

    def drift_at(self, t: Expr, w: Expr) -> Expr:
        """Return the drift as UFL, for the scalars t and w."""
        return _coefficient(self.drift, "a diffusion's drift", t, w)

    def volatility_at(self, t: Expr, w: Expr) -> Expr:
        """Return the volatility as UFL, for the scalars t and w."""
        return _coefficient(self.volatility, "a diffusion's volatility", t, w)


def _bounds(given: object) -> Bounds:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ProblemError(
            f"a diffusion's bounds must be a pair (lower, upper), such as (0, None), not {given!r}"
        )
    lower, upper = (
        None
        if end is None or (isinstance(end, numbers.Real) and end == infinity)
        else real_number(end, "each of a diffusion's bounds")
        for end, infinity in zip(given, (-math.inf, math.inf), strict=True)
    )
    if lower is not None and upper is not None and lower >= upper:
        raise ProblemError(f"a diffusion's lower bound must be below its upper one: {given!r}")
    return lower, upper


def _coefficient(given: Coefficient, name: str, t: Expr, w: Expr) -> Expr:
    value = data.as_ufl(tracing.call(given, name, t=t, w=w), name)
    if value.ufl_shape or value.ufl_free_indices:
        raise ProblemError(
            f"{name} must be a scalar, and has shape {value.ufl_shape}: "
            "give a list of Diffusions for several states"
        )
    if extract_type(value, ufl.classes.ComplexValue):
        raise ProblemError(f"{name} is complex, and only real numbers are supported")
    if extract_type(value, BaseFormOperator) or any(map(_is_spatial, terminals(value))):
        raise ProblemError(
            f"{name} uses a Function, an integral or the position in space, but all of the domain "
            "shares one state: it may have t, w, numbers and Constants. A drift that varies in "
            "space is the term drift / volatility * z of the driver"
        )
    return value


def _is_spatial(leaf: Expr) -> bool:
    return isinstance(leaf, GeometricQuantity | Reduction | ufl.Coefficient | ufl.Argument)
