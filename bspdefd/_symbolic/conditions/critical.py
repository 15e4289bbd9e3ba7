"""Where the verdicts on a scheme with free parameters can change.

Each function returns polynomials in the parameters. Between their zeros, the roots that decide a
verdict keep their number, their order and their side of each boundary.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sympy as sp

from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.evaluation import T, chebyshev, with_values
from bspdefd._symbolic.algebra.fields import field_with
from bspdefd._symbolic.algebra.projection import irreducible, jury, projection, resultant
from bspdefd._symbolic.algebra.quotient import Multivariate, coefficients, horner, to_sympy
from bspdefd._symbolic.conditions.ratio import is_rational
from bspdefd.symbols import z, zeta


class _Ring:
    """Some ``expressions`` as ``functions`` of a variable ``x``, at place 0, and of parameters."""

    def __init__(
        self, expressions: Sequence[sp.Expr], variable: sp.Symbol, symbols: list[sp.Symbol]
    ) -> None:
        expressions = [with_values(expression, {}) for expression in expressions]
        self._field, self._divisors = field_with(expressions, variable, *symbols), list[Any]()
        self._names = [variable, *symbols, *self._field.names]
        self.functions = [
            self._field.element(e, variable, *symbols, divisors=self._divisors) for e in expressions
        ]
        self.x = self._field.variables[0]

    def norms(self, *polynomials: Multivariate) -> list[Multivariate]:
        return list(map(self._field.norm, polynomials))

    def apart(self, *polynomials: Multivariate) -> list[Multivariate]:
        """Return what vanishes where two roots of these meet, or one goes to infinity."""
        return projection(self.norms(*polynomials), 0)

    def ends(self, polynomial: Multivariate) -> list[Multivariate]:
        """Return the lowest and the highest coefficient that are not 0."""
        found = [c for c in coefficients(polynomial % self._field.modulus, 0) if not c.is_zero()]
        return found[:1] + found[-1:]

    def written(self, polynomials: Sequence[Multivariate]) -> list[sp.Expr]:
        """Return these in sympy, with what vanishes where the declaration divides by 0."""
        poles = [c for divisor in self._divisors for c in self.ends(divisor.top)[:1]]
        return [to_sympy(f, self._names) for f in irreducible(self.norms(*polynomials, *poles))]


def _rational_parts(B: sp.Expr) -> list[sp.Expr]:
    """Return the factor of each exp(a z) in B, and a rational function that starts as B does."""
    if not B.free_symbols - {z}:
        return [sp.S.One]
    powers = {node: sp.Dummy() for node in B.atoms(sp.exp) if node.has(z)}
    plain = B.xreplace(powers)
    if not (
        all((node.exp / z).is_number for node in powers)
        and plain.is_polynomial(*powers.values())
        and powers
    ):
        raise Undecided("with parameters, B must be a sum of rational functions times exp(a z)")
    parts: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for counts, part in sp.Poly(plain, *powers.values()).terms():
        parts[sum(k * node.exp for k, node in zip(counts, powers, strict=True))] += part
    order = max(sp.degree(sp.denom(sp.together(part)), z) for part in parts.values()) + 1
    start = sum(p * a**k / sp.factorial(k) for a, p in parts.items() for k in range(order + 1))
    return [*parts.values(), start]


def assumption(
    A: sp.Expr, B: sp.Expr, L: sp.Expr | None, symbols: list[sp.Symbol]
) -> list[sp.Expr]:
    """For (24) to (27)."""
    A, B = with_values(A, {}), with_values(B, {})
    if not (is_rational(A) or sp.Tuple(A, L or 0).has(*symbols)):
        A = 1 + z  # Any A without parameters will do.
    if not is_rational(B):
        return [curve for part in _rational_parts(B) for curve in assumption(A, part, L, symbols)]
    ring = _Ring([A, B, *[L] * (L is not None and sp.oo != L)], z, symbols)
    (a, b, *length), x = ring.functions, ring.x
    bounds = [x, *(x * end.bottom + end.top for end in length)]
    found = ring.apart(
        a.bottom, a.bottom - a.top, a.bottom + a.top, *bounds, *[b.bottom] * (L is None)
    )
    found += ring.apart(b.bottom, *bounds) + ring.ends(b.top)
    tops, bottoms = (
        [f for f in irreducible(ring.norms(p)) if f.degrees()[0]] for p in (b.top, b.bottom)
    )
    found += [resultant(f, g, 0) for f in tops for g in bottoms if f != g]
    for defect in (a.top - a.bottom * (1 + x), b.top - b.bottom):
        found += ring.ends(defect)[:1]
    return ring.written(found)


def plane(A: sp.Expr, B: sp.Expr, symbols: list[sp.Symbol]) -> list[sp.Expr]:
    """For A-stability, L-stability and the invariant measure."""
    ring = _Ring([A, B], z, symbols)
    (a, b), x = ring.functions, ring.x
    N, D = a.top, a.bottom
    mirrored = [horner(coefficients(p, 0), -x) for p in (N, D)]
    slack = horner(coefficients(D * mirrored[1] - N * mirrored[0], 0)[::2], x)
    found = ring.apart(slack, x) + ring.apart(D, mirrored[1]) + ring.ends(N)
    tops, bottoms = ([f for f in irreducible(ring.norms(p)) if f.degrees()[0]] for p in (N, D))
    found += [resultant(f, g, 0) for f in tops for g in bottoms if f != g]
    defect = (D * D - N * N) * b.bottom**2 + 2 * x * (b.top * D) ** 2
    return ring.written(found + ring.ends(defect)[:1])


def _circle(
    delta: sp.Expr, symbols: list[sp.Symbol]
) -> tuple[_Ring, list[Multivariate], list[Multivariate]]:
    """Return the coefficients of δ, and polynomials in mu that vanish if δ + mu has |ζ| = 1."""
    ring = _Ring([delta], zeta, symbols)
    (function,) = ring.functions
    d = coefficients(function.top, 0) or [function.top]
    return ring, d, jury([d[0] + ring.x * function.bottom, *d[1:]])


def multistep(delta: sp.Expr, symbols: list[sp.Symbol]) -> list[sp.Expr]:
    """For consistency, the root condition, and stability at small steps."""
    ring, d, crossings = _circle(delta, symbols)
    x, bottom = ring.x, ring.functions[0].bottom
    slope = sum((j * c for j, c in enumerate(d)), bottom)
    found = [sum(d, 0 * x), slope, d[0], *ring.apart(horner(d, x), horner(d[::-1], x), x * x - 1)]
    return ring.written(found + [c for curve in crossings for c in ring.ends(curve)[:1]])


def multistep_limits(delta: sp.Expr, symbols: list[sp.Symbol]) -> list[sp.Expr]:
    """For those, for A-stability, and for whether the step limit is infinite."""
    ring, d, crossings = _circle(delta, symbols)
    x = ring.x
    real_part = sum((c * chebyshev(T, j, x) for j, c in enumerate(d)), 0 * x)
    found = ring.apart(*crossings, x) + ring.apart(real_part, x * x - 1)
    return multistep(delta, symbols) + ring.written(found)
