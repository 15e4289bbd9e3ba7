"""``bspdefd converge``."""

from __future__ import annotations

import argparse
import functools

import bspdefd as bs
from bspdefd._cli.generate import DEFAULT_STEPS
from bspdefd._cli.solving import Session


def command(arguments: argparse.Namespace) -> int:
    """Make a convergence study, and fill its folder."""
    session = Session(arguments, "-convergence")
    with session.claiming_folder(["errors.csv", "errors.png"]):
        _study(session, arguments)
    return 0


def _study(session: Session, arguments: argparse.Namespace) -> None:
    make = functools.cache(session.problem)
    steps, cells = arguments.steps, arguments.cells
    in_space = cells is not None and len(cells) > 1
    steps = steps or ([DEFAULT_STEPS] if in_space else [16, 32, 64])
    options = session.options(make(max(cells) if cells else None))
    options |= session.checkpoint(session.on_first_rank(session.folder.begin_aside))
    with session.timing("solve"):
        study = bs.convergence(
            lambda cells=None, comm=None: make(cells),
            session.scheme,
            steps[0] if len(steps) == 1 else steps,
            cells=cells if in_space or cells is None else cells[0],
            reference=arguments.reference,
            **options,
        )
    session.say(study.table())
    if session.stays_as_it_is(options.get("samples")):
        return
    rows = [
        [level, norm, errors[k], *study.intervals[norm][k]]
        for norm, errors in study.errors.items()
        for k, level in enumerate(study.levels)
    ]
    session.write_table("errors.csv", [study.variable, "norm", "error", "low", "high"], rows)
    session.on_first_rank(lambda: study.plot(session.folder.new / "errors.png"))
    results = {
        "rates": study.rates,
        "rate_margins": study.rate_margins,
        "predicted": study.predicted,
        "against": study.against,
    }
    session.write_record(
        {"steps": steps, "seed": study.seed, "samples": options.get("samples")}, results
    )
