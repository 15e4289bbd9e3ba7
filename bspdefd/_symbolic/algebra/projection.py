"""Rational points in every open region that the zeros of some polynomials cut out.

This is the part of Collins's cylindrical decomposition that needs no algebraic numbers.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

from flint import arb, arb_poly, ctx, fmpq, fmpq_poly, fmpz_poly

from bspdefd._symbolic.algebra.budget import product_cost, spend
from bspdefd._symbolic.algebra.quotient import (
    Multivariate,
    coefficients,
    factors,
    height,
    times,
    univariate,
)


def irreducible(polynomials: Iterable[Multivariate]) -> list[Multivariate]:
    """Return the distinct factors that are not constant."""
    found = {str(f): f for polynomial in polynomials for f, _ in factors(polynomial)}
    return [found[name] for name in sorted(found, key=lambda name: (len(name), name))]


def resultant(first: Multivariate, second: Multivariate, place: int) -> Multivariate:
    """Return the resultant in the variable at ``place``."""
    m, n = int(first.degrees()[place]), int(second.degrees()[place])
    terms = 1
    for k, (a, b) in enumerate(zip(first.degrees(), second.degrees(), strict=True)):
        terms *= 1 if k == place else 1 + int(a) * n + int(b) * m
    words = 1 + (n * height(first) + m * height(second)) / 64
    spend(1e-4 + 4e-8 * min(m, n) ** 2 * terms * words**1.3, "eliminating a variable")
    return first.resultant(second, place)


def projection(polynomials: Iterable[Multivariate], place: int) -> list[Multivariate]:
    """Return polynomials without the variable at ``place``.

    Where none of them is 0, the complex roots in that variable neither meet nor go to infinity.
    """
    parts = irreducible(polynomials)
    found = [f for f in parts if not f.degrees()[place]]
    own = [f for f in parts if f.degrees()[place]]
    found += [coefficients(f, place)[-1] for f in own]
    found += [resultant(f, f.derivative(place), place) for f in own if f.degrees()[place] > 1]
    return found + [resultant(f, g, place) for f, g in itertools.combinations(own, 2)]


def jury(weights: Sequence[Multivariate]) -> list[Multivariate]:
    """Return polynomials of which one is 0 if the sum of weights[k] x^k has a root with |x| = 1.

    They are its values at ±1, and Jury's determinant: the product of 1 - x_i x_j over the pairs
    of roots, times a power of the leading coefficient.
    """
    n, zero = len(weights) - 1, weights[0] * 0

    def entry(k: int) -> Multivariate:
        return weights[k] if 0 <= k <= n else zero

    size = range(n - 1)
    rows = [[entry(n + i - j) - entry(i + j - n + 2) for j in size] for i in size]
    ends = [sum((w * side**k for k, w in enumerate(weights)), zero) for side in (1, -1)]
    return [*ends, *[_determinant(rows)] * (n > 1)] if rows else ends


def _determinant(rows: list[list[Multivariate]]) -> Multivariate:
    """Return the determinant up to its sign, by Bareiss's elimination."""
    previous = rows[0][0] ** 0
    while len(rows) > 1:
        pivot, *rest = sorted(rows, key=lambda row: row[0].is_zero())
        if pivot[0].is_zero():
            return pivot[0]
        rows = [
            [
                (times(x, pivot[0]) - times(row[0], y)) / previous
                for x, y in zip(row, pivot, strict=True)
            ][1:]
            for row in rest
        ]
        previous = pivot[0]
    return rows[0][0]


def _at_most_inside(polynomial: fmpz_poly) -> int:
    """Return Descartes's bound on the number of roots in (0, 1)."""
    size = polynomial.degree() * (polynomial.height_bits() + polynomial.degree())
    spend(2e-5 + 1e-6 * polynomial.degree() + 4e-9 * size, "isolating real roots")
    moved = fmpz_poly(polynomial.coeffs()[::-1])(fmpz_poly([1, 1]))
    signs = [c > 0 for c in moved.coeffs() if c != 0]
    return sum(a != b for a, b in itertools.pairwise(signs))


def between_roots(
    polynomials: Sequence[fmpq_poly], ends: tuple[fmpq | int | None, fmpq | int | None] | None
) -> list[fmpq]:
    """Return a point in each gap that the real roots leave between ``ends``, or on the line."""
    distinct: list[fmpq_poly] = []
    for polynomial in (p for p in polynomials if p.degree() > 0):
        polynomial //= polynomial.gcd(polynomial.derivative())
        for other in distinct:
            polynomial //= polynomial.gcd(other)
        distinct += [polynomial] * (polynomial.degree() > 0)
    if ends is None:
        reach = fmpq(2) ** max(map(_root_bits, distinct), default=0)
        ends = -reach, 2 * reach
    low, high = map(fmpq, ends)
    found, pieces = list[fmpq](), [(low, high, distinct)]
    while pieces:
        left, right, alive = pieces.pop()
        counts = [_at_most_inside(p(fmpq_poly([left, right - left])).numer()) for p in alive]
        if sum(counts) == 1 and left != low and right != high:
            found += [left] * (not found) + [right]
        elif sum(counts):
            middle = (left + right) / 2
            while any(p(middle) == 0 for p in alive):
                middle = (left + 3 * middle) / 4
            alive = [p for p, count in zip(alive, counts, strict=True) if count]
            pieces += [(middle, right, alive), (left, middle, alive)]
    return found or [(low + high) / 2]


def least_positive_root(polynomial: fmpq_poly, reach: arb | None) -> arb | None:
    """Return it at the working precision, for a polynomial that is not 0 at 0.

    One that is beyond ``reach`` may be left out.
    """
    if polynomial.degree() < 1:
        return None
    spend(polynomial.degree() ** 2 * 1e-7, "isolating real roots")
    simple = (polynomial // polynomial.gcd(polynomial.derivative())).numer()
    bits = _root_bits(fmpq_poly(simple))
    if reach is not None:
        mantissa, exponent = reach.upper().man_exp()
        bits = min(bits, int(mantissa.bit_length() + exponent))
    width, degree = fmpq(2) ** bits, simple.degree()
    pieces = [(fmpq(0), width, fmpq_poly(simple)(fmpq_poly([0, width])).numer())]
    while pieces:
        left, width, piece = pieces.pop()
        if piece[0] == 0:
            return arb(left)
        if (count := _at_most_inside(piece)) == 1:
            return _refined(simple, left, left + width)
        if count:
            half = fmpz_poly([c << (degree - k) for k, c in enumerate(piece.coeffs())])
            pieces += [
                (left + width / 2, width / 2, half(fmpz_poly([1, 1]))),
                (left, width / 2, half),
            ]
    return None


def _refined(polynomial: fmpz_poly, left: fmpq, right: fmpq) -> arb:
    """Return the one root between two points, of which the first is no root, by bisection."""
    wanted, degree = fmpq(2) ** -ctx.prec, polynomial.degree()
    with ctx.workprec(2 * ctx.prec + 3 * degree):
        balls, cost = arb_poly(polynomial), degree * product_cost(ctx.prec)

        def is_positive(point: fmpq) -> bool | None:
            spend(cost, "refining a root")
            value = balls(arb(point))
            value = polynomial(point) if value.contains(0) else value
            return None if value == 0 else bool(value > 0)

        start = is_positive(left)
        while right - left > wanted * left:
            if (side := is_positive(middle := (left + right) / 2)) is None:
                return arb(middle)
            left, right = (middle, right) if side == start else (left, middle)
        return arb(left).union(arb(right))


def _root_bits(polynomial: fmpq_poly) -> int:
    """Return k such that each root is below 2^k in size, by Fujiwara's bound."""
    leading, *rest = (int(c.bit_length()) for c in polynomial.numer().coeffs()[::-1])
    return 2 + max(0, *((bits - leading + 1) // k + 1 for k, bits in enumerate(rest, 1)))


def open_points(
    polynomials: Sequence[Multivariate],
    places: Sequence[int],
    ends: tuple[fmpq | int | None, fmpq | int | None] | None = None,
) -> Iterator[dict[int, fmpq]]:
    """Yield values of the variables at ``places``. The last of them stays between ``ends``."""
    place, *others = places
    below = open_points(projection(polynomials, place), others, ends) if others else [{}]
    for point in below:
        on_line = [univariate(p.subs(point) if point else p, place) for p in polynomials]
        for value in between_roots(on_line, None if others else ends):
            yield {**point, place: value}
