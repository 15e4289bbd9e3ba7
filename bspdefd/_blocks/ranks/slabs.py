"""Sorting over the spatial ranks, and arrays of which each holds one stretch: its slab."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.ranks.exchange import deal
from bspdefd._blocks.ranks.messages import Counts, Entry, Post, concatenated, swapped

_SAMPLES = 64


def places_in_order(comm: MPI.Comm, values: np.ndarray, gap: float = 0) -> tuple[Counts, int]:
    """Return each value's place among the distinct ones of all ranks, and how many those are.

    A value is distinct if it is more than ``gap`` above the one before. It is a sample sort.
    """
    values, inverse = np.unique(values, return_inverse=True)
    if comm.size == 1:
        places = np.cumsum(np.diff(values, prepend=values[:1]) > gap, dtype=np.int64)
        return places[inverse], int(places[-1]) + 1
    stride = len(values) // (_SAMPLES + comm.size // 4) + 1
    samples = np.sort(concatenated(comm, values[stride // 2 :: stride]))
    splitters = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    post = Post(comm, np.searchsorted(splitters, values))
    arrived, position = np.unique(post.send(values), return_inverse=True)
    earlier = np.concatenate([arrived[:0], *comm.allgather(arrived[-1:])[: comm.rank]])
    steps = np.diff(arrived, prepend=earlier[-1:] if len(earlier) else arrived[:1]) > gap
    counts = comm.allgather(int(steps.sum()))
    places = sum(counts[: comm.rank]) + np.cumsum(steps, dtype=np.int64)
    return post.reply(places[position])[inverse], sum(counts) + 1


class Slabs:
    """For things of which this rank has those with these ``numbers``, out of ``total``."""

    def __init__(self, comm: MPI.Comm, numbers: NDArray[np.integer], total: int) -> None:
        starts = deal(total, comm.size)
        self._post = Post(comm, np.searchsorted(starts, numbers, side="right") - 1)
        self._places = self._post.send(numbers.astype(np.int64)) - starts[comm.rank]

    def put(self, values: NDArray[Entry]) -> NDArray[Entry]:
        """Return this rank's slab of all ranks' values, in the order of their numbers."""
        arrived = self._post.send(values)
        slab = np.empty_like(arrived)
        slab[self._places] = arrived
        return slab

    def get(self, slab: NDArray[Entry]) -> NDArray[Entry]:
        """Return the values that have this rank's numbers: the inverse of `put`."""
        return self._post.reply(slab[self._places])


def in_turn(comm: MPI.Comm, slab: NDArray[Entry]) -> Iterator[NDArray[Entry]]:
    """Yield one rank's slab after another on the first rank, and as many empty ones elsewhere."""
    for rank, length in enumerate(comm.allgather(len(slab))):
        sent, received = np.zeros((2, comm.size), dtype=np.int64)
        sent[0], received[rank] = length * (comm.rank == rank), length * (comm.rank == 0)
        yield swapped(comm, slab[: sent[0]], sent, received)
