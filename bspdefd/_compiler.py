"""From a problem and a scheme to a time loop, and to its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bspdefd._backward.loop import BackwardLoop
from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.team import Team
from bspdefd._errors import ProblemError


def compile(
    problem: Any,
    scheme: Any,
    steps: Any,
    *,
    ensemble: Any = None,
    unsafe: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    fast: bool = True,
    **options: Any,
) -> Any:
    """Verify ``scheme``, generate its step, and return the time loop for ``problem``.

    Call it on every rank.

    Parameters
    ----------
    steps : a number of equal steps, or the increasing times from 0 to T.
    ensemble : the Firedrake ``Ensemble`` whose members share the work. The mesh must be on
        ``ensemble.comm``. Without it, everything runs on the mesh's communicator.
    unsafe : run a scheme that is not ok, or a step that is past its limit.
    solver_parameters : PETSc options for the linear solves, which are direct by default.
    fast : False evaluates the data with Firedrake's ``assemble``, one member at a time.
    xi : for a backward problem, an `XiGrid` that overrides the automatic one.
    """
    if not isinstance(problem, BackwardProblem):
        raise ProblemError(f"expected a problem, such as a BackwardProblem, not {problem!r}")
    team = Team(problem.V, ensemble)
    return BackwardLoop(problem, scheme, team, steps, unsafe, solver_parameters, fast, **options)


def solve(problem: Any, scheme: Any, steps: Any, **options: Any) -> Any:
    """Return ``compile(problem, scheme, steps, **options).run()``."""
    return compile(problem, scheme, steps, **options).run()
