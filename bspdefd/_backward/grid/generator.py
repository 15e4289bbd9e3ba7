"""Expectations along the axis of a diffusion, from the exponential of its generator.

With L the generator and D the volatility times d/dw, E is exp(dt L). The schemes are derived for a
Brownian motion, for which E[y dW] = dt D E[y] and E[D y] = D E[y]. For a diffusion the literal
expectations obey neither, and a θ-scheme's z would drop to order 1. So the two identities are
taken as the definitions: E[y dW] is dt D E[y], and E[z] is D E[y] for the y that has D y = z.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Protocol

import numpy as np
from scipy.linalg import expm

from bspdefd._backward.grid.line import Differences, Line
from bspdefd._backward.grid.transition import Axis, Expectation, Transition
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError

Pair = tuple[Block, Block]
_GAUSS = np.polynomial.legendre.leggauss(12)
_KEPT = 16


class Coefficients(Protocol):
    """The drift and the volatility."""

    vary_in_time: bool

    def __call__(self, t: Block | float, w: Block | float) -> Pair:
        """Return both."""

    @property
    def cuts(self) -> Block:
        """The times between which both are smooth in t."""

    def in_z(self, t: float, w: Block) -> Block:
        """Return the factor of the gradient in z."""


def checked(coefficients: Coefficients, times: Block, w: Block) -> Pair:
    """Return the drift and the volatility, by time and node. Raise unless they are finite."""
    both = coefficients(times, w)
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


def frozen_pieces(
    coefficients: Coefficients, w: Block, t: float, dt: float, longest: float
) -> Iterator[tuple[float, Block, Block]]:
    """Yield the length, drift and variance of each of the exponentials that make up a step.

    Coefficients that vary in time get the commutator-free Magnus method of order 4.
    """
    if not coefficients.vary_in_time:
        drift, volatility = checked(coefficients, np.array([[t]]), w)
        yield dt, drift[0], volatility[0] ** 2
        return
    points, weights, count = _GAUSS[0] / 2, _GAUSS[1] / 2, math.ceil(dt / longest - 1e-9)
    cuts, ends = (coefficients.cuts - t) / dt, np.linspace(0, 1, count + 1)
    cuts = cuts[(cuts > 0) & (cuts < 1) & (np.abs(cuts * count - np.round(cuts * count)) > 1e-9)]
    ends = dt * np.union1d(ends, cuts)
    for first, length in zip(t + ends[:-1], np.diff(ends), strict=True):
        drift, volatility = checked(coefficients, first + length * (0.5 + points[:, None]), w)
        values = np.array([drift, volatility**2])
        mean, trend = weights @ values, 4 * (weights * points) @ values
        # A volatility that jumps in time must not make either factor diffuse backward.
        trend[1] = np.clip(trend[1], -mean[1], mean[1])
        for drift, variance in (mean - trend, mean + trend):
            yield length / 2, drift, variance


class StateStep(Axis):
    """The matrices of a diffusion's axis, with the one that takes E of that axis's own z."""

    def __init__(self, mean: Block, moment: Block, of_z: Callable[[], Block]) -> None:
        super().__init__(mean, moment)
        self._of_z = of_z

    @cached_property
    def of_z(self) -> Axis:
        """It is made only for the schemes that carry z."""
        return Axis(self._of_z(), None)


class _OfZ(Transition):
    """Takes each component of z by a transition of its own."""

    def __init__(self, team: Team, grids: Sequence[Sequence[StateStep | None]]) -> None:
        super().__init__(team, grids)
        self._each = [
            Transition(
                team,
                [[x and (x.of_z if j == k else x) for j, x in enumerate(axes)] for axes in grids],
            )
            for k in range(self.dimension)
        ]

    def apply(self, x: Block, out: Block, factor: float, weighted: bool, add: bool) -> None:
        for k, each in enumerate(self._each):
            each.apply(x[:, k], out[:, k], factor, weighted, add)


class StateTransition(Transition):
    """A transition whose axes are those of diffusions."""

    def __init__(self, team: Team, grids: Sequence[Sequence[StateStep | None]]) -> None:
        super().__init__(team, grids)
        self._steps = grids

    @cached_property
    def _of_z(self) -> _OfZ:
        return _OfZ(self.team, self._steps)

    def E(self, block: Block) -> Expectation:
        """Return E[block], which is a z if it has an axis for the Brownian motions."""
        return self._of_z.E(block) if len(block.shape) > 2 else super().E(block)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateAxis(Line):
    """A line whose nodes stay the same at all times.

    Coefficients that vary in time are followed in pieces no longer than ``longest``.
    """

    coefficients: Coefficients
    longest: float
    _steps: dict[tuple[float, float], Block] = field(default_factory=dict, init=False)

    @property
    def varies_in_time(self) -> bool:
        """Whether the matrices of a step depend on its time."""
        return self.coefficients.vary_in_time

    @cached_property
    def _differences(self) -> Differences:
        return self.differences(0.0)

    def step(self, t: float, later: float, dt: float, steps: int) -> StateStep:
        """Return the matrices from the nodes at the time ``later``, which is ``steps`` of dt on."""
        mean = reduce(np.matmul, (self._one_step(t + j * dt, dt) for j in range(steps)))
        # Constants stay exactly constant, over any number of steps.
        mean = mean + np.diag(1 - mean.sum(axis=1))
        slope = self.z_of_y(t) @ mean
        return StateStep(mean, steps * dt * slope, partial(self._of_z, mean, slope, t, later))

    def _of_z(self, mean: Block, slope: Block, t: float, later: float) -> Block:
        """Return D E D^-1; and E for what is no derivative, as the shortest waves are not."""
        volatility, by = self._in_z(later), self._differences
        moving = by.inner & (np.abs(volatility) > 0)
        y_of_z = by.integral * np.where(moving, by.slope / np.where(moving, volatility, 1), 0)
        # All of z goes with the volatility, or what is left would swamp a faint one.
        rest = mean * (np.abs(self._in_z(t)).max() / (np.abs(volatility).max() or 1.0))
        return rest + (slope - rest @ self.z_of_y(later)) @ y_of_z

    def z_of_y(self, t: float) -> Block:
        """Return the matrix that differentiates as z does."""
        return self._in_z(t)[:, None] * self._differences.in_w

    def _one_step(self, t: float, dt: float) -> Block:
        key = (round(t / dt, 6) if self.varies_in_time else 0.0, dt)
        if key not in self._steps:
            if len(self._steps) >= _KEPT:
                del self._steps[next(iter(self._steps))]
            pieces = frozen_pieces(self.coefficients, self.points(0.0), t, dt, self.longest)
            self._steps[key] = reduce(np.matmul, (self._exponential(*each) for each in pieces))
        return self._steps[key]

    def _in_z(self, t: float) -> Block:
        w = self.points(0.0)
        checked(self.coefficients, np.array([[t]]), w)
        return self.coefficients.in_z(t, w)

    def _exponential(self, dt: float, drift: Block, variance: Block) -> Block:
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
        return expm(dt * generator)
