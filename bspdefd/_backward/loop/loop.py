"""The compiled time loop of a backward problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from typing import Any

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.lattice import Lattice, XiGrid
from bspdefd._backward.grid.resolution import Resolution
from bspdefd._backward.histories.history import StoredHistory
from bspdefd._backward.histories.recording import Recorder
from bspdefd._backward.loop.limits import StepGuard
from bspdefd._backward.loop.saving import (
    data_fingerprints,
    identity_of_run,
    restore_sweep,
    save_sweep,
)
from bspdefd._backward.loop.solution import BackwardSolution
from bspdefd._backward.loop.watching import BackwardWatch
from bspdefd._backward.problem import BackwardProblem
from bspdefd._backward.steps.schedule import schedule
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._backward.stokes import StokesStatement
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError, SchemeError, SolveError
from bspdefd._forms.reading import EXACT, Reading, too_late
from bspdefd._generate.backward import BackwardProgram
from bspdefd._job import memory
from bspdefd._job.identity import require_same_data
from bspdefd._job.job import Job
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter
from bspdefd._symbolic.scheme import BackwardScheme, Scheme, certify
from bspdefd._threads import in_turn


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
        # The sweep under way, and the finished one that it is to improve on.
        self._sweep: Sweep | None = None
        self._best: Sweep | None = None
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
            self._time = time = TimeGrid(steps, problem.T)
        team.require_same(scheme=scheme, steps=time.times.tobytes(), start=problem.start.tobytes())
        team.require_same(xi=xi, starts=starts, history=history is None, guard=self._watched)
        self._require_same_data()
        if self._recorder is not None:
            job.forget(self._recorder.file)
        with team.together():
            self._of = of = Discretisation(problem, team, parameters, fast)
            self._program = BackwardProgram(scheme, of.absent, scheme._starters(report.order))
            self._moves = schedule(self._program, time, report.order)
            self._resolution = Resolution(of, time, report.order, xi, starts, history is not None)
            self._recorder = (
                None if history is None else Recorder(history, of, time, report.order, job)
            )
        self.source = self._program.source
        self.plan = self._planned(self._resolution.initial, iterative=bool(parameters))

        guard = StepGuard(report, of, time) if report.ok else None
        self._guard = None if unsafe else guard
        if self._guard is not None:
            self._guard.check(range(len(time.steps)))
        # An unstable run looks unresolved on every grid, so refining it would be wasted.
        self._resolution.adaptive &= guard is not None and guard.allows(range(len(time.steps)))

        self._watch = None
        if self._watched and report.ok:
            self._watch = BackwardWatch(scheme._step(), float(report.step_limit), of, time)

        settings = {
            "kind of problem": type(given).__name__,
            "scheme": repr(scheme),
            "number of steps": len(time.steps),
            "times": time.digest(),
            "start": problem.start.tolist(),
            "ξ-grid": [*astuple(xi or XiGrid())[:4], self._resolution.initial.reach],
            "divergence_free_z": of.constrain_z,
            "history": self._recorder and self._recorder.describe(),
        }
        self._identify = partial(
            job.identify,
            settings,
            lambda: identity_of_run(reading.stated, team.rows, time),
            lambda: data_fingerprints(of),
        )
        self._identify()
        if self._recorder is not None:
            self._recorder.require_possible(self._resolution.initial)
        self._is_built = True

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
        if self._watch is not None:
            self._watch.watch.data_changed()
        if begun and changes != [EXACT]:
            # A finer sweep would start again from T, with the later data.
            self._by_hand = True
            self._job.note_change()

    def _planned(self, lattice: Lattice, iterative: bool = True) -> str:
        """Return the plan for ``lattice``; raise if it cannot fit in memory."""
        of, team, q = self._of, self._of.team, self._of.problem.noise_dim
        counts = [each.nodes(of.problem.T, q) for each in (lattice, lattice.companion())]
        levels = 3 * self._program.levels - 2
        fields = levels * (2 + q) + self._program.levels * (2 + 3 * q) + 6 + 3 * q
        blocks = 8 * fields * math.ceil(sum(counts) / team.size) * of.rows.total / of.rows.comm.size
        advice = "Use more machines, a coarser mesh, or a coarser xi=XiGrid(spacing=...)."
        memory.require_fits(team, blocks, advice)
        factors = 0 if iterative else 2 * memory.factor_bytes(of.rows)
        return (
            f"Grid: {of.rows.total:,} unknowns, {len(self._time.steps):,} steps, up to "
            f"{counts[0]:,} "
            f"ξ nodes (spacing {lattice.spacing:.3g}) and {counts[1]:,} for the error estimate\n"
            f"Layout: {team}\nMemory: about {memory.size(blocks + factors)} of data a rank"
        )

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
        sweep, history = self._started(), None
        if self._recorder is not None:
            history = StoredHistory(self._recorder.file, self._of.field_rows, self._job.run)
        grid = self._resolution.settings_of(sweep.lattice)
        return BackwardSolution(self._of, self._reading, sweep, grid, sweep.error(), history)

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
                self._complete(self._started())
                while not self._by_hand and self._refine():
                    pass
                self._finish()
        return self.solution

    def _new_sweep(self, lattice: Lattice, sampling_error: float) -> Sweep:
        tolerance = self._resolution.tolerance
        return Sweep(self._of, self._program, self._moves, lattice, tolerance, sampling_error)

    def _begin(self, lattice: Lattice, sampling_error: float) -> Sweep:
        if lattice != self._resolution.initial:
            self._planned(lattice)
        sweep = self._new_sweep(lattice, sampling_error)
        sweep.start()
        if self._recorder is not None:
            self._recorder.begin(lattice, self._refinements)
            self._recorder.record(sweep)
        return sweep

    def _started(self) -> Sweep:
        if self._sweep is None:
            first = self._resolution.first()
            if self._recorder is not None:
                self._recorder.reserve(first[0])
            # This claims the history's file for the run, should it be killed while making that.
            self._job.save(self._save)
            self._sweep = self._begin(*first)
        return self._sweep

    def _step(self, sweep: Sweep, pressure: bool) -> None:
        """Go to the next of the user's times."""
        assert sweep.index is not None
        index = sweep.index - 1
        if self._guard is not None:
            self._guard.check(range(index, index + 1))
        pressure = pressure or index == 0 or self._recorder is not None
        before = None if self._watch is None else self._watch.before_step(sweep)
        sweep.advance_to(index, pressure)
        if self._recorder is not None:
            self._recorder.record(sweep)
        if self._watch is not None and before is not None:
            self._watch.after_step(sweep, before)

    def _complete(self, sweep: Sweep) -> None:
        while sweep.index:
            self._step(sweep, pressure=False)
            self._job.progress.update(sweep.done(), f"t = {sweep.level.t:.4g}")
            self._job.after_step(self._save)

    def _refine(self) -> bool:
        """Settle the sweep that has ended, and make a further one if its error calls for it."""
        ended, recorder = self._started(), self._recorder
        earlier_error = math.inf if self._best is None else self._best.error()
        if recorder is not None and self._refinements:
            self._job.save(self._save)
            recorder.end(keep=True)
        error = ended.error()
        following = self._resolution.following(ended.lattice, error, earlier_error)
        if following is None:
            return False
        self._job.progress.say(
            f"The ξ-grid's estimated error is {error:.1e}: solving on a finer one"
        )
        self._refinements += 1
        try:
            self._sweep, self._best = self._begin(*following), ended
            self._complete(self._sweep)
        except (SolveError, ProblemError):
            # The data fail on the wider grid, or it does not fit. The estimate that we have stands.
            self._sweep, self._best, self._by_hand = ended, None, True
            if recorder is not None:
                recorder.end(keep=False)
        return True

    def _finish(self) -> None:
        self._job.save(self._save, finished=True)
        self._result = self.solution
        self._resolution.warn_if_unresolved(self._started().lattice, self._result.xi_error)

    def _save(self, archive: ArchiveWriter) -> dict[str, Any]:
        if self._recorder is not None and self._sweep is not None:
            self._recorder.sync()
        sweeps = {"sweep": self._sweep, "best": self._best}
        saved = {k: save_sweep(archive, k, v, self._of) for k, v in sweeps.items() if v is not None}
        return {"sweeps": saved, "refinements": self._refinements, "final": self._by_hand}

    def _restore(self, archive: ArchiveReader) -> None:
        state, sweeps = archive.header["state"], {}
        self._refinements, self._by_hand = state["refinements"], state["final"]
        for name, saved in state["sweeps"].items():
            sweeps[name] = self._new_sweep(Lattice(**saved["lattice"]), saved["sampling error"])
            restore_sweep(archive, name, saved, sweeps[name], self._of)
        self._sweep, self._best = sweeps.get("sweep"), sweeps.get("best")
        if self._recorder is not None and self._sweep is not None:
            self._recorder.resume(self._sweep, self._refinements)
