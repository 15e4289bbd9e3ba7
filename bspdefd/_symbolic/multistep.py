"""Multistep schemes, declared by their generating polynomial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.polynomial import Polynomial, field_of
from bspdefd._symbolic.algebra.sizes import require_digits, require_modest, require_printable
from bspdefd._symbolic.conditions import locus
from bspdefd._symbolic.conditions.truncation import order_conditions
from bspdefd._symbolic.evaluation import Undecided
from bspdefd._symbolic.exact import expression_in, simplified
from bspdefd._symbolic.report import Condition, Report, judge
from bspdefd._symbolic.scheme import BackwardScheme
from bspdefd._symbolic.step import Equation, Step, Term, dt, operator_terms
from bspdefd.symbols import zeta

MOST_LEVELS = 16

_ROOTS = "δ has no root with |ζ| < 1, and only simple ones with |ζ| = 1"


class MultistepScheme(BackwardScheme):
    """The scheme of ``delta = sum_j d_j zeta^j``, a polynomial with real algebraic coefficients.

    For a backward equation it is that of Zhao, Fu and Zhou (2014), with y_j the solution j levels
    later and dW_j the increment up to there::

        dt M z = - sum_{j>=1} d_j M E[y_j dW_j]
        (d_0 M + dt K) y = - sum_{j>=1} d_j M E[y_j] + dt F(y, z)

    For a forward equation it is Lubich's convolution quadrature, in which ``(delta / dt)^a`` stands
    for the derivative of order a. ``coefficients`` holds the d_j.

    >>> from bspdefd import verify
    >>> verify(MultistepScheme(1 - zeta + (1 - zeta) ** 2 / 2)).order
    2
    """

    def __init__(self, delta: Any) -> None:
        written = expression_in(delta, "delta", zeta)
        # Some of the degree may cancel, so the limit is held to only roughly before expanding.
        size = require_modest(written, "delta", degree=MOST_LEVELS, slack=8)
        require_digits(size.bits // 2, "delta")
        self.delta = sp.cancel(written)
        require_printable(self.delta, "delta")
        if not self.delta.is_polynomial(zeta) or not self.delta.has(zeta):
            raise SchemeError(
                f"delta must be a polynomial in zeta of degree 1 or more, not {delta}"
            )
        self.coefficients = tuple(sp.Poly(self.delta, zeta).all_coeffs()[::-1])
        if not all(coefficient.is_real for coefficient in self.coefficients):
            raise SchemeError(
                f"the coefficients of delta must be real numbers: {self.coefficients}"
            )
        if len(self.coefficients) > MOST_LEVELS + 1:
            raise SchemeError(
                f"delta has degree {len(self.coefficients) - 1}; the limit is {MOST_LEVELS}"
            )

    def _declaration(self) -> tuple[Any, ...]:
        return self.coefficients

    def __repr__(self) -> str:
        return f"MultistepScheme({sp.sstr(self.delta, order='rev-lex')})"

    def _step(self) -> Step:
        later = list(enumerate(self.coefficients))[1:]
        return (
            Equation.of(
                "z", [Term(dt, "M", "z", 0)], [Term(-d, "M", "y", j, True) for j, d in later]
            ),
            Equation.of(
                "y",
                [Term(self.coefficients[0], "M", "y", 0), *operator_terms(dt, 0)],
                [*(Term(-d, "M", "y", j) for j, d in later), Term(dt, None, "F", 0)],
            ),
        )

    def _starters(self, order: int) -> list[BackwardScheme]:
        """Return backward differentiation formulas of 1, 2, ... steps, which have no step limit."""
        steps = min(max(order, 1), len(self.coefficients) - 1, 6)
        sums = [sum((1 - zeta) ** j / j for j in range(1, k + 1)) for k in range(1, steps + 1)]
        return list(map(MultistepScheme, sums))

    def _verify(self) -> Report:
        value, slope = (simplified(self.delta.diff(zeta, k).subs(zeta, 1)) for k in (0, 1))
        consistency = judge(
            "consistency",
            "δ(1) = 0 and δ'(1) = -1",
            sp.Eq(value, 0) & sp.Eq(slope, -1),
            f"δ(1) = {value}, δ'(1) = {slope}",
        )
        conditions, order, limit, angle = [consistency], 0, sp.S.Zero, None
        try:
            delta = Polynomial.of(list(self.coefficients), field_of(list(self.coefficients)))
            witness = locus.unstable_root(delta)
            conditions.append(judge("root condition", _ROOTS, witness is None, witness or ""))
            if consistency.holds:
                order, accuracy = order_conditions(self._step(), z_accumulates=False)
                conditions += accuracy
            if consistency.holds and not witness:
                limit, angle, stability = locus.stability(delta)
                conditions += stability
        except Undecided as reason:
            conditions.append(Condition("stability", _ROOTS, "undecided", str(reason)))
        return MultistepReport(self, tuple(conditions), order, limit, angle)


@dataclass(frozen=True, repr=False)
class MultistepReport(Report):
    """The report on a `MultistepScheme`.

    ``sector_angle`` is 180 - max |arg δ(ζ)| over |ζ| <= 1, in degrees, or None if the scheme fails
    before that. If it is positive, the scheme is stable for eigenvalues within that angle of the
    positive axis.
    """

    sector_angle: float | None

    def plot(self, file: Any = None) -> Any:
        """Draw the roots of δ and the boundary of the stability region, and return the figure."""
        from bspdefd._symbolic.reports.plots import boundary_locus

        return boundary_locus(self, file)
