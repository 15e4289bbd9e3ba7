"""A family of Chebyshev polynomials and rational functions, as exact algebra in s and z.

For a degree N and an argument x that is w at z = 0, the unknowns are

    ε = 1/T_N(w),   ρ = U_(N-1)(w)/(N T_N(w)),   τ = T_N(x)/T_N(w),   υ = U_(N-1)(x)/U_(N-1)(w),

which all stay in [-1, 1] for w >= 1 and |x| <= w, however large N is. Other degrees are reduced
to N by the addition formulas.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import sympy as sp

from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.evaluation import T, U, chebyshev, with_values
from bspdefd._symbolic.algebra.fields import Element, field_with
from bspdefd._symbolic.algebra.quotient import coefficients, collected, convert, horner, leaves
from bspdefd.symbols import s, z

Z, S = 0, 1
"""The places of z and s among the variables."""
_CHEBYSHEV = (sp.chebyshevt, sp.chebyshevu, T, U)
_MOST_ZEROS = 6


class Unsupported(Undecided):
    """A family is not of the kind that can be proved for all s."""


@dataclass(eq=False)
class Base:
    """The constants of a ``degree`` at the argument ``w``. ε is at ``place``, and ρ follows it."""

    degree: Element
    w: Element
    place: int
    epsilon: Element
    rho: Element


@dataclass(eq=False)
class Wave:
    """The polynomials at an argument ``x`` that has z. τ is at ``place``, and υ follows it."""

    base: Base
    x: Element
    place: int

    @property
    def rate(self) -> Element:
        """T'/T at w."""
        return self.base.degree**2 * self.base.rho


def _index(node: sp.Expr) -> sp.Expr:
    """Return N for T_N and for U_(N-1)."""
    return sp.expand(node.args[0] + int(isinstance(node, sp.chebyshevu | U)))


def _parts(expression: sp.Expr) -> list[sp.Expr]:
    """Return the leaves, and those of the arguments of Chebyshev polynomials."""
    found = sorted(leaves(expression), key=sp.default_sort_key)
    inner = [_parts(leaf.args[1]) for leaf in found if isinstance(leaf, _CHEBYSHEV)]
    return sum(inner, found)


def _reduced_degrees(nodes: list[sp.Expr]) -> dict[sp.Expr, tuple[sp.Expr, int, int]]:
    """Return for each index the (N, m, j) with which it is m N + j."""
    groups: dict[sp.Expr, list[tuple[sp.Expr, int, int]]] = {}
    for index in map(_index, nodes):
        if not (index.is_polynomial(s) and sp.Poly(index, s).domain == sp.ZZ):
            raise Unsupported(f"the degree {index} is not a polynomial in s over the integers")
        shift = index.subs(s, 0)
        multiple, shape = (index - shift).as_content_primitive()
        groups.setdefault(shape, []).append((index, int(multiple), int(shift)))
    found = {}
    for shape, members in groups.items():
        unit = math.gcd(*(multiple for _, multiple, _ in members))
        offset = next((shift for _, multiple, shift in members if multiple == unit), 0)
        for index, multiple, shift in members:
            times = multiple // unit
            found[index] = (unit * shape + offset, times, shift - times * offset)
    return found


class Family:
    """``A``, ``B`` and ``L`` as rational functions of the unknowns; L is None if it is infinite."""

    def __init__(self, A: sp.Expr, B: sp.Expr, L: sp.Expr) -> None:
        declared = [_written_out(part) for part in (A, B, L)[: 2 if sp.oo == L else 3]]
        parts = [part for expression in declared for part in _parts(expression)]
        nodes = [part for part in parts if isinstance(part, _CHEBYSHEV) and part.args[0].has(s)]
        self._degrees = _reduced_degrees(sorted(nodes, key=lambda node: not node.has(z)))
        numbers = [part for part in parts if not part.free_symbols]
        if any(number.has(sp.oo, -sp.oo, sp.zoo) for number in numbers):
            raise Unsupported("it is not finite")
        self._symbols = (z, s, *sp.symbols(f"u:{4 * len(set(nodes))}", cls=sp.Dummy))
        self.field = field_with(numbers, *self._symbols)
        self.z, self.s = self.variable(Z), self.variable(S)
        self.bases: list[Base] = []
        self.waves: list[Wave] = []
        self._used, self._divisors = 2, list[Element]()
        self.A, self.B, *length = (self._element(expression) for expression in declared)
        self.L: Element | None = length[0] if length else None

    def variable(self, place: int) -> Element:
        """Return the unknown at ``place``."""
        return Element(self.field, self.field.variables[place])

    def _element(self, expression: sp.Expr) -> Element:
        return convert(expression, self._leaf, self._divisors)

    def _leaf(self, node: sp.Expr) -> Element:
        if node in (z, s) or not node.free_symbols:
            return self.field.element(node, *self._symbols)
        if not isinstance(node, _CHEBYSHEV):
            raise Unsupported(
                f"{node.func.__name__} is neither rational nor a Chebyshev polynomial"
            )
        x, is_first = self._element(node.args[1]), isinstance(node, sp.chebyshevt | T)
        if not node.args[0].has(s):
            return chebyshev(T if is_first else U, int(node.args[0]), x)
        degree, times, shift = self._degrees[_index(node)]
        first, second = self._pair(self._element(degree), x)
        first, second = chebyshev(T, times, first), second * chebyshev(U, times - 1, first)
        cosine, sine = chebyshev(T, shift, x), chebyshev(U, shift - 1, x)
        if is_first:
            return first * cosine + second * sine * (x * x - 1)
        return second * cosine + first * sine

    def _new_place(self) -> int:
        self._used += 2
        return self._used - 2

    def _pair(self, degree: Element, x: Element) -> tuple[Element, Element]:
        """Return T_N(x) and U_(N-1)(x)."""
        if x.has(*self.wave_places):
            raise Unsupported("a Chebyshev polynomial has another in its argument")
        try:
            w = x.put(Z, 0)
        except ZeroDivisionError:
            raise Unsupported("the argument of a Chebyshev polynomial has a pole at 0") from None
        if w.has(*range(2, self.field.place)):
            raise Unsupported(
                "the argument of a Chebyshev polynomial is not rational in s at z = 0"
            )
        base = next((b for b in self.bases if not (b.degree - degree or b.w - w)), None)
        if base is None:
            place = self._new_place()
            unknowns = (self.variable(place + k) if w - 1 else w for k in (0, 1))
            self.bases.append(base := Base(degree, w, place, *unknowns))
        first, second = base.epsilon**-1, degree * base.rho / base.epsilon
        if not x.has(Z):
            return first, second
        wave = next((v for v in self.waves if v.base is base and not v.x - x), None)
        if wave is None:
            self.waves.append(wave := Wave(base, x, self._new_place()))
        return first * self.variable(wave.place), second * self.variable(wave.place + 1)

    @property
    def wave_places(self) -> list[int]:
        """The places of each τ and υ."""
        return [wave.place + k for wave in self.waves for k in (0, 1)]

    def parity(self, wave: Wave, of_s: int) -> int:
        """Return that of the wave's degree, given that of s."""
        degree = wave.base.degree.put(S, of_s).number()
        assert degree is not None  # it depends on s alone
        return int(degree) % 2

    def vanishes(self, constant: Element) -> bool:
        """Return whether a function of s is 0, given that T^2 - (w^2 - 1) U^2 = 1."""
        rest = Element(self.field, constant.top)
        for base in self.bases:
            square = -((base.degree * base.rho) ** 2) * (base.w**2 - 1) + 1
            weights = [Element(self.field, c) for c in coefficients(rest.top, base.place)]
            rest = horner(weights[::2], square) + horner(weights[1::2], square) * base.epsilon
        return not rest

    def _derivatives(self, base: Base, count: int) -> list[Element]:
        """Return the derivatives of τ in x at w, from Chebyshev's differential equation."""
        square, w = base.degree**2, base.w
        found = [self.field.one, square * base.rho]
        for j in range(count - 1):
            if w - 1:
                found.append(
                    (found[j] * (square - j * j) - found[-1] * w * (2 * j + 1)) / (w * w - 1)
                )
            else:
                found.append(found[-1] * (square - (j + 1) ** 2) / (2 * j + 3))
        return found

    def _series(self, polynomial: Any, count: int) -> list[Element]:
        """Return the first Taylor coefficients in z of a polynomial in the unknowns."""
        zero, one = self.field.one * 0, self.field.one

        def product(a: list[Element], b: list[Element]) -> list[Element]:
            return [sum((a[j] * b[k - j] for j in range(k + 1)), zero) for k in range(count)]

        series = {}
        for wave in (v for v in self.waves if any(polynomial.degrees()[v.place : v.place + 2])):
            step = self.taylor(wave.x - wave.base.w, count)
            derivatives = self._derivatives(wave.base, count)
            for k in (0, 1):
                total = [zero] * count
                for j in reversed(range(count)):
                    total = product(total, step)
                    total[0] = derivatives[j + k] / derivatives[k] / math.factorial(j)
                series[wave.place + k] = total
        found = [zero] * count
        for (power, *powers), c in collected(polynomial, [Z, *series]).items():
            if power < count:
                factors = [
                    f for f, n in zip(series.values(), powers, strict=True) for _ in range(n)
                ]
                term = reduce(product, factors, [one] + [zero] * (count - 1))
                for k in range(power, count):
                    found[k] += term[k - power] * Element(self.field, c)
        return found

    def taylor(self, function: Element, count: int) -> list[Element]:
        """Return the first Taylor coefficients in z. Raises ZeroDivisionError at a pole."""
        zeros = min(int(powers[Z]) for powers in function.bottom.monoms())
        if zeros > _MOST_ZEROS:
            raise Unsupported("it divides by a high power of z")
        top, bottom = (
            self._series(part, zeros + count) for part in (function.top, function.bottom)
        )
        if self.vanishes(bottom[zeros]):
            raise Unsupported("it divides by a Chebyshev polynomial that vanishes at z = 0")
        if not all(map(self.vanishes, top[:zeros])):
            raise ZeroDivisionError
        found: list[Element] = []
        for k in range(count):
            rest = top[zeros + k]
            for j in range(k):
                rest -= found[j] * bottom[zeros + k - j]
            found.append(rest / bottom[zeros])
        return found

    def guards(self) -> list[Element]:
        """Return functions of s. Where none is 0, the algebra here is that of the member."""
        wholes = [self.A, self.B, *(wave.x for wave in self.waves)]
        found = []
        for polynomial in [*(d.top for d in self._divisors), *(w.bottom for w in wholes)]:
            terms = (self._series(polynomial, k + 1)[k] for k in range(_MOST_ZEROS + 1))
            if (lowest := next((c for c in terms if not self.vanishes(c)), None)) is None:
                raise Unsupported("it divides by a high power of z")
            found.append(lowest)
        return found


def _written_out(expression: sp.Expr) -> sp.Expr:
    """Return ``expression`` with derivatives taken, and sums of fixed length written out."""
    if expression.has(sp.Subs, sp.Derivative):
        expression = expression.doit()
    return expression.replace(
        lambda node: (
            isinstance(node, sp.Sum | sp.Product)
            and all(end.is_Integer for limit in node.limits for end in limit[1:])
        ),
        lambda node: with_values(node, {}),
    )
