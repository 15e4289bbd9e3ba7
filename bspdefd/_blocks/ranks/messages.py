"""Messages of any size. MPI counts in 32 bits, so they are counted in lines, or cut in pieces."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._errors import ProblemError

Counts = NDArray[np.int64]
Entry = TypeVar("Entry", bound=np.generic)
LARGEST_INDEX = 2**31 - 1


def require_32_bit(count: float, what: str, advice: str = "Use more spatial ranks.") -> None:
    """Raise if ``count`` is past what MPI, PETSc and our kernels can index."""
    if count > LARGEST_INDEX:
        raise ProblemError(
            f"{what} would have {int(count):,} entries, which is past the limit of 32-bit indices, "
            f"{LARGEST_INDEX:,}. {advice}"
        )


@contextmanager
def lines_of(length: int, entry: MPI.Datatype = MPI.DOUBLE) -> Iterator[MPI.Datatype]:
    """Give a type for that many entries. With none, the message must have no line either."""
    datatype = entry.Create_contiguous(max(length, 1)).Commit()
    try:
        yield datatype
    finally:
        datatype.Free()


def swapped(
    comm: MPI.Comm, lines: NDArray[Entry], sent: Counts, received: Counts
) -> NDArray[Entry]:
    """Return what arrives if each rank sends its next ``sent[r]`` of ``lines`` to rank r."""
    if comm.size == 1:
        return lines
    out = np.empty((received.sum(), *lines.shape[1:]), dtype=lines.dtype)
    if length := math.prod(lines.shape[1:]):
        require_32_bit(max(len(lines), len(out), length), "a message")
        with lines_of(length, MPI.Datatype.fromcode(lines.dtype.char)) as line:
            comm.Alltoallv([np.ascontiguousarray(lines), sent, line], [out, received, line])
    return out


def concatenated(comm: MPI.Comm, lines: NDArray[Entry]) -> NDArray[Entry]:
    """Return the ``lines`` of all ranks, on each. They must have the same type."""
    if comm.size == 1:
        return lines
    counts = np.array(comm.allgather(len(lines)))
    require_32_bit(counts.sum(), "a gathered array", "Give solver_parameters.")
    out = np.empty((counts.sum(), *lines.shape[1:]), dtype=lines.dtype)
    with lines_of(math.prod(lines.shape[1:]), MPI.Datatype.fromcode(lines.dtype.char)) as line:
        comm.Allgatherv([np.ascontiguousarray(lines), len(lines), line], [out, counts, line])
    return out


def add_up(comm: MPI.Comm, values: NDArray[Entry]) -> None:
    """Sum contiguous ``values`` over the ranks, in place."""
    flat = values.reshape(-1)
    for first in range(0, len(flat), LARGEST_INDEX):
        comm.Allreduce(MPI.IN_PLACE, flat[first : first + LARGEST_INDEX])


class Post:
    """Takes each of this rank's lines to the rank that is its ``destination``, and replies back."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray[np.integer]) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, lines: NDArray[Entry]) -> NDArray[Entry]:
        """Return the lines that are for this rank, those from rank 0 first."""
        return swapped(self._comm, lines[self._order], self._sent, self._received)

    def reply(self, lines: NDArray[Entry]) -> NDArray[Entry]:
        """Return the reply to each line that was sent, given one to each that arrived."""
        arrived = swapped(self._comm, lines, self._received, self._sent)
        replies = np.empty_like(arrived)
        replies[self._order] = arrived
        return replies
