"""Polynomials in one variable over a `Field`, with the methods that FLINT's rational ones have."""

from __future__ import annotations

from functools import cached_property

from flint import acb, acb_poly, arb, ctx

from bspdefd._symbolic.algebra.budget import Undecided, product_cost, spend
from bspdefd._symbolic.algebra.fields import Element, precisions
from bspdefd._symbolic.algebra.quotient import Multivariate, coefficients, horner


class FieldPolynomial:
    """``value``, whose denominator does not have the field's first variable."""

    def __init__(self, value: Element) -> None:
        self.value, self.field = value, value.field

    def __add__(self, other: FieldPolynomial) -> FieldPolynomial:
        return FieldPolynomial(self.value + other.value)

    def __sub__(self, other: FieldPolynomial) -> FieldPolynomial:
        return FieldPolynomial(self.value - other.value)

    def __mul__(self, other: FieldPolynomial) -> FieldPolynomial:
        return FieldPolynomial(self.value * other.value)

    def __pow__(self, power: int) -> FieldPolynomial:
        return FieldPolynomial(self.value**power)

    @cached_property
    def elements(self) -> list[Element]:
        """The coefficients of 1, x, x^2 and so on. The first and last that are not 0 are sure."""
        found = [Element(self.field, c, self.value.bottom) for c in coefficients(self.value.top, 0)]
        for end in (found, found[::-1]) if found else ():
            next(filter(None, end)).confirm()
        return found

    def degree(self) -> int:
        """Return the degree, or -1 for zero."""
        return len(self.elements) - 1

    def __divmod__(self, other: FieldPolynomial) -> tuple[FieldPolynomial, FieldPolynomial]:
        inverse, degree = other.elements[-1] ** -1, other.degree()
        if degree == 0:
            return FieldPolynomial(self.value * inverse), FieldPolynomial(self.value * 0)
        x = self.field.variables[0]
        quotient, rest = self.value * 0, self.value
        while (excess := rest.top.degrees()[0] - degree) >= 0:
            leading = coefficients(rest.top, 0)[-1]
            term = Element(self.field, leading * x**excess, rest.bottom) * inverse
            quotient, rest = quotient + term, rest - term * other.value
        return FieldPolynomial(quotient), FieldPolynomial(rest)

    def __floordiv__(self, other: FieldPolynomial) -> FieldPolynomial:
        if not (exact := self.value / other.value).bottom.degrees()[0] and other.elements:
            return FieldPolynomial(exact)
        return divmod(self, other)[0]

    def _monic(self) -> FieldPolynomial:
        return FieldPolynomial(self.value / self.elements[-1]) if self.value else self

    def gcd(self, other: FieldPolynomial) -> FieldPolynomial:
        """Return the monic greatest common divisor, as far as the field's relations are known."""
        if self.field.minimal.degree() == 1:
            return FieldPolynomial(
                Element(self.field, self.value.top.gcd(other.value.top))
            )._monic()
        first, second = self, other
        while second.value:
            first, second = second, divmod(first, second)[1]._monic()
        return first._monic()

    def _from(self, weights: list[Multivariate], x: Multivariate) -> FieldPolynomial:
        return FieldPolynomial(Element(self.field, horner(weights, x), self.value.bottom))

    def right_shift(self, power: int) -> FieldPolynomial:
        """Return the quotient by this power of x."""
        return self._from(coefficients(self.value.top, 0)[power:], self.field.variables[0])

    def reflected(self) -> FieldPolynomial:
        """Return p(-x)."""
        return self._from(coefficients(self.value.top, 0), -self.field.variables[0])

    def in_square(self) -> FieldPolynomial:
        """Return q such that this even polynomial is q(x^2)."""
        return self._from(coefficients(self.value.top, 0)[::2], self.field.variables[0])

    def _derivative(self) -> FieldPolynomial:
        return FieldPolynomial(Element(self.field, self.value.top.derivative(0), self.value.bottom))

    def coeffs(self) -> list[arb]:
        """Return balls around the coefficients."""
        return [element.ball() for element in self.elements]

    def complex_roots(self) -> list[tuple[acb, int]]:
        """Return balls around the roots, with multiplicities. Real ones have no imaginary part."""
        found: list[tuple[acb, int]] = []
        repeated = self.gcd(self._derivative())
        distinct, count = self // repeated, 1
        while distinct.degree() > 0:
            later = distinct.gcd(repeated)
            found += [(root, count) for root in (distinct // later)._simple_roots()]
            distinct, repeated, count = later, repeated // later, count + 1
        return found

    def _simple_roots(self) -> list[acb]:
        if self.degree() < 1:
            return []
        if not self.elements[0]:
            return [acb(0), *self.right_shift(1)._simple_roots()]
        wanted = arb(2) ** -ctx.prec
        for bits in precisions(2 * ctx.prec):
            spend(self.degree() ** 2 * 200 * product_cost(bits), "finding roots")
            with ctx.workprec(bits):
                try:
                    roots = acb_poly(self.coeffs()).roots(tol=wanted, maxprec=bits)
                except ValueError:
                    continue
                # A root is real if no other can be its conjugate.
                touching = [root for root in roots if root.imag.contains(0)]
                if all(sum(map(root.conjugate().overlaps, roots)) == 1 for root in touching):
                    return [acb(root.real) if root.imag.contains(0) else root for root in roots]
        raise Undecided("its roots were not separated")
