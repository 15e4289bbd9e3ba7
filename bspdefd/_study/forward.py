"""Strong errors of a forward problem: all runs of a sample go together, on one noise."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms.reading import Reading
from bspdefd._forward.plan import MEMORY, agreed_seed
from bspdefd._forward.rates import predicted_rates
from bspdefd._forward.sampling import blocks_of
from bspdefd._forward.stepper import Stepper
from bspdefd._job.fingerprint import trial_fields
from bspdefd._job.job import Job
from bspdefd._job.progress import Progress
from bspdefd._noise.base import Sampler, Setting
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._noise.white import WhiteNoise
from bspdefd._numbers import TimeGrid, positive_number, whole_number
from bspdefd._study.norms import Norms, interpolation
from bspdefd._study.plan import Plan
from bspdefd._study.study import Moments, Study


def _lumped_coarsening(
    transfer: Matrix, mass: Matrix, fine_mass: Matrix
) -> Callable[[Block], Block]:
    """Return the projection of lumped white noise, corrected so that it is again exactly that.

    The projection has the covariance S M^-1, where S = M^-1 P^T M_fine P has its spectrum in
    (0, 1]. So it is multiplied by S^(-1/2), as a binomial series in 1 - S.
    """

    diagonal = mass.csr.sum(axis=1)

    def project(fields: Block) -> Block:
        return transfer.transposed_times(fine_mass @ fields) / diagonal

    def coarsen(increments: Block) -> Block:
        term = total = project(increments)
        for k in itertools.count(1):
            term = (term - project(transfer @ term)) * (1 - 1 / (2 * k))
            total = total + term
            if not (mass.rows.largest(term) > 1e-12 * mass.rows.largest(total)).any():
                break
        return total

    return coarsen


def _coarsening(fine: Sampler, fine_mass: Matrix, stepper: Stepper) -> Callable[[Block], Block]:
    """Return the L2 projection of increments on the space of a coarser mesh's noise."""
    assert stepper.sampler is not None and stepper.problem.noise is not None
    coarse = stepper.sampler.rows
    if coarse.space == fine.rows.space:
        return lambda increments: increments
    transfer, masses = (
        interpolation(coarse, fine.rows),
        [mass_matrix(r) for r in (coarse, fine.rows)],
    )
    fields = trial_fields(coarse, 1) - 0.5
    mismatch = transfer.transposed_times(masses[1] @ (transfer @ fields)) - masses[0] @ fields
    if coarse.largest(mismatch)[0] > 1e-6 * coarse.largest(masses[0] @ fields)[0]:
        raise ProblemError("the meshes are not nested, so they cannot share one noise")
    if stepper.problem.forms.lumped and stepper.problem.noise.is_a(WhiteNoise):
        return _lumped_coarsening(transfer, stepper.linear.mass, fine_mass)
    solver = stepper.linear.mass_solver.for_matrix(masses[0], np.arange(0))
    return lambda increments: solver.solve(transfer.transposed_times(masses[1] @ increments))


class _CoupledRuns:
    """The runs of a plan, and the finest noise, of which each takes its own sums."""

    def __init__(
        self, plan: Plan, scheme: Any, ensemble: Any, seed: Any, settings: dict[str, Any]
    ) -> None:
        teams: dict[Any, Team] = {}

        def team_of(problem: Any) -> Team:
            if problem not in teams:
                teams[problem] = Team(problem.V, ensemble)
            return teams[problem]

        self.team = team_of(plan.problem(plan.runs[0]))
        self.seed = agreed_seed(seed, self.team, Job(self.team, None, False, False))
        self.steppers = {
            run: Stepper(
                plan.problem(run),
                scheme,
                team_of(plan.problem(run)),
                plan.steps(run),
                self.seed,
                **settings,
            )
            for run in plan.runs
        }
        for stepper in self.steppers.values():
            stepper.require_same_data()
        finest = self.steppers[plan.runs[-1]]
        self.source, self._steps = finest.sampler, len(finest.time.steps)
        common, linear = math.lcm(*plan.runs), finest.linear
        if finest.sampler is not None and common != plan.runs[-1]:
            if common > 64 * plan.runs[-1]:
                raise ProblemError(
                    f"{plan.variable} {plan.runs} can share a noise only on {common}: choose "
                    "multiples"
                )
            team, problem = team_of(plan.problem(common)), Reading(plan.problem(common)).own
            time = TimeGrid(plan.steps(common), problem.T)
            linear = LinearPart(
                problem.forms, problem.t, team.rows, settings.get("solver_parameters")
            )
            self.source = problem.noise.sampler(
                Setting(problem.forms, linear, time, self.seed, True)
            )
            self._steps = len(time.steps)
        elif finest.sampler is None:
            self._steps = math.lcm(*(len(each.time.steps) for each in self.steppers.values()))
        self._coarsenings = {
            run: _coarsening(self.source, linear.mass, s)
            for run, s in self.steppers.items()
            if self.source
        }

    def final(self, samples: range, advanced: Callable[[float], None]) -> dict[int, Block]:
        """Return each run's u at T."""
        states = {run: stepper.start(samples) for run, stepper in self.steppers.items()}
        stream = self.source.stream(samples) if self.source else None
        sums: dict[int, Block] = {}
        for n in range(self._steps):
            increment = stream(n) if stream else None
            for run, stepper in self.steppers.items():
                if increment is not None:
                    sums[run] = sums[run] + increment if run in sums else increment
                own, rest = divmod(n + 1, self._steps // len(stepper.time.steps))
                if not rest:
                    dW = self._coarsenings[run](sums.pop(run)) if stream else None
                    states[run] = stepper.step(states[run], own - 1, dW, samples)
            advanced((n + 1) / self._steps)
        return {run: state["u"] for run, state in states.items()}


def _against_exact(stepper: Stepper, norms: Norms, u: Block) -> dict[str, Block]:
    problem = stepper.problem
    problem.t.assign(problem.T)
    error = stepper.rows.function(u[0], "u") - problem.exact
    dx = fd.dx(domain=problem.forms.mesh, degree=2 * problem.forms.element_degree + 6)
    load = fd.assemble(fd.inner(error, problem.forms.test) * dx).dat.data_ro.reshape(1, -1).copy()
    return {"L2": np.array([fd.assemble(fd.inner(error, error) * dx)]), **norms.of_loads(load)}


def forward_study(
    plan: Plan,
    scheme: Any,
    ensemble: Any,
    progress: bool,
    samples: int = 100,
    seed: int | None = None,
    memory: float = MEMORY,
    block: int | None = None,
    **settings: Any,
) -> Study:
    """Return the study of a forward problem."""
    runs = _CoupledRuns(plan, scheme, ensemble, seed, settings)
    team, steppers = runs.team, runs.steppers
    finest = steppers[plan.runs[-1]]
    with team.together():
        samples = whole_number(samples, "samples", 1, MOST_SAMPLES)
        samples = samples if runs.source else 1
        others = sum(s.bytes_per_sample() for s in steppers.values() if s is not finest)
        fitting = finest.block_size(positive_number(memory, "memory"), others)
        block = fitting if block is None else whole_number(block, "block")
    team.require_same(samples=samples, block=block)
    norms, transfers = {}, {}
    for level in plan.levels:
        coarse, fine = steppers[level], steppers[plan.partner(level) or level]
        norms[level] = Norms(fine.rows, fine.linear.fixed, settings.get("solver_parameters"))
        if coarse.rows is not fine.rows:
            transfers[level] = interpolation(coarse.rows, fine.rows)

    def squared_errors(level: int, final: dict[int, Block]) -> dict[str, Block]:
        partner, u = plan.partner(level), final[level]
        if partner is None:
            return _against_exact(steppers[level], norms[level], u)
        return norms[level](final[partner] - (transfers[level] @ u if level in transfers else u))

    shown = Progress(progress and team.everyone.rank == 0)
    moments: dict[str, Moments] = defaultdict(lambda: Moments(len(plan.levels)))
    for first in range(0, samples, block * team.size):
        some = range(first, min(first + block * team.size, samples))

        def advanced(fraction: float, some: range = some) -> None:
            done = some.start + fraction * len(some)
            shown.update(done / samples, f"{int(done):,} of {samples:,} samples")

        with team.together():
            for own in blocks_of(some, block, team):
                final = runs.final(own, advanced)
                errors = [squared_errors(level, final) for level in plan.levels]
                for norm in errors[0]:
                    moments[norm].add(np.array([each[norm] for each in errors]))
    shown.close()
    for stepper in steppers.values():
        stepper.warn()
    merged = {norm: moments[norm] for norm in max(team.members.allgather(list(moments)))}
    for each in merged.values():
        team.members.Allreduce(MPI.IN_PLACE, each.sums)
    predicted = predicted_rates(finest.problem, finest.report.order)[plan.direction]
    seed = runs.seed if runs.source else None
    return Study._of(plan.variable, plan.levels, plan.against, merged, predicted, seed)
