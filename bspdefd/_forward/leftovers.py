"""Following the stiff modes that a one-step scheme leaves undamped."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SolveError
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram
from bspdefd._guard import ringing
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

    def singular_source(self, *_: Any) -> float:
        """Return zero, as that is a part of the drift."""
        return 0.0


class _Perturbation(_Unforced):
    """The operations for the difference of two runs, given the difference of their loads."""

    def boundary_load(self, *_: Any) -> Block:
        """Return zero, as the runs have the same boundary data."""
        return np.zeros((1, self._load.shape[1]))

    def with_boundary(self, u: Block, _: float) -> Block:
        """Return ``u`` with zeros in the Dirichlet rows."""
        return self._op.without_boundary(u)


def perturbed(program: ForwardProgram, op: Operations, n: int, v: Block, load: Block) -> Block:
    """Return what step ``n`` makes of a perturbation ``v``, whose drift has this ``load``."""
    return np.asarray(program.step(_Perturbation(op, load), n, {"u": v}, None)["u"])


class Leftovers:
    """Tells of them in one sample, whose operations are ``op``, at the ``reported`` steps.

    ``undamped`` is the scheme's |A| for the stiffest modes.
    """

    def __init__(
        self,
        program: ForwardProgram,
        undamped: float,
        op: Operations,
        time: TimeGrid,
        reported: Collection[int],
        tell: Callable[[str], None],
    ) -> None:
        self._program, self._undamped, self._op, self._linear = program, undamped, op, op.linear
        self._time, self._reported, self._tell = time, reported, tell
        self._leftover = self._stiff_start()
        self._unforced = [op.initial()] if undamped > 0.5 and op.has_moving_boundary else []
        self._widest = np.zeros(1)

    def follow(self, n: int, u: Block) -> None:
        """Take step ``n``, which has brought the sample to ``u``."""
        if self._leftover is not None:
            self._follow_leftover(self._leftover, n, u)
        if self._unforced:
            self._follow_boundary(n, u)

    def _stiff_start(self) -> Block | None:
        """Return the stiff modes' distance from where the data at the start would hold them."""
        op, linear, fixed = self._op, self._linear, self._linear.fixed
        if self._undamped ** min(n for n in self._reported if n) < ringing.NOTABLE:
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
            solver = linear.solver_for(matrix)
            stiff = solver.solve(rate)
            for _ in range(3):
                stiff -= solver.solve(linear.mass @ stiff)
        except SolveError:
            return None  # the operator has a growing mode, of which the watch tells
        return stiff

    def _follow_leftover(self, leftover: Block, n: int, u: Block) -> None:
        rows = self._linear.rows
        self._leftover = leftover = perturbed(self._program, self._op, n, leftover, 0 * leftover)
        share = self._tell_of(rows.largest_of_each(leftover)[0], self._start_size, n, u)
        if n + 1 == len(self._time.steps) or not share > ringing.NOTABLE**2:
            self._leftover = None

    def _follow_boundary(self, n: int, u: Block) -> None:
        """Step the linear problem, in which what alternates is due to the boundary data."""
        rows, last = self._linear.rows, self._unforced[-1]
        op = _Unforced(self._op, np.zeros_like(last))
        self._unforced = [*self._unforced[-3:], self._program.step(op, n, {"u": last}, None)["u"]]
        self._widest = np.maximum(self._widest, ringing.spread(rows, self._unforced[-1]))
        if len(self._unforced) == 4 and n + 1 in self._reported:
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
        if n + 1 in self._reported and ringing.NOTABLE < share < math.inf:
            t = float(self._time.times[n + 1])
            self._tell(ringing.message(t, "u", share, "initial", _CURE))
        return share
