"""What fits in the memory of one rank."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

from mpi4py import MPI

from bspdefd._blocks.ranks.messages import LARGEST_INDEX
from bspdefd._blocks.ranks.rows import Rows

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Where launchers say how many of the job's ranks share this machine.
_RANKS_HERE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
# Past these sizes, by dimension, MUMPS factorises so much faster than SuperLU that it wins.
_LARGEST_FOR_SUPERLU = {1: 10**7, 2: 300_000, 3: 20_000}
# SuperLU counts in 32 bits, and starts with room for 30 times the entries of the matrix.
_MOST_ENTRIES = LARGEST_INDEX // 32
# A run keeps a few factors, and making one takes a few times its size.
_ROOM_FOR_A_FACTOR = 8


@cache
def installed() -> int:
    """Return the bytes of memory of this machine, or of this container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in map(Path, _CONTAINER_LIMITS):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def share_of_memory(comm: MPI.Comm) -> float:
    """Return the bytes that each rank of ``comm`` can count on; the same on all of them."""
    said = [int(text) for name in _RANKS_HERE if (text := os.environ.get(name, "")).isdigit()]
    sharing = said[0] if said else min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
    return comm.allreduce(installed() / max(sharing, 1), op=MPI.MIN)


def whole_factor_bytes(rows: Rows) -> float:
    """Return about the size of one sparse factor, from the fill of nested dissection."""
    n = max(rows.total // rows.block, 2)
    nodal = {1: 8 * n, 2: 12 * n * n.bit_length(), 3: 40 * n ** (4 / 3)}
    # The components at a node are coupled, and so, in part, are those of a mixed space.
    return (
        12 * rows.block * rows.width * nodal[rows.mesh.topological_dimension] / (1 + rows.is_mixed)
    )


def factor_fits(rows: Rows, own_entries: int = 0) -> bool:
    """Return whether each spatial rank should hold a whole factor. All of them must ask.

    Each may say how many entries of the matrix it has.
    """
    entries = rows.comm.allreduce(own_entries)
    if (
        rows.total > _LARGEST_FOR_SUPERLU[rows.mesh.topological_dimension]
        or entries > _MOST_ENTRIES
    ):
        return False
    needed = _ROOM_FOR_A_FACTOR * max(whole_factor_bytes(rows), 24 * entries)
    return rows.comm.size == 1 or needed <= share_of_memory(rows.comm)
