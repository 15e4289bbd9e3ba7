"""A backward solve's state in a checkpoint."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.steps.operations import Level
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._job import fingerprint
from bspdefd._job.identity import Datum, Identity, identity_of
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter


def save_level(archive: ArchiveWriter, name: str, level: Level, of: Discretisation) -> list[str]:
    """Write a level's fields, and return their names."""
    for field, block in level.fields.items():
        archive.block(f"{name}/{field}", of.teams[field], level.nodes.labels, block)
    return list(level.fields)


def restore_level(
    archive: ArchiveReader, name: str, fields: list[str], level: Level, of: Discretisation
) -> Level:
    """Return ``level`` with its saved ``fields``, split over today's members."""
    numbers, labels = {f: of.teams[f].rows.numbering.rows for f in fields}, level.nodes.labels
    with of.team.together():
        blocks = {f: archive.block(f"{name}/{f}", numbers[f], labels) for f in fields}
    return replace(level, fields=blocks)


def save_sweep(archive: ArchiveWriter, sweep: Sweep, of: Discretisation) -> dict[str, Any]:
    """Write the levels, and return what else `restore_sweep` needs."""
    levels = {str(k): save_level(archive, f"sweep/{k}", x, of) for k, x in sweep.levels.items()}
    return {"grid": sweep.grid.describe(), "position": sweep.position, "levels": levels}


def restore_sweep(
    archive: ArchiveReader, saved: dict[str, Any], sweep: Sweep, of: Discretisation
) -> None:
    """Give ``sweep`` its saved levels."""
    sweep.position = saved["position"]
    for key, fields in saved["levels"].items():
        t = sweep.moves[int(key)].t
        level = Level(int(key), t, sweep.grid.nodes(t), {})
        sweep.levels[int(key)] = restore_level(archive, f"sweep/{key}", fields, level, of)


def identity_of_run(stated: BackwardStatement, rows: Rows, time: TimeGrid) -> Identity:
    """Return the identity."""
    return {"times": Datum("", time.times), **identity_of(stated.forms, rows, stated.data())}


def data_fingerprints(of: Discretisation) -> dict[str, list[float]]:
    """Return the fingerprints by which a checkpoint of version 1 knows the data."""
    problem, rows = of.problem, of.rows
    offsets = np.sin(np.arange(8 * problem.noise_dim) * 2.4).reshape(8, -1)
    w = problem.start + 3 * np.sqrt(problem.T) * offsets
    y = fingerprint.trial_fields(rows, 8)
    z = fingerprint.trial_fields(rows, 8 * problem.noise_dim + 1)[1:].reshape(
        8, problem.noise_dim, -1
    )
    found = fingerprint.of_linear_part(of.linear, problem.T)
    found["terminal value"] = fingerprint.summary(rows, of.terminal_y(w))
    for fraction in fingerprint.FRACTIONS:
        of.set_time(fraction * problem.T)
        values = {"Dirichlet data": fingerprint.summary(rows, of.boundary_y(w), of.linear.fixed)}
        if of.flux is not None:
            values["flux"] = fingerprint.summary(rows, of.flux(w))
        if "F" not in of.absent:
            values["driver"] = fingerprint.summary(rows, of.driver(w, y, z))
        for name, numbers in values.items():
            found.setdefault(name, []).extend(numbers)
    return found
