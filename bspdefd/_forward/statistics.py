"""Streamed moments of the samples, the values of the observables, and their sampling errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._forward.observables import Observable
from bspdefd._forward.result import Statistics


@dataclass(frozen=True)
class Moments:
    """The ``mean`` of ``count`` fields, and the sums of their deviations' ``powers`` 2, 3 and 4."""

    count: int
    mean: Block
    powers: Block

    @classmethod
    def of(cls, u: Block) -> Moments:
        """Return the moments of a block's members."""
        mean = u.mean(axis=0)
        deviations = u - mean
        squares = deviations * deviations
        higher = [np.einsum("mr,mr->r", squares, each) for each in (deviations, squares)]
        return cls(len(u), mean, np.stack([squares.sum(axis=0), *higher]))

    def about(self, centre: Block) -> Block:
        """Return the sums of the powers of the deviations from ``centre``."""
        n, d, (second, third, fourth) = self.count, self.mean - centre, self.powers
        if not n:
            return self.powers
        return np.stack(
            [
                second + n * d * d,
                third + d * (3 * second + n * d * d),
                fourth + d * (4 * third + d * (6 * second + n * d * d)),
            ]
        )

    def joined(self, other: Moments) -> Moments:
        """Return the moments of both, by the update of Chan and of Pébay, which does not cancel."""
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / count)
        return Moments(count, mean, self.about(mean) + other.about(mean))

    def with_errors(self) -> tuple[Block, Block, Block]:
        """Return the unbiased variance, and the standard errors of the mean and of the variance."""
        n, (second, _, fourth) = self.count, self.powers
        if n < 2:
            return np.zeros_like(second), *np.full((2, len(second)), np.nan)
        variance = second / (n - 1)
        spread = np.maximum(fourth / n - variance**2 * ((n - 3) / (n - 1)), 0)
        return variance, np.sqrt(variance / n), np.sqrt(spread / n)


class Tally:
    """What this ensemble member has seen at one time.

    ``values`` has a row for each observable, and is zero for the samples that were not ``seen``.
    """

    def __init__(self, rows: Rows, observed: Mapping[str, Observable], samples: int) -> None:
        self._observed = observed
        self.moments = Moments(0, np.zeros(rows.size), np.zeros((3, rows.size)))
        self.values = np.zeros((len(observed), samples))
        self.seen = np.zeros(samples if observed else 0, dtype=np.int8)

    @PETSc.Log.EventDecorator("bspdefd.statistics")
    def add(self, samples: NDArray[np.intp], u: Block, *inputs: Block) -> None:
        """Take in a block of these ``samples``, which have these random ``inputs``."""
        for values, observable in zip(self.values, self._observed.values(), strict=True):
            values[samples], self.seen[samples] = observable.evaluate(u, *inputs), 1
        with np.errstate(over="ignore", invalid="ignore"):
            self.moments = self.moments.joined(Moments.of(u))

    def merged(self, team: Team) -> tuple[Moments, Block, NDArray[np.int8]]:
        """Return the moments, values and seen samples of all members, on every rank."""
        own = self.moments
        count = team.members.allreduce(own.count)
        mean = team.sum(own.mean[None] * (own.count / max(count, 1)))[0]
        with np.errstate(over="ignore", invalid="ignore"):
            powers = team.sum(own.about(mean))
        values, seen = self.values.copy(), self.seen.copy()
        team.members.Allreduce(MPI.IN_PLACE, values)
        team.members.Allreduce(MPI.IN_PLACE, seen)
        return Moments(count, mean, powers), values, seen

    def statistics(self, team: Team, t: float, failed: Mapping[int, float]) -> Statistics:
        """Return the statistics of all members, given all samples that have ``failed``."""
        moments, values, seen = self.merged(team)
        function, count, names = team.rows.function, moments.count, list(self._observed)
        figures = np.full((4, len(names)), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            variance, of_mean, of_variance = moments.with_errors()
            if names and count:
                observed = Moments.of(values[:, seen > 0].T)
                figures = np.array([observed.mean, *observed.with_errors()])
        means, variances, errors, variance_errors = (
            dict(zip(names, row, strict=True)) for row in figures.tolist()
        )
        values[:, seen == 0] = np.nan
        return Statistics(
            t=t,
            mean=function(moments.mean, "mean"),
            variance=function(variance, "variance"),
            observables=dict(zip(names, values, strict=True)),
            standard_error=function(of_mean, "standard_error"),
            variance_error=function(of_variance, "variance_error"),
            observable_means=means,
            observable_errors=errors,
            observable_variances=variances,
            observable_variance_errors=variance_errors,
            count=count,
            failed={sample: time for sample, time in failed.items() if time <= t},
        )
