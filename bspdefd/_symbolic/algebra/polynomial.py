"""Exact polynomials with real coefficients, and their certified roots."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import sympy as sp
from flint import acb, arb, arb_poly, ctx, fmpq, fmpq_poly

from bspdefd._symbolic.algebra.budget import product_cost, spend
from bspdefd._symbolic.algebra.evaluation import ball
from bspdefd._symbolic.algebra.extension import FieldPolynomial
from bspdefd._symbolic.algebra.fields import Element, Field, field_with, precisions, sign
from bspdefd._symbolic.algebra.projection import least_positive_root
from bspdefd._symbolic.algebra.quotient import height, horner, to_rational

_LARGEST_ISOLATED_AT_ONCE = 24


def field_of(constants: list[sp.Expr]) -> Field | None:
    """Return a field that has ``constants``; None for the rationals."""
    return None if all(c.is_Rational for c in constants) else field_with(constants)


class Polynomial:
    """A polynomial in ``scale * z``. A good scale keeps the coefficients short.

    It is held as an ``fmpq_poly`` if it is rational, and else as a `FieldPolynomial`.
    """

    def __init__(self, raw: Any, scale: sp.Expr = sp.S.One) -> None:
        self._raw, self._scale = raw, scale

    @classmethod
    def of(cls, coefficients: list[sp.Expr], field: Any, scale: sp.Expr = sp.S.One) -> Polynomial:
        """Return the polynomial with these coefficients of 1, z, z^2 and so on."""
        scaled = [sp.sympify(c) / scale**k for k, c in enumerate(coefficients)]
        if field is None:
            return cls(fmpq_poly([fmpq(c.p, c.q) for c in scaled]), scale)
        value = horner(list(map(field.element, scaled)), Element(field, field.variables[0]))
        return cls(FieldPolynomial(value), scale)

    def like(self, coefficients: list[Any]) -> Polynomial:
        """Return a polynomial that can be combined with this one."""
        return Polynomial.of(coefficients, None if self._rational else self._raw.field, self._scale)

    @property
    def _rational(self) -> bool:
        return isinstance(self._raw, fmpq_poly)

    @property
    def is_exact(self) -> bool:
        """Whether every relation among the coefficients is known, and so every common factor."""
        return self._rational or not self._raw.field.unknowns

    def _with(self, raw: Any) -> Polynomial:
        return Polynomial(raw, self._scale)

    def __add__(self, other: Polynomial) -> Polynomial:
        return self._with(self._raw + other._raw)

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self._with(self._raw - other._raw)

    def __mul__(self, other: Polynomial) -> Polynomial:
        if self._rational:
            short, long = sorted((self.degree + 1, other.degree + 1))
            bits = self.bits + other.bits
            spend(long * bits * min(short * 1e-10, 1.5e-8), "expanding the formula")
        return self._with(self._raw * other._raw)

    def __floordiv__(self, other: Polynomial) -> Polynomial:
        return self._with(self._raw // other._raw)

    def __pow__(self, power: int) -> Polynomial:
        return self._with(self._raw**power)

    def gcd(self, other: Polynomial) -> Polynomial:
        """Return the greatest common divisor."""
        spend(self.degree * other.degree * 2e-8, "cancelling a fraction")
        return self._with(self._raw.gcd(other._raw))

    @property
    def degree(self) -> int:
        """The degree, or -1 for zero."""
        return int(max(self._raw.degree(), -1))

    @property
    def bits(self) -> int:
        """The length of the longest rational number in the coefficients."""
        if not self._rational:
            return height(self._raw.value.top)
        return int(max(self._raw.numer().height_bits(), self._raw.denom().bit_length()))

    def taylor(self, k: int) -> sp.Expr:
        """Return the coefficient of z^k."""
        if not self._rational:
            found = self._raw.elements[k].expression() if 0 <= k <= self.degree else sp.S.Zero
            return found * self._scale**k
        return to_rational(self._raw[k]) * self._scale**k

    def coefficients(self) -> list[sp.Expr]:
        """Return the coefficients of 1, z, z^2 and so on."""
        return [self.taylor(k) for k in range(self.degree + 1)]

    @cached_property
    def order_at_zero(self) -> int | None:
        """The lowest power of z, or None for the zero polynomial."""
        raw = self._raw if self._rational else self._raw.elements
        return next((k for k in range(self.degree + 1) if raw[k]), None)

    def reflected(self) -> Polynomial:
        """Return p(-z)."""
        if self._rational:
            return self._with(self._raw(fmpq_poly([0, -1])))
        return self._with(self._raw.reflected())

    def in_square(self) -> Polynomial:
        """Return q such that this even polynomial is q(z^2)."""
        if self._rational:
            return Polynomial(fmpq_poly(self._raw.coeffs()[::2]), self._scale**2)
        return Polynomial(self._raw.in_square(), self._scale**2)

    def without_origin(self) -> Polynomial:
        """Return this divided by its lowest power of z, up to a positive factor."""
        if not (order := self.order_at_zero):
            return self
        return self._with(self._raw.right_shift(order))

    def at_infinity(self) -> tuple[sp.Expr, int, sp.Expr]:
        """Return (a, n, c) such that this is about c z^n exp(a z) as z -> -oo."""
        return sp.S.Zero, self.degree, self.taylor(self.degree)

    @property
    def precision(self) -> int:
        """The bits that evaluation needs, as monomials cancel heavily."""
        return 128 + 3 * max(self.degree, 0)

    def balls(self) -> arb_poly:
        """Return the polynomial in z with balls for coefficients, at the working precision."""
        scale = ball(self._scale)
        return arb_poly([arb(c) * scale**k for k, c in enumerate(self._raw.coeffs())])

    def roots(self) -> list[tuple[acb, int]]:
        """Return balls around the roots, with multiplicities. Real ones are marked so."""
        if self._rational and self.degree > 0:
            degree = max(factor.degree() for factor, _ in self._raw.factor_squarefree()[1])
            cost = degree**2 * (8 + degree) * 3 * product_cost(max(ctx.prec, 4 * degree))
            spend(cost, f"finding the roots of a polynomial of degree {degree}")
        scale = ball(self._scale)
        return [(root / scale, count) for root, count in self._raw.complex_roots()]

    def _vanishes_at(self, point: sp.Expr) -> bool:
        return sign(sum(c * point**k for k, c in enumerate(self.coefficients()))) == 0

    def first_zero(self, length: sp.Expr) -> arb | None:
        """Return the zero in [-length, 0) that is nearest to 0, if there is any."""
        if self.degree > _LARGEST_ISOLATED_AT_ONCE and length != sp.oo:
            with ctx.workprec(self.precision):
                if self._keeps_its_sign(ball(length)):
                    return None
        without_origin = self.without_origin()
        for bits in precisions():
            with ctx.workprec(bits):
                nearest = without_origin._nearest_negative_root(length)
                if nearest is not None and nearest.contains(0):
                    continue
                if nearest is None or length == sp.oo or nearest > -ball(length):
                    return nearest
                if nearest < -ball(length):
                    return None
                if self._vanishes_at(-length):
                    return -ball(length)
        raise AssertionError("precisions() does not end")

    def _nearest_negative_root(self, length: sp.Expr) -> arb | None:
        if self._rational:
            scale = ball(self._scale)
            reach = None if length == sp.oo else ball(length) * scale
            root = least_positive_root(self.reflected()._raw, reach)
            return None if root is None else -root / scale
        real = [root.real for root, _ in self.roots() if root.imag == 0 and not root.real > 0]
        return max(real, key=arb.upper, default=None)

    def _keeps_its_sign(self, length: arb) -> bool:
        """Try to prove that there is no zero in [-length, 0), far faster than by finding roots.

        With z = -length sin(angle/2)^2 this is a cosine polynomial of degree n. By Bernstein's
        inequality, its second derivative is at most n^2 times its largest value.
        """
        n, order = self.degree, self.order_at_zero
        if order not in (0, 1):
            return self.without_origin()._keeps_its_sign(length)
        each = 2e-5 + n * product_cost(ctx.prec)
        task = f"bounding a polynomial of degree {n}"
        spend(2 * n * each, task)
        polynomial = self.balls()
        polynomial *= 1 if polynomial[order] * (-1) ** order > 0 else -1

        def value(angle: arb) -> arb:
            return polynomial(-length * (angle / 2).sin() ** 2)

        angles = [arb.pi() * k / (2 * n) for k in range(2 * n + 1)]
        values = list(map(value, angles))
        # Between 2n + 1 equally spaced samples it exceeds them by a factor sqrt(2) at most.
        largest = max(abs(v).upper() for v in values) * arb(2).sqrt()
        if order == 1:
            # Near 0 the slope decides, with Markov's bound on the second derivative in z.
            safe = abs(polynomial[1]) / (largest * n**4 / 3 * (2 / length) ** 2)
            first = 2 * (safe / length).sqrt().lower()
            angles[0] = first if first < angles[1] else angles[1] / 2
            if not length * (angles[0] / 2).sin() ** 2 < 2 * safe:
                return False
            values[0] = value(angles[0])
        cells = list(zip(angles, values, angles[1:], values[1:], strict=False))
        for _ in range(200 * n):
            if not cells:
                return True
            left, at_left, right, at_right = cells.pop()
            if not (at_left > 0 and at_right > 0):
                return False
            sag = largest * (n * (right - left)) ** 2 / 8
            if not (at_left > sag and at_right > sag):
                spend(each, task)
                middle = (left + right) / 2
                at_middle = value(middle)
                cells += [(left, at_left, middle, at_middle), (middle, at_middle, right, at_right)]
        return False
