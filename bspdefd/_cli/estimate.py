"""``bspdefd estimate``."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import Any

import bspdefd as bs
from bspdefd._cli.loading import UserError
from bspdefd._cli.solving import Session, norm_of, text_cell

_COARSEST = 4
_FIGURES = ("value", "error", "bias", "standard_error", "remainder", "tolerance")
_OF_A_LEVEL = ("mean", "standard_error", "variance", "variance_error")


def command(arguments: argparse.Namespace) -> int:
    """Estimate, and fill the folder. Return 1 if the tolerance was not reached."""
    session = Session(arguments, "-estimate")
    make = functools.cache(session.problem)
    levels: dict[str, Any] = {"steps": _COARSEST if arguments.steps is None else arguments.steps}
    if refines := session.file.takes("cells") or arguments.cells is not None:
        levels["cells"] = _COARSEST if arguments.cells is None else arguments.cells
    coarsest = make(levels.get("cells"))
    if not isinstance(coarsest, bs.ForwardProblem):
        raise UserError(f"{arguments.problem} is a backward problem, which has no samples: use run")
    observables = _observables(session, coarsest)
    if len(arguments.tolerance) not in (1, len(observables)):
        raise UserError(
            f"--tolerance takes one number, or one for each of {', '.join(observables)}"
        )
    tolerance = dict(zip(observables, arguments.tolerance * len(observables), strict=False))
    options = session.options(coarsest)
    with session.claiming_folder(["estimate.csv", "levels.csv", "levels.png"]):
        options |= session.checkpoint(session.on_first_rank(session.folder.begin_aside))
        with session.timing("solve"):
            answer = bs.estimate(
                (lambda cells, comm: make(cells)) if refines else coarsest,
                session.scheme,
                observables,
                tolerance=tolerance,
                budget=arguments.budget,
                **levels,
                **options,
            )
        session.say(answer.table())
        samples = sum(level.samples for level in answer.levels)
        if not session.stays_as_it_is(samples):
            _write(session, answer, list(observables))
            session.write_record(
                {**levels, "seed": answer.seed, "samples": samples}, answer.as_dict()
            )
    return 0 if answer.reached else 1


def _observables(session: Session, problem: bs.ForwardProblem) -> dict[str, Callable[..., object]]:
    own = session.file.observed()
    known = {"squared_L2_norm": norm_of(problem), **own}
    names = session.arguments.observable or own or known
    if unknown := [name for name in names if name not in known]:
        raise UserError(
            f"{session.arguments.problem} has no observable {unknown[0]}, only {', '.join(known)}"
        )
    return {name: known[name] for name in names}


def _write(session: Session, answer: bs.Estimate, names: list[str]) -> None:
    session.write_table(
        "estimate.csv",
        ["quantity", *_FIGURES],
        ([text_cell(name), *(getattr(answer, key)[name] for key in _FIGURES)] for name in names),
    )
    rows = []
    for k, level in enumerate(answer.levels):
        for name in names:
            sizes = [k, level.cells, level.steps, level.samples, level.work]
            figures = [getattr(level, key)[name] for key in _OF_A_LEVEL]
            rows.append([*sizes, text_cell(name), *figures])
    header = ["level", "cells", "steps", "samples", "work", "quantity", *_OF_A_LEVEL]
    session.write_table("levels.csv", header, rows)
    session.on_first_rank(lambda: answer.plot(session.folder.new / "levels.png"))
