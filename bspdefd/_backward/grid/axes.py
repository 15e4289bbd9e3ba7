"""Expectations along the axis of a Brownian motion: on a lattice, and on Gauss-Hermite nodes."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bspdefd._backward.grid.line import Line
from bspdefd._backward.grid.stencil import folded, stencils
from bspdefd._backward.grid.transition import Axis
from bspdefd._blocks.kernels.native import Block


class BrownianAxis(Line):
    """A line that is uniform in w."""

    varies_in_time = False

    def step(self, t: float, later: float, dt: float, steps: int) -> Axis:
        """Return the matrices from the nodes at the time ``later``, which is ``steps`` of dt on."""
        mean, moment = stencils(dt / self.spacing**2, self.radius, steps)
        ends = self.window(t), self.window(later)
        return Axis(folded(mean, *ends), folded(moment * self.spacing, *ends))

    def z_of_y(self, t: float) -> Block:
        """Return the matrix that differentiates as z does."""
        return self.differences(t).in_w


def _hermite(x: Block, count: int, variance: float = 1.0) -> Block:
    """Return E[h_k(x + X)] for the orthonormal Hermite polynomials, with X ~ N(0, 1 - variance)."""
    values = np.ones((count + 1, len(x)))
    values[1] = x
    for k in range(1, count - 1):
        values[k + 1] = (x * values[k] - math.sqrt(k) * variance * values[k - 1]) / math.sqrt(k + 1)
    return values[:count].T


@cache
def _gauss_hermite(count: int) -> tuple[Block, Block]:
    """Return the nodes, and the matrix from values there to the coefficients of the h_k."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, _hermite(nodes, count).T * weights / weights.sum()


@dataclass(frozen=True, eq=False)
class HermiteAxis:
    """The polynomial through ``size`` Gauss-Hermite nodes, whose expectations are exact.

    The nodes at time t are those for the least of the increasing ``variances`` that is at least t.
    Few of them are accurate for smooth fields, and many are unstable.
    """

    start: float
    size: int
    variances: tuple[float, ...]

    varies_in_time = False

    def describe(self) -> dict[str, Any]:
        """Return its arguments as JSON."""
        return {"start": self.start, "size": self.size, "variances": list(self.variances)}

    def stage(self, t: float) -> int:
        """Return a number that changes when the nodes do."""
        return bisect.bisect_left(self.variances, t)

    def _deviation(self, t: float) -> float:
        return math.sqrt(self.variances[self.stage(t)])

    def count(self, t: float) -> int:
        """Return the number of nodes at time ``t``."""
        return self.size if self._deviation(t) else 1

    def points(self, t: float) -> Block:
        """Return their w."""
        return self.start + self._deviation(t) * _gauss_hermite(self.count(t))[0]

    def weights(self, t: float, w: float, radius: int | None = None) -> Block:
        """Return each node's weight in the value at ``w``."""
        x, count = np.array([w - self.start]) / (self._deviation(t) or 1), self.count(t)
        return _hermite(x, count)[0] @ _gauss_hermite(count)[1]

    def step(self, t: float, later: float, dt: float, steps: int) -> Axis:
        """Return the matrices from the nodes at the time ``later``, which is ``steps`` of dt on."""
        deviation, coefficients = self._deviation(later), _gauss_hermite(self.size)[1]
        variance = steps * dt / deviation**2
        means = _hermite((self.points(t) - self.start) / deviation, self.size, 1 - variance)
        # E[g dW] is the variance of dW times the derivative of E[g].
        moments = means[:, :-1] * np.sqrt(np.arange(1, self.size)) * variance * deviation
        return Axis(means @ coefficients, moments @ coefficients[1:])
