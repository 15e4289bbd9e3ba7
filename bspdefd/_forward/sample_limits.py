"""Holding every sample of a random operator to the step limits of the scheme."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.implicit import Members
from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.pencil import spectrum_of
from bspdefd._blocks.algebra.spectrum import member_ranges
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import SchemeError, SolveError
from bspdefd._forward.methods import Fit, Method
from bspdefd._forward.operations import Operations
from bspdefd._noise.normals import Normals
from bspdefd._numbers import TimeGrid

# The stage count suits the first so many samples, whether or not the run has them.
_PILOT = 16
# The advice of a refusal is for the stiffest of at most so many samples.
_SEARCHED = 2**15


class SampleLimits:
    """``fit`` is the program that serves most samples, and `sort` gives each sample its own.

    That depends on the seed and the sample alone. ``operations_of`` gives those of some samples, of
    which the run has ``count``. All ranks must build it.
    """

    def __init__(
        self,
        method: Method,
        operations: Operations,
        operations_of: Callable[[range], Operations],
        team: Team,
        time: TimeGrid,
        alpha: float,
        count: int,
        unsafe: bool,
    ) -> None:
        self._unsafe = unsafe
        self._method, self._op, self._of = method, operations, operations_of
        self._rows, self._time, self._alpha, self._count = team.rows, time, alpha, count
        self._steps = Spectrum(operations.linear, team).distinct(
            time, range(len(time.steps)), alpha
        )
        with team.together():
            pilot = operations_of(range(_PILOT)).linear
            usable = self._finite(pilot)
            if not usable.any():
                raise SolveError(f"the operator is NaN or infinite in the first {_PILOT} samples")
            ranks = self._stiffness(pilot)[0] if method.counts_stages else 1.0
        sample = team.everyone.bcast(int(np.where(usable, ranks, -np.inf).argmax()))
        try:
            self.fit = method.fit(operations, self._spectrum(pilot, sample, team))
        except SchemeError as error:
            raise self._refusal(sample, error) from None
        self._rungs: dict[int, Fit] = {}

    @cached_property
    def _alone(self) -> Team:
        """This member's spatial ranks: the other members have other samples."""
        return Team(self._rows.space, None)

    @cached_property
    def _start(self) -> Block:
        """A random vector that is the same for all samples, and on any number of ranks."""
        return np.asarray(Normals(0, self._rows.numbering.rows)(range(1), 0))[0]

    def _spectrum(self, linear: LinearPart, member: int, team: Team) -> Spectrum:
        return spectrum_of(linear.member(member), team, self._time.largest**self._alpha)

    def _finite(self, linear: LinearPart) -> NDArray[np.bool_]:
        return linear.stiffness(self._steps[0][0]).finite_members

    def _stiffness(self, linear: LinearPart) -> tuple[Block, NDArray[np.bool_]]:
        """Return each member's bound on dt λ_max, and whether K is symmetric and non-negative."""
        bounds, plain = [], []
        if not linear.is_definite:  # no scheme has a limit, and only a sample's own guard can tell
            count = len(linear.stiffness(self._steps[0][0]))
            return np.where(self._finite(linear), 0.0, np.nan), np.zeros(count, dtype=bool)
        for t, dt in self._steps if linear.varies_in_time else self._steps[-1:]:
            K = linear.stiffness(t)
            least, largest = member_ranges(K.__matmul__, len(K), linear.mass_solver, self._start)
            bounds.append(dt * largest)
            plain.append(least >= -1e-10 * largest)
        return np.max(bounds, axis=0), np.all(plain, axis=0)

    def sort(self, samples: range, linear: LinearPart) -> list[tuple[Members, Fit]]:
        """Return the members that share each program; raise if one has steps past the limit."""
        usual, everyone = self.fit, np.arange(len(samples))
        if not self._unsafe:
            linear.require_resolved(self._time.times[-1] ** self._alpha, self._steps[0][0])
        if usual.guard.takes_any_operator and usual.reach == np.inf:
            return [(everyone, usual)]
        bounds, plain = self._stiffness(linear)
        # A slow growth beside stiff modes shows only to the closer look of the sample's own guard.
        plain &= self._op.is_diffusion or not usual.guard.minds_slow_growth
        groups: dict[Hashable, tuple[list[int], Fit]] = {}
        for member in everyone.tolist():
            fit, bound = usual, float(bounds[member])
            if np.isfinite(bound) and not (plain[member] and bound <= usual.reach):
                try:
                    fit = self._own(linear, member, bound, plain[member])
                except SchemeError as error:
                    raise self._refusal(samples[member], error) from None
            groups.setdefault(fit.key, ([], fit))[0].append(member)
        return [(np.array(members), fit) for members, fit in groups.values()]

    def _own(self, linear: LinearPart, member: int, bound: float, plain: bool) -> Fit:
        method, usual = self._method, self.fit.stages
        stages = method.more_stages(usual, bound) if usual and plain else None
        if stages in self._rungs:
            return self._rungs[stages]
        fit = method.fit(self._op, self._spectrum(linear, member, self._alone), stages)
        if stages:
            self._rungs[stages] = fit
        return fit

    def _refusal(self, sample: int, error: SchemeError) -> SchemeError:
        """Return the error of the run's stiffest sample, whose advice serves the others too."""
        count, size = min(self._count, _SEARCHED), self._rows.members_per_chunk(2**16)
        blocks = (range(first, min(first + size, count)) for first in range(0, count, size))
        bounds = np.concatenate([self._stiffness(self._of(each).linear)[0] for each in blocks])
        worst = int(np.nan_to_num(bounds, nan=0.0).argmax())
        linear = self._of(range(worst, worst + 1)).linear
        try:
            self._method.fit(self._op, self._spectrum(linear, 0, self._alone))
        except SchemeError as its:
            which = f"{worst}, the stiffest of the {'first ' * (count < self._count)}{count:,}"
            return SchemeError(f"for the random operator of sample {which}, {its}")
        return SchemeError(
            f"for the random operator of sample {sample}, {error} Other samples may need still "
            "shorter steps."
        )
