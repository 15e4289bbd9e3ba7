"""Refusing a run that cannot fit in memory, before it allocates."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size(count: float) -> str:
    """Return a number of bytes in words."""
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def factor_bytes(rows: Rows) -> float:
    """Return about what a rank holds of one sparse factor, from the fill of nested dissection."""
    n, dimension = rows.total, rows.space.mesh().topological_dimension
    entries = {1: 8 * n, 2: 12 * n * max(n, 2).bit_length(), 3: 40 * n ** (4 / 3)}[dimension]
    return 12 * entries / rows.comm.size


def installed() -> int:
    """Return the bytes of memory of this machine, or of this container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in map(Path, _CONTAINER_LIMITS):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_fits(team: Team, per_rank: float, advice: str) -> None:
    """Raise on every rank if the ranks of some machine need more than it has."""
    names = team.everyone.allgather(MPI.Get_processor_name())
    sharing, available = names.count(MPI.Get_processor_name()), installed()
    with team.together():
        if sharing * per_rank > available:
            raise ProblemError(
                f"this run needs about {size(sharing * per_rank)} of memory on a machine that has "
                f"{size(available)}. {advice}"
            )
