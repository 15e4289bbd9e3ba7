"""The sparsity pattern that the matrices of a block's members share."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block, Struct, address, routine, scratch
from bspdefd._blocks.ranks.messages import concatenated, require_32_bit
from bspdefd._blocks.ranks.rows import RowExchange, Rows

Indices = NDArray[np.int64]
_KEPT = 8
_known: WeakKeyDictionary[Rows, list[Pattern]] = WeakKeyDictionary()


class LocalPattern(Struct):
    """A pattern on one rank, in CSR form, as the ``pattern`` of member.c."""

    def __init__(self, starts: Indices, columns: Indices, width: int) -> None:
        self.starts, self.columns = starts.astype(np.int32), columns.astype(np.int32)
        self.shape = (len(starts) - 1, width)
        super().__init__(self.starts, self.columns)

    @cached_property
    def row(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    def times(self, values: Block, x: Block) -> Block:
        """Return the products with ``x``, whose axes are members, vectors and columns."""
        values, x = np.ascontiguousarray(values), np.ascontiguousarray(x)
        out = np.empty((*x.shape[:2], self.shape[0]))
        routine("multiply_members")(
            *x.shape[:2], *self.shape, self.address, *map(address, (values, x, out)),
            scratch(len(self.columns) + sum(self.shape)),
        )  # fmt: skip
        return out


class Pattern:
    """The entries in this rank's rows, as increasing ``keys``: own row times columns, plus column.

    Get one from `of`, which gives the same object for the same entries, and with it the ordering
    and the fill that are already known. All spatial ranks must make the same calls.
    """

    def __init__(self, keys: Indices, rows: Rows, columns: Rows) -> None:
        self.keys, self.comm = keys, rows.comm
        self.shape = (rows.size, columns.total)
        self._first_row, self._own_columns = rows.start, (columns.start, columns.size)
        self.counts = np.array(self.comm.allgather(len(keys)))
        require_32_bit(self.counts.max(), "one rank's part of a matrix")
        self.row, self.column = np.divmod(keys, max(columns.total, 1))
        self.starts = np.searchsorted(self.row, np.arange(rows.size + 1))
        self._unions: dict[Pattern, tuple[Pattern, Indices, Indices]] = {}
        self._doubled: tuple[Pattern, Indices] | None = None

    @classmethod
    def of(cls, keys: Indices, rows: Rows, columns: Rows) -> Pattern:
        """Return the pattern that has these keys, which increase."""
        known = _known.setdefault(rows, [])
        same = [p.shape[1] == columns.total and np.array_equal(p.keys, keys) for p in known]
        everywhere = np.array(same, dtype=np.int8)
        if rows.comm.size > 1:
            rows.comm.Allreduce(MPI.IN_PLACE, everywhere, op=MPI.MIN)
        found = known.pop(everywhere.argmax()) if everywhere.any() else cls(keys, rows, columns)
        known[:] = [*known[1 - _KEPT :], found]
        return found

    def union(self, other: Pattern, rows: Rows, columns: Rows) -> tuple[Pattern, Indices, Indices]:
        """Return the pattern that has the entries of both, and where in it those of each are."""
        if other not in self._unions:
            if len(self._unions) == _KEPT:
                self._unions.clear()
            both = Pattern.of(np.union1d(self.keys, other.keys), rows, columns)
            self._unions[other] = both, both.places(self.keys), both.places(other.keys)
        return self._unions[other]

    def doubled(self, rows: Rows) -> tuple[Pattern, Rows, Indices]:
        """Return the pattern with a 2 x 2 block for each entry, its rows, and their places."""
        if self._doubled is None:
            pairs, pair = rows.resized(2 * rows.size, 2 * rows.width), np.arange(2)
            row, column = (2 * x[:, None] + pair for x in (self.row, self.column))
            keys = row[:, :, None] * pairs.total + column[:, None, :]
            pattern = Pattern(np.sort(keys, axis=None), pairs, pairs)
            self._doubled = pattern, pattern.places(keys)
        return self._doubled[0], rows.resized(2 * rows.size, 2 * rows.width), self._doubled[1]

    def places(self, keys: Indices) -> Indices:
        """Return the positions of entries that the pattern has."""
        return np.searchsorted(self.keys, keys)

    @cached_property
    def diagonal(self) -> Indices:
        """The positions of the entries on the diagonal."""
        return np.flatnonzero(self.column == self.row + self._first_row)

    @cached_property
    def local(self) -> tuple[LocalPattern, RowExchange]:
        """The pattern on the owned columns followed by the others it uses, and how to get those."""
        start, size = self._own_columns
        columns = self.column - start
        foreign = (columns < 0) | (columns >= size)
        wanted, position = np.unique(self.column[foreign], return_inverse=True)
        columns[foreign] = size + position
        local = LocalPattern(self.starts, columns, size + len(wanted))
        return local, RowExchange(self.comm, size, wanted)

    @cached_property
    def whole(self) -> LocalPattern:
        """The rows of all spatial ranks. Ask only if a factor fits on each."""
        lengths, columns = (concatenated(self.comm, x) for x in (np.diff(self.starts), self.column))
        return LocalPattern(np.append(0, np.cumsum(lengths)), columns, self.shape[1])
