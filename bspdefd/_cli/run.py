"""``bspdefd run``."""

from __future__ import annotations

import argparse
from typing import Any

import bspdefd as bs
from bspdefd._cli.backward import BackwardRun
from bspdefd._cli.forward import ForwardRun
from bspdefd._cli.generate import DEFAULT_STEPS
from bspdefd._cli.solving import Session


def command(arguments: argparse.Namespace) -> int:
    """Solve, and fill the run's folder."""
    session = Session(arguments)
    with session.timing("problem"):
        problem = session.problem(arguments.cells)
    steps = DEFAULT_STEPS if arguments.steps is None else arguments.steps
    options = session.options(problem)
    kind = ForwardRun if isinstance(problem, bs.ForwardProblem) else BackwardRun
    run = kind(session, problem, steps)
    with session.claiming_folder(["statistics.csv", "step.py", *run.names]) as state:
        options |= session.checkpoint(state) | run.options(state)
        with session.timing("compile"):
            loop: Any = bs.compile(problem, session.scheme, steps, **options)
        if session.stays_as_it_is(options.get("samples")):
            return 0
        # Only now has everything been checked.
        session.on_first_rank(session.folder.begin)
        session.say(
            f"Scheme: {arguments.scheme or 'as declared'}, order {loop.report.order}\n{loop.plan}"
        )
        with session.timing("solve"):
            result = loop.run()
        with session.timing("output"):
            used, results = run.write(result)
            session.on_first_rank(
                lambda: (session.folder.new / "step.py").write_text(loop.source, "utf-8")
            )
        session.write_record({"steps": steps, **used}, results)
    return 0
