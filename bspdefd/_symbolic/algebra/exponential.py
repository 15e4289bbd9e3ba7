"""Sums of terms c z^n exp(a z), and their zeros on the negative axis, in ball arithmetic."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import sympy as sp
from flint import arb, ctx

from bspdefd._symbolic.algebra.evaluation import BallFunction, Undecided, ball
from bspdefd._symbolic.algebra.exact import simplified
from bspdefd._symbolic.algebra.fields import sign
from bspdefd.symbols import z

_PRECISION = 256
_MOST_CELLS = 20_000
_FINEST = 2.0**-90


class ExponentialSum:
    """The function ``expression``, which must expand to such a sum with real a and c."""

    precision = _PRECISION
    is_exact = False

    def __init__(self, expression: sp.Expr) -> None:
        terms: dict[tuple[sp.Expr, int], sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for term in filter(None, sp.Add.make_args(sp.expand(expression))):
            coefficient, rest = term.as_independent(z, as_Add=False)
            rate, power = sp.S.Zero, 0
            for factor in sp.Mul.make_args(rest):
                base, exponent = factor.as_base_exp()
                if base == z and exponent.is_Integer and exponent > 0:
                    power += int(exponent)
                elif base.is_number and base.is_positive and (exponent / z).is_number:
                    rate += exponent / z * sp.log(base)
                elif factor != 1:
                    raise Undecided(f"{factor} is not rational in z and exp(z)")
            if not (coefficient.is_real and rate.is_real):
                raise Undecided(f"{term} is not rational in z and exp(z), with real constants")
            rate = next((a for a, _ in terms if a == rate or sign(a - rate) == 0), rate)
            terms[rate, power] += coefficient
        self._terms = {key: c for key, c in terms.items() if sign(c)}
        self.expression = sp.Add(*(c * z**n * sp.exp(a * z) for (a, n), c in self._terms.items()))

    def __add__(self, other: ExponentialSum) -> ExponentialSum:
        return ExponentialSum(self.expression + other.expression)

    def __sub__(self, other: ExponentialSum) -> ExponentialSum:
        return ExponentialSum(self.expression - other.expression)

    def __mul__(self, other: ExponentialSum) -> ExponentialSum:
        return ExponentialSum(self.expression * other.expression)

    def like(self, coefficients: list[sp.Expr]) -> ExponentialSum:
        """Return the polynomial with these coefficients of 1, z, z^2 and so on."""
        return ExponentialSum(sp.Add(*(c * z**k for k, c in enumerate(coefficients))))

    def split(self) -> tuple[sp.Expr, sp.Expr] | None:
        """Return (a, p) if this is exp(a z) times a polynomial p."""
        if len(rates := {a for a, _ in self._terms}) != 1:
            return None
        return rates.pop(), sp.Add(*(c * z**n for (_, n), c in self._terms.items()))

    def taylor(self, k: int) -> sp.Expr:
        """Return the coefficient of z^k."""
        terms = self._terms.items()
        return simplified(
            sp.Add(*(c * a ** (k - n) / sp.factorial(k - n) for (a, n), c in terms if n <= k))
        )

    @cached_property
    def order_at_zero(self) -> int | None:
        """The lowest power of z, or None for the zero function."""
        # It solves a linear differential equation of this order, so it cannot vanish faster.
        bound = sum(n + 1 for _, n in self._terms)
        return next((k for k in range(bound) if sign(self.taylor(k))), None)

    def at_infinity(self) -> tuple[sp.Expr, int, sp.Expr]:
        """Return (a, n, c) such that this is about c z^n exp(a z) as z -> -oo."""
        rate, power = min(self._terms, key=lambda key: (key[0], -key[1]))
        return rate, power, self._terms[rate, power]

    def balls(self) -> BallFunction:
        """Return the function on balls, at the working precision."""
        return BallFunction(self.expression, 1)

    def _dominated_beyond(self) -> arb:
        """Return a distance past which the leading term outweighs all the others."""
        rate, power, leading = self.at_infinity()
        others = [
            (ball(a - rate), n - power, abs(ball(c / leading)))
            for (a, n), c in self._terms.items()
            if (a, n) != (rate, power)
        ]
        distance = arb(1)
        for _ in range(200):
            falling = all(n <= 0 or a * distance > n for a, n, _ in others)
            if falling and sum(c * distance**n * (-a * distance).exp() for a, n, c in others) < 1:
                return distance
            distance *= 2
        raise Undecided("its behaviour at -oo was not settled")

    def first_zero(self, length: sp.Expr) -> arb | None:
        """Return the zero in [-length, 0) that is nearest to 0, if there is any."""
        order = self.order_at_zero or 0
        with ctx.workprec(_PRECISION):
            value = self.balls()
            slope, leading = (BallFunction(self.expression.diff(z, k), 1) for k in (1, order))
            near = arb(1)
            while leading(arb(-near / 2, near / 2)).contains(0):
                near /= 2
                if near < _FINEST:
                    raise Undecided("its sign near 0 was not settled")
            far = self._dominated_beyond()
            if length != sp.oo and not ball(length) > far:
                far = ball(length).upper()
            side = 1 if value(-near) > 0 else -1
            cells = [(near, far)] if near < far else []
            for _ in range(_MOST_CELLS):
                if not cells:
                    return None
                start, end = cells.pop()
                middle, radius = (start + end) / 2, (end - start) / 2
                whole = arb(-middle, radius.upper())
                centred = value(-middle) + slope(whole) * arb(0, radius.upper())
                if side * centred > 0 or side * value(whole) > 0:
                    continue
                if radius > _FINEST * middle:
                    cells += [(middle, end), (start, middle)]
                    continue
                past = end + 16 * radius
                if side * value(-past) < 0 and (length == sp.oo or past < ball(length)):
                    return arb(-middle, 17 * radius.upper())
                if length != sp.oo and simplified(self.expression.subs(z, -length)) == 0:
                    return -ball(length)
                raise Undecided(f"it touches its bound, or nearly, at z = {-float(middle):.12g}")
        raise Undecided(f"{_MOST_CELLS} subintervals did not settle it")
