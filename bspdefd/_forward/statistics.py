"""Streamed means and variances, and the values of the observables."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._forward.observables import Observable


class Tally:
    """What this ensemble member has seen at one time: a count, a mean, and squared deviations."""

    def __init__(self, rows: Rows, observed: Mapping[str, Observable], samples: int) -> None:
        self._observed = observed
        self.count = 0
        self.mean, self.squares = np.zeros((2, rows.size))
        self.values = np.zeros((len(observed), samples))

    @PETSc.Log.EventDecorator("bspdefd.statistics")
    def add(self, u: Block, samples: range) -> None:
        """Take in a block, by the update of Chan, Golub and LeVeque, which does not cancel."""
        for values, observable in zip(self.values, self._observed.values(), strict=True):
            values[samples.start : samples.stop] = observable.evaluate(u)
        mean = u.mean(axis=0)
        deviations, shift = u - mean, mean - self.mean
        total = self.count + len(u)
        self.squares += np.einsum("mr,mr->r", deviations, deviations)
        self.squares += shift**2 * (self.count * len(u) / total)
        self.mean += shift * (len(u) / total)
        self.count = total

    def merged(self, team: Team) -> tuple[int, Block, Block, Block]:
        """Return the count, mean, squared deviations and values of all members, on every rank."""
        count = team.members.allreduce(self.count)
        mean = team.sum(self.mean[None] * (self.count / max(count, 1)))[0]
        squares = team.sum((self.squares + self.count * (self.mean - mean) ** 2)[None])[0]
        values = self.values.copy()
        team.members.Allreduce(MPI.IN_PLACE, values)
        return count, mean, squares, values
