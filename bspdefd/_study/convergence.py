"""Convergence studies in time and in space."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from bspdefd._errors import ProblemError
from bspdefd._study.backward import backward_study
from bspdefd._study.forward import forward_study
from bspdefd._study.plan import Plan
from bspdefd._study.study import Study
from bspdefd._threads import in_turn

_SHARED = ("unsafe", "guard", "solver_parameters", "fast")
_OPTIONS = {
    True: (*_SHARED, "xi"),
    False: (*_SHARED, "samples", "seed", "stages", "block", "memory"),
}


@in_turn
def convergence(
    problem: Any,
    scheme: Any,
    steps: Any,
    *,
    cells: Any = None,
    degree: int | None = None,
    reference: int | None = None,
    ensemble: Any = None,
    progress: bool = False,
    **options: Any,
) -> Study:
    """Measure the errors for a list of ``steps``, or of ``cells``, and return a `Study`.

    ``problem`` is a problem, or a function ``problem(cells=, degree=, comm=)`` that makes one, as a
    study in space needs. Each run is compared with the one that has ``reference`` steps or cells;
    without that, with the exact solution if the problem has one, and else with the run that has
    twice as many. Backward errors are at t = 0. Forward errors are root mean squares at T, over
    ``samples`` (100 by default) in which all runs have the same noise; the meshes must be nested.
    The other options are those of `compile`.
    """
    arguments: dict[str, Any] = {"comm": MPI.COMM_WORLD if ensemble is None else ensemble.comm}
    if degree is not None:
        arguments["degree"] = degree
    plan = Plan(problem, steps, cells, reference, arguments)
    known = _OPTIONS[plan.is_backward]
    if unknown := sorted(set(options) - set(known)):
        raise ProblemError(
            f"this study has no option {', '.join(unknown)}; it has {', '.join(known)}"
        )
    run: Any = backward_study if plan.is_backward else forward_study
    return run(plan, scheme, ensemble, progress, **options)
