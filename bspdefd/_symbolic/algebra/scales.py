"""Interval arithmetic for two variables s >= 1 and t >= 0 that may both go to infinity.

A number is an interval times s^a t^b. In a sum the largest monomial is taken out, so that what
stays bounded as s and t grow is seen to. Which one is taken affects only how sharp the result is.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from flint import arb

from bspdefd._symbolic.algebra.intervals import INFINITY, ONE, POSITIVE, ZERO, Interval

_FAR = 1e7


class Scaled(NamedTuple):
    """``factor * s**a * t**b``. The exponents are multiples of 1/4, which floats hold exactly."""

    factor: Interval
    a: float = 0
    b: float = 0

    def times(self, *others: Scaled) -> Scaled:
        """Return the product."""
        factor, a, b = self
        for other in others:
            factor, a, b = factor * other.factor, a + other.a, b + other.b
        return Scaled(factor, a, b)

    def power(self, exponent: float) -> Scaled:
        """Return a power."""
        return Scaled(self.factor**exponent, self.a * exponent, self.b * exponent)


def constant(value: float | arb) -> Scaled:
    """Return a number that depends on neither variable."""
    return Scaled(Interval.of(value))


class Chart(NamedTuple):
    """The coordinate v = t/s^slope, for s^-below <= v <= s^above. None is no bound."""

    slope: Fraction = Fraction(0)
    below: Fraction | None = None
    above: Fraction | None = None


def _log(value: arb) -> float:
    if value.is_zero() or not value.is_finite():
        return -(_FAR**2) if value.is_zero() else _FAR**2
    mantissa, exponent = value.man_exp()
    return math.log(abs(int(mantissa))) + max(-1e6, min(1e6, int(exponent))) * math.log(2)


class Cell:
    """The points of a ``chart`` with s in ``counts`` and v in ``v``."""

    def __init__(self, counts: Interval, chart: Chart = Chart(), v: Interval = ONE) -> None:  # noqa: B008
        if chart.above and v.low > 1:
            counts &= Interval((v ** (1 / chart.above)).low, INFINITY)
        if chart.below and v.high < 1:
            counts &= Interval((v ** (-1 / chart.below)).low, INFINITY)
        self.counts, self.chart, self.v = counts, chart, v
        self._monomials: dict[tuple[float, float], Interval] = {(0, 0): ONE}
        self._log_s = min((_log(counts.low) + _log(counts.high)) / 2, _FAR)
        low, high = _log(v.low), _log(v.high)
        if chart.below:
            low = max(low, -chart.below * self._log_s)
        if chart.above:
            high = min(high, chart.above * self._log_s)
        self._log_t = (low + high) / 2 + chart.slope * self._log_s

    @property
    def is_empty(self) -> bool:
        """Whether it has no point."""
        return bool(self.counts.low > self.counts.high or self.v.low > self.v.high)

    def monomial(self, a: float, b: float) -> Interval:
        """Return the range of s^a t^b."""
        if (a, b) not in self._monomials:
            slope, below, above = self.chart
            power = Fraction(b)
            k = Fraction(a) + slope * power
            found = (self.counts**k * self.v**b) & POSITIVE
            for side, is_upper in ((above, b > 0), (below and -below, b < 0)):
                if side and b:
                    edge = self.counts ** (k + side * power)
                    found &= Interval(ZERO.low, edge.high) if is_upper else edge + POSITIVE
            self._monomials[a, b] = found
        return self._monomials[a, b]

    def plain(self, number: Scaled) -> Interval:
        """Return the range of ``number``."""
        return number.factor * self.monomial(number.a, number.b)

    def total(self, terms: Sequence[Scaled]) -> Scaled:
        """Return the sum."""
        if len(terms) == 1:
            return terms[0]
        _, a, b = terms[0]
        if any(term.a != a or term.b != b for term in terms):
            _, a, b = max(terms, key=self._size)
        for lead_a, lead_b in ((a, b), (0, 0)):
            found = ZERO
            for term in terms:
                found += term.factor * self.monomial(term.a - lead_a, term.b - lead_b)
            if found.is_finite:
                break
        return Scaled(found, lead_a, lead_b)

    def _size(self, number: Scaled) -> float:
        size = abs(number.factor).high
        if size.is_zero():
            return -math.inf
        return _log(size) + number.a * self._log_s + number.b * self._log_t

    def in_s(self, number: Scaled) -> tuple[Interval, Fraction]:
        """Return (c, k) such that ``number`` is in c s^k."""
        order = Fraction(number.a) + self.chart.slope * Fraction(number.b)
        return number.factor * self.v**number.b, order

    def decay(self, exponent: Scaled, power: int) -> Scaled:
        """Return exp(-x), for the x >= 0 of ``exponent``, as at most a multiple of x^-power."""
        x = self.plain(exponent) & POSITIVE
        if x.is_finite or not (x.low > 0 and exponent.factor.low > 0):
            return Scaled(x.falling(lambda value: (-value).exp()))
        peak = max(x.low, arb(power))
        return Scaled(Interval.of(0, peak**power * (-peak).exp())).times(exponent.power(-power))


def breaks(orders: dict[int, Fraction]) -> set[Fraction]:
    """Return the slopes at which the largest term of the sum of s^orders[b] t^b changes."""
    found, b = set(), min(orders)
    while later := [((orders[b] - orders[c]) / (c - b), -c) for c in orders if c > b]:
        slope, b = min(later)[0], -min(later)[1]
        found.add(slope)
    return found


def charts(slopes: set[Fraction]) -> list[Chart]:
    """Return charts that cover all t, and meet half way between their ``slopes``."""
    ordered = sorted(slopes)
    gaps = [None, *((b - a) / 2 for a, b in itertools.pairwise(ordered)), None]
    return list(map(Chart, ordered, gaps, gaps[1:]))
