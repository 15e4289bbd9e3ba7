"""Convergence studies in time and in space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from bspdefd._job.job import Job
from bspdefd._options import (
    BackwardStudyOptions,
    ForwardStudyOptions,
    StudyOptions,
    Whole,
    require_known,
    with_defaults,
)
from bspdefd._study.backward import backward_study
from bspdefd._study.forward import ForwardStudy
from bspdefd._study.plan import Plan
from bspdefd._study.problems import AnyProblem, Problems
from bspdefd._study.study import Study
from bspdefd._symbolic.scheme import Scheme
from bspdefd._threads import in_turn

Counts = Whole | Sequence[int] | NDArray[np.integer]


@in_turn
def convergence(
    problem: AnyProblem | Callable[..., AnyProblem],
    scheme: Scheme,
    steps: Counts,
    *,
    cells: Counts | None = None,
    degree: int | None = None,
    reference: Whole | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Measure the errors for a list of ``steps``, or of ``cells``, and return a `Study`.

    ``problem`` is a problem, or a function ``problem(cells=, degree=, comm=)`` that makes one, as a
    study in space needs. Each run is compared with the one that has ``reference`` steps or cells;
    without that, with the exact solution if the problem has one, and else with the run that has
    twice as many. Backward errors are at t = 0. Forward errors are root mean squares at T, over
    ``samples`` (100 by default) in which all runs have the same noise and random inputs; the meshes
    must be nested. The other options are those of `compile`. With a ``checkpoint``, a study can
    be resumed, and with more ``samples`` too.
    """
    given = with_defaults(options)
    ensemble = given.pop("ensemble", None)
    problems = Problems(problem, "convergence", cells is not None, degree, ensemble)
    plan = Plan(problems, steps, cells, reference)
    declared = BackwardStudyOptions if plan.is_backward else ForwardStudyOptions
    require_known(options, declared, "this study")
    team = plan.team(plan.runs[0])
    team.require_same(steps=list(map(plan.steps, plan.runs)), runs=plan.runs, levels=plan.levels)
    checkpoint, resume = given.pop("checkpoint", None), given.pop("resume", False)
    job = Job(team, checkpoint, resume, given.pop("progress", False))
    if plan.is_backward:
        return backward_study(plan, scheme, job, **given)
    return ForwardStudy(plan, scheme, job, **given).run()
