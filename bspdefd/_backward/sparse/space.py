"""What the levels of a sparse grid are in w: for Brownian motions, and for diffusions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.grid.generator import StateStep, StateTransition
from bspdefd._backward.grid.transition import Transition
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.sparse.batch import Batch
from bspdefd._backward.sparse.levels import axis_between
from bspdefd._backward.sparse.state_levels import StateLevels
from bspdefd._backward.survey.points import PointData
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._numbers import TimeGrid


class Space(Protocol):
    """The values of w. Points have the components as their last axis."""

    def place(self, t: float, x: Block) -> Block:
        """Return the w that are ``x`` standard deviations out at time ``t``."""

    def within(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        """Return which points are within ``deviations`` on every axis."""

    def nodes(self, batch: Batch, t: float, some: slice) -> Block:
        """Return the w of ``some`` nodes. At t = 0 they are all at the start."""

    def weights(self, batch: Batch, t: float, w: Block) -> Block:
        """Return each node's weight in its grid's interpolant at one point."""

    def transition(
        self, team: Team, batch: Batch, t: float, later: float, dt: float, steps: int
    ) -> Transition:
        """Return what takes expectations from the time ``later``, ``steps`` of ``dt`` on."""


def space_of(problem: BackwardStatement, time: TimeGrid) -> Space:
    """Return the problem's. All spatial ranks must call it."""
    if problem.state is None:
        return _Motions(problem.start)
    data = PointData(problem)
    return _States([StateLevels(data, k, time.largest) for k in range(problem.noise_dim)])


class _Motions:
    def __init__(self, start: Block) -> None:
        self._start = start

    def place(self, t: float, x: Block) -> Block:
        return self._start + math.sqrt(t) * x

    def within(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        return np.abs(w - self._start).max(axis=1) <= deviations * math.sqrt(t) + 1e-12

    def nodes(self, batch: Batch, t: float, some: slice) -> Block:
        return self.place(t, batch.x[some])

    def weights(self, batch: Batch, t: float, w: Block) -> Block:
        return batch.weights(((w - self._start) / math.sqrt(t) if t else 0 * w)[None])[0]

    def transition(
        self, team: Team, batch: Batch, t: float, later: float, dt: float, steps: int
    ) -> Transition:
        axes = {
            levels: [axis_between(level, t, later) for level in levels]
            + [None] * (batch.slots - len(levels))
            for levels in set(batch.shapes)
        }
        return Transition(team, [axes[levels] for levels in batch.shapes])


class _States:
    def __init__(self, axes: Sequence[StateLevels]) -> None:
        self._axes = axes

    def place(self, t: float, x: Block) -> Block:
        return np.stack([axis.place(t, x[:, k]) for k, axis in enumerate(self._axes)], axis=1)

    def within(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        each = [axis.within(t, w[:, k], deviations) for k, axis in enumerate(self._axes)]
        return np.all(each, axis=0)

    def nodes(self, batch: Batch, t: float, some: slice) -> Block:
        w = np.tile(self.place(t, np.zeros((1, len(self._axes)))), (batch.total, 1))
        for (k, level), (nodes, places) in batch.moving.items():
            w[nodes, k] = self._axes[k].nodes(level, t)[places]
        return w[some].copy()

    def weights(self, batch: Batch, t: float, w: Block) -> Block:
        weights = np.ones(batch.total)
        for (k, level), (nodes, places) in batch.moving.items():
            weights[nodes] *= self._axes[k].weights(level, t, w[k])[places]
        return weights

    def transition(
        self, team: Team, batch: Batch, t: float, later: float, dt: float, steps: int
    ) -> Transition:
        axes: dict[tuple[int, int], StateStep] = {
            (k, level): self._axes[k].step(level, t, later, dt, steps) for k, level in batch.moving
        }
        grids = [
            [*map(axes.get, index), *[None] * (batch.slots - len(index))] for index in batch.grids
        ]
        return StateTransition(team, grids)
