"""``bspdefd generate``."""

from __future__ import annotations

import argparse
from typing import Any

import bspdefd as bs
from bspdefd._cli.formulas import load_scheme
from bspdefd._cli.loading import ProblemFile, UserError
from bspdefd._generate.backward import BackwardProgram
from bspdefd._generate.forward import stability_program
from bspdefd._generate.rational import recipe
from bspdefd._numbers import whole_number
from bspdefd._symbolic.algebra.evaluation import Undecided
from bspdefd._symbolic.scheme import BackwardScheme, certify
from bspdefd._symbolic.stability import MOST_STAGES

DEFAULT_STEPS = 64


def _without_a_problem(scheme: Any, arguments: argparse.Namespace) -> str:
    report = certify(scheme, arguments.unsafe)
    if isinstance(scheme, BackwardScheme):
        return BackwardProgram(scheme, {"p"}, scheme._starters(report.order)).source
    wanted = max(5, scheme.min_stages) if arguments.stages is None else arguments.stages
    stage = scheme._stage(whole_number(wanted, "stages", scheme.min_stages, MOST_STAGES))
    try:
        A, B = stage.functions
    except (Undecided, ZeroDivisionError) as reason:
        raise bs.SchemeError(f"{scheme} cannot be applied: {reason}") from None
    stages = stage.count if scheme._is_family else None
    return stability_program(recipe(A, B, stage.length), stages, set()).source


def command(arguments: argparse.Namespace) -> int:
    """Print the source: for a problem, exactly what would run."""
    scheme = load_scheme(arguments)
    if arguments.problem is None:
        if arguments.implicit_drift:
            raise UserError("--implicit-drift goes with --problem")
        print(_without_a_problem(scheme, arguments), end="")
        return 0
    from mpi4py import MPI

    problem = ProblemFile(arguments)(
        cells=arguments.cells, degree=arguments.degree, comm=MPI.COMM_SELF
    )
    options: Any = {} if arguments.stages is None else {"stages": arguments.stages}
    if arguments.implicit_drift:
        options["implicit_drift"] = True
    steps = DEFAULT_STEPS if arguments.steps is None else arguments.steps
    print(bs.compile(problem, scheme, steps, unsafe=arguments.unsafe, **options).source, end="")
    return 0
