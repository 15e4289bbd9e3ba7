"""Showing a forward run's steps to the guard."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from bspdefd._blocks.linear import LinearPart
from bspdefd._blocks.native import Block
from bspdefd._errors import SolveError
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram
from bspdefd._guard import ringing
from bspdefd._guard.linearised import Situation
from bspdefd._guard.watch import Watch
from bspdefd._numbers import TimeGrid

_CURE = "implicit Euler or BDF2, or steps that start very short and grow geometrically"


class _Perturbation:
    """The operations for the difference of two runs, given the difference of their loads."""

    def __init__(self, op: Operations, load: Block) -> None:
        self._op, self._load = op, load

    def __getattr__(self, name: str) -> Any:
        return getattr(self._op, name)

    def load(self, *_: Any) -> Block:
        """Return the load that was given."""
        return self._load.copy()

    def boundary_load(self, *_: Any) -> Block:
        """Return zero, as the runs have the same boundary data."""
        return np.zeros((1, self._load.shape[1]))

    def with_boundary(self, u: Block, _: float) -> Block:
        """Return ``u`` with zeros in the Dirichlet rows."""
        return self._op.without_boundary(u)


class ForwardWatch:
    """Follows the first, second, fourth, ... block of samples that a member steps.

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

    def after_step(self, n: int, before: Block, after: Block, samples: range) -> None:
        """Look at step ``n`` of ``samples``, if that is due."""
        if not self.watch.is_on:
            return
        if n == 0 or self._followed is None:
            self._blocks += 1
            if self._blocks.bit_count() == 1:
                self._followed = samples
                self.watch.restart()
            if (n, self._blocks) == (0, 1):
                self._first, self._leftover = samples, self._stiff_start()
        if samples == self._followed:
            self.watch.look(n + 1, lambda: self._situation(n, before, after))
        if self._leftover is not None and samples == self._first:
            self._follow_leftover(self._leftover, n, after)

    def _situation(self, n: int, before: Block, after: Block) -> Situation:
        t, t_next, dt = self._op.times(n)
        sizes = self._linear.rows.largest(after)
        members = sorted({0, int(sizes.argmax()), int(sizes.argmin())})
        states = np.concatenate([before[members], after[members]])[:, None]
        load = None if self.watch.term is None else lambda u, _: self._op.drift(t, u[:, 0])
        return Situation(t_next, dt, states, load, partial(self._smooth, n))

    def _smooth(self, n: int, v: Block, load: Block) -> Block:
        op = self._op
        if self._program is None:
            return op.solver(op.times(n)[1], op.weight).solve(op.mass() @ v + load)
        return self._program.step(_Perturbation(op, load), n, {"u": v}, None)["u"]

    def _stiff_start(self) -> Block | None:
        """Return the stiff modes' distance from where the data at the start would hold them."""
        op, linear = self._op, self._linear
        if self._undamped ** min(n for n in self.reported if n) < ringing.NOTABLE:
            return None
        (_, t_next, dt), u = op.times(0), op.initial()
        rate = op.drift(0.0, u) - op.residual(t_next, u)
        rate = op.without_boundary(np.nan_to_num(dt / 4 * rate, posinf=0.0, neginf=0.0))
        self._start_size = linear.rows.largest_of_each(u)[0]
        moved = linear.rows.largest_of_each(rate / linear.masses)[0]
        if (moved <= ringing.NOTABLE * self._start_size).all():
            return None
        try:
            matrix = linear.mass.plus(dt / 4, linear.stiffness(t_next))
            solver = linear.mass_solver.for_matrix(matrix)
            stiff = solver.solve(rate)
            for _ in range(3):
                stiff -= solver.solve(linear.mass @ stiff)
        except SolveError:
            return None  # the operator has a growing mode, of which the watch tells
        rows, fixed = linear.rows, linear.fixed
        forced = ringing.disagree(rows, op.interpolated_initial(), fixed, u[:, fixed])
        return stiff if forced or ringing.is_local(rows, stiff) else None

    def _follow_leftover(self, leftover: Block, n: int, u: Block) -> None:
        rows = self._linear.rows
        self._leftover = leftover = self._smooth(n, leftover, np.zeros_like(leftover))
        left, size = rows.largest_of_each(leftover)[0], rows.largest_of_each(u[:8]).mean(axis=0)
        floor = ringing.NOTABLE * np.maximum(self._start_size, 1e-6 * size.max())
        share = float((left / np.maximum(size, floor + 1e-300)).max())
        if n + 1 in self.reported and ringing.NOTABLE < share < math.inf:
            t = float(self._time.times[n + 1])
            self.watch.tell(ringing.message(t, "u", share, "initial", _CURE))
        if n + 1 == len(self._time.steps) or not share > ringing.NOTABLE**2:
            self._leftover = None
