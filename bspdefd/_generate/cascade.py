"""Recipes for rational functions: a chain of solves, one for each pole or pair of poles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
from flint import acb, acb_poly, arb, ctx

from bspdefd._generate.resolvents import Complexes, Recipe, Resolvent
from bspdefd._symbolic.conditions.ratio import Ratio

# The nodes of one link of a chain, and the factor of the polynomial that has them as roots.
_Link = tuple[list[complex], float]


class Cascades:
    """A, B and C = (A - A(0))/z over one denominator; series are on [-length, 0]."""

    def __init__(self, A: Ratio, B: Ratio, length: float) -> None:
        like = A.denominator.like
        below = A.denominator * B.denominator // A.denominator.gcd(B.denominator)
        a, b = (f.numerator * (below // f.denominator) for f in (A, B))
        c = (a - below * like([a.taylor(0) / below.taylor(0)])) // like([0, 1])
        self._numerators, self._denominator, self._length = (a, b, c), below, length
        self._bits = max(a.precision, b.precision, below.precision) + 128

    def candidates(self, points: Complexes) -> Iterator[Recipe]:
        """Yield recipes that differ only in how they round at ``points``, the cheapest first."""
        with ctx.workprec(self._bits):
            roots = self._roots()
            divided = self._divided([pole for pole, count in roots for _ in range(count)])
        yield divided
        if not roots:
            return
        poles = [complex(pole) for pole in _interleaved(roots)]
        for mirror in (True, False) if all(pole.real > 0 for pole in poles) else (False,):
            if interpolated := self._interpolated(_links(poles, points, mirror)):
                yield interpolated

    def _roots(self) -> list[tuple[acb, int]]:
        return [(pole, count) for pole, count in self._denominator.roots() if not pole.imag < 0]

    def _balls(self) -> list[acb_poly]:
        first = self._denominator.balls()[0]
        return [acb_poly(p.balls()) * (1 / first) for p in (*self._numerators, self._denominator)]

    def _divided(self, poles: list[acb]) -> Recipe:
        """Divide out one pole after another. Unlike partial fractions, this suits close poles."""
        numerators, resolvents = self._balls()[:-1], []
        for pole in poles:
            # A conjugate pair costs one complex solve.
            carry = 2 / (1 - pole / pole.conjugate()) if pole.imag != 0 else acb(1)
            weights = tuple(complex(carry * numerator(pole)) for numerator in numerators)
            resolvents.append(Resolvent(complex(pole), weights, complex(carry)))
            numerators = [numerator // _factor(pole) for numerator in numerators]
        return Recipe(tuple(resolvents), self._series(numerators), self._length)

    def _interpolated(self, links: list[_Link]) -> Recipe | None:
        """Return Newton's form f = (W + N g)/D, where W interpolates f D at the roots of N.

        D is the factor of a pole, and g, which lacks that pole, is written in the same way.
        """
        for bits in (2 * self._bits << doubling for doubling in range(4)):
            with ctx.workprec(bits):
                *numerators, rest = self._balls()
                poles = _interleaved(self._roots())
                resolvents, settled = [], True
                for pole, (nodes, scale) in zip(poles, links, strict=True):
                    rest //= _factor(pole)
                    carried = acb_poly.from_roots(list(map(acb, nodes))) * scale
                    tops = [_line(nodes, numerator, rest) for numerator in numerators]
                    settled &= all(top(node).rad() < 1e-25 for top in tops for node in nodes)
                    if not settled:
                        break
                    resolvents.append(_stage(pole, carried, tops, nodes))
                    numerators = [
                        (numerator - top * rest) // carried
                        for numerator, top in zip(numerators, tops, strict=True)
                    ]
                if settled:
                    series = self._series(numerators)
                    return Recipe(tuple(resolvents[::-1]), series, self._length, series_first=True)
        return None

    def _series(self, polynomials: Sequence[acb_poly]) -> tuple[tuple[float, ...], ...]:
        return tuple(_chebyshev_series(polynomial, self._length) for polynomial in polynomials)


def fitted_chain(poles: Sequence[complex], points: Complexes, values: Complexes) -> Recipe:
    """Return the chain with these poles that is nearest to ``values``, by least squares."""
    stages = []
    with ctx.workprec(256):
        for pole, (nodes, scale) in zip(poles, _links(poles, points, False), strict=True):
            carried = acb_poly.from_roots(list(map(acb, nodes))) * scale
            stages.append(_stage(acb(pole), carried, [], nodes))
    product, columns = np.ones_like(points), []
    for stage in stages:
        columns += [product * stage.fraction(unit, points) for unit in (1, 1j)]
        product = product * stage.factor(points)
    solved = []
    for value, is_c in zip(values, (False, False, True), strict=True):
        # C meets loads as large as z, so it has no constant, and must be as good as z C is.
        scale = 1 + np.abs(points) * is_c
        scale /= np.maximum(1, np.abs(value) * scale)
        basis = np.column_stack([*columns, product * (not is_c)]) * scale[:, None]
        left, right = (np.concatenate([x.real, x.imag]) for x in (basis, scale * value))
        norms = np.linalg.norm(left, axis=0)
        norms[norms == 0] = np.inf
        solved.append(np.linalg.lstsq(left / norms, right, rcond=1e-15)[0] / norms)
    table = np.array(solved).T
    chain = [
        replace(stage, weights=tuple(map(complex, weights)))
        for stage, weights in zip(stages, table[:-1:2] + 1j * table[1::2], strict=True)
    ]
    return Recipe(tuple(chain[::-1]), tuple((float(c),) for c in table[-1]), 2.0, True)


def _interleaved(roots: list[tuple[acb, int]]) -> list[acb]:
    """Return the poles with their repeats spread evenly, so that none dominates a product."""
    repeats = [((k + 0.5) / count, pole) for pole, count in roots for k in range(count)]
    repeats.sort(key=lambda r: (r[0], abs(complex(r[1])), complex(r[1]).real))
    return [pole for _, pole in repeats]


def _factor(pole: acb) -> acb_poly:
    factor = acb_poly([1, -1 / pole])
    return factor * acb_poly([1, -1 / pole.conjugate()]) if pole.imag != 0 else factor


def _links(poles: Sequence[complex], points: Complexes, mirror: bool) -> list[_Link]:
    """Choose the nodes, and scale each partial product of the N/D to size 1 at ``points``.

    Nodes that ``mirror`` the poles keep the size at 1 on the whole imaginary axis. The others are
    Leja's: each is where the product so far is largest.
    """
    product, links = np.ones(len(points)), []
    for pole in poles:
        pair = [pole, pole.conjugate()] if pole.imag else [pole]
        below = np.prod([np.abs(1 - points / p) for p in pair], axis=0)
        product = product / below
        nodes: list[complex] = []
        while len(nodes) < len(pair):
            allowed = (points.imag == 0) | (len(pair) - len(nodes) == 2)
            # The inputs of this link see the product with D, and the next link's without it.
            leja = points[np.argmax(product * below**0.75 * allowed)]
            node = -pair[len(nodes)] if mirror else complex(leja)
            for new in [node, node.conjugate()] if node.imag else [node]:
                nodes.append(new)
                product = product * np.abs(points - new)
        largest = float(product.max())
        product /= largest
        links.append((nodes, 1 / largest))
    return links


def _line(nodes: list[complex], numerator: acb_poly, denominator: acb_poly) -> acb_poly:
    """Return the constant, or the line, that agrees with the quotient at the nodes."""
    at = list(map(acb, nodes))
    values = [numerator(node) / denominator(node) for node in at]
    if len(at) == 1:
        return acb_poly(values)
    slope = (values[1] - values[0]) / (at[1] - at[0])
    return acb_poly([values[0] - slope * at[0], slope])


def _stage(pole: acb, carried: acb_poly, tops: list[acb_poly], nodes: list[complex]) -> Resolvent:
    """Return the stage ``v <- (carried v + sum_i tops[i] x_i) / D``."""
    factor = _factor(pole)
    residue = 2 / (1 - pole / pole.conjugate()) if pole.imag != 0 else acb(1)
    # N/D is split at infinity, or at 0 where that cancels less: for a pole far beyond the nodes.
    at_zero, at_infinity = carried[0], carried[len(nodes)] / factor[len(nodes)]
    stiff = bool(abs(at_infinity) > 16 * abs(at_zero) + 16)
    carry = residue * carried(pole) / (pole if stiff else 1)
    weights = [residue * top(pole) for top in tops]
    if pole.imag == 0:
        carry, weights = carry.real, [weight.real for weight in weights]
    keep = float((at_zero if stiff else at_infinity).real)
    return Resolvent(complex(pole), tuple(map(complex, weights)), complex(carry), keep, stiff)


def _chebyshev_series(polynomial: acb_poly, length: float) -> tuple[float, ...]:
    """Return the coefficients from values at Chebyshev points, never from monomials in floats."""
    count = polynomial.length()
    if count == 0:
        return ()
    points = [-length * (arb(2 * k + 1) / (4 * count)).sin_pi() ** 2 for k in range(count)]
    coefficients = scipy.fft.dct([float(polynomial(point).real) for point in points]) / count
    coefficients[0] /= 2
    return tuple(map(float, coefficients))
