"""Showing a forward run's steps to the guard."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc
from flint import arb

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._forward.barrier import overshoot
from bspdefd._forward.batch import Batch
from bspdefd._forward.correlation import Correlation
from bspdefd._forward.leftovers import Leftovers, perturbed
from bspdefd._forward.methods import Fit
from bspdefd._forward.operations import Operations
from bspdefd._forward.problem import ForwardStatement
from bspdefd._forward.singular import too_stiff
from bspdefd._generate.forward import ForwardProgram
from bspdefd._guard.clearance import Clearance
from bspdefd._guard.linearised import Situation
from bspdefd._guard.slopes import Ranges
from bspdefd._guard.watch import Watch, term_of
from bspdefd._noise.randomness import Randomness
from bspdefd._numbers import TimeGrid

_IMPLICIT = (
    "Or take the drift at the end of each step: pass implicit_drift=True, with a MultistepScheme "
    "such as bdf2."
)
# Below this, dt times a sample's own rate of growth or of reaction is not worth a look.
_NOTABLE = 0.02
# The steps in which a multistep scheme can still extrapolate the initial transient.
_TRANSIENT = 6


class ForwardWatch:
    """Follows blocks 1, 4, 16, ... of the samples that a member steps.

    With random inputs it also follows each block that has a sample far stiffer than any before.
    """

    def __init__(
        self,
        problem: ForwardStatement,
        fit: Fit,
        linear: LinearPart,
        randomness: Randomness,
        team: Team,
        time: TimeGrid,
        implicit: bool,
    ) -> None:
        term = term_of("drift", problem.drift, [problem.u], problem.t)
        self.watch = Watch(fit.model, linear, team, time, term, fit.limit)
        self.watch.other_cure = "" if implicit else _IMPLICIT
        self._clearance = Clearance(self.watch, linear, problem.drift, [problem.u], problem.t)
        self._fit, self._rows, self._time, self._implicit = fit, linear.rows, time, implicit
        self._correlation = Correlation(problem, randomness, fit.model, time)
        self._correlations_due = {0, (len(time.steps) - 1) // 2, len(time.steps) - 1}
        self.reported: Collection[int] = (len(time.steps),)
        """The positions of the times at which the user sees results."""
        self._followed: range | None = None
        self._first: range | None = None
        self._blocks, self._record = 0, _NOTABLE
        self._leftovers: Leftovers | None = None

    def follow_next(self) -> None:
        """Follow the next block that is stepped, as if it were the first."""
        self._followed, self._blocks = None, 0

    def data_changed(self) -> None:
        """Look after the next step."""
        self.watch.data_changed()

    @PETSc.Log.EventDecorator("bspdefd.guard")
    def after_step(self, n: int, before: Block, batch: Batch) -> None:
        """Look at step ``n`` of ``batch``, if that is due."""
        if not self.watch.is_on:
            return
        if n == 0 or self._followed is None:
            self._meet(n, before, batch)
        if len(batch.failed) == len(batch.samples):
            return
        if batch.samples == self._followed:
            if n == 0 and batch.operations.has_singular_drift and self.watch.term is not None:
                self._check_singular_start(before, batch)
            self.watch.look(n + 1, lambda: self._situation(n, before, batch))
            if self._implicit and self._fit.model.levels > 1 and 0 < n <= _TRANSIENT:
                self._check_overshoot(n, before, batch)
        if batch.samples == self._first:
            if self._leftovers is not None and batch.samples[0] not in batch.failed:
                self._leftovers.follow(n, batch.state["u"])
            if self._correlation.applies and n in self._correlations_due:
                self._check_correlation(n, before, batch)

    def _meet(self, n: int, before: Block, batch: Batch) -> None:
        """Decide whether to follow a block that has taken its first step."""
        self._blocks += 1
        follow = self._blocks.bit_count() == 1 and self._blocks.bit_length() % 2
        if batch.inputs:
            risk = self._risks(n, before, batch).max()
            # An explicit drift is near its limit from 1 on, where no new record is needed.
            near = not self._implicit and risk > max(1.0, 0.8 * self._record)
            if near or risk > 1.25 * self._record:
                follow, self._record = True, max(risk, self._record)
        if follow:
            self._followed = batch.samples
            self.watch.restart()
        if (n, self._blocks) == (0, 1):
            self._first, self._leftovers = batch.samples, None
            if self._fit.undamped:
                op = batch.operations.member(0)
                self._leftovers = Leftovers(
                    _program_of(batch, 0), self._fit.undamped, op, self._time, self.reported,
                    self.watch.tell,
                )  # fmt: skip

    @cached_property
    def _signs(self) -> Block:
        return np.random.default_rng(self._rows.start).choice([-1.0, 1.0], self._rows.size)

    def _reaction(self, op: Operations, n: int, u: Block, direction: Block | float) -> Block:
        """Return about dt times the size of the drift's derivative, for each member."""
        (_, t, dt), rows = op.times(n), self._rows
        sizes = rows.largest(u)
        nudge = 1e-6 * np.where(sizes > 0, sizes, 1.0)[:, None]
        change = op.drift(t, u + nudge * direction) - op.drift(t, u)
        return dt * rows.largest(op.without_boundary(change / (nudge * op.linear.masses)))

    def _risks(self, n: int, before: Block, batch: Batch) -> Block:
        """Return about dt times the fastest reaction of each member's drift, or growth by its K."""
        op, u, rows = batch.operations, batch.state["u"], self._rows
        risks = np.zeros(len(u))
        if self.watch.term is not None:
            direction = 1.0 if self.watch.term.is_pointwise else self._signs
            states = [u] if self.watch.term.is_linear else [before, (before + u) / 2, u]
            risks += np.fmax.reduce([self._reaction(op, n, each, direction) for each in states])
        if op.linear.by_member:
            _, t, dt = op.times(n)
            stiffness = op.linear.stiffness(t)
            rates = np.minimum(stiffness @ np.ones(u.shape), stiffness.diagonal_values)
            risks += dt * rows.largest(op.without_boundary(rates.clip(max=0) / op.linear.masses))
        risks[batch.idle] = 0.0
        return np.nan_to_num(risks, nan=0.0)

    def _suspects(self, n: int, before: Block, batch: Batch) -> list[int]:
        """Return the members to look at: only one, if each has its own random inputs."""
        alive = np.delete(np.arange(len(batch.samples)), batch.idle)
        sizes = self._rows.largest(batch.state["u"])[alive]
        if not batch.inputs:
            return sorted({int(alive[k]) for k in (0, sizes.argmax(), sizes.argmin())})
        risks = self._risks(n, before, batch)[alive]
        return [int(alive[(risks if risks.max() > _NOTABLE else sizes).argmax()])]

    def _is_clear(self, n: int, before: Block, batch: Batch) -> bool:
        """Return whether the sizes of all members, before and after the step, need no look."""

        def values(ranges: Ranges) -> list[arb]:
            size = np.max([self._rows.largest(u).max() for u in (before, batch.state["u"])])
            self.watch.note_size(size)
            return [ranges.within(size)]

        t, t_next, dt = batch.operations.times(n)
        is_plain = not (batch.inputs or batch.failed)
        return is_plain and self._clearance.covers((t, t_next), dt, values)

    def _situation(self, n: int, before: Block, batch: Batch) -> Situation | None:
        if self._is_clear(n, before, batch):
            return None
        members = self._suspects(n, before, batch)
        op = batch.operations.member(members[0])
        (t, t_next, dt), earlier, after = op.times(n), before[members], batch.state["u"][members]
        if self._implicit:
            # The drift is taken at the new state. The old one matters if the step has leapt from
            # it, further than the drift's own growth could have led.
            t, largest = t_next, self._rows.largest
            leap = np.log(largest(after) / largest(earlier))
            growth = self._reaction(op, n, earlier, 1.0) if self.watch.term else np.inf
            earlier = earlier[leap > 1.25 * growth + 1]
        load = None if self.watch.term is None else lambda u, _: op.drift(t, u[:, 0])
        return Situation(
            t_next,
            dt,
            np.concatenate([earlier, after])[:, None],
            load,
            partial(self._smooth, _program_of(batch, members[0]), op, n),
            earlier=len(earlier) or len(after),
            explicit=not self._implicit,
            own=op.linear,
        )

    def _smooth(
        self, program: ForwardProgram, op: Operations, n: int, v: Block, load: Block
    ) -> Block:
        if self._fit.undamped is None:
            return op.solver(op.times(n)[1], op.weight).solve(op.mass() @ v + load)
        return perturbed(program, op, n, v, load)

    def _check_overshoot(self, n: int, before: Block, batch: Batch) -> None:
        if self.watch.term is None or self.watch.term.is_linear:
            return
        moves = self._rows.largest(batch.state["u"] - before)
        moves[batch.idle] = 0.0
        member = int(moves.argmax())
        op, after = batch.operations.member(member), batch.state["u"][[member]]
        if fault := overshoot(op, n, before[[member]], after):
            self.watch.tell(fault)

    def _check_singular_start(self, before: Block, batch: Batch) -> None:
        member = self._suspects(0, before, batch)[0]
        op, after = batch.operations.member(member), batch.state["u"][[member]]
        if fault := too_stiff(op.drift, before[[member]], after, op.times(0)[2], op.linear):
            self.watch.tell(fault)

    def _check_correlation(self, n: int, before: Block, batch: Batch) -> None:
        member = self._suspects(n, before, batch)[0]
        op, u = batch.operations.member(member), batch.state["u"][[member]]
        if fault := self._correlation.fault(op.times(n)[1], u, op.inputs, op.linear):
            self.watch.tell(fault)


def _program_of(batch: Batch, member: int) -> ForwardProgram:
    return next(group.program for group in batch.groups if member in group.members)
