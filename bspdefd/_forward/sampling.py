"""Taking the samples of a plan through their steps, a round at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import SampleError, SolveError, SurvivalWarning, warn
from bspdefd._forward.batch import Batch, State
from bspdefd._forward.plan import Plan
from bspdefd._forward.result import Statistics
from bspdefd._forward.statistics import Tally
from bspdefd._noise.randomness import Streams

_SKIP = 'To leave out the samples that fail, pass on_failure="skip".'


def blocks_of(samples: range, block: int, team: Team) -> Iterator[range]:
    """Split ``samples`` evenly over the members, and yield this one's share in blocks."""
    first, last = (
        samples.start + len(samples) * r // team.size for r in (team.rank, team.rank + 1)
    )
    for start in range(first, last, block):
        yield range(start, min(start + block, last))


def _skippable(failure: SampleError) -> SolveError:
    return SolveError(f"{str(failure).rstrip('.')}. {_SKIP}")


class Sampling:
    """The samples of the ``round`` have taken ``index`` steps; this member's are the ``batches``.

    Earlier samples have reached T. All that they left is in the ``tallies``, by their time's index.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self._stepper, self._skips = plan, plan.stepper, plan.stepper.skips
        self.team = plan.stepper.team
        self.tallies = {n: self._new_tally() for n in plan.indices}
        self.round = range(0)
        self.index = self.last = len(plan.stepper.time.steps)
        self.batches: list[Batch] = []
        self._streams: list[Streams | None] = []
        self._failed: dict[int, float] = {}
        self._failure: Exception | None = None
        self._warned = False
        plan.stepper.watching.reported = plan.indices

    def _new_tally(self) -> Tally:
        return Tally(self.team.rows, self.plan.observed, self.plan.samples)

    @property
    def finished(self) -> bool:
        """Whether every sample has reached T."""
        return self.round.stop == self.plan.samples and self.index == self.last

    @property
    def done(self) -> float:
        """The samples that have reached T, and the share of those under way."""
        return self.round.start + len(self.round) * self.index / self.last

    def begin(self, count: int) -> None:
        """Start the next round, of at most ``count`` samples."""
        samples = range(self.round.stop, min(self.round.stop + count, self.plan.samples))
        with self.team.together():
            try:
                self.batches, self._streams = [], []
                for block in blocks_of(samples, self.plan.block, self.team):
                    self.add(block)
            except SampleError as failure:
                raise _skippable(failure) from None
        self.round, self.index = samples, 0
        with self._without_return():
            self._record()

    def add(self, samples: range, state: State | None = None) -> None:
        """Add a block to the round: at t = 0, or in a saved ``state``."""
        self.batches.append(self._stepper.start(samples, state=state, failed=self._failed))
        self._streams.append(self._stepper.randomness.stream(samples))
        self._failed.update(self.batches[-1].failed)

    def take(self, count: int) -> None:
        """Take ``count`` steps with the samples of the round."""
        if self._failure is not None:
            raise self._failure
        steps = range(self.index, self.index + count)
        self._stepper.check(steps)
        with self._without_return():
            for n in steps:
                self._step(n)
        if self.index == self.last:
            self.batches, self._streams = [], []
        self._stepper.warn()

    @contextmanager
    def _without_return(self) -> Iterator[None]:
        """After a failure some blocks are ahead of others, so the run cannot go on."""
        index = self.index
        try:
            with self.team.together():
                yield
        except Exception as failure:
            self._failure, self.index = failure, index
            raise

    def _step(self, n: int) -> None:
        for batch, stream in zip(self.batches, self._streams, strict=True):
            try:
                self._stepper.step(batch, n, stream)
            except SampleError as failure:
                raise _skippable(failure) from None
            self._failed.update(batch.failed)
        self.index += 1
        self._record()

    def _record(self) -> None:
        if self.index in self.tallies:
            self._add_to(self.tallies[self.index])

    def _add_to(self, tally: Tally) -> None:
        for batch in self.batches:
            samples = np.arange(batch.samples.start, batch.samples.stop)
            blocks = [batch.state["u"], *batch.inputs]
            if self._failed:
                alive = np.array([sample not in self._failed for sample in batch.samples])
                samples, blocks = samples[alive], [block[alive] for block in blocks]
            if len(samples):
                tally.add(samples, *blocks)

    def failed(self) -> dict[int, float]:
        """Return the times of all members' failed samples, on every rank."""
        parts = self.team.members.allgather(self._failed)
        return dict(sorted({k: float(t) for part in parts for k, t in part.items()}.items()))

    def recall(self, failed: Mapping[int, float]) -> None:
        """Take over the samples that had ``failed`` when a checkpoint was written."""
        if not self._skips:
            sample, t = min(failed.items())
            raise SolveError(
                f"sample {sample} of the checkpoint's run failed at t = {t:g}. {_SKIP}"
            )
        self._failed.update(failed)

    def statistics(self, index: int) -> Statistics:
        """Return the statistics after ``index`` steps: those of a tally, or else of the round."""
        tally = self.tallies.get(index)
        if tally is None:
            tally = self._new_tally()
            with self.team.together():
                self._add_to(tally)
        t, failed = float(self._stepper.time.times[index]), self.failed()
        statistics = tally.statistics(self.team, t, failed)
        if failed:
            self._tell_of(failed, statistics.count)
        return statistics

    def _tell_of(self, failed: Mapping[int, float], survivors: int) -> None:
        t, sample = min((t, sample) for sample, t in failed.items())
        first = f"the first was sample {sample}, at t = {t:g}"
        if not survivors:
            raise SolveError(
                f"no sample is left: all have failed; {first}. Try more steps, and check that the "
                "data are defined for every value that u can take."
            )
        if not self._warned:
            self._warned = True
            warn(
                f"{len(failed):,} of {self.round.stop:,} samples failed and were skipped; {first}. "
                "The statistics are conditional on survival, and their standard errors do not "
                "cover the bias from that. Unless the equation itself blows up, take more steps",
                SurvivalWarning,
            )
