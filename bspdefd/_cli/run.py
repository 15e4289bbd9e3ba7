"""``bspdefd run``."""

from __future__ import annotations

import argparse
import dataclasses
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._cli.contents import CHECKPOINT, FIELDS, HISTORY
from bspdefd._cli.generate import DEFAULT_STEPS
from bspdefd._cli.loading import UserError
from bspdefd._cli.pictures import draw_fields
from bspdefd._cli.solving import Session, text_cell
from bspdefd._forms.spaces import scalar_element, space_of
from bspdefd._forms.statement import statement_of

_WRITTEN = (CHECKPOINT, FIELDS, "fields.pvd", "fields.png", "statistics.csv", "step.py")
Frames = dict[float, list[Any]]


def _forward_results(session: Session, result: Any) -> tuple[Frames, dict[str, Any]]:
    rows: list[list[Any]] = []
    frames = {}
    for statistics in map(result.at, result.times):
        t = statistics.t
        frames[t] = [statistics.mean, statistics.variance]
        for name, values in statistics.observables.items():
            variance = values.var(ddof=1) if len(values) > 1 else 0.0
            rows.append([t, name, values.mean(), variance, np.sqrt(variance / len(values))])
    header = ["t", "quantity", "mean", "variance", "standard_error"]
    session.write_table(
        "statistics.csv", header, ([t, text_cell(n), *rest] for t, n, *rest in rows)
    )
    columns = [range(result.samples), *result.observables.values()]
    session.write_table("samples.csv", ["sample", *result.observables], zip(*columns, strict=True))
    for t, name, mean, _, error in rows:
        session.say(f"t = {t:g}: {name} = {mean:.6g} ± {error:.2g} (standard error)")
    return frames, {"statistics": [dict(zip(header, row, strict=True)) for row in rows]}


def _backward_results(
    session: Session, solution: Any, problem: Any
) -> tuple[Frames, dict[str, Any]]:
    fields = [solution.y, *([solution.p] if hasattr(solution, "p") else []), solution.z]
    numbers = {f"norm_{field.name()}_L2": float(fd.norm(field)) for field in fields}
    if statement_of(problem).known_solution():
        numbers |= {f"error_{name}": value for name, value in solution.errors().items()}
    numbers["xi_error"] = solution.xi_error
    session.write_table(
        "statistics.csv", ["t", "quantity", "value"], ([0.0, *x] for x in numbers.items())
    )
    session.say("\n".join(f"t = 0: {name} = {value:.5g}" for name, value in numbers.items()))
    return {0.0: fields}, numbers


def _write_fields(session: Session, frames: Frames) -> None:
    """Write from the first member alone: every member has the fields, and they would collide."""
    comm, folder = session.ensemble.comm, session.folder.new

    def write() -> None:
        # Each call's failure is shared before the next, in which the other ranks would wait.
        session.on(comm, lambda: (folder / FIELDS).mkdir(exist_ok=True))
        file = session.on(comm, lambda: fd.VTKFile(folder / "fields.pvd", comm=comm))
        for t, fields in frames.items():
            parts = [part for field in fields for part in _for_paraview(field)]
            session.on(comm, partial(file.write, *parts, time=t))
        t = max(frames)
        draw_fields(frames[t], f"t = {t:g}", folder / "fields.png")

    session.on(session.world, write if session.ensemble.ensemble_rank == 0 else tuple)


def _for_paraview(field: Any) -> list[Any]:
    """Return the field, or its slices along the last axis until they are scalars or vectors."""
    V, shape = field.function_space(), field.ufl_shape
    if not shape or (len(shape) == 1 and shape[0] in (2, 3) and field.name() != "z"):
        return [field]
    parts = []
    for k in range(shape[-1]):
        part = fd.Function(
            space_of(V.mesh(), shape[:-1], scalar_element(V)), name=f"{field.name()}_{k}"
        )
        part.dat.data_wo[...] = field.dat.data_ro.reshape(-1, *shape)[..., k].reshape(
            part.dat.data_ro.shape
        )
        parts += _for_paraview(part)
    return parts


def command(arguments: argparse.Namespace) -> int:
    """Solve, and fill the run's folder."""
    session = Session(arguments)
    with session.timing("problem"):
        problem = session.file(
            cells=arguments.cells, degree=arguments.degree, comm=session.ensemble.comm
        )
    forward = isinstance(problem, bs.ForwardProblem)
    options = session.options(problem)
    if arguments.times is not None:
        options["times"] = arguments.times
    if forward:
        own = session.file.observables or {}
        if not isinstance(own, dict):
            raise UserError("`observables` must be a dictionary from names to functions of u")
        options["observables"] = {"squared_L2_norm": lambda u: fd.inner(u, u) * fd.dx, **own}
    names = [*_WRITTEN, *["samples.csv"] * forward, *[HISTORY] * arguments.history]
    with session.claiming_folder(names, arguments.resume) as state:
        # The folder has decided what may be replaced.
        options["checkpoint"] = bs.Checkpoint(
            state / CHECKPOINT, arguments.checkpoint_interval, overwrite=True
        )
        if arguments.history:
            options["history"] = bs.History(state / HISTORY, overwrite=arguments.overwrite)
        _solve(session, problem, options)
    return 0


def _solve(session: Session, problem: Any, options: dict[str, Any]) -> None:
    arguments = session.arguments
    steps = DEFAULT_STEPS if arguments.steps is None else arguments.steps

    with session.timing("compile"):
        loop = bs.compile(problem, session.scheme, steps, resume=arguments.resume, **options)
    # Only now has everything been checked.
    session.on_first_rank(session.folder.begin)
    session.say(
        f"Scheme: {arguments.scheme or session.scheme}, order {loop.report.order}\n{loop.plan}"
    )
    with session.timing("solve"):
        result = loop.run()
    with session.timing("output"):
        if isinstance(problem, bs.ForwardProblem):
            frames, results = _forward_results(session, result)
            used = {"samples": result.samples, "seed": result.seed, "stages": result.stages}
        else:
            frames, results = _backward_results(session, result, problem)
            used = {"xi_grid": dataclasses.asdict(result.xi_grid)}
        _write_fields(session, frames)
        session.on_first_rank(
            lambda: (session.folder.new / "step.py").write_text(loop.source, "utf-8")
        )
    session.write_record({"steps": steps, **used}, results)
