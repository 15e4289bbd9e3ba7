"""Intervals that may be wide or unbounded. Their ends are rounded outward in ball arithmetic.

A ball's radius has 30 bits, so a ball cannot tell [-1, 1] from [-1, 1 - 1e-12]. These can.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

from flint import arb, fmpq

INFINITY = arb.pos_inf()
_ZERO = arb(0)


def _down(value: arb) -> arb:
    return value.lower() if value.is_finite() else INFINITY if value > 0 else -INFINITY


def _up(value: arb) -> arb:
    return value.upper() if value.is_finite() else -INFINITY if value < 0 else INFINITY


def _product(a: arb, b: arb) -> arb:
    return _ZERO if a.is_zero() or b.is_zero() else a * b


class Interval:
    """The real numbers from ``low`` to ``high``, which are exact or infinite."""

    __slots__ = ("high", "low")

    def __init__(self, low: arb, high: arb) -> None:
        self.low, self.high = low, high

    @classmethod
    def of(cls, low: Any, high: Any = None) -> Interval:
        """Return the interval around a number or a ball, or from one to another."""
        return cls(_down(arb(low)), _up(arb(low if high is None else high)))

    def __repr__(self) -> str:
        return f"[{float(self.low):.6g}, {float(self.high):.6g}]"

    @property
    def is_finite(self) -> bool:
        """Whether it is bounded."""
        return bool(self.low.is_finite() and self.high.is_finite())

    @property
    def has_zero(self) -> bool:
        """Whether 0 is in it."""
        return not (self.low > 0 or self.high < 0)

    def __add__(self, other: Interval) -> Interval:
        return Interval(_down(self.low + other.low), _up(self.high + other.high))

    def __neg__(self) -> Interval:
        return Interval(_down(-self.high), _up(-self.low))

    def __sub__(self, other: Interval) -> Interval:
        return Interval(_down(self.low - other.high), _up(self.high - other.low))

    def __abs__(self) -> Interval:
        if self.has_zero:
            return Interval(_ZERO, max(_up(-self.low), self.high))
        return self if self.low > 0 else -self

    def __mul__(self, other: Interval) -> Interval:
        a, b, c, d = self.low, self.high, other.low, other.high
        if c >= 0:
            return Interval(
                _down(_product(a, c if a >= 0 else d)), _up(_product(b, d if b >= 0 else c))
            )
        if a >= 0:
            return other * self
        corners = [_product(x, y) for x in (a, b) for y in (c, d)]
        return Interval(min(map(_down, corners)), max(map(_up, corners)))

    def __truediv__(self, other: Interval) -> Interval:
        return self * other**-1

    def __pow__(self, power: int | float | Fraction) -> Interval:
        """Return a power. One that is not whole is taken of the part that is not negative."""
        if power == 1 or power == 0:
            return self if power else ONE
        if power < 0:
            base = self**-power
            if base.low < 0 < base.high or (base.low == 0 == base.high):
                return EVERYTHING
            return Interval(
                -INFINITY if base.high == 0 else _down(1 / base.high),
                INFINITY if base.low == 0 else _up(1 / base.low),
            )
        if power != int(power):
            exponent = arb(fmpq(*power.as_integer_ratio()))
            base = Interval(max(self.low, _ZERO), max(self.high, _ZERO))
            return base.rising(lambda x: x**exponent if x > 0 else x)
        return (self if power % 2 else abs(self)).rising(lambda x: x ** int(power))

    def __and__(self, other: Interval) -> Interval:
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def __or__(self, other: Interval) -> Interval:
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def rising(self, function: Callable[[arb], arb]) -> Interval:
        """Return the image under an increasing function. An infinite end stays."""
        low, high = (function(x) if x.is_finite() else x for x in (self.low, self.high))
        return Interval(_down(low), _up(high))

    def falling(self, function: Callable[[arb], arb]) -> Interval:
        """Return the image under a decreasing function that is positive."""
        low = _down(function(self.high)) if self.high.is_finite() else _ZERO
        return Interval(max(low, _ZERO), _up(function(self.low)))

    def cos(self) -> Interval:
        """Return the cosine."""
        if not self.high - self.low < 7:
            return UNIT
        found = Interval.of(self.low.cos()) | Interval.of(self.high.cos())
        first, last = _down(self.low / arb.pi()), _up(self.high / arb.pi())
        if not last - first < 3 or not abs(last) < 2**100:
            return UNIT
        for turn in range(int(first.ceil().unique_fmpz()), int(last.floor().unique_fmpz()) + 1):
            found |= Interval.of(-1 if turn % 2 else 1)
        return found & UNIT

    def sin(self) -> Interval:
        """Return the sine."""
        return (self - Interval.of(arb.pi() / 2)).cos()


ZERO, ONE, UNIT = Interval.of(0), Interval.of(1), Interval.of(-1, 1)
POSITIVE, EVERYTHING = Interval(_ZERO, INFINITY), Interval(-INFINITY, INFINITY)
