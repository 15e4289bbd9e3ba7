"""What a scheme does to one mode of the linearised equation, and what the equation itself does."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._symbolic.conditions.step import Step, dt
from bspdefd._symbolic.quadrature import extrapolation_weights, power_series

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]

# The scheme's growth rate may lie between these multiples of the equation's.
_FASTEST, _SLOWEST = 1.25, 0.6
# A scheme can fall short of a growth only if a step has this many e-foldings of it.
_NOTABLE = 0.5
# Wave numbers in w, times sqrt(dt). A driver acts on all but the first through z.
_WAVES = np.array([0.0, 0.1, 0.3, 0.6, 1.0, 1.5])
_FRACTIONAL_TERMS = 16
_LONGEST_RESPONSE = 1000


@dataclass(frozen=True)
class Modes:
    """Scalar problems u' + λ u = a u + b z: each has k = dt^alpha λ, j = dt a, c = sqrt(dt) b."""

    k: Complexes
    j: Complexes
    c: Complexes

    def refined(self, factor: float, alpha: float) -> Modes:
        """Return them for steps that are shorter by ``factor``."""
        return Modes(self.k / factor**alpha, self.j / factor, self.c / math.sqrt(factor))

    def alone(self) -> Modes:
        """Return them without the drift or the driver."""
        return Modes(self.k, 0 * self.j, 0 * self.c)


@dataclass(frozen=True)
class Verdict:
    """For each mode, logarithms of growth in a step: the ``scheme``'s and the ``equation``'s.

    ``excess`` is what the scheme has too much, and ``shortfall`` too little, beyond all doubt.
    """

    scheme: Reals
    equation: Reals
    excess: Reals
    shortfall: Reals

    @property
    def fault(self) -> Reals:
        """The larger of the two."""
        return np.maximum(self.excess, self.shortfall)


class Model(ABC):
    """A scheme on scalar problems. ``alpha`` is the equation's order in time."""

    alpha = 1.0
    levels = 1
    """How many earlier levels a forward step combines."""

    @abstractmethod
    def factors(self, modes: Modes) -> Complexes:
        """Return the factors by which a step can multiply: by wave number in w, mode and root."""

    def exponents(self, modes: Modes) -> Complexes:
        """Return the equation's exponent for a step, by wave number in w and mode."""
        return (modes.j - modes.k)[None]

    def response(self, k: Reals, feedback: Reals, steps: int) -> Reals:
        """Return the sum of u² in the ``steps`` after a unit load, if each adds feedback u."""
        raise NotImplementedError

    def judge(self, modes: Modes) -> Verdict:
        """Compare the scheme with the equation."""
        with np.errstate(all="ignore"):
            factors, exact = self.factors(modes), self.exponents(modes)
            growth = _logarithm(factors).max(axis=-1)
            excess = growth - _FASTEST * np.maximum(exact.real, 0)
            # Where a decaying mode of the operator grows, the step limits have had their say.
            unstable = _logarithm(self.factors(modes.alone())).max(axis=(0, 2)) > 1e-7
            excess[:, unstable & (modes.k.real >= 0)] = 0.0
            # A factor of the wrong sign is no growth.
            x = exact[0]
            usable = (factors[0].real > 0) | (np.abs(x.imag) > np.abs(x.real))[:, None]
            kept = np.maximum(_logarithm(factors[0] * usable).max(axis=-1), -1.0)
            shortfall = np.where(x.real > _NOTABLE, _SLOWEST * x.real - kept, 0.0)
        worst = np.where(excess.max(axis=0) > np.maximum(shortfall, 0), excess.argmax(axis=0), 0)
        at = (worst, np.arange(len(worst)))
        return Verdict(growth[at], exact.real[at], excess[at].clip(0), shortfall.clip(0))


def _logarithm(factors: Complexes) -> Reals:
    return np.log(np.maximum(np.fmin(np.abs(factors), 1e300), 1e-300))


def _roots(coefficients: Complexes) -> Complexes:
    """Return the factors of the recurrences sum_n c_n u_(m-n) = 0, with n on the last axis."""
    levels, leading = coefficients.shape[-1] - 1, coefficients[..., :1]
    if levels <= 2:
        monic = np.moveaxis(coefficients[..., 1:] / np.where(leading == 0, 1e-100, leading), -1, 0)
        if levels == 1:
            return -monic[0][..., None]
        half, product = monic[0] / 2, monic[1]
        root = np.sqrt(half**2 - product)
        # The root in which nothing cancels, and the other from their product.
        larger = -half - np.where((half.conj() * root).real < 0, -root, root)
        return np.stack([larger, product / np.where(larger == 0, 1, larger)], axis=-1)
    companion = np.tile(np.eye(levels, k=-1, dtype=complex), (*coefficients.shape[:-1], 1, 1))
    companion[..., 0, :] = -coefficients[..., 1:] / np.where(leading == 0, 1e-100, leading)
    return np.linalg.eigvals(companion)


class StabilityModel(Model):
    """u' = A(-k) u + B(-k) j u, where ``functions`` gives A and B."""

    def __init__(self, functions: Callable[[Complexes], Complexes]) -> None:
        self._functions = functions

    def factors(self, modes: Modes) -> Complexes:
        """Return the one factor."""
        A, B = self._functions(-modes.k)[:2]
        return (A + B * modes.j)[None, :, None]

    def response(self, k: Reals, feedback: Reals, steps: int) -> Reals:
        """Return the sum of the geometric series."""
        A, B = self._functions(-k.astype(np.complex128))[:2].real
        ratio = (A + B * feedback) ** 2
        near = np.abs(1 - ratio) < 1e-12
        return B**2 * np.where(near, steps, (1 - ratio**steps) / np.where(near, 1.0, 1 - ratio))


class ConvolutionModel(Model):
    """δ(ζ) + k δ(ζ)^(1-alpha) = j E(ζ), where E extrapolates the drift, or is 1 if ``implicit``."""

    def __init__(
        self, delta: Sequence[float], order: int, alpha: float, implicit: bool = False
    ) -> None:
        self.alpha, self.levels = alpha, len(delta) - 1
        weights = [0.0, *map(float, reversed(extrapolation_weights(order)[-1]))]
        weights = [1.0] if implicit else weights
        size = max(len(delta), len(weights), _FRACTIONAL_TERMS * (alpha < 1))
        self._delta, self._drift = (np.pad(c, (0, size - len(c))) for c in (delta, weights))
        # Cutting the series short leaves out slow growth only.
        self._operator = power_series(delta, 1 - alpha, size)

    def factors(self, modes: Modes) -> Complexes:
        """Return the roots."""
        terms = np.outer(modes.k, self._operator) - np.outer(modes.j, self._drift)
        return _roots(self._delta + terms)[None]

    def response(self, k: Reals, feedback: Reals, steps: int) -> Reals:
        """Return that of (δ + k) u = S (noise + feedback ζ u), with S = δ / (1 - ζ): alpha is 1."""
        S = np.cumsum(self._delta)
        left = self._delta - np.outer(feedback, np.roll(S, 1))
        left[:, 0] += k
        recent, total = np.zeros((len(k), len(S) - 1)), np.zeros(len(k))
        for n in range(min(steps, _LONGEST_RESPONSE)):
            u = ((S[n] if n < len(S) else 0.0) - (left[:, 1:] * recent).sum(axis=1)) / left[:, 0]
            recent, total = np.column_stack([u, recent[:, :-1]]), total + u**2
        return total

    def exponents(self, modes: Modes) -> Complexes:
        """Return the root s of s + k s^(1-alpha) = j that grows fastest, or 0 if none grows."""
        if self.alpha == 1:
            return super().exponents(modes)
        k, j, rest = modes.k, modes.j, 1 - self.alpha
        starts = [np.log(j), np.log(-k) / self.alpha, np.log(j / k) / rest, 0 * k]
        logs = np.nan_to_num(np.array(starts), nan=0.0, posinf=0.0, neginf=0.0)
        logs = logs.real.clip(-200, 200) + 1j * logs.imag.clip(-2, 2)
        for _ in range(30):
            s, memory = np.exp(logs), k * np.exp(rest * logs)
            step = (s + memory - j) / (s + rest * memory)
            logs -= step / np.maximum(np.abs(step), 1)
        found = np.where((np.abs(step) < 1e-6) & (np.abs(logs.imag) < np.pi / 2), s, 0)
        return np.take_along_axis(found, found.real.argmax(axis=0)[None], axis=0)


class BackwardModel(Model):
    """The equations of ``step`` on the mode exp(i b w / sqrt(dt)).

    Over n steps E is g^n and E[. dW] is i n b g^n, with g = exp(-b^2/2).
    """

    def __init__(self, step: Step) -> None:
        self._terms = [
            [(float(term.coefficient.subs(dt, 1)), term) for term in equation.terms]
            for equation in step
        ]
        self._levels = max(term.level for equation in step for term in equation.terms)

    @staticmethod
    def _waves(modes: Modes) -> Reals:
        return (np.concatenate([_WAVES, -_WAVES[1:]]) if modes.c.any() else _WAVES[:1])[:, None]

    def factors(self, modes: Modes) -> Complexes:
        """Return the roots of the determinant of the equations for y and z."""
        b, size = self._waves(modes), self._levels + 1
        matrix = np.zeros((2, 2, len(b), len(modes.k), size), dtype=complex)
        for row, terms in zip(matrix, self._terms, strict=True):
            for coefficient, term in terms:
                weight: Any = coefficient * np.exp(-term.level * b**2 / 2)
                weight = weight * (1j * term.level * b if term.weighted else 1)
                weight = weight * (modes.k if term.matrix == "K" else 1)
                if term.field == "F":
                    row[0, ..., term.level] += weight * modes.j
                    row[1, ..., term.level] += weight * modes.c
                elif term.field != "G":
                    row["yz".index(term.field), ..., term.level] += weight
        determinant = np.zeros((*matrix.shape[2:4], 2 * size - 1), dtype=complex)
        for n in range(size):
            determinant[..., n : n + size] += (
                matrix[0, 0, ..., n, None] * matrix[1, 1]
                - matrix[0, 1, ..., n, None] * matrix[1, 0]
            )
        used = np.flatnonzero(determinant.any(axis=(0, 1))).max(initial=1)
        return _roots(determinant[..., : max(used, 1) + 1])

    def exponents(self, modes: Modes) -> Complexes:
        """Return j - k + i b c - b^2/2."""
        b = self._waves(modes)
        return modes.j - modes.k + 1j * b * modes.c - b**2 / 2
