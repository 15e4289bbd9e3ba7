"""Stability functions in the form in which they are applied, held to what was declared."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, arb, ctx
from numpy.typing import NDArray

from bspdefd._errors import SchemeError
from bspdefd._generate.cascade import Cascades, fitted_chain
from bspdefd._generate.resolvents import Complexes, Reals, Recipe, Resolvent, axis
from bspdefd._symbolic.conditions.ratio import Ratio

WORST_ACCURACY = 1e-10
# A fit needs a factorisation for about every 2 of Im z, so beyond this more steps serve better.
_HIGHEST_FIT = 64


def recipe(A: Ratio, B: Ratio, length: sp.Expr) -> Recipe:
    """Return the recipe for two stability functions on [-length, 0]."""
    return Functions(A, B, length).on_axis


class Functions:
    """The exact A and B of a scheme that was verified on [-length, 0], and recipes for them."""

    def __init__(self, A: Ratio, B: Ratio, length: sp.Expr) -> None:
        near_zero = A.near_zero()
        if near_zero is None or B.near_zero() is None:
            raise SchemeError("this scheme has a pole at z = 0, so it cannot be applied")
        self._A, self._B, self._length = A, B, float(length)
        self._at_zero = float(near_zero[0])
        parts = (A.numerator, A.denominator, B.numerator, B.denominator)
        self.degree: int = max(part.degree for part in parts) if A.is_rational else 0

    @cached_property
    def poles(self) -> list[complex]:
        """The poles of A and B, if they are rational."""
        with ctx.workprec(self._bits):
            parts = (self._A.denominator, self._B.denominator) if self._A.is_rational else ()
            return [complex(root) for part in parts for root, _ in part.roots()]

    def values(self, z: Complexes) -> Complexes:
        """Return A, B and C = (A - A(0))/z, rounded from ball arithmetic. No z may be 0."""
        with ctx.workprec(self._bits):
            A, B = self._balls
            points = [acb(x) if x.imag else arb(x.real) for x in map(complex, z)]
            rows = [(a := A(x), B(x), (a - self._at_zero) / x) for x in points]
            return np.array([list(map(complex, row)) for row in rows]).T

    def amplification(self, z: Complexes) -> Reals:
        """Return |A|."""
        with ctx.workprec(self._bits):
            return np.array([float(abs(self._balls[0](acb(complex(x))))) for x in z])

    @property
    def _bits(self) -> int:
        return max(self._A.precision, self._B.precision) if self._A.is_rational else 512

    @cached_property
    def _balls(self) -> tuple[Any, Any]:
        with ctx.workprec(self._bits):
            return self._A.balls(), self._B.balls()

    @cached_property
    def _axis(self) -> tuple[Complexes, Complexes]:
        points = axis(self._length, 150) if self._A.is_rational else _fitting_points(self._length)
        values = self.values(points.astype(complex))
        # A scheme that is run although it was refuted may overflow, or have a pole, on the axis.
        defined = (np.abs(values) < 1e100).all(axis=0)
        return points[defined].astype(complex), values[:, defined]

    @cached_property
    def on_axis(self) -> Recipe:
        """The recipe for eigenvalues in [-length, 0]."""
        best = self._best(*self._axis)
        if best.accuracy > WORST_ACCURACY:
            found = f": the best recipe is off by {best.accuracy:.0e}" * (best.accuracy < np.inf)
            raise SchemeError(
                f"A and B cannot be applied to {WORST_ACCURACY:g} on [-L, 0]{found}. Declare a "
                "smaller L, or a scheme of lower degree, such as one of its substeps"
            )
        return best

    def held(self, applied: Recipe, z: Complexes) -> Recipe:
        """Return ``applied``, with an accuracy that covers these points too."""
        error = max(applied.accuracy, applied.error(z, self.values(z)))
        return replace(applied, accuracy=error, off_axis=True)

    def within(self, edge: Complexes) -> Recipe:
        """Return the best recipe for the convex region of which ``edge`` samples the upper half.

        Its accuracy may be poor.
        """
        best = self.held(self.on_axis, edge)
        too_high = not self._A.is_rational and edge.imag.max() > _HIGHEST_FIT
        if too_high or best.accuracy <= WORST_ACCURACY / 100:
            return best
        values, (points, exact) = self.values(edge), self._axis
        if not (np.abs(values) < 1e100).all():
            return best
        # A fit serves best if it need not reach beyond the region.
        used = (points.real >= min(edge.real.min(), -1e-3)) | self._A.is_rational
        other = self._best(np.append(points[used], edge), np.hstack([exact[:, used], values]))
        return min(best, replace(other, off_axis=True), key=lambda each: each.accuracy)

    @cached_property
    def holds_everywhere(self) -> bool:
        """Whether the recipe of the axis holds in the whole plane, if not close to its poles."""
        if not self._A.is_rational:
            return False
        rays = np.exp(1j * np.pi * np.arange(8) / 8)
        z: Any = np.outer(rays, np.geomspace(1e-2, 1e10, 37)).ravel()
        for pole in self.poles:
            z = z[np.abs(1 - z / pole) > 0.1]
        return self.held(self.on_axis, z).accuracy <= WORST_ACCURACY / 100

    def _best(self, points: Complexes, values: Complexes) -> Recipe:
        if self._A.is_rational:
            dense: Any = np.append(axis(self._length, 500 + 20 * self.degree), points)
            series = 2.0 if self._length == np.inf else self._length
            candidates, enough = Cascades(self._A, self._B, series).candidates(dense), 1e-13
        else:
            # Every other point is left out of the fit, to test it.
            fitted, enough = (points[::2], values[:, ::2]), WORST_ACCURACY / 100
            if points.imag.any() or points.real.max() > 0:
                candidates = _fits_in_region(*fitted)
            else:
                candidates = _fits_on_axis(fitted[0].real, fitted[1].real)
        best = Recipe((), (), 0.0)
        for candidate in candidates:
            if (error := candidate.error(points, values)) < best.accuracy:
                best = replace(candidate, accuracy=error)
            if error <= enough:
                break
        return best


def _fitting_points(length: float) -> Reals:
    far = min(length, 1e18)
    # Uniform in the image of the half-line under a Möbius map, and logarithmic at both ends.
    angles = np.linspace(0, np.pi / 2, 1203)[1:-1]
    points = -np.unique([*(6 * np.tan(angles) ** 2), *np.geomspace(1e-8, far, 400)])
    return points[points >= -far]


def _fits_on_axis(points: Reals, values: Reals) -> Iterator[Recipe]:
    """Yield partial fractions for A and B."""
    # Shared poles halve the solves, and suit functions as alike as exp(z) and (exp(z) - 1)/z.
    for groups in ([[0, 1]], [[0], [1]]):
        constants = np.zeros(2)
        terms: list[Any] = []
        for group in groups:
            poles, constants[group], weights = partial_fractions(points, values[group], 3e-14)
            terms += zip(poles, (np.eye(2)[:, group] @ weights).T, strict=True)
        constants[np.abs(constants) < 1e-13] = 0.0  # not worth a solve with the mass matrix
        resolvents = tuple(
            Resolvent(complex(pole), (complex(a), complex(b), complex(a / pole)), keep=1.0)
            for pole, (a, b) in terms
        )
        yield Recipe(resolvents, ((float(constants[0]),), (float(constants[1]),), ()), 2.0)


def _fits_in_region(points: Complexes, values: Complexes) -> Iterator[Recipe]:
    """Yield chains for A, B and C. Off the axis, partial fractions would cancel too much."""
    for mixtures in ([values[0] + np.sqrt(2) * values[1]], values[:2]):
        poles = [pole for mixture in mixtures for pole in _poles_outside(points, mixture)]
        yield fitted_chain(sorted(poles, key=abs), points, values)


def _poles_outside(points: Complexes, values: Complexes) -> list[complex]:
    """Return AAA's poles with Im >= 0 that are outside the hull of the points and their images."""
    from scipy.interpolate import AAA

    upper = points.imag > 0
    points, values = (np.append(x, x[upper].conj()) for x in (points, values))
    centre = 6 + 2 * max(points.real.max(), 0) + points.imag.max()
    with warnings.catch_warnings(action="ignore"):
        fit = AAA((centre + points) / (centre - points), values, rtol=3e-14, clean_up=False)
    poles = centre * (fit.poles() - 1) / (fit.poles() + 1)
    # They come in conjugate pairs only roughly. One that is nearest to its own image is real.
    real = np.abs(poles[:, None] - poles.conj()).argmin(axis=1) == np.arange(len(poles))
    poles = np.where(real, poles.real, poles)[real | (poles.imag > 0)]
    # Seen from outside a convex set, all of it lies within half a turn.
    angles = np.sort(np.angle(points - poles[:, None]), axis=1)
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi).max(axis=1)
    return list(map(complex, poles[(gaps > np.pi + 1e-9) & (np.abs(poles) < 1e13)]))


def partial_fractions(
    points: Reals, values: Reals, tolerance: float
) -> tuple[NDArray[np.complex128], Reals, NDArray[np.complex128]]:
    """Return p, c and w such that ``values[i]`` is about c_i + Re sum_k w_ik / (1 - z / p_k).

    ``points`` are values of z below 0. The poles come from the AAA algorithm (Nakatsukasa, Sète and
    Trefethen, 2018) for a mixture of the rows.
    """
    from scipy.interpolate import AAA

    mixture = np.sqrt(2) ** np.arange(len(values)) @ values
    with warnings.catch_warnings(action="ignore"):
        mapped = AAA((6 + points) / (6 - points), mixture, rtol=tolerance, max_terms=60).poles()
    poles = 6 * (mapped - 1) / (mapped + 1)
    poles = np.where(np.abs(poles.imag) < 1e-12 * np.abs(poles), poles.real, poles)
    among_points = (poles.imag == 0) & (points.min() <= poles.real) & (poles.real <= 0)
    poles = poles[(poles.imag >= 0) & ~among_points & (np.abs(poles) < 1e13)]
    fractions = 1 / (1 - points[:, None] / poles)
    basis = np.column_stack([np.ones(len(points)), fractions.real, -fractions.imag])
    solved: Any = np.linalg.lstsq(basis, values.T, rcond=1e-15)[0].T
    weights = solved[:, 1 : len(poles) + 1] + 1j * solved[:, len(poles) + 1 :] * (poles.imag != 0)
    return poles, solved[:, 0], weights
