"""The compiled time loop of a backward problem."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from bspdefd._backward.grid import WARNING_LEVEL, Lattice, XiGrid, choose
from bspdefd._backward.limits import StepGuard
from bspdefd._backward.operations import Discretisation
from bspdefd._backward.probe import Probe
from bspdefd._backward.problem import BackwardProblem
from bspdefd._backward.solution import BackwardSolution
from bspdefd._backward.sweep import Sweep
from bspdefd._blocks.team import Team
from bspdefd._errors import ProblemError, ResolutionWarning, SchemeError, SolveError
from bspdefd._generate.backward import BackwardProgram
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.scheme import BackwardScheme, certify

# Refinement stops at these sizes. They do not depend on the machine, so neither does a result.
_MOST_NODES = {1: 1_000, 2: 60_000, 3: 200_000}
_MOST_VALUES = 5 * 10**7
# A refinement that gains less than this meets rough data or rounding, where more would be wasted.
_WORTHWHILE_GAIN = 4


class BackwardLoop:
    """What `compile` returns for a backward problem. Call its methods on every rank.

    ``source`` is the generated code that runs, ``report`` the verdicts on the scheme, and ``t`` the
    time reached, which goes from T down to 0.
    """

    def __init__(
        self,
        problem: BackwardProblem,
        scheme: BackwardScheme,
        team: Team,
        steps: Any,
        unsafe: bool,
        solver_parameters: Mapping[str, Any] | None,
        fast: bool,
        *,
        xi: XiGrid | None = None,
    ) -> None:
        with team.together():
            self.report = certify(scheme, unsafe)
            if not isinstance(xi, XiGrid | None):
                raise ProblemError(f"xi must be a bspdefd.XiGrid, not {xi!r}")
            self._time = TimeGrid(steps, problem.T)
        team.require_same(
            scheme=scheme, steps=self._time.times.tobytes(), xi=xi, start=problem.start.tobytes()
        )
        with team.together():
            self._of = Discretisation(problem, team, solver_parameters, fast)
            self._program = BackwardProgram(scheme, self._of.absent)
        self.source = self._program.source
        self._settings = xi or XiGrid()
        self._adaptive = self._settings.spacing is None and self._settings.width is None
        self._guard: StepGuard | None = StepGuard(self.report, self._of.linear, self._time, team)
        if unsafe:
            # An unstable run looks unresolved on every grid, so refining it would be wasted.
            self._adaptive &= self.report.ok and self._within_step_limit(self._guard)
            self._guard = None
        else:
            self._guard.check(range(len(self._time.steps)))
        self._lattice, self._tolerance = choose(
            self._settings, problem.T, self._time.largest, self.report.order
        )
        self._probe = Probe(self._of)
        self._sweep: Sweep | None = None
        self._sampling_error = 0.0
        self._result: BackwardSolution | None = None

    @property
    def t(self) -> float:
        """The time of the latest level."""
        return self._of.problem.T if self._sweep is None else self._sweep.level.t

    @property
    def finished(self) -> bool:
        """Whether t has reached 0."""
        return self.t == 0

    @property
    def solution(self) -> BackwardSolution:
        """The fields at time ``t`` and w = start."""
        return self._result or self._collect(self._started(), self._sampling_error)

    def advance(self) -> None:
        """Take one step toward t = 0. Constants and Functions may be changed between steps.

        The ξ-grid is then not refined afterwards; the last step warns if it should have been.
        """
        if self.finished:
            raise ProblemError("the loop has reached t = 0; compile it again to start over")
        self._step(self._started())
        if self.finished:
            self._finish(self.solution)

    def run(self) -> BackwardSolution:
        """Take all remaining steps, and return the solution at t = 0.

        If it takes all steps, it repeats them on finer ξ-grids until the tolerance is met.
        """
        if self._result is None:
            from_the_start = self.t == self._of.problem.T
            if from_the_start:
                self._sweep = None  # the terminal data may have changed since it was looked at
            solution = self._complete(self._started(), self._sampling_error)
            self._finish(self._refined(solution) if from_the_start and self._adaptive else solution)
        return self.solution

    def _within_step_limit(self, guard: StepGuard) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                guard.check(range(len(self._time.steps)))
        except SchemeError:
            return False
        return True

    def _affordable(self, lattice: Lattice) -> bool:
        problem = self._of.problem
        nodes = lattice.nodes(problem.T, problem.noise_dim)
        return nodes <= min(_MOST_NODES[problem.noise_dim], _MOST_VALUES / self._of.rows.total)

    def _started(self) -> Sweep:
        """Return the sweep, starting it on a lattice that sees the features of the data."""
        if self._sweep is None:
            lattice = self._lattice
            self._sampling_error, worst = self._probe.errors(lattice.spacing, not self._adaptive)
            while (
                self._adaptive and worst > WARNING_LEVEL / 2 and self._affordable(lattice.finer())
            ):
                lattice = lattice.finer()
                self._sampling_error, worst = self._probe.errors(lattice.spacing)
            self._sweep = Sweep(self._of, self._program, self._time, lattice)
        return self._sweep

    def _step(self, sweep: Sweep) -> None:
        if self._guard is not None:
            self._guard.check(range(sweep.level.index - 1, sweep.level.index))
        sweep.advance()

    def _complete(self, sweep: Sweep, sampling_error: float) -> BackwardSolution:
        while sweep.level.index:
            self._step(sweep)
        return self._collect(sweep, sampling_error)

    def _collect(self, sweep: Sweep, sampling_error: float) -> BackwardSolution:
        y, z, error = sweep.at_start()
        lattice = sweep.lattice
        grid = XiGrid(lattice.spacing, lattice.width, lattice.radius, self._tolerance)
        # Two lattices can agree by chance on rough data, or both miss a narrow feature.
        if sampling_error > WARNING_LEVEL / 10:
            error = max(error, sampling_error)
        return BackwardSolution(self._of, sweep.level.t, y, z, grid, error)

    def _refined(self, best: BackwardSolution) -> BackwardSolution:
        lattice = self._started().lattice
        while best.xi_error > self._tolerance and self._affordable(lattice.finer_and_wider()):
            lattice = lattice.finer_and_wider()
            sampling_error, _ = self._probe.errors(lattice.spacing, terminal_only=True)
            try:
                sweep = Sweep(self._of, self._program, self._time, lattice)
                previous, best = best, self._complete(sweep, sampling_error)
            except SolveError:
                break  # the data fail on the wider grid; the estimate that we have still stands
            slow = best.xi_error * _WORTHWHILE_GAIN > previous.xi_error
            if slow and best.xi_error <= WARNING_LEVEL and self._settings.tolerance is None:
                break
        return best

    def _finish(self, solution: BackwardSolution) -> None:
        self._result = solution
        level = min(WARNING_LEVEL, self._settings.tolerance or WARNING_LEVEL)
        if not solution.xi_error <= level:
            grid = solution.xi_grid
            warnings.warn(
                "the ξ-grid (xi grid) does not resolve this solution: its estimated relative "
                f"error is {solution.xi_error:.1e}, above {level:.0e}, with spacing "
                f"{grid.spacing:.3g} and width {grid.width:.3g}. Smooth the data in w, or pass "
                "xi=XiGrid(spacing=..., width=...) with a smaller spacing or a larger width.",
                ResolutionWarning,
                stacklevel=3,
            )
