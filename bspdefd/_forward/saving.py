"""A forward solve's state in a checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._forward.batch import Batch, State
from bspdefd._forward.sampling import Sampling, blocks_of
from bspdefd._forward.statistics import Moments, Tally
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter


def save_states(archive: ArchiveWriter, team: Team, batches: Sequence[Batch]) -> list[str]:
    """Write the states of all members' ``batches``, and return the names of their blocks."""
    names = max(team.members.allgather([name for batch in batches[:1] for name in batch.state]))
    labels = np.array([i for batch in batches for i in batch.samples], dtype=np.intp)
    for name in names:
        blocks = [np.asarray(x.state[name]) for x in batches] or [np.empty((0, team.rows.size))]
        archive.block(name, team, labels, blocks[0] if len(blocks) == 1 else np.concatenate(blocks))
    return list(names)


def stored_state(archive: ArchiveReader, names: Sequence[str], rows: Rows, samples: range) -> State:
    """Return the state of ``samples`` that `save_states` wrote."""
    return {name: archive.block(name, rows.numbering.rows, np.array(samples)) for name in names}


def save(sampling: Sampling, archive: ArchiveWriter) -> dict[str, Any]:
    """Write the samples under way and the tallies, and return the rest of the state."""
    team = sampling.team
    names = save_states(archive, team, sampling.batches)
    counts = [_save_tally(archive, f"tally{n}", x, team) for n, x in sampling.tallies.items()]
    if failed := sampling.failed():
        archive.array("failed", np.array(list(failed.items())))
    return {
        "round": [sampling.round.start, sampling.round.stop],
        "index": sampling.index,
        "fields": names,
        "counts": counts,
        "failed": len(failed),
    }


def restore(sampling: Sampling, archive: ArchiveReader) -> None:
    """Give ``sampling`` the saved state, split over today's members. It may have more samples."""
    state, team, plan = archive.header["state"], sampling.team, sampling.plan
    sampling.round, sampling.index = range(*state["round"]), state["index"]
    with team.together():
        if state.get("failed"):
            sampling.recall({int(sample): t for sample, t in archive.array("failed").tolist()})
        for (n, tally), count in zip(sampling.tallies.items(), state["counts"], strict=True):
            if team.rank == 0:
                _restore_tally(archive, f"tally{n}", count, tally, team)
        for block in blocks_of(sampling.round, plan.block, team) if state["fields"] else ():
            sampling.add(block, stored_state(archive, state["fields"], team.rows, block))


def _save_tally(archive: ArchiveWriter, name: str, tally: Tally, team: Team) -> int:
    moments, values, seen = tally.merged(team)
    labels = np.arange(4 if team.rank == 0 else 0)
    archive.block(name, team, labels, np.vstack([moments.mean, moments.powers])[labels])
    archive.array(f"{name}/observables", values)
    archive.array(f"{name}/seen", seen)
    return moments.count


def _restore_tally(archive: ArchiveReader, name: str, count: int, tally: Tally, team: Team) -> None:
    values = archive.array(f"{name}/observables")
    tally.values[:, : values.shape[1]] = values
    # Earlier files have neither failed samples nor the moments for the variance's error.
    early = "failed" not in archive.header["state"]
    seen = np.ones(count * bool(len(values))) if early else archive.array(f"{name}/seen")
    tally.seen[: len(seen)] = seen
    fields = np.full((4, team.rows.size), np.nan if count > 1 else 0.0)
    labels = np.arange(2 if early else 4)
    fields[labels] = archive.block(name, team.rows.numbering.rows, labels)
    tally.moments = Moments(count, fields[0], fields[1:])
