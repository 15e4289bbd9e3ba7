"""Multistep schemes, declared by their generating polynomial."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from bspdefd._errors import SchemeError
from bspdefd._figures import File
from bspdefd._symbolic.algebra.budget import Undecided, allowance
from bspdefd._symbolic.algebra.evaluation import with_values
from bspdefd._symbolic.algebra.exact import (
    Typed,
    expression_in,
    one_symbol_a_name,
    rounded_floats,
    simplified,
    with_floats,
)
from bspdefd._symbolic.algebra.fields import sign
from bspdefd._symbolic.algebra.polynomial import Polynomial, field_of
from bspdefd._symbolic.algebra.regions import Point
from bspdefd._symbolic.algebra.sizes import require_digits, require_modest, require_printable
from bspdefd._symbolic.conditions import critical, floats, locus, parameters
from bspdefd._symbolic.conditions.step import Equation, Step, Term, dt, operator_terms
from bspdefd._symbolic.conditions.truncation import order_conditions
from bspdefd._symbolic.conditions.verdict import Condition, judge
from bspdefd._symbolic.reports.plots import boundary_locus
from bspdefd._symbolic.reports.report import Report
from bspdefd._symbolic.scheme import BackwardScheme, ForwardMethods, Method
from bspdefd.symbols import zeta

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LEVELS = 16

_CONSISTENT = "δ(1) = 0 and δ'(1) = -1"
_ROOTS = "δ has no root with |ζ| < 1, and only simple ones with |ζ| = 1"


class MultistepScheme(BackwardScheme):
    """The scheme of ``delta = sum_j d_j zeta^j``, a polynomial with real coefficients.

    For a backward equation it is that of Zhao, Fu and Zhou (2014), with y_j the solution j levels
    later and dW_j the increment up to there::

        dt M z = - sum_{j>=1} d_j M E[y_j dW_j]
        (d_0 M + dt K) y = - sum_{j>=1} d_j M E[y_j] + dt F(y, z)

    For a forward equation it is Lubich's convolution quadrature, in which ``(delta / dt)^a`` stands
    for the derivative of order a. ``coefficients`` holds the d_j, which may have free parameters.

    >>> from bspdefd import verify
    >>> verify(MultistepScheme(1 - zeta + (1 - zeta) ** 2 / 2)).order
    2
    """

    def __init__(self, delta: Typed) -> None:
        written = expression_in(delta, "delta", zeta)
        # Some of the degree may cancel, so the limit is held to only roughly before expanding.
        size = require_modest(written, "delta", degree=MOST_LEVELS, slack=8)
        require_digits(size.bits // 2, "delta")
        self._as_written = with_values(written, {})
        self.delta = sp.cancel(self._as_written)
        require_printable(self.delta, "delta")
        if not self.delta.is_polynomial(zeta) or not self.delta.has(zeta):
            raise SchemeError(
                f"delta must be a polynomial in zeta of degree 1 or more, not {delta}"
            )
        self.coefficients = tuple(_coefficients(self.delta))
        if not all(d.is_real or d.free_symbols for d in self.coefficients):
            raise SchemeError(
                f"the coefficients of delta must be real numbers: {self.coefficients}"
            )
        if len(self.coefficients) > MOST_LEVELS + 1:
            raise SchemeError(
                f"delta has degree {len(self.coefficients) - 1}; the limit is {MOST_LEVELS}"
            )
        one_symbol_a_name(self._free_symbols())
        self._typed = self.delta
        if rounded := rounded_floats(delta):
            self._move(floats.Floats(rounded), with_floats(delta, zeta))

    def _move(self, rounded: floats.Floats, delta: Typed) -> None:
        """Take the nearest scheme that meets the equalities which rounding has broken."""

        def listed(values: floats.Values) -> floats.Lists:
            found = sp.cancel(with_values(delta(values), {}))
            if not found.is_polynomial(zeta):
                raise Undecided("its denominator cancels only as it was typed")
            return [_coefficients(found)]

        def moved() -> tuple[Sequence[sp.Expr], list[str]]:
            if self._free_symbols():
                return listed(rounded.values)[0], []
            return floats.multistep(*rounded.measured(listed))

        weights, notes = floats.attempt(moved) or (None, [])
        if weights and any(weights[1:]) and (notes := rounded.notes() + notes):
            self._as_written = self.delta = sp.Add(*(d * zeta**j for j, d in enumerate(weights)))
            self.coefficients, self._notes = tuple(_coefficients(self.delta)), tuple(notes)

    def _declaration(self) -> tuple[object, ...]:
        return self.coefficients

    def __repr__(self) -> str:
        # Checkpoints know a scheme by this, so it has the floats as they were typed.
        return f"MultistepScheme({sp.sstr(self._typed, order='rev-lex')})"

    def __str__(self) -> str:
        return f"MultistepScheme({sp.sstr(self.delta, order='rev-lex')})"

    def _member(self, values: Mapping[sp.Symbol, sp.Expr]) -> MultistepScheme:
        return MultistepScheme(parameters.put(self._as_written, values))

    def _forward(self, methods: ForwardMethods[Method]) -> Method:
        return methods.multistep(self)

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

    def _verify(self, thorough: bool) -> Report:
        if self._free_symbols():
            return self._with_parameters()
        conditions, limit, angle = _stability(self.coefficients)
        order, accuracy = 0, list[Condition]()
        if conditions[0].holds:
            order, accuracy = order_conditions(self._step(), z_accumulates=False)
        conditions[2:2] = accuracy
        return MultistepReport(self, tuple(conditions), order, limit, angle)

    def _undecided(self, reason: str) -> Report:
        names = (("consistency", _CONSISTENT), ("root condition", _ROOTS))
        conditions = [Condition(*pair, "undecided", reason) for pair in names]
        return MultistepReport(self, conditions, 0, sp.S.Zero, None)

    def _with_parameters(self) -> Report:
        symbols, names = self._parameters(), ("consistency", "root condition", "step limit")

        def answers(point: Point) -> list[bool]:
            parameters.put(self._as_written, point)
            weights = [simplified(parameters.put(d, point)) for d in self.coefficients]
            if not any(map(sign, weights[1:])):
                raise SchemeError("the member has degree 0")
            conditions, limit, _ = _stability(weights)
            found = {c.name: parameters.holds(c) for c in conditions}
            required = [found.get(name, False) for name in names]
            return [*required, all(required), found.get("A-stability", False), limit == sp.oo]

        def decided(curves: Any, first: int, last: int) -> list[Any]:
            return parameters.sets(
                symbols,
                lambda solved, rest: curves(parameters.put(self._as_written, solved), rest),
                lambda point: answers(point)[first:last],
                last - first,
            )

        *truths, ok = decided(critical.multistep, 0, 4)
        statements = (_CONSISTENT, _ROOTS, "those two, and no mode grows for small dt λ")
        triples = zip(names, statements, truths, strict=True)
        conditions = [judge(*triple, parameters.NOWHERE) for triple in triples]
        order, accuracy = order_conditions(self._step(), z_accumulates=False)
        conditions[2:2] = accuracy * bool(order)
        stable = ("A-stability", locus.A_STABLE)
        try:
            with allowance(4):
                a_stable, endless = decided(critical.multistep_limits, 4, 6)
            conditions.append(judge(*stable, a_stable, parameters.NOWHERE, required=False))
        except Undecided as reason:
            conditions.append(Condition(*stable, "undecided", str(reason), required=False))
            endless = sp.false
        limit = parameters.limit_of_members(
            symbols, lambda point: _stability(self.subs(point).coefficients)[1], endless
        )
        return MultistepReport(self, conditions, order, limit, None, holds_if=ok)


def _coefficients(delta: sp.Expr) -> list[sp.Expr]:
    return list(sp.Poly(delta, zeta).all_coeffs()[::-1])


def _stability(weights: Sequence[sp.Expr]) -> tuple[list[Condition], sp.Expr, float | None]:
    """Return the conditions but for the order, the step limit, and the sector angle."""
    value, slope = (simplified(sum(d * j**k for j, d in enumerate(weights))) for k in (0, 1))
    is_consistent = not (sign(value) or sign(slope + 1))
    witness = f"δ(1) = {value}, δ'(1) = {slope}"
    conditions = [judge("consistency", _CONSISTENT, is_consistent, witness)]
    limit, angle = sp.S.Zero, None
    try:
        delta = Polynomial.of(list(weights), field_of(list(weights)))
        root = locus.unstable_root(delta)
        conditions.append(judge("root condition", _ROOTS, root is None, root or ""))
        if is_consistent and not root:
            limit, angle, stability = locus.stability(delta)
            conditions += stability
    except Undecided as reason:
        conditions.append(Condition("stability", _ROOTS, "undecided", str(reason)))
    return conditions, limit, angle


class MultistepReport(Report):
    """The report on a `MultistepScheme`.

    ``sector_angle`` is 180 - max |arg δ(ζ)| over |ζ| <= 1, in degrees, or None if the scheme fails
    before that or has parameters. If it is positive, the scheme is stable for eigenvalues within
    that angle of the positive axis.
    """

    def __init__(self, *values: Any, holds_if: Boolean | None = None) -> None:
        super().__init__(*values[:-1], holds_if=holds_if)
        self.sector_angle: float | None = values[-1]

    def as_dict(self) -> dict[str, Any]:
        """Return the report as what JSON can hold."""
        return {**super().as_dict(), "sector_angle": self.sector_angle}

    def plot(self, file: File = None) -> Figure:
        """Draw the roots of δ and the boundary of the stability region, and return the figure."""
        return boundary_locus(self, file)
