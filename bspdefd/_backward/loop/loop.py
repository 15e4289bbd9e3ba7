"""The compiled time loop of a backward problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple
from functools import cache, partial
from typing import Any

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.grid.lattice import XiGrid
from bspdefd._backward.histories.history import StoredHistory
from bspdefd._backward.histories.recording import Recorder
from bspdefd._backward.loop.limits import StepGuard
from bspdefd._backward.loop.refinement import LatticeResolution
from bspdefd._backward.loop.saving import (
    data_fingerprints,
    identity_of_run,
    restore_sweep,
    save_sweep,
)
from bspdefd._backward.loop.solution import BackwardSolution
from bspdefd._backward.loop.watching import BackwardWatch, limit_of_z
from bspdefd._backward.problem import BackwardProblem
from bspdefd._backward.sparse.resolution import SparseResolution
from bspdefd._backward.sparse.settings import is_sparse
from bspdefd._backward.steps.resolution import Answer, Resolution
from bspdefd._backward.steps.schedule import schedule
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._backward.stokes import StokesStatement
from bspdefd._blocks.algebra.member_solver import member_bytes
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError, SchemeError, SolveError
from bspdefd._forms.reading import EXACT, Reading, too_late
from bspdefd._generate.backward import program_of
from bspdefd._job import memory
from bspdefd._job.identity import require_same_data
from bspdefd._job.job import Job
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter
from bspdefd._symbolic.scheme import BackwardScheme, Scheme, certify
from bspdefd._threads import in_turn

# No node has a z for more Brownian motions than this: a sparse grid freezes the others.
_MOST_SLOTS = 6


class BackwardLoop:
    """What `compile` returns for a backward problem. Call its methods on every rank.

    ``source`` is the generated code that runs, ``report`` the verdicts on the scheme, and ``plan``
    says the grid, the layout and the memory that the run expects.
    """

    def __init__(
        self,
        problem: BackwardProblem,
        scheme: BackwardScheme,
        team: Team,
        job: Job,
        steps: Any,
        *,
        unsafe: bool,
        solver_parameters: Mapping[str, Any] | None,
        fast: bool,
        guard: bool = True,
        xi: XiGrid | None = None,
        starts: tuple[float, float] | None = None,
        history: Any = None,
    ) -> None:
        self._job, self._team, self._watched = job, team, guard
        self._options = (
            problem,
            scheme,
            steps,
            unsafe,
            solver_parameters,
            fast,
            xi,
            starts,
            history,
        )
        self._recorder: Recorder | None = None
        self._sweep: Sweep | None = None
        self._refinements = 0
        self._by_hand = self._ended_by_hand = False
        self._result: BackwardSolution | None = None
        self._read()
        if job.stored is not None:
            self._restore(job.stored)

    def _read(self) -> None:
        """Build all that depends on the data."""
        given, scheme, steps, unsafe, parameters, fast, xi, starts, history = self._options
        team, job = self._team, self._job
        # Should this fail, the next call has to try again.
        self._is_built, self._sweep = False, None
        with team.together():
            if isinstance(scheme, Scheme) and not isinstance(scheme, BackwardScheme):
                raise SchemeError(
                    f"a backward problem needs a ThetaScheme or a MultistepScheme, not {scheme}"
                )
            self.report = report = certify(scheme, unsafe)
            self._reading = reading = Reading(given)
            problem = reading.own
            # The nodes and their expectations are made from these.
            reading.fix("state", [*reading.stated.drift, *reading.stated.volatility])
            if not isinstance(xi, XiGrid | None):
                raise ProblemError(f"xi must be a bspdefd.XiGrid, not {xi!r}")
            self._time = time = TimeGrid(steps, problem.T)
        team.require_same(scheme=scheme, steps=time.times.tobytes(), start=problem.start.tobytes())
        team.require_same(xi=xi, starts=starts, history=history is None, guard=self._watched)
        self._require_same_data()
        if self._recorder is not None:
            job.forget(self._recorder.file)
        with team.together():
            self._of = of = Discretisation(problem, team, parameters, fast)
            self._program = program_of(scheme, frozenset(of.absent), report.order)
            self._moves = schedule(self._program, time, report.order)
            self._recorder = (
                None if history is None else Recorder(history, of, time, report.order, job)
            )
        self.source = self._program.source
        self._limits = StepGuard(report, of, time) if report.ok else None
        self._guard = None if unsafe else self._limits
        self._watch: BackwardWatch | None = None
        self._survey()
        if self._watched and report.ok:
            self._watch = BackwardWatch(report, of, time, self._resolution)

        settings = {
            "kind of problem": type(given).__name__,
            "scheme": repr(scheme),
            "number of steps": len(time.steps),
            "times": time.digest(),
            "start": problem.start.tolist(),
            "ξ-grid": [*astuple(xi or XiGrid())[:4], self._resolution.reach],
            "divergence_free_z": of.constrain_z,
            "history": self._recorder and self._recorder.describe(),
        }
        if xi is not None and (xi.sparse, xi.nodes) != (None, None):
            settings["sparse ξ-grid"] = [xi.sparse, xi.nodes]
        self._identify = partial(
            job.identify,
            settings,
            lambda: identity_of_run(reading.stated, team.rows, time),
            lambda: data_fingerprints(of),
        )
        self._identify()
        if self._recorder is not None:
            self._recorder.require_possible(self._resolution)
        self._is_built = True

    def _survey(self) -> None:
        """Choose the ξ-grid for the data as they are now, and hold the steps to their limits."""
        _, scheme, _, _, parameters, _, xi, starts, history = self._options
        of, time, every = self._of, self._time, range(len(self._time.steps))
        given = (of, time, self._moves, self.report.order, xi, starts, history is not None)
        with self._team.together():
            limit = cache(partial(limit_of_z, scheme._step(), len(every)))
            self._resolution: Resolution
            if is_sparse(xi, of.problem, starts):
                paths = None if self._recorder is None else self._recorder.only_paths()
                order = self.report.order
                self._resolution = SparseResolution(of, time, order, xi, paths, self._swept)
            else:
                self._resolution = LatticeResolution(*given, limit)
        nodes, words = self._resolution.plan()
        self.plan = (
            f"Grid: {of.rows.total:,} unknowns, {len(every):,} steps, {words}\nLayout: {self._team}"
            f"\nMemory: about {memory.size(self._memory(nodes, bool(parameters)))} of data a rank"
        )
        if self._limits is not None and (grid := self._resolution.expected()) is not None:
            self._limits.cover(grid)
        if self._guard is not None:
            self._guard.check(every)
        # An unstable run looks unresolved on every grid, so refining it would be wasted.
        self._resolution.adaptive &= self._limits is not None and self._limits.allows(every)
        if self._watch is not None:
            self._watch.resolution = self._resolution

    def _require_same_data(self) -> None:
        stated = self._reading.stated
        data = {**stated.data(), EXACT: stated.known_solution()}
        require_same_data(self._team, stated.forms, data)

    def _follow_data(self) -> None:
        """Let what the user has changed take effect, or raise if it cannot."""
        changes = self._reading.changes(self._team.everyone)
        if self._is_built and not changes:
            return
        begun = self._sweep is not None and bool(self._sweep.position or self._refinements)
        resumed = self._job.stored is not None
        if not begun and (resumed or not (self._is_built and self._reading.can_refresh(changes))):
            self._read()
            return
        if self.finished or self._refinements:
            if changes != [EXACT]:
                raise too_late(changes, "the problem")
            return
        self._require_same_data()
        if isinstance(self._reading.stated, StokesStatement):
            now: Any = Reading(self._options[0]).own
            with self._team.together():
                now.require_viscous([self.t])
        if not begun:
            self._identify()
            self._sweep = None
        self._reading.refresh(changes, begun)
        if not begun:
            self._is_built = False
            self._survey()
            self._is_built = True
        if self._watch is not None:
            self._watch.watch.data_changed()
        if begun and changes != [EXACT]:
            # A finer sweep would start again from T, with the later data.
            self._by_hand = True
            self._job.note_change()

    def _memory(self, nodes: int, iterative: bool = True) -> float:
        """Return the bytes that a rank needs for so many ``nodes``; raise if they cannot fit."""
        of, team, q = self._of, self._of.team, min(self._of.problem.noise_dim, _MOST_SLOTS)
        levels, own = 3 * self._program.levels - 2, math.ceil(nodes / team.size)
        fields = levels * (2 + q) + self._program.levels * (2 + 3 * q) + 6 + 3 * q
        blocks = 8 * fields * own * of.rows.total / of.rows.comm.size
        if of.linear.by_member or of.obstacle is not None:
            blocks += own * member_bytes(of.rows)
        advice = "Use more machines, a coarser mesh, or a coarser xi=XiGrid(spacing=...)."
        memory.require_fits(team, blocks, advice)
        return blocks + (0 if iterative else 2 * memory.factor_bytes(of.rows))

    @property
    def t(self) -> float:
        """The time of the latest level, which goes from T down to 0."""
        return self._of.problem.T if self._sweep is None else self._sweep.level.t

    @property
    def finished(self) -> bool:
        """Whether t has reached 0."""
        return self.t == 0

    @property
    @in_turn
    def solution(self) -> BackwardSolution:
        """The fields at time ``t`` and w = start."""
        if self._result is not None:
            return self._result
        if not self.finished:
            self._follow_data()
        return self._solution(self._resolution.answer(self._started()))

    def _solution(self, answer: Answer) -> BackwardSolution:
        history, of = None, self._of
        if self._recorder is not None:
            history = StoredHistory(
                self._recorder.file, of.field_rows, self._job.run, self._recorder.draw
            )
        return BackwardSolution(of, self._reading, answer, history)

    @in_turn
    def advance(self) -> None:
        """Take one step toward t = 0. Constants and Functions may be changed between steps.

        The ξ-grid is then not refined afterwards; the last step warns if it should have been.
        """
        if self.finished:
            raise ProblemError("the loop has reached t = 0; compile it again to start over")
        self._follow_data()
        self._by_hand = True
        self._step(self._started(), pressure=True)
        if self.finished:
            self._ended_by_hand = True
            self._keep_history()
            self._finish()

    @in_turn
    def run(self) -> BackwardSolution:
        """Take all remaining steps, and return the solution at t = 0.

        If it takes all steps, it repeats them on finer ξ-grids until the tolerance is met.
        """
        if not self._ended_by_hand:
            self._follow_data()
        if self._result is None:
            with self._job.running():
                self._complete_first()
                self._keep_history()
                while not self._by_hand and self._refine():
                    pass
                self._finish()
        return self.solution

    def _new_sweep(self, grid: Grid) -> Sweep:
        if self._limits is not None and grid is not self._resolution.expected():
            self._limits.cover(grid)
        return Sweep(self._of, self._program, self._moves, grid, self._resolution.tolerance)

    def _swept(self, grid: Grid) -> Sweep:
        """Return a whole sweep that is only the resolution's concern."""
        sweep = self._new_sweep(grid)
        sweep.start()
        self._resolution.after_step(sweep)
        for index in reversed(range(len(self._time.steps))):
            if self._guard is not None:
                self._guard.check(range(index, index + 1))
            sweep.advance_to(index, index == 0 or self._recorder is not None)
            self._resolution.after_step(sweep)
        return sweep

    def _begin(self, grid: Grid) -> Sweep:
        if grid is not self._resolution.expected():
            self._memory(grid.size(self._of.problem.T))
        sweep = self._new_sweep(grid)
        sweep.start()
        self._resolution.after_step(sweep)
        if self._recorder is not None:
            self._recorder.begin(grid, self._refinements)
            self._recorder.record(sweep)
        return sweep

    def _started(self, grid: Grid | None = None) -> Sweep:
        """Return the sweep under way, or begin the first: on ``grid``, or as the only one."""
        if self._sweep is None:
            grid = grid or self._resolution.first(only=True)
            if self._recorder is not None:
                self._recorder.reserve(grid)
            # This claims the history's file for the run, should it be killed while making that.
            self._job.save(self._save)
            self._sweep = self._begin(grid)
        return self._sweep

    def _complete_first(self) -> None:
        """Complete the sweep that is under way, or the first that succeeds."""
        grid: Grid | None = self._sweep.grid if self._sweep else self._resolution.first(only=False)
        while grid is not None:
            try:
                return self._complete(self._started(grid))
            except (SolveError, ProblemError) as error:
                settled = self._by_hand or self._refinements
                grid = None if settled else self._resolution.instead(grid, error)
                if grid is None:
                    raise
                self._sweep = None

    def _step(self, sweep: Sweep, pressure: bool) -> None:
        """Go to the next of the user's times."""
        assert sweep.index is not None
        index = sweep.index - 1
        if self._guard is not None:
            self._guard.check(range(index, index + 1))
        pressure = pressure or index == 0 or self._recorder is not None
        before = None if self._watch is None else self._watch.before_step(sweep)
        sweep.advance_to(index, pressure)
        self._resolution.after_step(sweep)
        if self._recorder is not None:
            self._recorder.record(sweep)
        if self._watch is not None and before is not None:
            self._watch.after_step(sweep, before)

    def _complete(self, sweep: Sweep) -> None:
        while sweep.index:
            self._step(sweep, pressure=False)
            self._job.progress.update(sweep.done(), f"t = {sweep.level.t:.4g}")
            self._job.after_step(self._save)

    def _keep_history(self) -> None:
        """Let the history of a further sweep, which has ended, replace the earlier one."""
        if self._recorder is not None and self._refinements and self._recorder.has_lattice:
            self._job.save(self._save)
            self._recorder.end(keep=True)

    def _refine(self) -> bool:
        """Settle the sweep that has ended, and make a further one if its error calls for it."""
        ended, recorder = self._started(), self._recorder
        grid = self._resolution.following(ended)
        if grid is None:
            return False
        self._refinements += 1
        while grid is not None:
            if words := self._resolution.announce(grid):
                self._job.progress.say(words)
            try:
                self._sweep = self._begin(grid)
                self._complete(self._sweep)
                self._keep_history()
                return True
            except (SolveError, ProblemError) as error:
                self._sweep, grid = ended, self._resolution.instead(grid, error)
                if recorder is not None:
                    recorder.end(keep=False)
        # The data fail on the wider grid, or it does not fit. The estimate that we have stands.
        self._by_hand = True
        return False

    def _finish(self) -> None:
        answer = self._resolution.answer(self._started())
        if self._recorder is not None and answer.along is not None:
            self._recorder.write_paths(answer.along)
        self._job.save(self._save, finished=True)
        self._result = self._solution(answer)
        self._resolution.warn_if_unresolved(answer)

    def _save(self, archive: ArchiveWriter) -> dict[str, Any]:
        if self._recorder is not None and self._sweep is not None:
            self._recorder.sync()
        sweeps = {"sweep": save_sweep(archive, self._sweep, self._of)} if self._sweep else {}
        state = {"sweeps": sweeps, "refinements": self._refinements, "final": self._by_hand}
        return {**state, "resolution": self._resolution.save(archive)}

    def _restore(self, archive: ArchiveReader) -> None:
        state = archive.header["state"]
        self._refinements, self._by_hand = state["refinements"], state["final"]
        if "resolution" in state:
            self._resolution.restore(archive, state["resolution"])
        if saved := state["sweeps"].get("sweep"):
            # A checkpoint of version 1 has a lattice for its grid, and finishes on that.
            self._by_hand |= "grid" not in saved
            self._sweep = self._new_sweep(self._resolution.grid_from(saved.get("grid", saved)))
            restore_sweep(archive, saved, self._sweep, self._of)
            if self._recorder is not None:
                self._recorder.resume(self._sweep, self._refinements)
