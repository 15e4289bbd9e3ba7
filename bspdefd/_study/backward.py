"""Errors of a backward problem at t = 0."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, cast

import firedrake as fd
import numpy as np

from bspdefd._backward.loop.solution import (
    BackwardSolution,
    minus_exact,
    rows_and_fixed,
    squared_norms,
)
from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.ranks.rows import values_in
from bspdefd._compiler import new_loop
from bspdefd._forms.spaces import degree_of, interpolate
from bspdefd._forms.statement import statement_of
from bspdefd._job.job import Job
from bspdefd._study.norms import Norms
from bspdefd._study.plan import Plan
from bspdefd._study.study import Moments, Study, study_of
from bspdefd._symbolic.scheme import Scheme


def _differences(coarse: BackwardSolution, fine: BackwardSolution) -> dict[str, Any]:
    names = ("u", "p", "z") if hasattr(fine, "p") else ("y", "z")
    fields = {name: (getattr(coarse, name), getattr(fine, name)) for name in names}
    return {name: interpolate(a, b.function_space()) - b for name, (a, b) in fields.items()}


def backward_study(plan: Plan, scheme: Scheme, job: Job, **options: Any) -> Study:
    """Return the study of a backward problem. Its loops run in turn, as parts of ``job``."""
    solutions: dict[int, BackwardSolution] = {}
    job.identify(plan.settings(scheme), dict)
    with job.running():
        for run in plan.runs:
            job.progress.say(f"Solving with {run:,} {plan.variable}")
            team = plan.team(run)
            part = job.part(f"run{run}", team)
            loop: Any = new_loop(plan.problem(run), scheme, team, part, plan.steps(run), options)
            solutions[run] = loop.run()
        job.save(job.save_parts, finished=True)
    squares: dict[str, list[float]] = defaultdict(list)
    for level in plan.levels:
        partner = plan.partner(level)
        problem = statement_of(cast(BackwardProblem, plan.problem(partner or level)))
        if partner is None:
            errors, dx = minus_exact(solutions[level])
        else:
            errors, dx = (
                _differences(solutions[level], solutions[partner]),
                fd.dx(domain=problem.forms.mesh),
            )
        for name, error in errors.items():
            for norm, value in squared_norms(error, dx).items():
                squares[f"{name}_{norm}"].append(value)
        load = fd.assemble(fd.inner(errors[problem.unknown], problem.forms.test) * dx)
        norms = Norms(
            *rows_and_fixed(solutions[partner or level]),
            None if "p" in errors else options.get("solver_parameters"),
        )
        for norm, dual in norms.of_loads(values_in(load)[None]).items():
            squares[f"{problem.unknown}_{norm}"].append(float(dual[0]))

    moments = {name: Moments(len(plan.levels)) for name in squares}
    for name, values in squares.items():
        moments[name].add(np.array(team.everyone.bcast(values))[:, None])
    degree, order = min(map(degree_of, problem.forms.space.subspaces)), loop.report.order
    predicted: dict[str, float] = {}
    for name in squares:
        field, norm = name.split("_")
        if plan.direction == "space":
            predicted[name] = (
                degree - (field == "p") + {"L2": 1, "H1": 0, "H-1": 1 + (degree > 1)}[norm]
            )
        elif field != "p":
            predicted[name] = order
    return study_of(plan.variable, plan.levels, plan.against, moments, predicted)
