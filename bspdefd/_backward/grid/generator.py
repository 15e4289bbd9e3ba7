"""Expectations along the axis of a diffusion, from the exponential of its generator.

With L the generator and D the volatility times d/dw, E and E[. dW] are the diagonal and the upper
block of the exponential of dt [[L, D], [0, L]].
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
from scipy.linalg import expm_frechet

from bspdefd._backward.grid.line import Differences, Line
from bspdefd._backward.grid.transition import Axis
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError

Pair = tuple[Block, Block]
_GAUSS = np.polynomial.legendre.leggauss(12)
_KEPT = 16


class Coefficients(Protocol):
    """The drift and the volatility."""

    vary_in_time: bool

    def __call__(self, t: Block | float, w: Block | float) -> Pair:
        """Return both."""


def _joined(earlier: Pair, later: Pair) -> Pair:
    return earlier[0] @ later[0], earlier[0] @ later[1] + earlier[1] @ later[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class StateAxis(Line):
    """A line whose nodes stay the same at all times.

    Coefficients that vary in time are followed in pieces no longer than ``longest``.
    """

    coefficients: Coefficients
    longest: float
    _steps: dict[tuple[float, float], Pair] = field(default_factory=dict, init=False)

    @property
    def varies_in_time(self) -> bool:
        """Whether the matrices of a step depend on its time."""
        return self.coefficients.vary_in_time

    @cached_property
    def _differences(self) -> Differences:
        return self.differences(0.0)

    def step(self, t: float, later: float, dt: float, steps: int) -> Axis:
        """Return the matrices from the nodes at the time ``later``, which is ``steps`` of dt on."""
        mean, moment = reduce(_joined, (self._one_step(t + j * dt, dt) for j in range(steps)))
        # Constants stay exactly constant, over any number of steps.
        return Axis(mean + np.diag(1 - mean.sum(axis=1)), moment - np.diag(moment.sum(axis=1)))

    def z_of_y(self, t: float) -> Block:
        """Return the matrix that differentiates as z does."""
        return self._checked(np.array([[t]]))[1].T * self._differences.in_w

    def _one_step(self, t: float, dt: float) -> Pair:
        key = (round(t / dt, 6) if self.varies_in_time else 0.0, dt)
        if key not in self._steps:
            if len(self._steps) >= _KEPT:
                del self._steps[next(iter(self._steps))]
            if self.varies_in_time:
                count = math.ceil(dt / self.longest - 1e-9)
                halves = [
                    x for n in range(count) for x in self._halves(t + n * dt / count, dt / count)
                ]
                self._steps[key] = reduce(_joined, halves)
            else:
                drift, volatility = self._checked(np.array([[t]]))
                self._steps[key] = self._exponential(
                    dt, drift[0], volatility[0] ** 2, volatility[0]
                )
        return self._steps[key]

    def _halves(self, t: float, dt: float) -> list[Pair]:
        """Return the factors of the commutator-free Magnus method of order 4."""
        points, weights = _GAUSS[0] / 2, _GAUSS[1] / 2
        drift, volatility = self._checked(t + dt * (0.5 + points[:, None]))
        values = np.array([drift, volatility**2, volatility])
        mean, trend = weights @ values, 4 * (weights * points) @ values
        # A volatility that jumps in time must not make either factor diffuse backward.
        trend[1] = np.clip(trend[1], -mean[1], mean[1])
        return [self._exponential(dt / 2, *(mean + sign * trend)) for sign in (-1, 1)]

    def _checked(self, times: Block) -> Pair:
        w = self.points(0.0)
        both = self.coefficients(times, w)
        for name, values in zip(("drift", "volatility"), both, strict=True):
            rows, columns = np.nonzero(~np.isfinite(values))
            if len(rows):
                k = np.argmin(np.abs(columns - len(w) / 2))
                raise ProblemError(
                    f"a diffusion's {name} is NaN or infinite at t = {times[rows[k], 0]:g}, w = "
                    f"{w[columns[k]]:.4g}. If the state cannot go there, say so with "
                    "bounds=(lower, upper); it must be finite on a bound that the state can reach"
                )
        return both

    def _exponential(self, dt: float, drift: Block, variance: Block, volatility: Block) -> Pair:
        by = self._differences
        slope = np.where(by.inner, by.slope, 1.0)
        diffusion = variance / (2 * slope**2)
        speed = (drift - diffusion * by.bend) / slope
        # Where the drift outruns the diffusion, central differences would carry the shortest waves
        # upstream. Damping those costs one order.
        damping = 4 * np.maximum(np.abs(speed) / 2 - diffusion, 0)
        generator = speed[:, None] * by.first + diffusion[:, None] * by.second
        generator -= damping[:, None] * by.highest
        for end, inward in ((0, 1), (-1, -1)):
            if by.inner[end]:
                continue
            if abs(by.slope[end]) > 1e-6 * abs(by.bend[end]):
                rate = variance[end] / (2 * by.slope[end] ** 2)
            else:
                # The volatility vanishes here, w is quadratic in the position, and the drift acts.
                rate = max(inward * drift[end], 0) / abs(by.bend[end])
            generator[end] = rate * by.second[end]
        mean, moment = expm_frechet(dt * generator, dt * volatility[:, None] * by.in_w)
        return mean, moment
