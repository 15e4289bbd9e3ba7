"""How the degrees of freedom of a function space are split over a spatial communicator."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import LANES, Block, address, routine
from bspdefd._blocks.ranks.numbering import Numbering


def as_members(block: Block) -> Block:
    """Return ``block`` as a contiguous matrix: its leading axes become one axis of members."""
    return np.ascontiguousarray(block).reshape(math.prod(block.shape[:-1]), block.shape[-1])


class RowExchange:
    """Fetches the rows with the global numbers ``wanted``, from ranks that own ``owned`` each."""

    def __init__(self, comm: Any, owned: int, wanted: NDArray[np.integer]) -> None:
        self._comm, self._owned = comm, owned
        starts = np.cumsum([0, *comm.allgather(owned)])
        owners = np.searchsorted(starts, wanted, side="right") - 1
        self._order = np.argsort(owners, kind="stable")
        requests = [wanted[owners == rank] - starts[rank] for rank in range(comm.size)]
        asked = comm.alltoall(requests)
        self._sent = np.concatenate(asked)
        self._sent_counts = np.array([len(rows) for rows in asked])
        self._wanted_counts = np.array([len(rows) for rows in requests])

    def _swap(self, values: Block, sent: np.ndarray, received: np.ndarray) -> Block:
        members = len(values)
        out = np.empty((received.sum(), members))
        self._comm.Alltoallv(
            [np.ascontiguousarray(values.T), sent * members], [out, received * members]
        )
        return out.T

    def fetch(self, block: Block) -> Block:
        """Return the wanted rows of each member."""
        out = np.empty((len(block), len(self._order)))
        out[:, self._order] = self._swap(
            block[:, self._sent], self._sent_counts, self._wanted_counts
        )
        return out

    def extend(self, block: Block) -> Block:
        """Return the owned rows followed by the wanted ones."""
        return block if self._comm.size == 1 else np.hstack([block, self.fetch(block)])

    def reduce(self, extended: Block) -> Block:
        """Return the owned rows, plus what other ranks hold for them: the adjoint of `extend`."""
        if self._comm.size == 1:
            return extended
        block = extended[:, : self._owned].copy()
        ghosts = extended[:, self._owned + self._order]
        received = self._swap(ghosts, self._wanted_counts, self._sent_counts)
        np.add.at(block.T, self._sent, received.T)
        return block


class Rows:
    """The ``size`` rows of ``space`` that this rank owns, from global number ``start``."""

    def __init__(self, space: Any) -> None:
        self.space = space
        self.comm = space.mesh().comm
        self.width = int(space.block_size)
        self.size = int(space.dof_dset.size * space.block_size)
        self.start: int = self.comm.exscan(self.size) or 0
        self.total: int = self.comm.allreduce(self.size)
        self.ghosts = RowExchange(self.comm, self.size, space.dof_dset.lgmap.indices[self.size :])

    @cached_property
    def numbering(self) -> Numbering:
        """The numbers of the rows that do not depend on the partition. All ranks must ask."""
        return Numbering(self.space)

    def resized(self, size: int, width: int) -> Rows:
        """Return the rows of a larger system on the same ranks, which belong to no space."""
        rows = copy.copy(self)
        rows.size, rows.width = size, width
        rows.start, rows.total = self.comm.exscan(size) or 0, self.comm.allreduce(size)
        return rows

    def joined(self, other: Rows) -> tuple[Rows, NDArray[np.intp]]:
        """Return rows in which each rank's ``other`` rows follow its own.

        With them come the new numbers of all these rows, and then of all the others.
        """
        sizes = np.array(self.comm.allgather((self.size, other.size)))
        owners = np.concatenate([np.repeat(np.arange(len(sizes)), part) for part in sizes.T])
        numbers = np.argsort(np.argsort(owners, kind="stable"))
        return self.resized(self.size + other.size, 1), numbers

    def members_per_chunk(self, numbers: int) -> int:
        """Return how many members have about this many numbers on a rank, in pairs of tiles."""
        return 2 * LANES * max(1, numbers * self.comm.size // (2 * LANES * self.total))

    def of_nodes(self, nodes: NDArray[np.integer]) -> NDArray[np.intp]:
        """Return the owned rows of all components of Firedrake's local ``nodes``."""
        width = self.space.block_size
        rows = (np.unique(nodes).astype(np.intp)[:, None] * width + np.arange(width)).ravel()
        return rows[rows < self.size]

    def function(self, values: Block, name: str) -> Any:
        """Return a new Function that has the rows ``values``."""
        function = fd.Function(self.space, name=name)
        function.dat.data_wo[...] = values.reshape(function.dat.data_ro.shape)
        return function

    def sum(self, values: Block) -> Block:
        """Return ``values`` summed over the spatial ranks."""
        if self.comm.size > 1:
            values = np.array(values, order="C")
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def dot(self, left: Block, right: Block) -> Block:
        """Return the Euclidean product of each member's rows, on all spatial ranks."""
        return self.sum(np.einsum("...r,...r->...", left, right))

    def largest(self, block: Block) -> Block:
        """Return the largest magnitude in each member, NaN if it has one, on all spatial ranks."""
        block = np.ascontiguousarray(block)
        bits = np.empty(len(block), dtype=np.int64)
        routine("largest")(len(block), math.prod(block.shape[1:]), address(block), address(bits))
        return self._largest_of_ranks(bits)

    def largest_of_each(self, block: Block) -> Block:
        """Return the `largest` of each of the ``width`` components, along a second axis."""
        block = np.ascontiguousarray(block)
        bits = np.empty((len(block), self.width), dtype=np.int64)
        routine("largest_of_each")(
            len(block), math.prod(block.shape[1:]), self.width, address(block), address(bits)
        )
        return self._largest_of_ranks(bits)

    def in_each_row(self, values: NDArray[Any]) -> Block:
        """Return the block whose rows have the ``values`` of their components."""
        return np.tile(values, self.size // self.width)

    def correct(self, image: Block, weight: float, step: Block) -> Block:
        """Scale ``step`` and add it to ``image``, in place; return `largest_of_each` of both."""
        assert image.flags.c_contiguous and step.flags.c_contiguous and image.shape == step.shape
        bits = np.empty((2, len(image), self.width), dtype=np.int64)
        weights = np.array([weight], dtype=float)
        routine("correct")(*image.shape, self.width, *map(address, (weights, step, image, bits)))
        return self._largest_of_ranks(bits)

    def _largest_of_ranks(self, bits: NDArray[np.int64]) -> Block:
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, bits, op=MPI.MAX)
        return bits.view(np.float64)
