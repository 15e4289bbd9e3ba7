"""The all-to-all exchange between "all rows of some members" and "some rows of all members".

Ensemble members use it to take expectations, and spatial ranks to solve with a whole factor. A
*wide* block has all rows of the members that this rank was dealt. A *thin* block has this rank's
rows of all members.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from bspdefd._blocks.kernels.native import Block, address, routine
from bspdefd._blocks.kernels.operation import InPieces, Operation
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

    Rank r was dealt the members from ``firsts[r]``.
    """

    def __init__(self, comm: MPI.Comm, starts: ArrayLike) -> None:
        self.comm, self.widths = comm, np.diff(np.array(starts, dtype=np.int64))
        self.width, self.total = int(self.widths[comm.rank]), int(self.widths.sum())
        require_32_bit(self.total, "a message")
        self.others = self.widths.copy()
        self.others[comm.rank] = 0  # what stays is copied straight to its place

    def to_thin(self, wide: Block, firsts: Counts) -> Block:
        """Return this rank's rows of all members, given all rows of its own."""
        parcel = Parcel(self, firsts, [wide.shape[1:-1]])
        parcel.cuts()[0].fill(wide)
        parcel.send(to_thin=True)
        return parcel.thin.reshape(firsts[-1], *wide.shape[1:-1], self.width)

    def to_wide(self, thin: Block, firsts: Counts) -> Block:
        """Return all rows of this rank's members, given its rows of all members."""
        parcel = Parcel(self, firsts, [thin.shape[1:-1]], thin)
        parcel.send(to_thin=False)
        return parcel.cuts()[0].joined()

    def through(self, operation: Operation, thin: Block) -> Block:
        """Return a thin block after an operation that takes all rows of a member to as many."""
        rank, firsts = self.comm.rank, deal(len(thin), self.comm.size)
        own, members = slice(*firsts[rank : rank + 2]), int(firsts[rank + 1] - firsts[rank])
        thin, out = np.ascontiguousarray(thin, dtype=float), np.empty(thin.shape)
        buffer, widths = np.empty(members * (self.total - self.width)), self.others.tolist()
        parts = np.split(buffer, members * self.others.cumsum()[:-1])
        pieces = [part.reshape(members, width) for part, width in zip(parts, widths, strict=True)]
        before, after = pieces[:rank], pieces[rank + 1 :]
        self.swap(buffer, thin[:, None], firsts, to_thin=False)
        run_in_pieces([(operation, [[*before, thin[own], *after]])], [*before, out[own], *after])
        self.swap(buffer, out[:, None], firsts, to_thin=True)
        return out

    @PETSc.Log.EventDecorator("bspdefd.exchange")
    def swap(self, buffer: Block, thin: Block, firsts: Counts, to_thin: bool) -> None:
        """Move the pieces of other ranks between ``buffer``, one after another, and ``thin``."""
        require_32_bit(len(thin) * thin.shape[1], "a message", "Use fewer ξ nodes or samples.")
        starts, rank = firsts * thin.shape[1], self.comm.rank
        lines = starts[1:] - starts[:-1]
        own, lines[rank] = int(lines[rank]), 0
        widths = self.others * (own > 0)
        with lines_of(own) as column, lines_of(self.width) as line:
            wide = [buffer, (widths, widths.cumsum() - widths), column]
            narrow = [thin, (lines * (self.width > 0), starts[:-1]), line]
            self.comm.Alltoallv(*((wide, narrow) if to_thin else (narrow, wide)))


class Parcel:
    """Blocks with these middle axes, which travel in one message; as one, they are ``thin``.

    That is members by slots by rows, with their middle axes side by side as the slots. When they
    are wide they stay cut as they travel, so that a kernel can read or write them there.
    """

    def __init__(
        self,
        exchange: Exchange,
        firsts: Counts,
        shapes: Sequence[tuple[int, ...]],
        thin: Block | None = None,
    ) -> None:
        self.exchange, self._firsts, self._shapes = exchange, firsts, shapes
        rank, whole = exchange.comm.rank, (firsts[-1], sum(map(math.prod, shapes)), exchange.width)
        self.thin = (
            np.empty(whole)
            if thin is None
            else np.ascontiguousarray(thin, dtype=float).reshape(whole)
        )
        self.own = self.thin[firsts[rank] : firsts[rank + 1]]
        self.buffer = np.empty(len(self.own) * whole[1] * (exchange.total - exchange.width))

    def cuts(self) -> list[Cut]:
        """Return the wide blocks."""
        firsts = itertools.accumulate(map(math.prod, self._shapes), initial=0)
        return [Cut(self, first, shape) for first, shape in zip(firsts, self._shapes, strict=False)]

    def send(self, to_thin: bool) -> None:
        """Fill ``thin`` from the wide blocks, or those from it. All ranks must call this."""
        self.exchange.swap(self.buffer, self.thin, self._firsts, to_thin)

    @cached_property
    def table(self) -> NDArray[np.int64]:
        """The address, the stride and the rows of each rank's piece of the first slot."""
        exchange, (members, slots, _) = self.exchange, self.own.shape
        before = exchange.others.cumsum() - exchange.others
        starts = address(self.buffer) + 8 * members * slots * before
        starts[exchange.comm.rank] = address(self.own)
        return np.stack([starts, slots * exchange.widths, exchange.widths], axis=1)


class Cut(InPieces):
    """A wide block with these ``middle`` axes, which has a ``parcel``'s slots from ``first`` on."""

    def __init__(self, parcel: Parcel, first: int, middle: tuple[int, ...]) -> None:
        self.parcel, self._first, self._slots = parcel, first, math.prod(middle)
        self.shape = (len(parcel.own), *middle, parcel.exchange.total)

    @property
    def thin(self) -> Block:
        """Its part of the thin block."""
        return self.parcel.thin[:, self._first : self._first + self._slots]

    def table(self, slot: int) -> NDArray[np.int64]:
        """Return the address, the stride and the rows of each piece of one of its vectors."""
        table = self.parcel.table.copy()
        table[:, 0] += 8 * (self._first + slot) * table[:, 2]
        return table

    def fill(self, block: Block) -> None:
        """Copy an array into it."""
        if block.shape != self.shape:
            raise ValueError(f"a block of shape {block.shape} is not this rank's share")
        self._copy(np.ascontiguousarray(block, dtype=float), to_block=False)

    def joined(self) -> Block:
        """Return a copy that is one array."""
        self._copy(block := np.empty(self.shape), to_block=True)
        return block

    def _copy(self, block: Block, to_block: bool) -> None:
        table = self.table(0)
        routine("cut_columns")(
            len(block), self._slots, len(table), to_block, address(table), address(block)
        )
