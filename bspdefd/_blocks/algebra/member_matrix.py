"""A matrix for each member of a block, all on one pattern."""

from __future__ import annotations

import math
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_pattern import Indices, Pattern
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows, as_members

Selection = slice | NDArray[np.integer] | NDArray[np.bool_]
_converted: WeakKeyDictionary[Matrix, tuple[Pattern, Block]] = WeakKeyDictionary()


def _entries(matrix: Matrix) -> tuple[Indices, Block]:
    """Return the keys of a matrix's entries, in increasing order, and their values."""
    csr = matrix.csr.copy()
    csr.sum_duplicates()
    row = np.repeat(np.arange(csr.shape[0], dtype=np.int64), np.diff(csr.indptr))
    return row * matrix.columns.total + csr.indices, csr.data


class MemberMatrix:
    """It stands in for a `Matrix`. ``values`` is a block: members by entries of the ``pattern``."""

    def __init__(
        self, pattern: Pattern, values: Block, rows: Rows, columns: Rows | None = None
    ) -> None:
        self.pattern, self.values = pattern, values
        self.rows, self.columns = rows, columns or rows

    @classmethod
    def shared(cls, matrix: Matrix | MemberMatrix, count: int) -> MemberMatrix:
        """Return ``matrix`` as that of each of ``count`` members."""
        if isinstance(matrix, MemberMatrix):
            return matrix
        if matrix not in _converted:
            keys, values = _entries(matrix)
            _converted[matrix] = Pattern.of(keys, matrix.rows, matrix.columns), values
        pattern, values = _converted[matrix]
        values = np.broadcast_to(values, (count, len(values)))
        return cls(pattern, values, matrix.rows, matrix.columns)

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> bool:
        return True  # as a `Matrix` is, also with no member

    def _with(self, values: Block, pattern: Pattern | None = None) -> MemberMatrix:
        return MemberMatrix(pattern or self.pattern, values, self.rows, self.columns)

    def select(self, members: Selection) -> MemberMatrix:
        """Return the matrices of some members."""
        return self._with(self.values[members])

    def member(self, index: int) -> Matrix:
        """Return the matrix of one member."""
        pattern = self.pattern
        arrays = (self.values[index], pattern.column, pattern.starts)
        csr = scipy.sparse.csr_array(arrays, pattern.shape, copy=True)
        csr.eliminate_zeros()
        return Matrix(csr, self.rows, self.columns)

    def plus(self, factor: float | Block, other: Matrix | MemberMatrix) -> MemberMatrix:
        """Return ``self + factor * other``. The factor may be one for each member."""
        other = MemberMatrix.shared(other, len(self))
        if len(other) != len(self):
            raise ValueError(f"matrices of {len(self)} and of {len(other)} members do not add")
        pattern, ours, theirs = self.pattern, self.values, other.values
        if other.pattern is not pattern:
            pattern, *places = pattern.union(other.pattern, self.rows, self.columns)
            ours, theirs = (
                _spread(values, where, len(pattern.keys))
                for values, where in zip((ours, theirs), places, strict=True)
            )
        total = np.multiply(np.reshape(factor, (-1, 1)), theirs, order="C")
        total += ours
        return self._with(total, pattern)

    def added_to(self, matrix: Matrix, factor: float | Block) -> MemberMatrix:
        """Return ``matrix + factor * self``."""
        return MemberMatrix.shared(matrix, len(self)).plus(factor, self)

    def doubled(self, factor: complex, other: MemberMatrix, its_factor: complex) -> MemberMatrix:
        """Return the real form of a complex sum, in which real and imaginary parts alternate."""
        real, imaginary = (
            self.scaled(part(factor)).plus(part(its_factor), other) for part in (np.real, np.imag)
        )
        pattern, pairs, places = real.pattern.doubled(self.rows)
        values = np.empty((len(self), places.size))
        values[:, places[:, 0, 0]] = values[:, places[:, 1, 1]] = real.values
        values[:, places[:, 1, 0]], values[:, places[:, 0, 1]] = imaginary.values, -imaginary.values
        return MemberMatrix(pattern, values, pairs)

    def scaled(self, factor: float) -> MemberMatrix:
        """Return ``factor * self``."""
        return self._with(factor * self.values)

    def __abs__(self) -> MemberMatrix:
        return self._with(np.abs(self.values))

    @cached_property
    def finite_members(self) -> NDArray[np.bool_]:
        """Whether each member's entries are finite, on all spatial ranks."""
        return np.isfinite(self.rows.largest(self.values))

    @property
    def finite(self) -> bool:
        """Whether all entries are finite, on all spatial ranks."""
        return bool(self.finite_members.all())

    @property
    def diagonal_values(self) -> Block:
        """The block of the diagonals."""
        places, values = self.pattern.diagonal, np.zeros((len(self), self.rows.size))
        values[:, self.pattern.row[places]] = self.values[:, places]
        return values

    @PETSc.Log.EventDecorator("bspdefd.multiply")
    def __matmul__(self, block: Block) -> Block:
        block = np.asarray(block)
        if len(block) != len(self):
            raise ValueError(f"matrices of {len(self)} members meet a block of {len(block)}")
        local, exchange = self.pattern.local
        each = math.prod(block.shape[1:-1])
        x = exchange.extend(as_members(block)).reshape(len(self), each, local.shape[1])
        PETSc.Log.logFlops(2 * each * self.values.size)
        return local.times(self.values, x).reshape(*block.shape[:-1], self.rows.size)


def sum_of(
    first: Matrix | MemberMatrix, factor: float, second: Matrix | MemberMatrix
) -> Matrix | MemberMatrix:
    """Return ``first + factor * second``, which is shared by all members if both are."""
    if isinstance(first, MemberMatrix):
        return first.plus(factor, second)
    if isinstance(second, MemberMatrix):
        return second.added_to(first, factor)
    return first.plus(factor, second)


def _spread(values: Block, places: Indices, length: int) -> Block:
    """Return ``values`` on a larger pattern, in which they have these ``places``."""
    if len(places) == length:
        return values
    distinct = values[:1] if values.strides[0] == 0 else values
    spread = np.zeros((len(distinct), length))
    spread[:, places] = distinct
    return np.broadcast_to(spread, (len(values), length))
