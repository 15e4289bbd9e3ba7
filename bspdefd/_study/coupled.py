"""Runs of the same samples on several meshes and steps, which go together on one noise."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SampleError, SchemeError, SolveError
from bspdefd._forward.batch import Batch, State
from bspdefd._forward.plan import steps_apart
from bspdefd._forward.sampling import blocks_of
from bspdefd._forward.saving import save_states, stored_state
from bspdefd._forward.stepper import Stepper
from bspdefd._job.job import Job
from bspdefd._noise.coupling import Coupling
from bspdefd._noise.randomness import Randomness, Streams
from bspdefd._numbers import positive_number, whole_number
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter

Run = TypeVar("Run")


@dataclass
class Bundle(Generic[Run]):
    """A block of samples in all runs. ``sums`` has the noise of each length of step so far."""

    samples: range
    batches: dict[Run, Batch]
    stream: Streams | None
    sums: dict[int, list[Block]] = field(default_factory=dict)


class CoupledRuns(Generic[Run]):
    """The ``steppers``, from coarse to fine. Each takes its own sums of the noise of ``source``.

    That has ``steps`` steps. The samples of the ``round`` have taken ``index`` of them.
    ``describe`` says a run in words, and `Coupling` explains ``projects``.
    """

    def __init__(
        self,
        steppers: Mapping[Run, Stepper],
        source: Randomness,
        steps: int,
        describe: Callable[[Run], str],
        memory: float,
        block: int | None,
        projects: bool = False,
    ) -> None:
        self._steppers, self._steps, self._describe = steppers, steps, describe
        self._inputs = source.inputs if projects else source.raw_inputs
        self._stream = source.stream if projects else source.raw_stream
        *others, finest = steppers.values()
        self._team = team = finest.team
        self._strides = {run: steps // len(x.time.steps) for run, x in steppers.items()}
        with team.together():
            held = sum(stepper.bytes_per_sample() for stepper in others)
            held += 8 * source.numbers_per_sample * (source is not finest.randomness)
            fitting = finest.block_size(positive_number(memory, "memory"), held)
            self._block = fitting if block is None else whole_number(block, "block")
            self._couplings = {
                run: Coupling(x.randomness, source, projects) for run, x in steppers.items()
            }
        team.require_same(block=self._block)
        self.round, self.index = range(0), 0
        self._bundles: list[Bundle[Run]] = []

    def only(self, runs: Sequence[Run]) -> CoupledRuns[Run]:
        """Return some of the runs, on the same noise."""
        some = copy.copy(self)
        some._steppers = {run: self._steppers[run] for run in runs}
        some._strides = {run: self._strides[run] for run in runs}
        some.round, some.index, some._bundles = range(0), 0, []
        return some

    def rounds(
        self, samples: range, job: Job, meet: Callable[[float], None]
    ) -> Iterator[list[Bundle[Run]]]:
        """Take ``samples`` to T, and yield this member's share of each round.

        All ranks call ``meet`` at times that suit a checkpoint, with the number of the sample that
        the work so far amounts to.
        """
        first = samples.start
        while first < samples.stop:
            if not self.round:
                self._begin(range(first, min(first + self._block * self._team.size, samples.stop)))
            share = -(-len(self.round) // self._team.size)
            apart = min(steps_apart(x, share, job) for x in self._steppers.values())
            while self._take(apart) < self._steps:
                meet(first + len(self.round) * self.index / self._steps)
            first, ended = self.round.stop, self._bundles
            self.round, self.index, self._bundles = range(0), 0, []
            yield ended
            meet(first)

    def _begin(
        self, samples: range, stored: Callable[[Run, range], State | None] = lambda *_: None
    ) -> None:
        self.round = samples
        with self._team.together():
            for own in blocks_of(samples, self._block, self._team):
                inputs, batches = self._inputs(own), {}
                for run, stepper in self._steppers.items():
                    with self._naming(run):
                        given = self._couplings[run].inputs(inputs)
                        batches[run] = stepper.start(own, given, stored(run, own))
                self._bundles.append(Bundle(own, batches, self._stream(own)))

    @contextmanager
    def _naming(self, run: Run) -> Iterator[None]:
        try:
            yield
        except SampleError as failure:
            raise SolveError(f"with {self._describe(run)}, {failure}") from None
        except SchemeError as refusal:
            raise SchemeError(f"with {self._describe(run)}, {refusal}") from None

    def _take(self, count: int) -> int:
        """Take at most ``count`` of the source's steps, and return the index."""
        steps = range(self.index, min(self.index + count, self._steps))
        with self._team.together():
            for bundle in self._bundles:
                for n in steps:
                    self._step(bundle, n)
        self.index = steps.stop
        return self.index

    def _step(self, bundle: Bundle[Run], n: int) -> None:
        self._add_noise(bundle, n)
        for run, stride in self._strides.items():
            if not (n + 1) % stride:
                dW = self._couplings[run].increments(bundle.sums[stride]) if bundle.stream else None
                with self._naming(run):
                    self._steppers[run].step(bundle.batches[run], n // stride, dW)

    def _add_noise(self, bundle: Bundle[Run], n: int) -> None:
        if bundle.stream is not None:
            new, sums = bundle.stream(n), bundle.sums
            for stride in set(self._strides.values()):
                earlier = sums.get(stride) if n % stride else None
                sums[stride] = (
                    [a + b for a, b in zip(earlier, new, strict=True)] if earlier else new
                )

    def save(self, archive: ArchiveWriter) -> dict[str, Any]:
        """Write the samples under way, and return the rest of their state."""
        fields = [
            save_states(archive.within(f"run{i}"), x.team, [b.batches[run] for b in self._bundles])
            for i, (run, x) in enumerate(self._steppers.items())
        ]
        return {"round": [self.round.start, self.round.stop], "index": self.index, "fields": fields}

    def restore(self, archive: ArchiveReader, state: Mapping[str, Any]) -> None:
        """Take over the samples that were under way, split over today's members."""
        places = {run: i for i, run in enumerate(self._steppers)}

        def stored(run: Run, samples: range) -> State:
            i, rows = places[run], self._steppers[run].rows
            return stored_state(archive.within(f"run{i}", {}), state["fields"][i], rows, samples)

        self._begin(range(*state["round"]), stored)
        self.index = state["index"]
        # The noise of the steps that have begun is drawn again, as it depends on n alone.
        begun = min(self.index - self.index % stride for stride in self._strides.values())
        for bundle in self._bundles:
            for n in range(begun, self.index):
                self._add_noise(bundle, n)
