"""From a problem and a scheme to a time loop, and to its result."""

from __future__ import annotations

from typing import Any, Unpack, overload

from firedrake.petsc import PETSc

from bspdefd._backward.loop.loop import BackwardLoop
from bspdefd._backward.loop.solution import BackwardSolution
from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forward.loop import ForwardLoop
from bspdefd._forward.problem import ForwardProblem
from bspdefd._forward.result import ForwardResult
from bspdefd._job.job import Job
from bspdefd._options import BackwardOptions, ForwardOptions, Steps, require_known, with_defaults
from bspdefd._symbolic.scheme import Scheme
from bspdefd._threads import in_turn


@overload
def compile(
    problem: BackwardProblem, scheme: Scheme, steps: Steps, **options: Unpack[BackwardOptions]
) -> BackwardLoop: ...
@overload
def compile(
    problem: ForwardProblem, scheme: Scheme, steps: Steps, **options: Unpack[ForwardOptions]
) -> ForwardLoop: ...
@in_turn
@PETSc.Log.EventDecorator("bspdefd.compile")
def compile(
    problem: BackwardProblem | ForwardProblem, scheme: Scheme, steps: Steps, **options: Any
) -> BackwardLoop | ForwardLoop:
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
    implicit_drift : take the drift at the end of each step, with a `MultistepScheme`.
    on_failure : "skip" leaves out the samples that blow up, which by default ("raise") end the run.
    block : the samples in a block, instead of what suits the cache and ``memory``.
    """
    if not isinstance(problem, BackwardProblem | ForwardProblem):
        raise ProblemError(f"expected a problem, such as a BackwardProblem, not {problem!r}")
    declared = BackwardOptions if isinstance(problem, BackwardProblem) else ForwardOptions
    require_known(options, declared, f"a {type(problem).__name__}")
    options = with_defaults(options)
    team = Team(problem.V, options.pop("ensemble", None))
    checkpoint, resume = options.pop("checkpoint", None), options.pop("resume", False)
    job = Job(team, checkpoint, resume, options.pop("progress", False))
    return new_loop(problem, scheme, team, job, steps, options)


def new_loop(
    problem: BackwardProblem | ForwardProblem,
    scheme: Scheme,
    team: Team,
    job: Job,
    steps: Steps,
    options: dict[str, Any],
) -> BackwardLoop | ForwardLoop:
    """Return the loop of ``problem``, with the ``options`` that ``team`` and ``job`` leave."""
    loop: Any = BackwardLoop if isinstance(problem, BackwardProblem) else ForwardLoop
    return loop(problem, scheme, team, job, steps, **options)


@overload
def solve(
    problem: BackwardProblem, scheme: Scheme, steps: Steps, **options: Unpack[BackwardOptions]
) -> BackwardSolution: ...
@overload
def solve(
    problem: ForwardProblem, scheme: Scheme, steps: Steps, **options: Unpack[ForwardOptions]
) -> ForwardResult: ...
def solve(
    problem: BackwardProblem | ForwardProblem, scheme: Scheme, steps: Steps, **options: Any
) -> BackwardSolution | ForwardResult:
    """Return ``compile(problem, scheme, steps, **options).run()``."""
    return compile(problem, scheme, steps, **options).run()
