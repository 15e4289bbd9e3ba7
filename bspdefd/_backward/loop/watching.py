"""Showing a backward run's steps to the guard."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from flint import arb
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.loop.correlation import BDF2, past_the_correlation_limit
from bspdefd._backward.steps.operations import Level
from bspdefd._backward.steps.resolution import Resolution
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.recording import Recording, deferred
from bspdefd._guard import ringing
from bspdefd._guard.clearance import Clearance
from bspdefd._guard.linearised import Situation
from bspdefd._guard.models import BackwardModel, Modes
from bspdefd._guard.slopes import Ranges
from bspdefd._guard.watch import Watch, term_of
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.conditions.step import Step
from bspdefd._symbolic.reports.report import Report

# Nodes further out than this many standard deviations hardly reach the answer.
_REACH = 3.0
_NODES, _MANY_UNKNOWNS = 5, 2000
_SMALL_MOVE = 0.02
# The range of so many numbers costs less than choosing among the nodes.
_FEW_NUMBERS = 100_000
_CURE = f"{BDF2}, which has order 2"


def limit_of_z(step: Step, steps: int) -> float:
    """Return the largest sqrt(dt) b for which so many steps are stable with the driver b z."""
    c = np.geomspace(0.25, 4, 25).astype(complex)
    stable = BackwardModel(step).judge(Modes(0 * c, 0 * c, c)).excess * steps <= 1
    return float(c[max(int(np.cumprod(stable).sum()) - 1, 0)].real)


class BackwardWatch:
    """Follows the sweeps of a loop. All ranks must call the methods."""

    def __init__(
        self, report: Report, of: Discretisation, time: TimeGrid, resolution: Resolution
    ) -> None:
        self.resolution = resolution
        self._of, self._time, problem = of, time, of.problem
        self._model = model = BackwardModel(report.scheme._step())
        limit = float(report.step_limit)
        unknowns = [problem.y, *problem.z]
        term = term_of("driver", problem.driver, unknowns, problem.t)
        self._with_z = term is not None and not term.unknowns.isdisjoint(problem.z)
        self.watch = Watch(model, of.linear, of.team, time, term, limit, self._with_z)
        self._clearance = Clearance(self.watch, of.linear, problem.driver, unknowns, problem.t)
        self._report, self._correlation_due = report, 0
        self._node_parts: dict[bytes, LinearPart] = {}
        stiffest = Modes(*np.array([[min(limit, 1e8)], [0], [0]], dtype=complex))
        self._undamped = min(float(np.abs(model.factors(stiffest)).max()), 1.0)
        self._rings = self._undamped ** len(time.steps) > 1e-6
        self._looks, self._first_due = 0, 1
        self._last: dict[int, dict[str, Block]] = {}
        # What a resumed run, which has not seen the terminal level, assumes.
        self._disagree, self._terminal_size = False, np.zeros(1)

    def before_step(self, sweep: Sweep) -> Level:
        """Return the level that the step starts from, with the fields that `after_step` needs."""
        if not sweep.position:
            self._begin(sweep)
        return sweep.level

    @PETSc.Log.EventDecorator("bspdefd.guard")
    def _begin(self, sweep: Sweep) -> None:
        self.watch.restart()
        self._remember(sweep)
        if self._rings:
            self._look_at_terminal(sweep)

    @PETSc.Log.EventDecorator("bspdefd.guard")
    def after_step(self, sweep: Sweep, before: Level) -> None:
        """Look at the step that has been taken from ``before``, if that is due."""
        index, watch, team = sweep.index, self.watch, self._of.team
        assert index is not None
        taken = len(self._time.steps) - index
        if watch.is_on and taken >= min(watch.due, self._first_due):
            with team.together():
                situations = list(map(cache, self._situations(sweep, before)))
                if taken >= self._correlation_due:
                    self._look_at_correlation(taken, situations)
                watch.look(taken, *situations)
            # A member that has found a fault looks again sooner, and all must meet it there.
            self._first_due = team.members.allreduce(watch.due, op=MPI.MIN)
        if index < 4:
            self._remember(sweep)
        if not index and len(self._last) == min(4, len(self._time.steps) + 1):
            with team.together():
                self._look_for_ringing(sweep)
        watch.report()

    def _look_at_correlation(
        self, taken: int, situations: Sequence[Callable[[], Situation | None]]
    ) -> None:
        term, linear, steps = self.watch.term, self._of.linear, len(self._time.steps)
        if term is None or term.is_pointwise or not self._with_z or linear.is_singular:
            return
        steady = term.is_linear and not (term.varies_in_time or linear.varies_in_time)
        for at in filter(None, (situation() for situation in situations)):
            self._correlation_due = steps + 1 if steady else taken + steps // 8
            with np.errstate(all="ignore"):
                self.watch.tell(past_the_correlation_limit(self._report, steps, linear, at) or "")

    def _near(self, sweep: Sweep, level: Level, t: float) -> NDArray[np.intp]:
        """Return a few of this member's nodes, spread over those that w may reach by time t."""
        w, start = level.nodes.w, self._of.problem.start
        likely = self.resolution.likely(t, w, _REACH)
        if likely is None:
            likely = np.linalg.norm(w - start, axis=1) <= _REACH * math.sqrt(t)
        near = np.flatnonzero(likely)
        return near[np.linspace(0, len(near) - 1, min(_NODES, len(near))).astype(int)]

    def _situations(self, sweep: Sweep, before: Level) -> list[Callable[[], Situation | None]]:
        """Return one for some nodes of both levels; or, if each has its own operator, one each."""
        numbers = len(before.nodes.w) * self._of.rows.total
        if numbers <= _FEW_NUMBERS and self._is_clear(sweep, before):
            self._looks += 1
            return []
        chosen, t, T = [], before.t, self._of.problem.T
        if self._of.linear.by_member:
            # Each new node costs a factor and an analysis, so keep them for a while.
            t = T if t > T / 4 else T / 4
        near, is_calm = self._near(sweep, sweep.level, t), False
        if before.nodes is sweep.level.nodes:
            is_calm = self._hardly_moves(before, sweep.level, near)
        for each in (before, sweep.level):
            some = near if each.nodes is sweep.level.nodes else self._near(sweep, each, before.t)
            some = some[:0] if each is before and is_calm else some
            if self._of.rows.total > _MANY_UNKNOWNS and len(some):
                # A load costs too much here: take the middle node, and the others by turns.
                others = np.delete(some, len(some) // 2) if len(some) > 1 else some
                turn = others[self._looks % len(others)]
                seen = each is before and self._looks
                some = np.unique([some[len(some) // 2], turn])[: 0 if seen else 2]
            chosen.append(some)
        self._looks += 1
        if self._is_clear(sweep, before, chosen):
            return []
        if not self._of.linear.by_member:
            return [partial(self._situation, sweep, before, *chosen)]
        nodes = chosen[1][:: 2 if len(chosen[1]) == _NODES else 1]
        return [partial(self._situation, sweep, before, nodes[:0], one) for one in nodes[:, None]]

    def _is_clear(
        self, sweep: Sweep, before: Level, chosen: Sequence[NDArray[np.intp]] | None = None
    ) -> bool:
        """Return whether both levels' ranges, on all or the ``chosen`` nodes, need no look."""
        assert sweep.index is not None
        every: Sequence[NDArray[np.intp] | slice] = [slice(None)] * 2
        parts = list(zip((before, sweep.level), every if chosen is None else chosen, strict=True))

        def values(ranges: Ranges) -> list[arb]:
            return [
                ranges.of([np.asarray(x.fields[k])[some] for x, some in parts], chosen is not None)
                for k in ("y", "z")
            ]

        dt = self._time.steps[sweep.index]
        return self._clearance.covers((sweep.level.t, before.t), dt, values)

    def _hardly_moves(self, before: Level, level: Level, nodes: NDArray[np.intp]) -> bool:
        """Return whether these nodes' old states can show nothing that the new ones do not."""
        rows = self._of.rows
        for name in ("y", "z"):
            old, new = before.fields[name][nodes], level.fields[name][nodes]
            if not (
                rows.largest_of_each(new - old) <= _SMALL_MOVE * rows.largest_of_each(new)
            ).all():
                return False
        return bool(self._looks)

    def _situation(
        self, sweep: Sweep, before: Level, earlier: NDArray[np.intp], now: NDArray[np.intp]
    ) -> Situation | None:
        of, level = self._of, sweep.level
        assert sweep.index is not None
        points, states = [], []
        for each, some in ((before, earlier), (level, now)):
            points.append(each.nodes.w[some])
            z = each.nodes.by_motion(each.fields["z"])[some]
            states.append(np.concatenate([each.fields["y"][some, None], z], 1))
        w, whole = np.concatenate(points), np.nan_to_num(np.concatenate(states))
        if not len(w):
            return None
        times = np.repeat([before.t, level.t], list(map(len, points)))
        dt = float(self._time.steps[sweep.index])
        own = self._part_at(w[0]) if of.linear.by_member else None

        @cache
        def solver() -> Solver:
            return self._solver_of(sweep, own)

        def load(fields: Block, members: NDArray[np.intp]) -> Block:
            z = fields[:, 1:] if self._with_z else whole[members, 1:]
            if not len(earlier):
                return load_at(level.t, w[members], fields[:, 0], z)
            loads = np.empty((len(members), of.rows.size))
            for t in np.unique(times[members]):
                now = times[members] == t
                loads[now] = load_at(t, w[members[now]], fields[now, 0], z[now])
            return loads

        def load_at(t: float, w: Block, y: Block, z: Block) -> Block:
            of.set_time(t)
            with Recording(len(w), of.fast and of.rows.comm.size == 1):
                return np.asarray(of.driver(deferred(w), deferred(y), deferred(z)))

        def smooth(v: Block, load: Block) -> Block:
            return solver().roughly(of.linear.mass @ v + load)

        return Situation(
            level.t,
            dt,
            whole if self._with_z else whole[:, :1],
            None if self.watch.term is None else load,
            smooth,
            constrained=of.constraint is not None,
            earlier=len(earlier) if own is None else 1,
            operator_time=before.t if own is None else level.t,
            own=own,
        )

    def _solver_of(self, sweep: Sweep, own: LinearPart | None) -> Solver:
        """Return the step's solver; or, for one node's ``own`` matrices, that of Euler's step."""
        move = sweep.moves[sweep.position]
        return cast(Solver, sweep.solver if own is None else own.solver(move.dt, move.t))

    def _part_at(self, w: Block) -> LinearPart:
        """Return the matrices of one node. Those of the last few are kept, with their factors."""
        key, parts = w.tobytes(), self._node_parts
        parts[key] = parts.pop(key) if key in parts else self._of.linear.of(w[None]).member(0)
        if len(parts) > _NODES:
            del parts[next(iter(parts))]
        return parts[key]

    def _remember(self, sweep: Sweep) -> None:
        if self._rings and sweep.index is not None and sweep.index < 4:
            at_start = sweep.at(self._of.problem.start, ("y", "z"))
            self._last[sweep.index] = {name: both[0] for name, both in at_start.items()}

    def _look_at_terminal(self, sweep: Sweep) -> None:
        of, level = self._of, sweep.level
        near = self._near(sweep, level, level.t)
        of.set_time(level.t)
        with of.team.together(), np.errstate(all="ignore"):
            boundary = of.boundary_y(level.nodes.w[near])
            own = ringing.disagree(of.rows, level.fields["y"][near], of.linear.fixed, boundary)
        self._disagree = bool(of.team.everyone.allreduce(own))
        self._terminal_size = ringing.spread(of.rows, sweep.at(of.problem.start, ("y",))["y"][0])

    def _undamped_parts(self, sweep: Sweep) -> dict[str, Block]:
        last, linear = self._last, self._part_at(self._of.problem.start)
        if len(last) == 4:
            return {k: ringing.zigzag([last[n][k] for n in range(4)]) for k in ("z", "y")}
        # With too few levels to see it alternate, take the stiff part of the last change.
        stiff = (last[0]["y"] - last[1]["y"])[None]
        solver = self._solver_of(sweep, linear if self._of.linear.by_member else None)
        for _ in range(8):
            stiff = stiff - solver.solve(linear.mass @ stiff, stiff[:, linear.fixed])
        return {"y": stiff[0] * self._undamped / (1 + self._undamped)}

    def _look_for_ringing(self, sweep: Sweep) -> None:
        rows, last, linear = self._of.rows, self._last, self._part_at(self._of.problem.start)
        stiffness = linear.stiffness(self._time.times[1])
        units = {"y": 1.0, "z": math.sqrt(min(self._of.problem.T, 1.0))}
        sizes = {k: unit * ringing.spread(rows, last[0][k]) for k, unit in units.items()}
        # A field that vanishes is measured against the other, or against what it was.
        floor = np.maximum(0.1 * np.maximum(*sizes.values()), ringing.NOTABLE * self._terminal_size)
        # On a mesh so coarse that every mode decays, this is an error of the steps like any other.
        own = [
            m.csr.diagonal(rows.start) if rows.size else np.empty(0)
            for m in (stiffness, linear.mass)
        ]
        masses = np.where(own[1] != 0, own[1], np.inf)
        k = 3 * self._time.largest * rows.largest((own[0] / masses)[None])[0]
        kept = np.abs(self._model.factors(Modes(*np.array([[k], [0], [0]], dtype=complex)))).max()
        notable = ringing.NOTABLE if kept ** len(self._time.steps) > 0.5 else ringing.GROSS
        for name, amplitude in self._undamped_parts(sweep).items():
            amplitude = units[name] * amplitude
            shares = rows.largest_of_each(amplitude[None])[0] / np.maximum(sizes[name], floor)
            if shares.max() > notable and (
                self._disagree
                or ringing.is_local(linear, stiffness @ (last[0][name] - last[1][name]))
            ):
                field = self._of.problem.unknown if name == "y" else name
                self.watch.tell(ringing.message(0.0, field, shares.max(), "terminal", _CURE))
