"""Assumption 3.3 of Abdulle, Bréhier and Vilmart, decided for one stage count."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import sympy as sp
from flint import arb, ctx

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.evaluation import Undecided, at_stage, ball, fraction
from bspdefd._symbolic.algebra.fields import sign
from bspdefd._symbolic.conditions import plane
from bspdefd._symbolic.conditions.ratio import Ratio, ratios
from bspdefd._symbolic.conditions.verdict import Condition, Verdict, Witness

CONSISTENCY, SMOOTHING = "(24) consistency", "(25) smoothing"
DAMPING, ANALYTICITY = "(26) damping", "(27) analyticity"
STATEMENTS = {
    CONSISTENCY: "A(0) = A'(0) = B(0) = 1",
    SMOOTHING: "(1 + |z|) B(z)^2 is bounded on [-L, 0]",
    DAMPING: "sup |A(z)| < 1 on [-L, -δ], for each δ > 0",
    ANALYTICITY: "A and B are bounded on a disc about 0",
}
_ASK_FOR_L = ": declare a finite L"


class Stage:
    """A, B and L for one stage count. ``length`` is None if L is to be computed.

    ``label`` is the stage count that witnesses name, or None if there is only one.
    """

    def __init__(self, A: sp.Expr, B: sp.Expr, length: sp.Expr | None, label: int | None) -> None:
        self.count, self._label = label or 1, label
        self._declared, self._decided = (A, B), dict[str, Condition]()
        self._length = None if length is None else at_stage(length, self.count)

    @cached_property
    def functions(self) -> list[Ratio]:
        """A and B. Raises `Undecided`, or ZeroDivisionError if they are not defined."""
        return ratios([at_stage(function, self.count) for function in self._declared])

    @cached_property
    def length(self) -> sp.Expr:
        """L: as declared; else just inside the first point where |A| = 1, or oo."""
        if self._length is not None:
            if self._length.has(sp.zoo, sp.nan):
                raise ZeroDivisionError
            if sign(self._length) <= 0:
                raise SchemeError(f"L must be positive, but is {self._length} at s = {self.count}")
            return self._length
        # Certifying a guess is far faster than finding all the roots of a high degree.
        guess = self._some_crossing()
        if guess is not None and self._first_crossing(_just_inside(guess)) is None:
            return _just_inside(guess)
        crossing = self._first_crossing(sp.oo)
        return sp.oo if crossing is None else _just_inside(crossing)

    def _some_crossing(self) -> arb | None:
        A = self.functions[0]
        with ctx.workprec(A.precision):
            value, inside, outside = A.balls(), arb(0), arb(-1)
            while not abs(value(outside)) > 1:
                inside, outside = outside, 2 * outside
                if outside < -(2**40):
                    return None
            for _ in range(80):
                middle = (inside + outside) / 2
                inside, outside = (inside, middle) if abs(value(middle)) > 1 else (middle, outside)
            return outside if inside < 0 else None

    def _first_crossing(self, length: sp.Expr) -> arb | None:
        A = self.functions[0]
        gaps = [A.denominator - A.numerator, A.denominator + A.numerator]
        zeros = [gap.first_zero(length) for gap in gaps if gap.order_at_zero is not None]
        return max((zero for zero in zeros if zero is not None), key=arb.mid, default=None)

    def _witness(self, text: str, point: Any) -> Witness:
        return Witness.at(text, float(point), self._label)

    def _consistency(self) -> Witness | None:
        A, B = (function.near_zero() for function in self.functions)
        if A is None or B is None:
            return self._witness(f"{'A' if A is None else 'B'} has a pole", 0)
        for name, value in (("A", A[0]), ("A'", A[1]), ("B", B[0])):
            if sign(value - 1):
                return self._witness(
                    f"{name} = {value if len(str(value)) < 40 else value.n(17)}", 0
                )
        return None

    def _pole(self, function: Ratio, name: str) -> Witness | None:
        if function.near_zero() is None:
            return self._witness(f"{name} has a pole", 0)
        pole = function.denominator.first_zero(self.length)
        if pole is None:
            return None
        with ctx.workprec(function.precision):
            if not function.numerator.is_exact and function.numerator.balls()(pole).contains(0):
                raise Undecided(f"{name} is 0/0 near z = {float(pole):.12g}")
        return self._witness(f"{name} has a pole", pole)

    def _at_infinity(self, text: str) -> Witness:
        return Witness.at(text, -sp.oo, self._label, _ASK_FOR_L)

    def _smoothing(self) -> Witness | None:
        B = self.functions[1]
        if (pole := self._pole(B, "B")) or self.length != sp.oo:
            return pole
        return None if B.at_infinity()[0] < 0 else self._at_infinity("(1 + |z|) B^2 is unbounded")

    def _damping(self) -> Witness | None:
        A = self.functions[0]
        if pole := self._pole(A, "A"):
            return pole
        try:
            crossing = self._first_crossing(self.length)
        except Undecided:
            if (outside := self._some_point_outside()) is None:
                raise
            return self._witness("|A| > 1", outside)
        if crossing is not None:
            return self._witness("|A| = 1", crossing)
        # |A| is not 1 anywhere on the interval, so one point shows on which side it stays.
        point = -1 if sign(self.length - 1) > 0 else -self.length
        gaps = [A.denominator - A.numerator, A.denominator + A.numerator]
        if any(gap.order_at_zero is None for gap in gaps):
            return self._witness("|A| = 1", point)
        orders = [gap.order_at_zero for gap in gaps]
        near = sp.Mul(*(gap.taylor(k) * (-1) ** k for gap, k in zip(gaps, orders, strict=True)))
        if sign(near) < 0:
            return self._witness("|A| > 1", point)
        if self.length == sp.oo:
            growth, limit = A.at_infinity()
            if growth == 0 and sign(1 - limit**2) <= 0:
                return self._at_infinity(f"A tends to {limit}")
        return None

    def _some_point_outside(self) -> arb | None:
        """Return a point at which |A| > 1, if a few trials find one."""
        A = self.functions[0]
        with ctx.workprec(A.precision):
            end = arb(2) ** 40 if self.length == sp.oo else ball(self.length).lower()
            value, points = A.balls(), [-end * (k / 64) ** 4 for k in range(1, 65)]
            return next((point for point in points if abs(value(point)) > 1), None)

    def _analyticity(self) -> Witness | None:
        for name, function in zip("AB", self.functions, strict=True):
            if function.near_zero() is None:
                return self._witness(f"{name} has a pole", 0)
        return None

    @property
    def conditions(self) -> list[Condition]:
        """(24) to (27)."""
        return list(map(self.condition, STATEMENTS))

    def condition(self, name: str) -> Condition:
        """Return one of them."""
        if name not in self._decided:
            checks = (self._consistency, self._smoothing, self._damping, self._analyticity)
            try:
                witness = dict(zip(STATEMENTS, checks, strict=True))[name]()
            except Undecided as reason:
                where = "" if self._label is None else f"s = {self._label}: "
                return Condition(name, STATEMENTS[name], "undecided", f"{where}{reason}")
            except ZeroDivisionError:
                advice = "" if self._label is None else ": raise min_stages"
                witness = Witness.at("the scheme is not defined", 0.0, self._label, advice)
            verdict: Verdict = "refuted" if witness else "proved"
            self._decided[name] = Condition(name, STATEMENTS[name], verdict, witness)
        return self._decided[name]

    @cached_property
    def is_a_stable(self) -> bool:
        """Whether A and B are proved rational without poles in Re z <= 0, and |A| <= 1 there."""
        A, B = self.functions
        if not A.is_rational:
            return False
        with ctx.workprec(A.precision):
            if not all(root.real > 0 for root, _ in B.denominator.roots()):
                return False
        return plane.not_a_stable(A) is None


def _just_inside(crossing: arb) -> sp.Rational:
    """Return a short rational a little below |crossing|.

    The distance does not shrink as L grows, so that a family keeps a margin at -L for every s.
    """
    distance = -fraction(crossing)
    unit = sp.Integer(10) ** (min(0, math.floor(math.log10(distance))) - 6)
    return sp.floor(distance / unit + sp.Rational(1, 2)) * unit - 1000 * unit
