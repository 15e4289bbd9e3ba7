"""Refusing a formula that is too large, from its shape alone and before any of it is expanded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from bspdefd._errors import SchemeError

HIGHEST_DEGREE = 4100
MOST_TERMS = 5000
MOST_BITS = 2**20
# Python refuses to print an integer of more than 4300 digits.
MOST_DIGITS_WRITTEN = 4000

_POLYNOMIALS = sp.functions.special.polynomials.OrthogonalPolynomial
_FACTORIALS = (sp.factorial, sp.factorial2, sp.gamma, sp.binomial, sp.rf, sp.ff)
_Values = Mapping[sp.Expr, sp.Expr]


class TooLarge(SchemeError):
    """A formula is past one of the limits."""


class Size(NamedTuple):
    """Estimates for a formula once it is expanded. ``bits`` are those of a constant."""

    degree: int
    terms: int
    bits: int


def require_modest(
    expression: sp.Expr,
    name: str,
    values: _Values | None = None,
    degree: int = HIGHEST_DEGREE,
    slack: int = 1,
) -> Size:
    """Return the size of ``expression`` with these ``values`` put in, or raise `TooLarge`.

    The ``degree`` may be passed by the factor ``slack``, for a caller who expects some to cancel.
    """
    return _Measure(name, values or {}, degree, slack).of(expression)


def require_printable(expression: sp.Expr, name: str) -> None:
    """Raise if a number that is written out in ``expression`` has too many digits."""
    for number in expression.atoms(sp.Rational):
        require_digits(_bits(number), name)


def require_digits(bits: int, name: str, limit: int = MOST_DIGITS_WRITTEN) -> None:
    """Raise if a number of so many ``bits`` has more than ``limit`` digits."""
    if (digits := int(bits * math.log10(2))) > limit:
        raise TooLarge(f"{name} has a number of {digits} digits or more; the limit is {limit}")


def _bits(number: sp.Rational) -> int:
    return int(max(abs(number.p), number.q) - 1).bit_length()


def _shown(count: int) -> str:
    return str(count) if count < 10**12 else f"10^{int(math.log10(count))}"


class _Measure:
    def __init__(self, name: str, values: _Values, degree: int, slack: int) -> None:
        self._name, self._values, self._degree, self._slack = name, values, degree, slack
        self._known: dict[sp.Basic, Size] = {}

    def of(self, node: sp.Basic) -> Size:
        if node not in self._known:
            degree, terms, bits = self._measured(node)
            self._limit("degree {}", degree, self._degree, self._slack)
            if terms > MOST_TERMS:
                unknowns = len(self._generators(node))
                terms = min(terms, math.comb(degree + unknowns, unknowns))
            self._limit("{} terms", terms, MOST_TERMS)
            if not degree:
                self._limit("a number of {} bits", bits, MOST_BITS)
            self._known[node] = Size(degree, terms, bits)
        return self._known[node]

    def _limit(self, what: str, found: int, limit: int, slack: int = 1) -> None:
        if found > limit * slack:
            raise TooLarge(f"{self._name} has {what.format(_shown(found))}; the limit is {limit}")

    def _generators(self, node: sp.Basic) -> set[sp.Basic]:
        """Return the parts that expanding treats as unknowns."""
        if not node.free_symbols - set(self._values):
            return set()
        if node.is_Symbol or isinstance(node, sp.exp):
            return {node}
        found = set().union(*map(self._generators, node.args))
        return found - set(getattr(node, "bound_symbols", ()))

    def _magnitude(self, node: sp.Expr) -> int | None:
        """Return about how large ``node`` is, or None if it has no value."""
        self.of(node)
        value = node.xreplace(self._values)
        if not value.is_number:
            return None
        value = abs(value if value.is_Rational else value.n(15))
        return int(sp.ceiling(value)) if value.is_Number and value.is_finite else None

    def _measured(self, node: sp.Basic) -> Size:
        node = self._values.get(node, node)
        if node.is_Rational:
            return Size(0, 1, _bits(node))
        if node.is_Atom:
            return Size(1, 1, 0) if node.is_Symbol else Size(0, 1, 2)
        if isinstance(node, sp.Sum | sp.Product):
            return self._repeated(node)
        parts = [self.of(part) for part in node.args]
        degrees, terms, bits = zip(*parts, strict=True) if parts else ((0,), (1,), (0,))
        if node.is_Add:
            return Size(max(degrees), sum(terms), max(bits) + 1)
        if node.is_Mul:
            below = sum(self.of(f).degree for f in node.args if f.is_Pow and f.exp.is_negative)
            return Size(max(below, sum(degrees) - below), math.prod(terms), sum(bits))
        if node.is_Pow and (power := self._magnitude(node.exp)) is not None:
            return self._power(parts[0], power)
        if isinstance(node, _POLYNOMIALS) and (power := self._magnitude(node.args[0])) is not None:
            self._limit("a polynomial of degree {}", power, HIGHEST_DEGREE)
            inner = parts[-1]
            return self._power(Size(inner.degree, inner.terms + 1, inner.bits + 1), power)
        if isinstance(node, _FACTORIALS):
            largest = max(self._magnitude(part) or 0 for part in node.args)
            return Size(max(degrees), 1, largest * largest.bit_length())
        if isinstance(node, sp.exp | sp.sinh | sp.cosh) and not degrees[0]:
            return Size(0, 1, 2 * (self._magnitude(node.args[0]) or 1))
        return Size(min(max(degrees), 1), 1, min(max(bits), 64))

    def _power(self, base: Size, power: int) -> Size:
        self._limit("degree {}", base.degree * power, self._degree, self._slack)
        terms = math.comb(power + base.terms - 1, base.terms - 1) if base.degree else 1
        return Size(base.degree * power, terms, base.bits * power)

    def _repeated(self, node: sp.Sum | sp.Product) -> Size:
        """Measure a finite sum or product by its count, and by its terms at both ends."""
        *inner, (index, *ends) = node.limits
        term = node.func(node.function, *inner) if inner else node.function
        count = self._magnitude(ends[1] - ends[0] + 1)
        if count is None:
            return Size(1, 1, 0)
        self._limit("a sum or product of {} terms", count, MOST_TERMS)
        at_ends = [{**self._values, index: end.xreplace(self._values)} for end in ends]
        sizes = [require_modest(term, self._name, at, self._degree, self._slack) for at in at_ends]
        largest = Size(*map(max, zip(*sizes, strict=True)))
        if isinstance(node, sp.Product):
            return self._power(largest, count)
        return Size(largest.degree, largest.terms * count, largest.bits + count.bit_length())
