"""The runs behind the levels: building them, choosing a new level's, and sampling them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bspdefd._errors import (
    ProblemError,
    ResolutionWarning,
    SchemeError,
    SolveError,
    StabilityWarning,
    warn,
)
from bspdefd._forward.identity import identity_of_run, require_same_run
from bspdefd._forward.observables import Observable, observables
from bspdefd._forward.plan import MEMORY
from bspdefd._forward.problem import ForwardProblem
from bspdefd._forward.stepper import Stepper
from bspdefd._job.identity import Identity
from bspdefd._job.memory import factor_bytes, require_fits
from bspdefd._study.coupled import Bundle, CoupledRuns
from bspdefd._study.identity import joined
from bspdefd._study.multilevel.rungs import SPACE, TIME, Grid, Reals, Rung
from bspdefd._study.problems import Problems
from bspdefd._symbolic.scheme import Scheme

# A finer mesh may need this many further refinements in time, to keep a scheme within its limit.
_FORCED = 2
# About the bytes that a mesh and its matrices take for each unknown.
_BYTES = 2000


@dataclass
class Run:
    """The problem on one grid, its observables, and the ``held`` warnings about the grid."""

    stepper: Stepper
    observed: dict[str, Observable]
    held: list[warnings.WarningMessage]

    @property
    def cost(self) -> int:
        """The work of a sample."""
        stepper = self.stepper
        return stepper.rows.total * len(stepper.time.steps) * (stepper.stages or 1)

    @cached_property
    def identity(self) -> Identity:
        """What a checkpoint knows the run by."""
        return identity_of_run(self.stepper, self.observed)


class Ladder:
    """Builds the run of each grid once. All ranks must call its methods.

    The ``settings`` are those of a `Stepper`.
    """

    def __init__(
        self,
        problems: Problems,
        scheme: Scheme,
        functions: Mapping[str, Callable[..., Any]],
        coarsest: Grid,
        seed: int,
        *,
        memory: float = MEMORY,
        block: int | None = None,
        **settings: Any,
    ) -> None:
        self._problems, self._scheme, self._functions, self._seed = (
            problems,
            scheme,
            functions,
            seed,
        )
        self._sizes, self._settings = (memory, block), settings
        self.team = problems.team(coarsest.cells)
        self._said: set[str] = set()
        self._runs: dict[Grid, Run] = {}
        self._coupled: dict[tuple[Grid, ...], CoupledRuns[Grid]] = {}

    def run(self, grid: Grid, watched: bool = True) -> Run:
        """Return the run on ``grid``."""
        if grid not in self._runs:
            with self.team.together():
                problem = self._problems.forward(grid.cells)
            with warnings.catch_warnings(record=True, action="always") as caught:
                self._runs[grid] = run = self._built(problem, grid, watched)
            for each in caught or ():
                if issubclass(each.category, ResolutionWarning | StabilityWarning):
                    run.held.append(each)
                elif (message := str(each.message)) not in self._said:
                    self._said.add(message)
                    warn(message, each.category)
        return self._runs[grid]

    def _built(self, problem: ForwardProblem, grid: Grid, watched: bool) -> Run:
        team = self._problems.team(grid.cells)
        # A level's samples are drawn on its own grid, and must be independent of the others'.
        seed = (self._seed << 96) + (grid.along(SPACE) << 48) + grid.steps
        settings = {**self._settings, "guard": watched and self._settings["guard"]}
        stepper = Stepper(problem, self._scheme, team, grid.steps, seed, **settings)
        with team.together():
            observed = observables(self._functions, stepper.reading, team.rows, settings["fast"])
        require_same_run(stepper, observed)
        return Run(stepper, observed, [])

    def _allows(self, grid: Grid, watched: bool = False) -> bool:
        try:
            self.run(grid, watched)
        except SchemeError:
            return False
        return True

    def first(self, grid: Grid) -> Rung:
        """Return the coarsest level."""
        return self._priced(Rung(grid, None))

    def above(self, previous: Grid, directions: Sequence[str]) -> Rung:
        """Return the next level. It is also finer in time if the scheme needs that."""
        grid = previous
        for direction in directions:
            grid = grid.finer(direction)
        if SPACE in directions:
            self._require_room(self.run(previous).stepper)
        for _ in range(_FORCED):
            if not self._allows(grid, watched=True):
                grid = grid.finer(TIME)
        self.run(grid)
        return self._priced(Rung(grid, previous, self._probes(grid, previous)))

    def scout(self, start: Grid, direction: str, refinements: int) -> Rung | None:
        """Return the jump over as many of these ``refinements`` as the problem allows."""
        grids = [start]
        for _ in range(refinements):
            grids.append(grids[-1].finer(direction))
        for grid in reversed(grids[1:]):
            with suppress(ProblemError, SchemeError):
                return self._priced(Rung(grid, start))
        return None

    def _require_room(self, stepper: Stepper) -> None:
        rows = stepper.rows
        now = _BYTES * rows.total / rows.comm.size
        now += 0 if self._settings["solver_parameters"] else 2 * factor_bytes(rows)
        growth = 2**rows.mesh.topological_dimension
        require_fits(self.team, (1 + growth) * now, "Use more spatial ranks, on more machines.")

    def _probes(self, grid: Grid, previous: Grid) -> dict[str, tuple[Grid, Grid]]:
        """Return the runs that differ by the last refinement in each direction."""
        longer = grid.coarser(TIME)
        if grid.cells is None:
            return {TIME: (grid, longer)}
        wider = grid.coarser(SPACE)
        if self._allows(longer):
            # If both were refined, the two changes add up to the correction, and share a run.
            both = longer.coarser(SPACE) == previous
            return {TIME: (grid, longer), SPACE: (longer, previous) if both else (grid, wider)}
        if self._allows(longer.coarser(SPACE)):
            return {TIME: (wider, longer.coarser(SPACE)), SPACE: (grid, wider)}
        # The scheme's limit holds the steps down, and refines them along with the mesh.
        return {SPACE: (grid, wider)}

    def _priced(self, rung: Rung) -> Rung:
        self.run(rung.grid)
        rung.cost, rung.probing_cost = (
            sum(self.run(grid, watched=False).cost for grid in rung.runs(probing))
            for probing in (False, True)
        )
        self.coupled(rung, probing=True)
        return rung

    def coupled(self, rung: Rung, probing: bool) -> CoupledRuns[Grid]:
        """Return the runs of a level's samples."""
        grids = tuple(rung.runs(probing))
        if grids not in self._coupled and grids != tuple(rung.runs(probing=True)):
            self._coupled[grids] = self.coupled(rung, probing=True).only(grids)
        elif grids not in self._coupled:
            source = self.run(rung.grid).stepper.randomness
            steppers = {grid: self.run(grid, watched=False).stepper for grid in grids}
            self._coupled[grids] = CoupledRuns(steppers, source, rung.grid.steps, str, *self._sizes)
        return self._coupled[grids]

    def values(self, bundles: Sequence[Bundle[Grid]]) -> dict[Grid, Reals]:
        """Return the observables of all members' samples by run, with a row for each sample."""
        with self.team.together():
            own = [{grid: self._observe(grid, x) for grid in x.batches} for x in bundles]
        parts = [part for member in self.team.members.allgather(own) for part in member]
        values = {grid: np.concatenate([part[grid] for part in parts]) for grid in parts[0]}
        # All ranks must come to the same decisions, also if their sums are rounded differently.
        return dict(self.team.everyone.bcast(values))

    def _observe(self, grid: Grid, bundle: Bundle[Grid]) -> Reals:
        batch, observed = bundle.batches[grid], self._runs[grid].observed
        values = np.array(
            [x.evaluate(batch.state["u"], *batch.inputs) for x in observed.values()]
        ).T
        if not np.isfinite(values).all():
            member, column = np.argwhere(~np.isfinite(values))[0]
            raise SolveError(
                f"with {grid}, the observable {list(observed)[column]!r} is NaN or infinite for "
                f"sample {bundle.samples[member]}, so it has no expectation"
            )
        return values

    def note_findings(self, rung: Rung) -> None:
        """Keep what the guard has found on a level."""
        with warnings.catch_warnings(record=True, action="always") as held:
            self.run(rung.grid).stepper.warn()
        rung.warning = str(held[0].message) if held else rung.warning

    def warn(self, finest: Rung) -> None:
        """Give the warnings of the ``finest`` level. What another gets wrong, the next corrects."""
        held = [(x.message, x.category) for x in self.run(finest.grid).held]
        for message, category in held + [(finest.warning, StabilityWarning)] * bool(finest.warning):
            warn(f"on the finest level, with {finest.grid}: {message}", category)

    def identity(self, rungs: Sequence[Rung]) -> Identity:
        """Return what a checkpoint knows these levels by."""
        return joined([self.run(rung.grid).identity for rung in rungs])
