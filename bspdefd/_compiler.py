"""From a problem and a scheme to a time loop, and to its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from firedrake.petsc import PETSc

from bspdefd._backward.loop.loop import BackwardLoop
from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forward.loop import ForwardLoop
from bspdefd._forward.problem import ForwardProblem
from bspdefd._job.job import Job
from bspdefd._threads import in_turn

_LOOPS: dict[type, type] = {BackwardProblem: BackwardLoop, ForwardProblem: ForwardLoop}
_OPTIONS = {
    BackwardLoop: ("xi", "starts", "history"),
    ForwardLoop: ("samples", "seed", "times", "observables", "stages", "block", "memory"),
}


@in_turn
@PETSc.Log.EventDecorator("bspdefd.compile")
def compile(
    problem: Any,
    scheme: Any,
    steps: Any,
    *,
    ensemble: Any = None,
    unsafe: bool = False,
    guard: bool = True,
    solver_parameters: Mapping[str, Any] | None = None,
    fast: bool = True,
    checkpoint: Any = None,
    resume: bool = False,
    progress: bool = False,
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
    guard : False does not watch the steps for instability, and so gives no warning of it.
    solver_parameters : PETSc options for the linear solves, which are direct by default.
    fast : False evaluates the data with Firedrake's ``assemble``, one member at a time.
    checkpoint : a file name or a `Checkpoint`, in which ``run`` saves its state.
    resume : go on from the checkpoint, on any number of ranks; start anew if there is none yet.
    progress : show the progress and the time left on the first rank's standard error.

    For a backward problem:

    xi : an `XiGrid` that overrides the automatic one.
    starts : an interval (a, b) of values of w, on every axis, that the grid is to cover at t = 0.
    history : a file name or a `History`, to store the fields at other times and values of w.

    For a forward problem:

    samples : their number; 1 by default.
    seed : a non-negative integer. Without it one is drawn, and kept as ``seed``.
    times : the times, beside T, at which statistics are wanted. The steps must reach them.
    observables : name -> function of u that returns a form, or a scalar made of `integral`,
        `maximum` and `minimum`. One that computes with u's values is called for each sample.
    stages : the stage count of a family, instead of the fewest that are stable.
    memory : the bytes that a rank's block of samples may take; 1e9 by default.
    block : the samples in a block, instead of what suits the cache and ``memory``.
    """
    kind = next((loop for stated, loop in _LOOPS.items() if isinstance(problem, stated)), None)
    if kind is None:
        raise ProblemError(f"expected a problem, such as a BackwardProblem, not {problem!r}")
    known = _OPTIONS[kind]
    if unknown := sorted(set(options) - set(known)):
        raise ProblemError(
            f"a {type(problem).__name__} has no option {', '.join(unknown)}; "
            f"its own are {', '.join(known)}"
        )
    if not isinstance(solver_parameters, Mapping | None):
        raise ProblemError(f"solver_parameters must be a dictionary, not {solver_parameters!r}")
    options.update(unsafe=unsafe, guard=bool(guard), solver_parameters=solver_parameters, fast=fast)
    team = Team(problem.V, ensemble)
    return kind(problem, scheme, team, Job(team, checkpoint, resume, progress), steps, **options)


def solve(problem: Any, scheme: Any, steps: Any, **options: Any) -> Any:
    """Return ``compile(problem, scheme, steps, **options).run()``."""
    return compile(problem, scheme, steps, **options).run()
