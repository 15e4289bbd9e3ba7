"""``bspdefd run``."""

from __future__ import annotations

import argparse
import dataclasses
import shutil
from typing import Any

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._cli.generate import DEFAULT_STEPS
from bspdefd._cli.loading import UserError
from bspdefd._cli.pictures import draw_fields
from bspdefd._cli.solving import Session, text_cell
from bspdefd._forms.spaces import scalar_element, space_of

_CHECKPOINT, _HISTORY = "checkpoint.zip", "history.h5"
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
    if problem._exact:
        numbers |= {f"error_{name}": value for name, value in solution.errors().items()}
    numbers["xi_error"] = solution.xi_error
    session.write_table(
        "statistics.csv", ["t", "quantity", "value"], ([0.0, *x] for x in numbers.items())
    )
    session.say("\n".join(f"t = 0: {name} = {value:.5g}" for name, value in numbers.items()))
    return {0.0: fields}, numbers


def _write_fields(session: Session, frames: Frames) -> None:
    """Write from the first member alone: every member has the fields, and they would collide."""
    session.on_first_rank(lambda: shutil.rmtree(session.folder / "fields", ignore_errors=True))
    if session.ensemble.ensemble_rank == 0:
        file = fd.VTKFile(session.folder / "fields.pvd", comm=session.ensemble.comm)
        for t, fields in frames.items():
            file.write(*(part for field in fields for part in _for_paraview(field)), time=t)
        t = max(frames)
        draw_fields(frames[t], f"t = {t:g}", session.folder / "fields.png")
    session.world.Barrier()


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
    if arguments.history:
        options["history"] = bs.History(session.folder / _HISTORY, overwrite=arguments.overwrite)
    if forward:
        own = session.file.observables or {}
        if not isinstance(own, dict):
            raise UserError("`observables` must be a dictionary from names to functions of u")
        options["observables"] = {"squared_L2_norm": lambda u: fd.inner(u, u) * fd.dx, **own}
    session.claim_folder(arguments.resume, stale=[_CHECKPOINT])
    checkpoint = bs.Checkpoint(session.folder / _CHECKPOINT, arguments.checkpoint_interval)
    steps = DEFAULT_STEPS if arguments.steps is None else arguments.steps

    with session.timing("compile"):
        loop = bs.compile(
            problem,
            session.scheme,
            steps,
            checkpoint=checkpoint,
            resume=arguments.resume,
            **options,
        )
    session.say(
        f"Scheme: {arguments.scheme or session.scheme}, order {loop.report.order}\n{loop.plan}"
    )
    with session.timing("solve"):
        result = loop.run()
    with session.timing("output"):
        if forward:
            frames, results = _forward_results(session, result)
            used = {"samples": result.samples, "seed": result.seed, "stages": result.stages}
        else:
            frames, results = _backward_results(session, result, problem)
            used = {"xi_grid": dataclasses.asdict(result.xi_grid)}
        _write_fields(session, frames)
        session.on_first_rank(lambda: (session.folder / "step.py").write_text(loop.source, "utf-8"))
    session.write_record({"steps": steps, **used}, results)
    return 0
