"""Rational functions of several variables over the rationals, held by FLINT."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import sympy as sp
from flint import fmpq, fmpq_mpoly_ctx, fmpq_poly

from bspdefd._symbolic.algebra.budget import spend

Multivariate = Any
"""An ``fmpq_mpoly``."""


def variables(count: int) -> tuple[Multivariate, ...]:
    """Return the generators of a ring of polynomials."""
    return tuple(fmpq_mpoly_ctx.get(tuple(f"x{k}" for k in range(count)), "lex").gens())


def to_fmpq(number: Any) -> fmpq:
    """Return an integer or a sympy rational as FLINT's."""
    return fmpq(number.p, number.q) if isinstance(number, sp.Rational) else fmpq(number)


def to_rational(number: fmpq) -> sp.Rational:
    """Return FLINT's rational as sympy's."""
    return sp.Rational(int(number.p), int(number.q))


def height(polynomial: Multivariate) -> int:
    """Return about how many bits a coefficient has."""
    count = len(polynomial)
    places = {0, count // 2, count - 1} if count else ()
    return max((int(polynomial.coefficient(k).height_bits()) for k in places), default=0)


def times(left: Multivariate, right: Multivariate) -> Multivariate:
    """Return the product, and account for its work."""
    pairs = len(left) * len(right)
    if pairs > 64:
        dense = math.prod(a + b + 1 for a, b in zip(left.degrees(), right.degrees(), strict=True))
        words = 1 + (height(left) + height(right)) / 64
        spend(min(pairs * words**1.5 * 2e-8, int(dense) * words * 2e-6), "expanding the formula")
    return left * right


def collected(polynomial: Multivariate, places: Sequence[int]) -> dict[tuple[int, ...], Any]:
    """Return the coefficients of the monomials in the variables at these ``places``."""
    spend(len(polynomial) * 8e-6, "expanding the formula")
    groups: dict[tuple[int, ...], dict[Any, fmpq]] = defaultdict(dict)
    for powers, coefficient in polynomial.terms():
        rest = tuple(0 if k in places else power for k, power in enumerate(powers))
        groups[tuple(int(powers[k]) for k in places)][rest] = coefficient
    return {key: polynomial.context().from_dict(terms) for key, terms in groups.items()}


def coefficients(polynomial: Multivariate, place: int) -> list[Multivariate]:
    """Return the coefficients of 1, x, x^2 and so on, for the variable x at ``place``."""
    found = collected(polynomial, [place])
    return [found.get((k,), polynomial * 0) for k in range(polynomial.degrees()[place] + 1)]


def univariate(polynomial: Multivariate, place: int) -> fmpq_poly:
    """Return a polynomial that has only the variable at ``place``."""
    found = {int(powers[place]): c for powers, c in polynomial.terms()}
    return fmpq_poly([found.get(k, 0) for k in range(max(found, default=0) + 1)])


def horner(weights: Sequence[Any], x: Any) -> Any:
    """Return the sum of weights[k] x^k, in the arithmetic of x."""
    return reduce(lambda total, weight: total * x + weight, weights[::-1], x * 0)


def to_sympy(polynomial: Multivariate, symbols: Sequence[sp.Expr]) -> sp.Expr:
    """Return the polynomial with ``symbols`` for its variables."""
    spend(len(polynomial) * 1e-4, "writing out a coefficient")
    return sp.Add(
        *(
            sp.Mul(to_rational(c), *(x ** int(k) for x, k in zip(symbols, powers, strict=True)))
            for powers, c in polynomial.terms()
        )
    )


def factors(polynomial: Multivariate) -> list[tuple[Multivariate, int]]:
    """Return the irreducible factors that are not constant, with their multiplicities."""
    if polynomial.is_constant():
        return []
    size = len(polynomial) * (1 + height(polynomial) / 64)
    spend(2e-4 + 2e-7 * size * int(polynomial.total_degree()), "factoring a polynomial")
    return [(factor, int(count)) for factor, count in polynomial.factor()[1]]


class Quotient:
    """``top / bottom`` in lowest terms. It computes with its like and with rationals."""

    def __init__(self, top: Multivariate, bottom: Multivariate | None = None) -> None:
        bottom = top**0 if bottom is None else bottom
        if bottom.is_zero():
            raise ZeroDivisionError
        if not bottom.is_constant():
            size = len(top) * (1 + height(top) / 64) + len(bottom) * (1 + height(bottom) / 64)
            spend(size * 2e-6, "cancelling a fraction")
            common = top.gcd(bottom)
            top, bottom = top / common, bottom / common
        unit = bottom.leading_coefficient()
        self.top, self.bottom = top / unit, bottom / unit

    def _new(self, top: Multivariate, bottom: Multivariate | None = None) -> Any:
        return Quotient(top, bottom)

    def lift(self, other: Any) -> Any:
        """Return ``other`` in this arithmetic."""
        if isinstance(other, Quotient):
            return other
        return self._new(self.top.context().constant(to_fmpq(other)))

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __add__(self, other: Any) -> Self:
        other = self.lift(other)
        if self.bottom == other.bottom:
            return self._new(self.top + other.top, self.bottom)
        common = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / common, other.bottom / common
        top = times(self.top, theirs) + times(other.top, mine)
        return self._new(top, times(self.bottom, theirs))

    def __neg__(self) -> Self:
        return self._new(-self.top, self.bottom)

    def __sub__(self, other: Any) -> Self:
        return self + -self.lift(other)

    def __mul__(self, other: Any) -> Self:
        other = self.lift(other)
        return self._new(times(self.top, other.top), times(self.bottom, other.bottom))

    def __truediv__(self, other: Any) -> Self:
        return self * self.lift(other) ** -1

    def __pow__(self, power: int) -> Self:
        if power < 0:
            return self._new(self.bottom, self.top) ** -power
        if power < 2:
            return self if power else self.lift(1)
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half

    def has(self, *places: int) -> bool:
        """Return whether one of these variables occurs."""
        return any(part.degrees()[k] > 0 for part in (self.top, self.bottom) for k in places)

    def put(self, place: int, value: Any) -> Self:
        """Return the function with ``value`` for the variable at ``place``."""
        if not self.has(place):
            return self
        top, bottom = (
            horner([self._new(c) for c in coefficients(part, place)], self.lift(value))
            for part in (self.top, self.bottom)
        )
        return top / bottom

    def number(self) -> sp.Rational | None:
        """Return the value, if it is constant."""
        if not (self.top.is_constant() and self.bottom.is_constant()):
            return None
        return to_rational(self.top.leading_coefficient()) if self else sp.S.Zero


def convert(expression: sp.Expr, leaf: Callable[[sp.Expr], Any], divisors: Any = None) -> Any:
    """Return the value of ``expression``; ``leaf`` gives that of whatever is not arithmetic.

    Whatever is divided by is appended to the list ``divisors``.
    """
    known: dict[sp.Expr, Any] = {}

    def value(node: sp.Expr) -> Any:
        if node in known:
            return known[node]
        if node.is_Add or node.is_Mul:
            found = reduce(operator.add if node.is_Add else operator.mul, map(value, node.args))
        elif node.is_Pow and node.exp.is_Integer:
            found = value(node.base) ** int(node.exp)
            if divisors is not None and node.exp < 0:
                divisors.append(value(node.base))
        else:
            found = leaf(node)
        known[node] = found
        return found

    return value(expression)


def leaves(expression: sp.Expr) -> set[sp.Expr]:
    """Return what `convert` would ask for, other than rationals."""
    if expression.is_Add or expression.is_Mul or (expression.is_Pow and expression.exp.is_Integer):
        return set().union(*map(leaves, expression.args))
    return set() if expression.is_Rational else {expression}
