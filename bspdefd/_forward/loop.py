"""The compiled time loop of a forward problem."""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms.reading import EXACT, too_late
from bspdefd._forward.observables import Observable
from bspdefd._forward.observables import observables as read_observables
from bspdefd._forward.path import sample_path
from bspdefd._forward.problem import ForwardProblem
from bspdefd._forward.rates import predicted_rates
from bspdefd._forward.result import ForwardResult, SamplePath, Statistics
from bspdefd._forward.saving import data_fingerprints, identity_of_run, restore_tally, save_tally
from bspdefd._forward.statistics import Tally
from bspdefd._forward.stepper import State, Stepper
from bspdefd._job.identity import require_same_data
from bspdefd._job.job import Job
from bspdefd._job.memory import factor_bytes, require_fits, size
from bspdefd._noise.base import Stream
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._numbers import positive_number, whole_number
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter
from bspdefd._threads import in_turn

MEMORY = 1e9
# Members meet after about this many numbers have been updated: some tens of milliseconds.
_WORK_BETWEEN_MEETINGS = 2**24
_MOST_STEPS_APART = 64


def agreed_seed(seed: Any, team: Team) -> int:
    """Return ``seed``, or one that is drawn on the first rank if it is None."""
    drawn = team.everyone.bcast(secrets.randbits(48))
    with team.together():
        return drawn if seed is None else whole_number(seed, "seed", 0)


def blocks_of(samples: range, block: int, team: Team) -> Iterator[range]:
    """Split ``samples`` evenly over the members, and yield this one's share in blocks."""
    first, last = (
        samples.start + len(samples) * r // team.size for r in (team.rank, team.rank + 1)
    )
    for start in range(first, last, block):
        yield range(start, min(start + block, last))


def _require_same_data(stepper: Stepper, observed: dict[str, Observable]) -> None:
    traced = {f"observable {name!r}": x.stated for name, x in observed.items() if not x.eager}
    stepper.require_same_data(**traced)
    mesh = stepper.problem.forms.mesh
    captured = {
        f"observable {name!r}": [
            x
            for x in each.stated
            if isinstance(x, fd.Constant)
            or (isinstance(x, fd.Function) and x.function_space().mesh() is mesh)
        ]
        for name, each in observed.items()
        if each.eager
    }
    try:
        if captured:
            require_same_data(stepper.team, stepper.problem.forms, captured)
    except ProblemError as difference:
        # What Python code captures may be scratch space, which can differ and do no harm.
        warn(str(difference), StatementWarning)


@dataclass
class _Batch:
    """A block of samples that is under way."""

    samples: range
    state: State
    stream: Stream | None


class ForwardLoop:
    """What `compile` returns for a forward problem. Call its methods on every rank.

    ``source`` is the generated code that runs, ``report`` the verdicts on the scheme, ``stages``
    the stage count of a family, ``seed`` the seed in use, and ``predicted_rates`` the strong rates
    that the theory gives, as in ``predicted_rates["time"]["L2"]``. ``plan`` says the grid, the
    layout and the memory that the run expects.
    """

    def __init__(
        self,
        problem: ForwardProblem,
        scheme: Any,
        team: Team,
        job: Job,
        steps: Any,
        *,
        samples: int = 1,
        seed: int | None = None,
        times: Sequence[float] = (),
        observables: Any = None,
        block: int | None = None,
        memory: float = MEMORY,
        **settings: Any,
    ) -> None:
        self._team, self._job = team, job
        with team.together():
            self.samples = whole_number(samples, "samples", 1, MOST_SAMPLES)
            memory = positive_number(memory, "memory")
            block = None if block is None else whole_number(block, "block")
        if seed is None and job.stored is not None:
            seed = job.stored.header["settings"].get("seed")
        self.seed = agreed_seed(seed, team)
        if job.stored is not None and not job.stored.header["settings"].get("recurrence"):
            settings["integrated"] = True
        self._new_stepper = partial(Stepper, problem, scheme, team, steps, self.seed, **settings)
        named = {"kind of problem": type(problem).__name__, "scheme": repr(scheme)}
        self._options = (named, times, observables, block, memory, settings)
        self._round = range(0)
        self._batches: list[_Batch] = []
        self._result: ForwardResult | None = None
        self._failure: Exception | None = None
        self._edited = self._ended_by_hand = False
        self._read(*self._options)
        if job.stored is not None:
            self._restore(job.stored)

    def _read(
        self,
        named: dict[str, str],
        times: Any,
        observables: Any,
        block: int | None,
        memory: float,
        settings: dict[str, Any],
    ) -> None:
        """Build all that depends on the data, and keep it only if all of it can be built."""
        team, stepper = self._team, self._new_stepper()
        last = len(stepper.time.steps)
        with team.together():
            block = block or stepper.block_size(memory)
            wanted: Any = [] if times is None else np.atleast_1d(np.asarray(times, dtype=object))
            indices = sorted({last, *(stepper.time.index(t, "each of times") for t in wanted)})
            fast = settings.get("fast", True)
            observed = read_observables(observables, stepper.reading, team.rows, fast)
        team.require_same(
            samples=self.samples, times=indices, block=block, observables=list(observed)
        )
        _require_same_data(stepper, observed)
        kept = len(indices) * (len(observed) * self.samples + 2 * team.rows.size)
        plan = self._planned(stepper, block, kept, bool(settings.get("solver_parameters")))
        identity = {
            **named,
            "number of steps": last,
            "times": stepper.time.digest(),
            "alpha": stepper.problem.alpha,
            "samples": self.samples,
            "seed": self.seed,
            "stages": stepper.stages,
            "times of the statistics": indices,
            "observables": list(observed),
            "history sum": stepper.depth,
            "recurrence": stepper.recurs or None,
        }
        self._job.identify(
            identity,
            lambda: identity_of_run(stepper, observed),
            lambda: data_fingerprints(stepper, observed),
        )
        self._stepper, self._block, self._observed, self.plan = stepper, block, observed, plan
        self.source, self.report = stepper.program.source, stepper.report
        self.stages = stepper.stages
        self.predicted_rates = predicted_rates(stepper.problem, self.report.order)
        self._tallies = {n: Tally(team.rows, observed, self.samples) for n in indices}
        self._round, self._batches, self._failure = range(0), [], None
        self._index = self._last = last
        stepper.watching.reported = indices

    def _follow_data(self) -> None:
        """Let what the user has changed take effect, or raise if it cannot."""
        reading = self._stepper.reading
        if not (changes := reading.changes(self._team.everyone)):
            return
        if changes == [EXACT] and self._round:
            return
        if not self._round or (self._round.start, self._index) == (0, 0):
            self._read(*self._options)
        elif self.finished or len(self._round) < self.samples:
            raise too_late(changes, "all samples" if self.finished else "some samples, not all,")
        else:
            _require_same_data(self._stepper, self._observed)
            reading.refresh(changes)
            self._stepper.watching.watch.data_changed()
            self._edited = True
            self._job.note_change()

    def _planned(self, stepper: Stepper, block: int, kept: int, iterative: bool) -> str:
        """Return the plan; raise if it cannot fit in memory beside ``kept`` numbers."""
        team = self._team
        block = min(block, -(-self.samples // team.size))
        needed = block * stepper.bytes_per_sample() + 16 * kept
        require_fits(team, needed, "Use smaller blocks, or fewer observables, samples or times.")
        factors = 0 if iterative else (1 + stepper.linear.solvers_kept) * factor_bytes(team.rows)
        stages = f" of {stepper.stages} stages" if stepper.stages else ""
        predicted = predicted_rates(stepper.problem, stepper.report.order)
        rates = ", ".join(f"{by['L2']:.3g} in {name}" for name, by in predicted.items() if by)
        return (
            f"Grid: {team.rows.total:,} unknowns, {len(stepper.time.steps):,} steps{stages}, "
            f"{self.samples:,} samples in blocks of {block:,}, seed {self.seed}\n"
            f"Layout: {team}\nMemory: about {size(needed + factors)} of data a rank"
            + f"\nPredicted strong rates in L2: {rates}"
            * bool(rates)
        )

    @property
    def t(self) -> float:
        """The time that the samples under way have reached."""
        return float(self._stepper.time.times[self._index if self._round else 0])

    @property
    def finished(self) -> bool:
        """Whether every sample has reached T."""
        return self._round.stop == self.samples and self._index == self._last

    @property
    @in_turn
    def statistics(self) -> Statistics:
        """The statistics at time ``t``, in a loop that is driven by `advance`."""
        if not self.finished:
            self._follow_data()
        if self._index in self._tallies and self._round:
            return self._statistics(self._index, self._tallies[self._index])
        if not self._round:
            self._begin_all()
        tally = Tally(self._team.rows, self._observed, self.samples)
        with self._team.together():
            for batch in self._batches:
                tally.add(batch.state["u"], batch.samples)
        return self._statistics(self._index, tally)

    @in_turn
    def advance(self) -> None:
        """Take one step with all samples, which are therefore all held in memory.

        Constants and Functions may be changed between steps.
        """
        if self.finished:
            raise ProblemError("the loop has reached T; compile it again to start over")
        self._follow_data()
        if self._index == self._last:
            self._begin_all()
        self._take(1)
        self._ended_by_hand = self.finished

    @in_turn
    def run(self) -> ForwardResult:
        """Take all remaining steps, a block of samples at a time, and return the result."""
        if not self._ended_by_hand:
            self._follow_data()
        if self._result is None:
            with self._job.running():
                self._complete()
            recorded = {n: self._statistics(n, tally) for n, tally in self._tallies.items()}
            time = self._stepper.time
            self._result = ForwardResult(
                recorded, time, self.samples, self.seed, self.stages, self._own_path
            )
        return self._result

    def _steps_apart(self) -> int:
        """Return the steps between meetings. At each, all members wait for the slowest."""
        team = self._team
        if team.size == 1 or self._job.saves_often:
            return 1
        work = self._block * team.rows.total * (4 + (self.stages or 1)) // team.rows.comm.size
        return min(max(_WORK_BETWEEN_MEETINGS // max(work, 1), 1), _MOST_STEPS_APART)

    def _complete(self) -> None:
        apart = self._steps_apart()
        while not self.finished:
            if self._index == self._last:
                first = self._round.stop
                self._begin(range(first, min(first + self._block * self._team.size, self.samples)))
            self._take(min(apart, self._last - self._index))
            done = self._round.start + len(self._round) * self._index / self._last
            self._job.progress.update(
                done / self.samples, f"{int(done):,} of {self.samples:,} samples"
            )
            self._job.after_step(self._save)
        self._job.save(self._save, finished=True)

    @in_turn
    def path(self, sample: int = 0, increments: Sequence[Any] | None = None) -> SamplePath:
        """Return all steps of one sample, or of the path whose noise has these ``increments``.

        There is one for each step: W(t_next) - W(t), as a Function, UFL expression or number. The
        path is that of the data as they are now.
        """
        stepper = self._stepper
        if not self._round:
            self._follow_data()
            stepper = self._stepper
        elif stepper.reading.changes(self._team.everyone) or self._edited:
            stepper = self._new_stepper()
        return sample_path(stepper, sample, increments)

    @in_turn
    def _own_path(self, sample: int) -> SamplePath:
        """Return a sample's path for the data that it was solved with."""
        self._stepper.reading.require_unmoved()
        if self._edited:
            raise ProblemError(
                "the data were changed between the steps of this run, so its samples cannot be "
                "computed again: keep loop.statistics after each step, or repeat the loop"
            )
        return sample_path(self._stepper, sample, None)

    def _begin_all(self) -> None:
        samples = range(self._round.stop, self.samples)
        held = 8 * self._stepper.depth * self._team.rows.size * len(samples) / self._team.size
        require_fits(self._team, held, "run() holds only a block of samples at a time.")
        self._begin(samples)

    def _begin(self, samples: range) -> None:
        with self._team.together():
            self._batches = [
                _Batch(block, self._stepper.start(block), self._stepper.stream(block))
                for block in blocks_of(samples, self._block, self._team)
            ]
            self._round, self._index = samples, 0
            self._record()

    def _take(self, count: int) -> None:
        if self._failure is not None:
            raise self._failure
        steps = range(self._index, self._index + count)
        self._stepper.check(steps)
        try:
            with self._team.together():
                for n in steps:
                    for batch in self._batches:
                        dW: Block | None = batch.stream(n) if batch.stream else None
                        batch.state = self._stepper.step(batch.state, n, dW, batch.samples)
                    self._index += 1
                    self._record()
        except Exception as failure:
            # Some blocks have taken a step and some have not, so the loop cannot go on.
            self._failure, self._index = failure, steps.start
            raise
        if self._index == self._last:
            self._batches = []
        self._stepper.warn()

    def _record(self) -> None:
        if self._index in self._tallies:
            for batch in self._batches:
                self._tallies[self._index].add(batch.state["u"], batch.samples)

    def _save(self, archive: ArchiveWriter) -> dict[str, Any]:
        team = self._team
        names = max(team.members.allgather([name for b in self._batches[:1] for name in b.state]))
        labels = np.array([i for batch in self._batches for i in batch.samples], dtype=np.intp)
        for name in names:
            blocks = [batch.state[name] for batch in self._batches] or [
                np.empty((0, team.rows.size))
            ]
            archive.block(
                name, team, labels, blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            )
        counts = [
            save_tally(archive, f"tally{n}", tally, team) for n, tally in self._tallies.items()
        ]
        under_way = [self._round.start, self._round.stop]
        return {"round": under_way, "index": self._index, "fields": names, "counts": counts}

    def _restore(self, archive: ArchiveReader) -> None:
        state, team = archive.header["state"], self._team
        self._round, self._index = range(*state["round"]), state["index"]
        numbers = team.rows.numbering.rows
        with team.together():
            for (n, tally), count in zip(self._tallies.items(), state["counts"], strict=True):
                restore_tally(archive, f"tally{n}", count, tally, team)
            for block in blocks_of(self._round, self._block, team) if state["fields"] else ():
                fields = {
                    name: archive.block(name, numbers, np.array(block)) for name in state["fields"]
                }
                self._batches.append(_Batch(block, fields, self._stepper.stream(block)))

    def _statistics(self, index: int, tally: Tally) -> Statistics:
        count, mean, squares, values = tally.merged(self._team)
        rows = self._team.rows
        return Statistics(
            float(self._stepper.time.times[index]),
            rows.function(mean, "mean"),
            rows.function(squares / max(count - 1, 1), "variance"),
            dict(zip(self._observed, values, strict=True)),
        )
