"""What a sparse ξ-grid has kept of its sweeps, in a checkpoint."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.sparse.adaptation import Progress
from bspdefd._backward.sparse.indices import as_index
from bspdefd._backward.sparse.surpluses import Surpluses, Values
from bspdefd._blocks.ranks.rows import as_members
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter


def save(
    archive: ArchiveWriter, of: Discretisation, surpluses: Surpluses, now: Progress, seen: Values
) -> dict[str, Any]:
    """Write the values of the solved grids and those ``seen`` of others; return the rest."""
    parts = [*surpluses.values.values(), seen]
    for name in sorted({name for part in parts for name in part}):
        lines = np.concatenate([as_members(part[name]) for part in parts if name in part])
        # Every member has them all.
        lines = lines[: len(lines) * (of.team.rank == 0)]
        archive.block(f"sparse/{name}", of.teams[name], np.arange(len(lines)), lines)
    return {
        "grids": list(surpluses.values),
        "shapes": [{name: block.shape[:-1] for name, block in part.items()} for part in parts],
        "progress": {**asdict(now), "closed": sorted(now.closed), "sample": [*now.sample.items()]},
    }


def restore(
    archive: ArchiveReader, of: Discretisation, surpluses: Surpluses, saved: dict[str, Any]
) -> tuple[Progress, Values]:
    """Fill the empty ``surpluses``, and return the other two arguments of `save`."""
    parts: list[Values] = [{} for _ in saved["shapes"]]
    for name in sorted({name for shapes in saved["shapes"] for name in shapes}):
        places = [(p, s[name]) for p, s in zip(parts, saved["shapes"], strict=True) if name in s]
        ends, numbers = np.cumsum([math.prod(s) for _, s in places]), of.teams[name].rows.numbering
        with of.team.together():
            lines = archive.block(f"sparse/{name}", numbers.rows, np.arange(ends[-1]))
        for (part, shape), piece in zip(places, np.split(lines, ends[:-1]), strict=True):
            part[name] = piece.reshape(*shape, lines.shape[1])
    for index, part in zip(saved["grids"], parts[:-1], strict=True):
        surpluses.add(as_index(index), part)
    now = Progress(**saved["progress"])
    now.closed = set(map(as_index, now.closed))
    now.pending, now.waiting = list(map(as_index, now.pending)), list(map(as_index, now.waiting))
    now.sample = {as_index(index): count for index, count in saved["progress"]["sample"]}
    return now, parts[-1]
