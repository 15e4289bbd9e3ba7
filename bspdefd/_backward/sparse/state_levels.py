"""The levels of a diffusion's axis of a sparse grid. They have as many nodes as a motion's.

At time t the state's ξ is taken to be about normal, and is mirrored at a bound. u is a function of
ξ that is even about the bounds, as the fields are. The polynomial levels have the Gauss nodes of
u's law, and E is the exponential of the generator's Galerkin matrix in that law. A law that is
not the state's own only costs nodes. The last levels are lattices, as those of a dense grid.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from bspdefd._backward.grid.generator import StateAxis, StateStep, checked, frozen_pieces
from bspdefd._backward.grid.lattice import Lattice
from bspdefd._backward.grid.line import Line
from bspdefd._backward.grid.stencil import lagrange
from bspdefd._backward.sparse.levels import LAST_POLYNOMIAL, points
from bspdefd._backward.survey.points import PointData
from bspdefd._backward.survey.survey import Survey
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError

_X = np.linspace(-8, 8, 129)
_CHANCES = np.exp(-(_X**2) / 2) / np.exp(-(_X**2) / 2).sum()
# z is the derivative of a polynomial of one more degree.
_MOST = 2 * LAST_POLYNOMIAL + 2
_OFFSETS = np.arange(-2.0, 3.0)[:, None]
_DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_KEPT = 1024


class _Polynomials:
    """Those that are orthonormal for ``u`` at the points `_X`, by Stieltjes's procedure."""

    def __init__(self, u: Block) -> None:
        self._a, self._b = np.zeros(_MOST), np.zeros(_MOST + 1)
        before, now = 0 * u, np.ones(len(u))
        for k in range(_MOST):
            self._a[k] = _CHANCES @ (u * now**2)
            following = (u - self._a[k]) * now - self._b[k] * before
            self._b[k + 1] = math.sqrt(_CHANCES @ following**2)
            before, now = now, following / self._b[k + 1]

    def gauss(self, count: int) -> Block:
        """Return so many Gauss nodes."""
        jacobi = np.diag(self._a[:count]) + np.diag(self._b[1:count], -1)
        return np.linalg.eigvalsh(jacobi).astype(np.float64)

    def __call__(self, u: Block, count: int) -> Block:
        """Return the first ``count`` and their first two derivatives, by point and degree."""
        values = np.zeros((count + 1, 3, len(u)))
        values[0, 0] = 1
        for k in range(count - 1):
            values[k + 1] = (u - self._a[k]) * values[k] - self._b[k] * values[k - 1]
            values[k + 1, 1:] += values[k, :2] * [[1], [2]]
            values[k + 1] /= self._b[k + 1]
        return values[:count].transpose(1, 2, 0)


class StateLevels:
    """One component of the state, for steps of up to ``dt``."""

    def __init__(self, data: PointData, axis: int, dt: float) -> None:
        self._T, self._start = data.problem.T, float(data.problem.start[axis])
        self._survey = survey = Survey(data, axis, (self._start,) * 2, np.array([0, self._T]))
        self._coefficients, self._times = data.coefficients(axis), survey.own.times
        line = self._line(LAST_POLYNOMIAL + 1)
        self._coordinate, xi = line.coordinate, line.coordinate.xi
        self._usable = xi(np.array(survey.own.reached(self._T, 12.0)))
        # The pushed paths may have been stopped on a bound that ξ never reaches.
        rows = xi(survey.own.at(self._times[:, None], np.array([-2.0, 0.0, 2.0])))
        below, self._means, above = rows.clip(*self._usable).T
        # A step must not carry the state far past the nodes, nor they shrink from under it.
        moves = np.abs(self._means - np.interp(self._times - dt, self._times, self._means))
        spreads = np.maximum(np.maximum(self._means - below, above - self._means), moves) / 2
        self._spreads = np.maximum.accumulate(spreads)
        self._least = 1e-2 * line.spacing
        ends, reach = xi(np.array(survey.bounds)), 1.1 * _X[-1] * self._spread(self._T)
        met = (self._means.min() - reach < ends[0], ends[1] < self._means.max() + reach)
        self._walls, self._inward = ends[np.array(met)], 1.0 if met[0] else -1.0
        self._polynomials = lru_cache(_KEPT)(lambda t: _Polynomials(self._u(self._xi(t, _X))))
        self._level = lru_cache(_KEPT)(self._make_level)
        self._generators = lru_cache(8)(self._make_generators)
        self._lattice = cache(self._make_lattice)

    def _spread(self, t: float) -> float:
        return max(math.sqrt(np.interp(t, self._times, self._spreads**2)), self._least)

    def _xi(self, t: float, x: Block) -> Block:
        xi = np.interp(t, self._times, self._means) + self._spread(t) * x
        return self._from_u(self._u(xi))

    def _u(self, xi: Block) -> Block:
        if len(self._walls) == 2:
            return np.sin(np.pi / 2 * (xi - self._walls[0]) / np.diff(self._walls)) ** 2
        return (xi - self._walls[0]) ** 2 if len(self._walls) else xi - self._means[0]

    def _from_u(self, u: Block) -> Block:
        if len(self._walls) == 2:
            return self._walls[0] + np.diff(self._walls) * np.arcsin(np.sqrt(u)) * 2 / np.pi
        if not len(self._walls):
            return self._means[0] + u
        return self._walls[0] + self._inward * np.sqrt(u)

    def _w(self, xi: Block) -> Block:
        return np.clip(self._coordinate.w(xi), *self._survey.bounds)

    def _slopes(self, xi: Block) -> tuple[Block, Block]:
        """Return the first two derivatives of u in w. On a wall they may be 0 / 0 in ξ."""
        h = 1e-2 * min(self._spread(self._T), np.diff(self._walls).min(initial=np.inf))
        for wall in self._walls:
            xi = np.where(np.abs(xi - wall) < 1e-3 * h, wall + 1e-3 * h, xi)
        around = xi + h * _OFFSETS
        w = replace(self._coordinate, anchor=0.0).w(around)
        (du, ddu), (dw, ddw) = _DIFFERENCES @ self._u(around), _DIFFERENCES @ w
        return du / dw, (ddu - du / dw * ddw) / dw**2

    def place(self, t: float, x: Block) -> Block:
        """Return the w that are ``x`` standard deviations out."""
        return self._w(self._xi(t, x)) if t else np.full(x.shape, self._start)

    def within(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        """Return which ``w`` are within ``deviations``."""
        lower, upper = self._survey.bounds
        distances = np.abs(self._coordinate.xi(w) - np.interp(t, self._times, self._means))
        near = (
            distances <= deviations * self._spread(t) if t else np.isclose(w, self._start, 1e-9, 0)
        )
        return near & (lower <= w) & (w <= upper)

    def _line(self, level: int) -> Line:
        x = points(level)
        return self._survey.axis(Lattice((x[1] - x[0]) * math.sqrt(self._T), x[-1] - 0.8, 6))

    def _make_lattice(self, level: int) -> StateAxis:
        """Return a dense grid's axis, but with the level's number of nodes."""
        line, last = self._line(level), len(points(level)) - 1
        window = line.window(0.0)
        origin, spacing = line.origin + line.spacing * window[0], line.spacing * (len(window) - 1)
        axis = replace(line, origin=origin, spacing=spacing / last, windows=((0.0, 0, last),))
        assert isinstance(axis, StateAxis)
        return axis

    def _make_level(self, level: int, t: float) -> Block:
        """Return ξ at the nodes."""
        if not t:
            return np.full(len(points(level)), self._coordinate.xi(self._start))
        return self._from_u(self._polynomials(t).gauss(len(points(level))))

    def nodes(self, level: int, t: float) -> Block:
        """Return the w of a level's nodes."""
        if not t:
            return np.full(len(points(level)), self._start)
        if level > LAST_POLYNOMIAL:
            return self._lattice(level).points(t)
        return self._w(self._level(level, t))

    def weights(self, level: int, t: float, w: float) -> Block:
        """Return each node's weight in the value at ``w``."""
        if not t:
            return np.eye(len(points(level)))[0]
        if level > LAST_POLYNOMIAL:
            return self._lattice(level).weights(t, w)
        return lagrange(
            self._u(self._coordinate.xi(np.array([w]))), self._u(self._level(level, t))
        )[0]

    def _make_generators(self, t: float, later: float, dt: float, steps: int) -> Block:
        """Return the logarithms of E's factors, for the polynomials of the time ``later``."""
        xi = self._xi(later, _X)
        values, first, second = self._polynomials(later)(self._u(xi), _MOST)
        (slope, bend), w = (each[:, None] for each in self._slopes(xi)), self._w(xi)
        # The generator is drift d/dw + variance / 2 d²/dw².
        by_w = np.array([slope * first, (bend * first + slope**2 * second) / 2])
        pieces = frozen_pieces(self._coefficients, w, t, steps * dt, self._T / 64)
        parts = np.array(
            [(length * drift, length * variance) for length, drift, variance in pieces]
        )
        return (values.T * _CHANCES) @ (parts[..., None] * by_w).sum(axis=1)

    def step(self, level: int, t: float, later: float, dt: float, steps: int) -> StateStep:
        """Return the matrices from the nodes at the time ``later``, which is ``steps`` of dt on."""
        count = len(points(level))
        if level > LAST_POLYNOMIAL:
            whole = self._lattice(level).step(t, later, dt, steps)
            if t:
                return whole
            at_start = np.tile(self._lattice(level).weights(t, self._start), (count, 1))
            assert whole.moment is not None  # only the step of z has none
            return StateStep(
                at_start @ whole.mean, at_start @ whole.moment, lambda: at_start @ whole.of_z.mean
            )
        generators = self._generators(t, later, dt, steps)

        def at_nodes(time: float) -> tuple[Block, Block, Block]:
            """Return the polynomials, their derivatives, and the volatility of u."""
            xi = self._level(level, time)
            w = self.nodes(level, time)
            checked(self._coefficients, np.array([[time]]), w)
            values, first, _ = self._polynomials(later)(self._u(xi), count + 1)
            return values, first, self._coefficients.in_z(time, w) * self._slopes(xi)[0]

        def flow(size: int) -> Block:
            return reduce(np.matmul, expm(generators[:, :size, :size]))

        (values, first, rates), (sources, their_first, their_rates) = at_nodes(t), at_nodes(later)
        slopes = rates[:, None] * first

        def of_z() -> Block:
            """Return D E D^-1."""
            if later == self._T and self._coefficients.pauses(later, self.nodes(level, later)):
                raise ProblemError(
                    "on a sparse ξ-grid, a scheme that carries z from step to step needs "
                    "volatilities that are not 0 at T: use euler or bdf2"
                )
            over = np.divide(1, their_rates, out=np.zeros(count), where=their_rates != 0)
            return slopes @ flow(count + 1)[:, 1:] @ np.linalg.inv(their_first[:, 1:]) * over

        ended = flow(count) @ np.linalg.inv(sources[:, :count])
        return StateStep(values[:, :count] @ ended, steps * dt * slopes[:, :count] @ ended, of_z)
