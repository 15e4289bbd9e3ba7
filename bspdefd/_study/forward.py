"""Strong errors of a forward problem: all runs of a sample go together, on one noise."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import values_in
from bspdefd._errors import ProblemError
from bspdefd._forms.reading import Reading
from bspdefd._forms.spaces import error_of
from bspdefd._forward.identity import identity_of_run
from bspdefd._forward.plan import MEMORY, agreed_seed, rates_of
from bspdefd._forward.stepper import Stepper
from bspdefd._job.job import Job
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._noise.randomness import Randomness
from bspdefd._noise.sampler import Setting
from bspdefd._numbers import TimeGrid, whole_number
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter
from bspdefd._study.coupled import Bundle, CoupledRuns
from bspdefd._study.identity import joined
from bspdefd._study.norms import Norms, interpolation
from bspdefd._study.plan import Plan
from bspdefd._study.study import Moments, Study, study_of
from bspdefd._symbolic.scheme import Scheme


class ForwardStudy:
    """Samples the runs of a ``plan``. The ``settings`` are those of a `Stepper`."""

    def __init__(
        self,
        plan: Plan,
        scheme: Scheme,
        job: Job,
        *,
        samples: int = 100,
        seed: int | None = None,
        memory: float = MEMORY,
        block: int | None = None,
        **settings: Any,
    ) -> None:
        self._plan, self._job, self._team = plan, job, plan.team(plan.runs[0])
        self._settings = settings
        self._seed = agreed_seed(seed, self._team, job)
        with self._team.together():
            self._samples = whole_number(samples, "samples", 1, MOST_SAMPLES)
        self._steppers = steppers = {run: self._stepper(run, scheme) for run in plan.runs}
        self._finest = finest = steppers[plan.runs[-1]]
        if not finest.problem.is_random:
            self._samples = 1
        self._team.require_same(samples=self._samples)
        job.identify(
            {
                **plan.settings(scheme),
                "samples": self._samples,
                "seed": self._seed,
                "stages": [stepper.stages for stepper in steppers.values()],
                "implicit drift": finest.implicit_drift,
                "history sum": [stepper.depth for stepper in steppers.values()],
            },
            lambda: joined([identity_of_run(stepper, {}) for stepper in steppers.values()]),
        )
        self._runs = CoupledRuns(
            steppers,
            *self._source(),
            lambda run: f"{run:,} {plan.variable}",
            memory,
            block,
            projects=True,
        )
        self._norms, self._transfers = {}, {}
        for level in plan.levels:
            coarse, fine = steppers[level], steppers[plan.partner(level) or level]
            self._norms[level] = Norms(fine.rows, fine.linear.fixed, settings["solver_parameters"])
            if coarse.rows is not fine.rows:
                self._transfers[level] = interpolation(coarse.rows, fine.rows)
        self._moments: dict[str, Moments] = defaultdict(lambda: Moments(len(plan.levels)))
        self._done = 0
        if job.stored is not None:
            self._restore(job.stored)

    def _stepper(self, run: int, scheme: Scheme) -> Stepper:
        plan = self._plan
        settings = {**self._settings, "samples": self._samples, "warns": run == plan.runs[-1]}
        stepper = Stepper(
            plan.forward(run), scheme, plan.team(run), plan.steps(run), self._seed, **settings
        )
        stepper.require_same_data()
        return stepper

    def _source(self) -> tuple[Randomness, int]:
        """Return the noise that all runs can take sums of, and its number of steps."""
        plan, finest, common = self._plan, self._finest, math.lcm(*self._plan.runs)
        steps = math.lcm(*map(plan.steps, plan.runs))
        varies = finest.problem.terms if plan.direction == "time" else finest.problem.is_random
        if common == plan.runs[-1] or not varies:
            return finest.randomness, steps
        if common > 64 * plan.runs[-1]:
            raise ProblemError(
                f"{plan.variable} {plan.runs} can share a noise only on {common}: choose multiples"
            )
        rows, parameters = plan.team(common).rows, self._settings["solver_parameters"]
        with self._team.together():
            own = Reading(plan.forward(common)).own
            linear = LinearPart(own.forms, own.t, rows, parameters, own.inputs)
            setting = Setting(
                own.forms, linear, TimeGrid(steps, own.T), self._seed, True, warns=False
            )
            return Randomness(own.noises, own.input_records, setting), steps

    def run(self) -> Study:
        """Take all remaining samples, and return the study."""
        plan, job, samples = self._plan, self._job, self._samples

        def meet(done: float) -> None:
            job.progress.update(done / samples, f"{int(done):,} of {samples:,} samples")
            job.after_step(self._save)

        with job.running():
            for bundles in self._runs.rounds(range(self._done, samples), job, meet):
                with self._team.together():
                    for bundle in bundles:
                        self._add(bundle)
                self._done += self._team.members.allreduce(sum(len(x.samples) for x in bundles))
                for stepper in self._steppers.values():
                    stepper.warn()
            job.save(self._save, finished=True)
        # A series that grows with the mesh is not the finite sum that each run takes it for.
        lengths = {
            tuple(noise.terms() for noise in stepper.problem.active_noises)
            for stepper in self._steppers.values()
        }
        predicted = rates_of(self._finest)[plan.direction] if len(lengths) == 1 else {}
        seed = self._seed if self._finest.problem.is_random else None
        return study_of(plan.variable, plan.levels, plan.against, self._merged(), predicted, seed)

    def _add(self, bundle: Bundle[int]) -> None:
        final = {run: np.asarray(batch.state["u"]) for run, batch in bundle.batches.items()}
        errors = [self._squared_errors(level, final) for level in self._plan.levels]
        for norm in errors[0]:
            self._moments[norm].add(np.array([each[norm] for each in errors]))

    def _squared_errors(self, level: int, final: dict[int, Block]) -> dict[str, Block]:
        partner, u, norms = self._plan.partner(level), final[level], self._norms[level]
        if partner is None:
            return _against_exact(self._steppers[level], norms, u)
        if level in self._transfers:
            u = self._transfers[level] @ u
        return norms((final[partner] - u) * _measured(self._steppers[partner]))

    def _merged(self) -> dict[str, Moments]:
        merged: dict[str, Moments] = defaultdict(lambda: Moments(len(self._plan.levels)))
        for member in self._team.members.allgather(dict(self._moments)):
            for norm, moments in member.items():
                merged[norm].sums += moments.sums
        return merged

    def _save(self, archive: ArchiveWriter) -> dict[str, Any]:
        sums = {norm: moments.sums.tolist() for norm, moments in self._merged().items()}
        return {"done": self._done, "sums": sums, **self._runs.save(archive)}

    def _restore(self, archive: ArchiveReader) -> None:
        state = archive.header["state"]
        self._done = state["done"]
        for norm, sums in state["sums"].items() if self._team.rank == 0 else ():
            self._moments[norm].sums += sums
        self._runs.restore(archive, state)


def _measured(stepper: Stepper) -> Block:
    """Return 0 in the components that have no mass under a noise, which may be white in time."""
    rows = stepper.rows
    with_mass = rows.sum_of_each(stepper.linear.masses < np.inf) > 0
    return rows.in_each_row(1.0 * (with_mass | (not stepper.problem.terms)))


def _against_exact(stepper: Stepper, norms: Norms, u: Block) -> dict[str, Block]:
    problem = stepper.problem
    problem.t.assign(problem.T)
    dx = fd.dx(domain=problem.forms.mesh, degree=2 * problem.forms.element_degree + 6)
    error = error_of(stepper.rows.function(u[0], "u"), problem.exact, stepper.linear.centred, dx)
    load = values_in(fd.assemble(fd.inner(error, problem.forms.test) * dx))[None]
    return {"L2": np.array([fd.assemble(fd.inner(error, error) * dx)]), **norms.of_loads(load)}
