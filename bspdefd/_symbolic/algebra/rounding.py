"""Reading floats as they were meant: as simple fractions, or so that equalities hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import sympy as sp

from bspdefd._symbolic.algebra.fields import as_rational

LARGEST_DENOMINATOR = 10**6
ROUNDING = sp.Rational(1, 10**13)
"""How far a number may move, against its scale."""


def rational(value: float | sp.Float) -> sp.Rational:
    """Return the simple fraction that rounds to the float ``value``, else its shortest decimal."""
    number = float(value)
    fraction = Fraction(number).limit_denominator(LARGEST_DENOMINATOR)
    if float(fraction) != number:
        fraction = Fraction(repr(number))
    return sp.Rational(fraction.numerator, fraction.denominator)


class Decimal(sp.Symbol):
    """A float, as its name, that is kept out of sympy's arithmetic in floats."""

    def __float__(self) -> float:
        return float(self.name)


def is_rounded(value: float | sp.Float) -> bool:
    """Return whether a float is no simple fraction, and so has probably been rounded."""
    return bool(rational(value).q > LARGEST_DENOMINATOR)


def simplest(value: sp.Rational, scale: sp.Expr | int) -> sp.Rational:
    """Return the very simple fraction that 15 digits of ``scale`` cannot tell from ``value``."""
    near = value.limit_denominator(10**4)
    is_same = abs(near - value) <= scale / 10**14 and abs(near.p) * near.q <= 10**9
    return near if is_same else value


class Nearest:
    """The point nearest to ``values`` that meets some linear equations, added one at a time.

    Distances are measured against ``scales``; a value whose scale is 0 stays.
    """

    def __init__(self, values: Sequence[sp.Expr], scales: Sequence[sp.Expr]) -> None:
        self._start, self.values = list(values), list(values)
        # Powers of 2 keep the fractions short.
        self._scales = [
            sp.Integer(2) ** math.ceil(sp.log(x, 2).n(8)) if x else sp.S.Zero for x in scales
        ]
        self._normals: list[list[sp.Rational]] = []

    def _product(self, first: Sequence[sp.Expr], second: Sequence[sp.Expr]) -> sp.Rational:
        return sp.Add(*(a * b * x**2 for a, b, x in zip(first, second, self._scales, strict=True)))

    def meet(self, row: Sequence[sp.Expr], target: sp.Expr | int = 0) -> bool:
        """Make the sum of row[k] values[k] equal ``target``, if that is within rounding."""
        miss = sp.expand(target - sum(a * x for a, x in zip(row, self.values, strict=True)))
        if abs(miss.n(15, chop=1e-300)) > ROUNDING * sum(
            abs(a) * x for a, x in zip(row, self._scales, strict=True)
        ):
            return as_rational(miss) == 0
        normal = list(map(sp.sympify, row))
        for earlier in self._normals:
            share = self._product(normal, earlier) / self._product(earlier, earlier)
            normal = [a - share * b for a, b in zip(normal, earlier, strict=True)]
        if (length := self._product(normal, normal)) == 0:
            return as_rational(miss) == 0
        steps = [miss * a * x**2 / length for a, x in zip(normal, self._scales, strict=True)]
        moved = [sp.expand(value + step) for value, step in zip(self.values, steps, strict=True)]
        triples = zip(moved, self._start, self._scales, strict=True)
        if any(x and abs((new - old).n(15)) > ROUNDING * x for new, old, x in triples):
            return False
        self.values = moved
        self._normals.append(normal)
        return True
