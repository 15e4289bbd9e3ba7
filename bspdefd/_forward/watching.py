"""Showing a forward run's steps to the guard."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SolveError
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram
from bspdefd._guard import ringing
from bspdefd._guard.linearised import Situation
from bspdefd._guard.watch import Watch
from bspdefd._numbers import TimeGrid

_CURE = "implicit Euler or BDF2, or steps that are very short there and then grow geometrically"


class _Unforced:
    """The operations for a run that has this ``load`` in the place of its drift and noise."""

    def __init__(self, op: Operations, load: Block) -> None:
        self._op, self._load = op, load

    def __getattr__(self, name: str) -> Any:
        return getattr(self._op, name)

    def load(self, *_: Any) -> Block:
        """Return the load that was given."""
        return self._load.copy()


class _Perturbation(_Unforced):
    """The operations for the difference of two runs, given the difference of their loads."""

    def boundary_load(self, *_: Any) -> Block:
        """Return zero, as the runs have the same boundary data."""
        return np.zeros((1, self._load.shape[1]))

    def with_boundary(self, u: Block, _: float) -> Block:
        """Return ``u`` with zeros in the Dirichlet rows."""
        return self._op.without_boundary(u)


class ForwardWatch:
    """Follows blocks 1, 4, 16, ... of the samples that a member steps.

    ``program`` is the step of a one-step scheme, and ``undamped`` its |A| for the stiffest modes.
    """

    def __init__(
        self,
        watch: Watch,
        op: Operations,
        linear: LinearPart,
        time: TimeGrid,
        program: ForwardProgram | None = None,
        undamped: float = 0.0,
    ) -> None:
        self.watch, self._op, self._linear, self._time = watch, op, linear, time
        self._program, self._undamped = program, undamped
        self.reported: Collection[int] = (len(time.steps),)
        """The positions of the times at which the user sees results."""
        self._followed: range | None = None
        self._blocks = 0
        self._leftover: Block | None = None
        self._unforced: list[Block] = []
        self._widest = np.zeros(1)

    def follow_next(self) -> None:
        """Follow the next block that is stepped, as if it were the first."""
        self._followed, self._blocks = None, 0

    @PETSc.Log.EventDecorator("bspdefd.guard")
    def after_step(self, n: int, before: Block, after: Block, samples: range) -> None:
        """Look at step ``n`` of ``samples``, if that is due."""
        if not self.watch.is_on:
            return
        if n == 0 or self._followed is None:
            self._blocks += 1
            if self._blocks.bit_count() == 1 and self._blocks.bit_length() % 2:
                self._followed = samples
                self.watch.restart()
            if (n, self._blocks) == (0, 1):
                self._first, self._leftover = samples, self._stiff_start()
                if self._undamped > 0.5 and self._op.has_moving_boundary:
                    self._unforced = [self._op.initial()]
        if samples == self._followed:
            self.watch.look(n + 1, lambda: self._situation(n, before, after))
        if self._leftover is not None and samples == self._first:
            self._follow_leftover(self._leftover, n, after)
        if self._unforced and samples == self._first:
            self._follow_boundary(n, after)

    def _situation(self, n: int, before: Block, after: Block) -> Situation:
        t, t_next, dt = self._op.times(n)
        sizes = self._linear.rows.largest(after)
        members = sorted({0, int(sizes.argmax()), int(sizes.argmin())})
        states = np.concatenate([before[members], after[members]])[:, None]
        load = None if self.watch.term is None else lambda u, _: self._op.drift(t, u[:, 0])
        smooth = partial(self._smooth, n)
        return Situation(t_next, dt, states, load, smooth, earlier=len(members), explicit=True)

    def _smooth(self, n: int, v: Block, load: Block) -> Block:
        op = self._op
        if self._program is None:
            return op.solver(op.times(n)[1], op.weight).solve(op.mass() @ v + load)
        return self._program.step(_Perturbation(op, load), n, {"u": v}, None)["u"]

    def _stiff_start(self) -> Block | None:
        """Return the stiff modes' distance from where the data at the start would hold them."""
        op, linear, fixed = self._op, self._linear, self._linear.fixed
        if self._undamped ** min(n for n in self.reported if n) < ringing.NOTABLE:
            return None
        (_, t_next, dt), u = op.times(0), op.initial()
        rate = op.drift(0.0, u) - op.residual(t_next, u)
        rate = op.without_boundary(np.nan_to_num(dt / 4 * rate, posinf=0.0, neginf=0.0))
        self._start_size = ringing.spread(linear.rows, u)
        moved = linear.rows.largest_of_each(rate / linear.masses)[0]
        if (moved <= ringing.NOTABLE * self._start_size).all():
            return None
        forced = ringing.disagree(linear.rows, op.interpolated_initial(), fixed, u[:, fixed])
        if not (forced or ringing.is_local(linear, rate)):
            return None
        try:
            matrix = linear.mass.plus(dt / 4, linear.stiffness(t_next))
            solver = linear.mass_solver.for_matrix(matrix)
            stiff = solver.solve(rate)
            for _ in range(3):
                stiff -= solver.solve(linear.mass @ stiff)
        except SolveError:
            return None  # the operator has a growing mode, of which the watch tells
        return stiff

    def _follow_leftover(self, leftover: Block, n: int, u: Block) -> None:
        rows = self._linear.rows
        self._leftover = leftover = self._smooth(n, leftover, np.zeros_like(leftover))
        share = self._tell_of(rows.largest_of_each(leftover)[0], self._start_size, n, u)
        if n + 1 == len(self._time.steps) or not share > ringing.NOTABLE**2:
            self._leftover = None

    def _follow_boundary(self, n: int, u: Block) -> None:
        """Step the linear problem, in which what alternates is due to the boundary data."""
        assert self._program is not None
        rows, last = self._linear.rows, self._unforced[-1]
        op = _Unforced(self._op, np.zeros_like(last))
        self._unforced = [*self._unforced[-3:], self._program.step(op, n, {"u": last}, None)["u"]]
        self._widest = np.maximum(self._widest, ringing.spread(rows, self._unforced[-1]))
        if len(self._unforced) == 4 and n + 1 in self.reported:
            amplitude = ringing.zigzag(self._unforced[::-1])
            change = self._op.operator(self._op.times(n)[1]) @ (self._unforced[-1] - last)
            if ringing.is_local(self._linear, change):
                self._tell_of(rows.largest_of_each(amplitude)[0], self._widest, n, u)
        if n + 1 == len(self._time.steps):
            self._unforced = []

    def _tell_of(self, left: Block, earlier_size: Block, n: int, u: Block) -> float:
        """Return the share that what is ``left`` has in u, and tell of one that the user sees."""
        size = np.maximum(ringing.spread(self._linear.rows, u[:1]), ringing.NOTABLE * earlier_size)
        share = float((left / size).max())
        if n + 1 in self.reported and ringing.NOTABLE < share < math.inf:
            t = float(self._time.times[n + 1])
            self.watch.tell(ringing.message(t, "u", share, "initial", _CURE))
        return share
