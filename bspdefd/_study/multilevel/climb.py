"""Carrying out the strategy's moves, in a job that can be stopped and resumed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from bspdefd._errors import ProblemError, SchemeError
from bspdefd._job.job import Job
from bspdefd._storage.archive import ArchiveWriter
from bspdefd._study.multilevel.errors import is_silent
from bspdefd._study.multilevel.ladder import Ladder
from bspdefd._study.multilevel.rungs import SPACE, Grid, Rung
from bspdefd._study.multilevel.strategy import MOST_WORK, Goal, Standing


class Climb:
    """Adds ``rungs`` and samples until the ``goal`` is met, or cannot be.

    ``settings`` are what a checkpoint must agree in, beside the data.
    """

    def __init__(
        self, ladder: Ladder, coarsest: Grid, goal: Goal, job: Job, settings: dict[str, Any]
    ) -> None:
        self._ladder, self._goal, self._job = ladder, goal, job
        self._obstacle = ""
        job.require_settings(settings)
        state: Mapping[str, Any] = job.stored.header["state"] if job.stored else {}
        self.rungs = [Rung.restored(saved) for saved in state.get("levels", ())]
        self._scouts = {name: Rung.restored(x) for name, x in state.get("scouts", {}).items()}
        if not self.rungs and not self._add(first := ladder.first(coarsest)):
            raise ProblemError(
                f"the budget {goal.budget:g} cannot pay for the coarsest level, where one sample's "
                f"work is {first.cost:,}: that is unknowns times steps times stages"
            )
        job.identify(settings, lambda: ladder.identity(self.rungs))
        if job.stored and (rung := self._pending()):
            ladder.coupled(rung, rung is self.rungs[-1]).restore(job.stored, state)

    def run(self) -> Standing:
        """Return the standing at the end."""
        with self._job.running():
            while True:
                self._sample()
                if len(self.rungs) == 2 and not self._scouts:
                    self._send_scouts()
                    self._sample()
                standing = Standing(self.rungs, self._scouts, self._goal)
                if not self._move(standing):
                    break
            self._job.save(self._save, finished=True)
        return standing

    def _send_scouts(self) -> None:
        """Look further in a direction that has changed nothing, as two grids can miss a feature."""
        goal, start = self._goal, self.rungs[-1].grid
        for direction in goal.fastest:
            if is_silent(self.rungs, direction, goal.tolerance).any():
                far, samples = goal.scouting(direction, self._ladder.run(start).cost, self._spent())
                if scout := self._ladder.scout(start, direction, far):
                    scout.wanted, self._scouts[direction] = samples, scout

    def _all(self) -> list[Rung]:
        return [*self.rungs, *self._scouts.values()]

    def _spent(self) -> int:
        return sum(rung.work for rung in self._all())

    def _move(self, standing: Standing) -> bool:
        """Ask for a level or for samples, and return whether there was any to ask for."""
        move = standing.next_move(can_refine=True)
        if math.isfinite(worst := (standing.error / self._goal.tolerance).max()):
            self._job.progress.say(
                f"The error is {worst:.3g} times the tolerance, after a work of {standing.work:.1e}"
                + f" of {move.work:.1e} or more" * bool(move.work > standing.work)
            )
        if move.refine:
            if self._refine(move.refine):
                return True
            move = standing.next_move(can_refine=False)
        for rung, samples in zip(self.rungs, move.samples, strict=False):
            rung.wanted = int(samples)
        return self._pending() is not None

    def _refine(self, directions: tuple[str, ...]) -> bool:
        try:
            rung = self._ladder.above(self.rungs[-1].grid, directions)
        except (ProblemError, SchemeError) as refusal:
            if len(self.rungs) == 1:
                raise
            self._obstacle = f"a finer level than {self.rungs[-1].grid} is refused: {refusal}"
            return False
        if added := self._add(rung):
            self._obstacle = ""
            self._job.note_identity(lambda: self._ladder.identity(self.rungs))
        return added

    def _add(self, rung: Rung) -> bool:
        rung.wanted = self._goal.pilot(len(self.rungs), rung.probing_cost, self._spent())
        if rung.wanted:
            self.rungs.append(rung)
        return bool(rung.wanted)

    def _pending(self) -> Rung | None:
        return next((rung for rung in self._all() if rung.samples < rung.wanted), None)

    def _work_left(self) -> float:
        return sum((rung.wanted - rung.samples) * self._cost(rung) for rung in self._all())

    def _cost(self, rung: Rung) -> int:
        return rung.probing_cost if rung is self.rungs[-1] else rung.cost

    def _sample(self) -> None:
        """Give each level the samples that it is to have."""
        total = self._work_left()
        while rung := self._pending():
            self._sample_level(rung, total)

    def _sample_level(self, rung: Rung, total: float) -> None:
        ladder, job, probing = self._ladder, self._job, rung is self.rungs[-1]

        def meet(done: float) -> None:
            begun = (done - rung.samples) * self._cost(rung)
            detail = f"{rung.grid}: {int(done):,} of {rung.wanted:,} samples"
            job.progress.update(1 - (self._work_left() - begun) / total, detail)
            job.after_step(self._save)

        samples = range(rung.samples, rung.wanted)
        for bundles in ladder.coupled(rung, probing).rounds(samples, job, meet):
            rung.add(ladder.values(bundles), probing)
            if probing:
                ladder.note_findings(rung)

    def _save(self, archive: ArchiveWriter) -> dict[str, Any]:
        rung = self._pending() or self.rungs[-1]
        under_way = self._ladder.coupled(rung, rung is self.rungs[-1]).save(archive)
        scouts = {name: scout.saved() for name, scout in self._scouts.items()}
        return {"levels": [each.saved() for each in self.rungs], "scouts": scouts, **under_way}

    def shortfall(self, standing: Standing) -> str:
        """Return why the tolerance was not reached."""
        goal = self._goal
        if standing.stalled:
            counts = " and ".join("cells" if x == SPACE else "steps" for x in standing.stalled)
            return (
                f"the bias does not fall with refinement in {' and '.join(standing.stalled)}, "
                f"up to {self.rungs[-1].grid}. Either the expectation is infinite, as for a norm "
                "that the solution does not have, or these levels are all too coarse: then start "
                f"from more {counts}"
            )
        if self._obstacle:
            return self._obstacle.rstrip(".")
        needed = standing.towards(goal.tolerance).work
        limit = goal.budget or MOST_WORK
        work = f"a work of {needed:.1e} or more" if limit < needed < math.inf else "more work"
        if goal.budget is None:
            return f"it needs {work}, and without a budget {limit:.0e} is the most that is tried"
        return f"it needs {work}, and the budget is {limit:.3g}"
