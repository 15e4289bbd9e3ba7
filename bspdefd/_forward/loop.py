"""The compiled time loop of a forward problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms.reading import EXACT, too_late
from bspdefd._forward import saving
from bspdefd._forward.identity import require_same_run
from bspdefd._forward.path import sample_path
from bspdefd._forward.plan import MEMORY, Plan, Request, agreed_seed, steps_apart
from bspdefd._forward.problem import ForwardProblem
from bspdefd._forward.result import ForwardResult, SamplePath, Statistics
from bspdefd._forward.sampling import Sampling
from bspdefd._forward.stepper import Stepper
from bspdefd._job.job import Job
from bspdefd._job.memory import require_fits
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._numbers import positive_number, whole_number
from bspdefd._symbolic.scheme import Scheme
from bspdefd._threads import in_turn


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
        scheme: Scheme,
        team: Team,
        job: Job,
        steps: object,
        *,
        samples: int = 1,
        seed: int | None = None,
        times: object = (),
        observables: Mapping[str, Callable[..., Any]] | None = None,
        block: int | None = None,
        memory: float = MEMORY,
        **settings: Any,
    ) -> None:
        self._team, self._job = team, job
        with team.together():
            self.samples = whole_number(samples, "samples", 1, MOST_SAMPLES)
            memory = positive_number(memory, "memory")
            block = None if block is None else whole_number(block, "block")
        self.seed = agreed_seed(seed, team, job)
        if job.stored is not None and not job.stored_setting("recurrence"):
            settings["integrated"] = True
        if job.stored is not None and (
            job.stored.header["version"] == 1 or job.stored_setting("early laws")
        ):
            settings["early_laws"] = True
        settings["samples"] = self.samples
        self._new_stepper = partial(Stepper, problem, scheme, team, steps, self.seed, **settings)
        self._request = Request(
            named={"kind of problem": type(problem).__name__, "scheme": repr(scheme)},
            samples=self.samples,
            seed=self.seed,
            times=times,
            observables=observables,
            block=block,
            memory=memory,
            fast=settings.get("fast", True),
            iterative=bool(settings.get("solver_parameters")),
        )
        self._result: ForwardResult | None = None
        self._edited = self._ended_by_hand = False
        self._read()
        if job.stored is not None:
            saving.restore(self._sampling, job.stored)

    def _read(self) -> None:
        """Build all that depends on the data, and keep it only if all of it can be built."""
        stepper = self._new_stepper()
        plan = Plan(stepper, self._request)
        plan.identify(self._job)
        self._job.note_setting("early laws", self._new_stepper.keywords.get("early_laws"))
        self._stepper, self._block = stepper, plan.block
        self._sampling = Sampling(plan)
        self.source, self.report = stepper.program.source, stepper.report
        self.stages, self.plan, self.predicted_rates = stepper.stages, plan.text, plan.rates

    def _follow_data(self) -> None:
        """Let what the user has changed take effect, or raise if it cannot."""
        reading, sampling = self._stepper.reading, self._sampling
        if not (changes := reading.changes(self._team.everyone)):
            return
        if changes == [EXACT] and sampling.round:
            return
        if not sampling.done:
            self._read()
        elif self.finished or len(sampling.round) < self.samples:
            raise too_late(changes, "all samples" if self.finished else "some samples, not all,")
        else:
            require_same_run(self._stepper, sampling.plan.observed)
            reading.refresh(changes)
            self._stepper.data_changed()
            self._edited = True
            self._job.note_change()

    @property
    def t(self) -> float:
        """The time that the samples under way have reached."""
        return float(self._stepper.time.times[self._sampling.index if self._sampling.round else 0])

    @property
    def finished(self) -> bool:
        """Whether every sample has reached T."""
        return self._sampling.finished

    @property
    @in_turn
    def statistics(self) -> Statistics:
        """The statistics at time ``t``, in a loop that is driven by `advance`."""
        if not self.finished:
            self._follow_data()
        if not self._sampling.round:
            self._begin_all()
        return self._sampling.statistics(self._sampling.index)

    @in_turn
    def advance(self) -> None:
        """Take one step with all samples, which are therefore all held in memory.

        Constants and Functions may be changed between steps.
        """
        if self.finished:
            raise ProblemError("the loop has reached T; compile it again to start over")
        self._follow_data()
        if self._sampling.index == self._sampling.last:
            self._begin_all()
        self._sampling.take(1)
        self._ended_by_hand = self.finished

    def _begin_all(self) -> None:
        team, count = self._team, self.samples - self._sampling.round.stop
        held = 8 * self._stepper.depth * team.rows.size * count / team.size
        require_fits(team, held, "run() holds only a block of samples at a time.")
        self._sampling.begin(count)

    @in_turn
    def run(self) -> ForwardResult:
        """Take all remaining steps, a block of samples at a time, and return the result."""
        if not self._ended_by_hand:
            self._follow_data()
        if self._result is None:
            with self._job.running():
                self._complete()
            recorded = {n: self._sampling.statistics(n) for n in self._sampling.tallies}
            self._result = ForwardResult(
                recorded, self._stepper.time, self.samples, self.seed, self.stages, self._own_path
            )
        return self._result

    def _complete(self) -> None:
        sampling, job = self._sampling, self._job
        apart = 1 if self._team.size == 1 else steps_apart(self._stepper, self._block, job)
        save = partial(saving.save, sampling)
        while not sampling.finished:
            if sampling.index == sampling.last:
                sampling.begin(self._block * self._team.size)
            sampling.take(min(apart, sampling.last - sampling.index))
            done = sampling.done
            job.progress.update(done / self.samples, f"{int(done):,} of {self.samples:,} samples")
            job.after_step(save)
        job.save(save, finished=True)

    @in_turn
    def path(self, sample: int = 0, increments: Sequence[Any] | None = None) -> SamplePath:
        """Return all steps of one sample, or of the path whose noise has these ``increments``.

        There is one for each step: W(t_next) - W(t), as a Function, UFL expression or number; a
        list of those for several noises. The path has the random inputs of ``sample``, and is that
        of the data as they are now.
        """
        stepper = self._stepper
        if not self._sampling.round:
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
