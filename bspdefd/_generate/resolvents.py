"""Recipes for applying stability functions, and their error on scalars."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
_ROUNDING = 2.0**-53


@dataclass(frozen=True)
class Resolvent:
    """The stage ``v <- keep v + Re[(carry v + sum_i weights[i] x_i) / (1 - z / pole)]``.

    If it is ``stiff``, the carried term is ``carry z v``. Re acts on the coefficients, not on z.
    """

    pole: complex
    weights: tuple[complex, ...]
    carry: complex = 0.0
    keep: float = 0.0
    stiff: bool = False

    def fraction(self, numerator: complex, z: Complexes) -> Complexes:
        """Return Re[numerator / (1 - z / pole)]."""
        w = 1 / self.pole
        if not w.imag:
            return numerator.real / (1 - z * w.real)
        top = numerator.real * (1 - z * w.real) - numerator.imag * w.imag * z
        return top / (1 - z * w) / (1 - z * w.conjugate())

    def factor(self, z: Complexes) -> Complexes:
        """Return what multiplies v."""
        return self.keep + self.fraction(self.carry, z) * (z if self.stiff else 1)


@dataclass(frozen=True)
class Recipe:
    """How to compute A x_0 + B x_1 + C x_2, where C = (A - A(0)) / z.

    Each input has a Chebyshev ``series`` on [-length, 0]. Their sum is the v that the
    ``resolvents`` start from if ``series_first``; else those start from 0, and it is added last.
    ``accuracy`` is the largest `error` that was found: on the axis, and at complex z ``off_axis``.
    """

    resolvents: tuple[Resolvent, ...]
    series: tuple[tuple[float, ...], ...]
    length: float
    series_first: bool = False
    accuracy: float = np.inf
    off_axis: bool = False

    def error(self, z: Complexes, exact: Complexes) -> float:
        """Return the largest error in floats, given the ``exact`` A, B and C at ``z``.

        It is relative where a function exceeds 1. With matrices, what a stage rounds off in one
        eigenmode lands in all the others, so an estimate of that is added.
        """
        with np.errstate(all="ignore"):
            values, spread = self._run(z)
            sizes = np.maximum(1, np.abs(exact))
            errors = (np.abs(values - exact) / sizes).max(axis=1) + spread / sizes.max(axis=1)
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())

    def values(self, z: Complexes) -> Complexes:
        """Return A, B and C at ``z``, as the step computes them."""
        return self._run(z)[0]

    def _run(self, z: Complexes) -> tuple[Complexes, Reals]:
        series = np.array([_clenshaw(c, 2 * z / self.length) for c in self.series])
        v = series if self.series_first else np.zeros_like(series)
        sizes, factors = [np.abs(v).max(axis=1)], []
        for stage in self.resolvents:
            factor = stage.factor(z)
            inputs = np.array([stage.fraction(weight, z) for weight in stage.weights])
            terms = (stage.keep * v, (factor - stage.keep) * v, inputs)
            v = terms[0] + terms[1] + terms[2]
            sizes.append(np.abs(np.array(terms)).sum(axis=0).max(axis=1))
            factors.append(np.abs(factor))
        gains = np.cumprod([np.ones(len(z)), *factors[::-1]], axis=0).max(axis=1)[::-1]
        spread = _ROUNDING * np.linalg.norm(gains[:, None] * np.array(sizes), axis=0)
        return v if self.series_first else v + series, spread


def _clenshaw(coefficients: tuple[float, ...], shift: Complexes) -> Complexes:
    """Return the sum of c_k T_k(1 + shift)."""
    following = after = np.zeros_like(shift)
    for k in reversed(range(len(coefficients))):
        product = following + shift * following
        following, after = coefficients[k] + (2 if k else 1) * product - after, following
    return following


def axis(length: float, count: int) -> Reals:
    """Return points of [-length, 0): ``count`` of Chebyshev's, and as many over the decades."""
    far = min(length, 1e18)
    angles = np.linspace(0, np.pi / 2, count + 1)[1:]
    near = min(far, 1e4) if length > far else far
    return -np.unique([*near * np.sin(angles) ** 2, *np.geomspace(1e-6 * min(far, 1), far, count)])
