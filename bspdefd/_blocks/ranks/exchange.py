"""The all-to-all exchange between "all rows of some members" and "some rows of all members".

Ensemble members use it to take expectations, and spatial ranks to solve with a whole factor. A
*wide* block has all rows of the members that this rank was dealt. A *thin* block has this rank's
rows of all members.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

from bspdefd._blocks.kernels.native import LANES, Block, address, routine, scratch
from bspdefd._blocks.kernels.operation import Operation
from bspdefd._blocks.kernels.pieces import run_in_pieces
from bspdefd._blocks.ranks.messages import Counts, lines_of, require_32_bit


def deal(count: int, ranks: int) -> Counts:
    """Return where each rank's share of ``count`` things starts, and then ``count``.

    Shares differ by one at most. So whatever the width of the lanes, no other dealing gives the
    busiest rank fewer groups.
    """
    return -(-count * np.arange(ranks + 1, dtype=np.int64) // ranks)


def share(count: int, rank: int, ranks: int) -> slice:
    """Return what `deal` gives to one rank."""
    return slice(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))


class Exchange:
    """Between the ranks of ``comm``, of which rank r has the rows from ``starts[r]`` when thin.

    Rank r was dealt the members from ``firsts[r]``. A thin block is members by slots by rows: the
    middle axes of several wide blocks side by side, so that they travel in one message.
    """

    def __init__(self, comm: MPI.Comm, starts: ArrayLike) -> None:
        self.comm, self.starts = comm, np.array(starts, dtype=np.int64)
        self._widths = np.diff(self.starts)
        self.width, self.total = int(self._widths[comm.rank]), int(self.starts[-1])
        require_32_bit(self.total, "a message")
        self._widths[comm.rank] = 0  # what stays is copied straight to its place

    @PETSc.Log.EventDecorator("bspdefd.exchange")
    def to_thin(self, blocks: Sequence[Block], firsts: Counts) -> Block:
        """Return this rank's rows of all members, given all rows of its own."""
        blocks = [np.ascontiguousarray(block, dtype=float) for block in blocks]
        thin = np.empty((firsts[-1], sum(map(slots_of, blocks)), self.width))
        buffer = self._buffer(thin, firsts)
        self._cut(blocks, buffer, thin, firsts, to_block=False)
        self._swap(buffer, thin, firsts, to_thin=True)
        return thin

    @PETSc.Log.EventDecorator("bspdefd.exchange")
    def to_wide(
        self, thin: Block, firsts: Counts, shapes: Sequence[tuple[int, ...]]
    ) -> list[Block]:
        """Return all rows of this rank's members, as blocks with these middle axes."""
        own = firsts[self.comm.rank + 1] - firsts[self.comm.rank]
        blocks = [np.empty((own, *shape, self.total)) for shape in shapes]
        thin = np.ascontiguousarray(thin, dtype=float)
        thin = thin.reshape(firsts[-1], sum(map(slots_of, blocks)), self.width)
        buffer = self._buffer(thin, firsts)
        self._swap(buffer, thin, firsts, to_thin=False)
        self._cut(blocks, buffer, thin, firsts, to_block=True)
        return blocks

    def through(self, operation: Operation, thin: Block) -> Block:
        """Return a thin block after an operation that takes all rows of a member to as many."""
        rank, firsts = self.comm.rank, deal(len(thin), self.comm.size)
        own, members = slice(*firsts[rank : rank + 2]), int(firsts[rank + 1] - firsts[rank])
        thin, out = np.ascontiguousarray(thin, dtype=float), np.empty(thin.shape)
        buffer, widths = np.empty(members * (self.total - self.width)), self._widths.tolist()
        parts = np.split(buffer, members * self._widths.cumsum()[:-1])
        pieces = [part.reshape(members, width) for part, width in zip(parts, widths, strict=True)]
        before, after = pieces[:rank], pieces[rank + 1 :]
        self._swap(buffer, thin[:, None], firsts, to_thin=False)
        run_in_pieces([(operation, [[*before, thin[own], *after]])], [*before, out[own], *after])
        self._swap(buffer, out[:, None], firsts, to_thin=True)
        return out

    def _buffer(self, thin: Block, firsts: Counts) -> MPI.buffer:
        own = int(firsts[self.comm.rank + 1] - firsts[self.comm.rank])
        numbers = own * thin.shape[1] * (self.total - self.width)
        return MPI.buffer.fromaddress(scratch(numbers // LANES + 1), 8 * numbers)

    def _cut(
        self, blocks: list[Block], buffer: MPI.buffer, thin: Block, firsts: Counts, to_block: bool
    ) -> None:
        rank, first = self.comm.rank, 0
        own = thin[firsts[rank] : firsts[rank + 1]]
        for block in blocks:
            if (len(block), block.shape[-1]) != (len(own), self.total):
                raise ValueError(f"a block of shape {block.shape} is not this rank's share")
            routine("cut_columns")(
                len(own), slots_of(block), first, thin.shape[1], self.comm.size, rank, to_block,
                address(self.starts), address(block), buffer.address, address(own),
            )  # fmt: skip
            first += slots_of(block)

    def _swap(self, buffer: MPI.buffer | Block, thin: Block, firsts: Counts, to_thin: bool) -> None:
        require_32_bit(len(thin) * thin.shape[1], "a message", "Use fewer ξ nodes or samples.")
        starts, rank = firsts * thin.shape[1], self.comm.rank
        lines = starts[1:] - starts[:-1]
        own, lines[rank] = int(lines[rank]), 0
        widths = self._widths * (own > 0)
        with lines_of(own) as column, lines_of(self.width) as line:
            wide = [buffer, (widths, widths.cumsum() - widths), column]
            narrow = [thin, (lines * (self.width > 0), starts[:-1]), line]
            self.comm.Alltoallv(*((wide, narrow) if to_thin else (narrow, wide)))


def slots_of(block: Block) -> int:
    """Return how many vectors each member of a block has."""
    return math.prod(block.shape[1:-1])
