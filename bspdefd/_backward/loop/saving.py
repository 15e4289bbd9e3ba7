"""A backward solve's state in a checkpoint."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.nodes import Nodes
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.steps.operations import Level
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._job import fingerprint
from bspdefd._job.identity import Datum, Identity, identity_of
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter


def _labels(nodes: Nodes) -> NDArray[np.intp]:
    """Return the position of each of this member's nodes among those of both lattices."""
    labels, first = [], 0
    for lattice, extent in enumerate(nodes.extents):
        indices = nodes.indices(lattice)
        shape = (2 * extent + 1,) * indices.shape[1]
        labels.append(first + np.ravel_multi_index((indices + extent).T, shape))
        first += int(np.prod(shape))
    return np.concatenate(labels)


def save_sweep(
    archive: ArchiveWriter, name: str, sweep: Sweep, of: Discretisation
) -> dict[str, Any]:
    """Write the levels, and return what else `restore_sweep` needs."""
    for position, level in sweep.levels.items():
        for field, block in level.fields.items():
            archive.block(
                f"{name}/{position}/{field}", of.teams[field], _labels(level.nodes), block
            )
    return {
        "lattice": asdict(sweep.lattice),
        "position": sweep.position,
        "size": sweep.size,
        "sampling error": sweep.sampling_error,
        "levels": {str(position): list(level.fields) for position, level in sweep.levels.items()},
    }


def restore_sweep(
    archive: ArchiveReader, name: str, saved: dict[str, Any], sweep: Sweep, of: Discretisation
) -> None:
    """Give ``sweep`` its saved levels, split over today's members."""
    sweep.position, sweep.size = saved["position"], saved["size"]
    numbers = {field: team.rows.numbering.rows for field, team in of.teams.items()}
    with of.team.together():
        for key, names in saved["levels"].items():
            t = sweep.moves[int(key)].t
            nodes = sweep.nodes(t)
            fields = {
                f: archive.block(f"{name}/{key}/{f}", numbers[f], _labels(nodes)) for f in names
            }
            sweep.levels[int(key)] = Level(int(key), t, nodes, fields)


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
