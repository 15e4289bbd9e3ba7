"""What a forward run is to do, checked before any of it is done."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bspdefd._blocks.ranks.team import Team
from bspdefd._forward.identity import data_fingerprints, identity_of_run, require_same_run
from bspdefd._forward.observables import observables
from bspdefd._forward.rates import Rates, predicted_rates
from bspdefd._forward.stepper import Stepper
from bspdefd._job.job import Job
from bspdefd._job.memory import factor_bytes, require_fits, size
from bspdefd._numbers import whole_number

MEMORY = 1e9
"""The bytes that a rank's block of samples may take, by default."""
# Members meet after about this many numbers have been updated: ten milliseconds or more.
_WORK_BETWEEN_MEETINGS = 2**26
_MOST_STEPS_APART = 64


def agreed_seed(seed: object, team: Team, job: Job) -> int:
    """Return ``seed``; if it is None, the checkpoint's, or one that is drawn on the first rank."""
    drawn = team.everyone.bcast(secrets.randbits(48))
    seed = job.stored_setting("seed") if seed is None else seed
    with team.together():
        return drawn if seed is None else whole_number(seed, "seed", 0)


def rates_of(stepper: Stepper) -> Rates:
    """Return the strong rates that the theory predicts."""
    singular = stepper.operations.has_singular_drift
    return predicted_rates(stepper.problem, stepper.report.order, singular)


def steps_apart(stepper: Stepper, samples: int, job: Job) -> int:
    """Return the steps between meetings, if each member has these ``samples``.

    At a meeting all wait for the slowest, and a checkpoint can be written.
    """
    work = samples * stepper.rows.total * (4 + (stepper.stages or 1)) // stepper.rows.comm.size
    apart = min(max(_WORK_BETWEEN_MEETINGS // max(work, 1), 1), _MOST_STEPS_APART)
    return 1 if job.saves_often else apart


@dataclass(frozen=True)
class Request:
    """What the user asked for. ``named`` has the kind of problem and the scheme, in words."""

    named: Mapping[str, str]
    samples: int
    seed: int
    times: object
    observables: Mapping[str, Callable[..., Any]] | None
    block: int | None
    memory: float
    fast: bool
    iterative: bool


class Plan:
    """The samples in a ``block``, the ``indices`` of the statistics' times, and the ``text``."""

    def __init__(self, stepper: Stepper, request: Request) -> None:
        self.stepper, self.request, self.samples = stepper, request, request.samples
        team, time = stepper.team, stepper.time
        with team.together():
            times = [] if request.times is None else request.times
            wanted = np.atleast_1d(np.asarray(times, dtype=object))
            self.indices = sorted(
                {len(time.steps), *(time.index(t, "each of times") for t in wanted)}
            )
            self.observed = observables(
                request.observables, stepper.reading, team.rows, request.fast
            )
            self.block = request.block or stepper.block_size(request.memory)
        team.require_same(
            samples=self.samples,
            times=self.indices,
            block=self.block,
            observables=list(self.observed),
        )
        require_same_run(stepper, self.observed)
        self.rates = rates_of(stepper)
        self.text = self._described()

    def _described(self) -> str:
        """Return the plan in words; raise if it cannot fit in memory."""
        stepper, team = self.stepper, self.stepper.team
        block = min(self.block, -(-self.samples // team.size))
        kept = len(self.indices) * (len(self.observed) * self.samples + 4 * team.rows.size)
        needed = block * stepper.bytes_per_sample() + 16 * kept
        require_fits(team, needed, "Use smaller blocks, or fewer observables, samples or times.")
        if not self.request.iterative:
            needed += int((1 + stepper.linear.solvers_kept) * factor_bytes(team.rows))
        stages = f" of {stepper.stages} stages" if stepper.stages else ""
        rates = ", ".join(f"{by['L2']:.3g} in {name}" for name, by in self.rates.items() if by)
        return (
            f"Grid: {team.rows.total:,} unknowns, {len(stepper.time.steps):,} steps{stages}, "
            f"{self.samples:,} samples in blocks of {block:,}, seed {self.request.seed}\n"
            f"Layout: {team}\nMemory: about {size(needed)} of data a rank"
            + f"\nPredicted strong rates in L2: {rates}"
            * bool(rates)
        )

    def identify(self, job: Job) -> None:
        """Tell ``job`` what is computed. That raises if its checkpoint is of something else."""
        stepper = self.stepper
        settings = {
            **self.request.named,
            "number of steps": len(stepper.time.steps),
            "times": stepper.time.digest(),
            "alpha": stepper.problem.alpha,
            "samples": self.samples,
            "seed": self.request.seed,
            "stages": stepper.stages,
            "times of the statistics": self.indices,
            "observables": list(self.observed),
            "history sum": stepper.depth,
            "recurrence": stepper.recurs or None,
            "implicit drift": stepper.implicit_drift or None,
        }
        job.identify(
            settings,
            lambda: identity_of_run(stepper, self.observed),
            lambda: data_fingerprints(stepper, self.observed),
        )
