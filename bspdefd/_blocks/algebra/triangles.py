"""The triangles of a sparse matrix, A = L D U, in the panels that factor.c reads."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.kernels.native import Block, NativeCsr, Struct, address, routine

PANEL = 4
# Pivoting undoes the ordering, so a low threshold is tried first, and kept if it is accurate.
_THRESHOLDS = (1e-4, 1.0)
_BACKWARD_ERROR = 1e-13

Order = NDArray[np.int32]


_Found = TypeVar("_Found")


class ByPattern(Generic[_Found]):
    """What was found for the latest sparsity pattern, which M and each M + c K have in common."""

    def __init__(self) -> None:
        self._latest: tuple[bytes, _Found] | None = None

    def of(self, matrix: csr_array, find: Callable[[csr_array], _Found], *also: Order) -> _Found:
        """Return ``find(matrix)``, which depends only on its pattern, and ``also`` on these."""
        matrix.sort_indices()
        key = hashlib.sha1(np.concatenate([matrix.indptr, matrix.indices, *also]).data).digest()
        if (latest := self._latest) is None or latest[0] != key:
            latest = self._latest = key, find(matrix)
        return latest[1]


_FILLS = ByPattern[tuple[Order, Order] | None]()


def inverted(order: Order) -> Order:
    """Return the position of each row in ``order``."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


class Panels(Struct):
    """A unit upper triangle: each panel's ``columns`` from its start, and their ``values``."""

    def __init__(self, starts: Order, columns: Order, values: Block) -> None:
        self._starts, self._columns, self._values = starts, columns, values.reshape(-1, PANEL)
        self.entries = int(np.count_nonzero(values))
        super().__init__(starts, columns, values)

    def off_diagonal(self) -> tuple[NDArray[np.integer], NDArray[np.integer], Block]:
        """Return the rows, the columns and the values of the entries above the diagonal."""
        at, within = np.nonzero(self._values)
        rows = PANEL * (np.searchsorted(self._starts, at, side="right") - 1) + within
        above = self._columns[at] > rows
        return rows[above], self._columns[at][above], self._values[at, within][above]


class Triangles(NamedTuple):
    """L, as its transpose, and U, with the matrix's ``rows`` and ``columns`` in that order."""

    lower: Panels
    inverse_diagonal: Block
    upper: Panels
    rows: Order
    columns: Order


def scaled(csr: csr_array, rows: Block, columns: Block) -> csr_array:
    """Return the matrix with a factor for each row and column, and without its zeros."""
    values = csr.data * np.repeat(rows, np.diff(csr.indptr)) * columns[csr.indices]
    matrix = csr_array((values, csr.indices.copy(), csr.indptr.copy()), csr.shape)
    matrix.eliminate_zeros()
    return matrix


def postordered(pattern: csr_array, order: Order) -> Order:
    """Return an order with the same fill and fewer zeros in its panels, for a symmetric pattern."""
    source, position = NativeCsr(pattern), inverted(order)
    place, work = np.empty_like(order), np.empty(2 * len(order), np.int32)
    routine("postorder")(len(order), source.address, *map(address, (order, position, place, work)))
    return order[inverted(place)]


def _fill(system: csr_array, order: Order) -> tuple[Order, Order] | None:
    """Return the starts and the columns of the factor's panels, unless they are too many."""
    size, count = len(order), -(-len(order) // PANEL)
    source, position = NativeCsr(system), inverted(order)
    given = (size, source.address, address(order), address(position))
    lengths, work = np.full(count, PANEL, np.int64), np.empty(3 * size, np.int32)
    routine("trace_panels")(*given, address(lengths), None, address(work))
    if lengths.sum() > np.iinfo(np.int32).max:
        return None
    starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
    columns, following = np.empty(starts[-1], np.int32), starts[:-1].astype(np.int64) + PANEL
    columns[(starts[:-1, None] + np.arange(PANEL)).ravel()] = np.arange(PANEL * count)
    routine("trace_panels")(*given, *map(address, (following, columns, work)))
    return starts, columns


def definite_triangles(system: csr_array, order: Order) -> Triangles | None:
    """Return those of a symmetric matrix, or None unless it is positive definite.

    It then needs no pivoting, and this is several times faster than SuperLU.
    """
    fill = _FILLS.of(system, lambda _: _fill(system, order), order)
    if fill is None:
        return None
    (starts, columns), size, count = fill, len(order), len(fill[0]) - 1
    source, position, work = NativeCsr(system), inverted(order), np.empty(3 * count, np.int32)
    given = (size, source.address, address(order), address(position))
    values, pivots = np.zeros(PANEL * len(columns)), np.zeros(PANEL * count)
    dense = np.zeros((PANEL * count, PANEL))
    arrays: list[np.ndarray] = [starts, columns, values, pivots, dense, work]
    routine("factorise_panels")(*given, *map(address, arrays))
    if not (pivots > 0).all():
        return None
    panels = Panels(starts, columns, values)
    return Triangles(panels, 1 / pivots[:size], panels, order, order)


def pivoted_triangles(system: csr_array, order: Order, symmetric: bool) -> Triangles:
    """Return those that SuperLU finds, or raise `Singular`."""
    factor = _factorise(system[order][:, order].tocsc())
    rows, columns = order[inverted(factor.perm_r)], order[inverted(factor.perm_c)]
    upper = factor.U
    inverse_diagonal = 1 / upper.diagonal()
    lower = unit_upper = _panels(factor.L.T)
    if (rows != columns).any() or not symmetric:
        unit_upper = _panels(scaled(upper.tocsr(), inverse_diagonal, np.ones(len(order))))
    return Triangles(lower, inverse_diagonal, unit_upper, rows, columns)


def _factorise(system: csc_array) -> SuperLU:
    rhs = np.cos(np.arange(system.shape[0]))
    for threshold in _THRESHOLDS:
        try:
            factor = splu(system, "NATURAL", threshold, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise Singular from error
        x = factor.solve(rhs)
        if np.abs(system @ x - rhs).max() <= _BACKWARD_ERROR * np.abs(x).max():
            break
    return factor


def _panels(triangle: csr_array) -> Panels:
    rows = triangle.shape[0]
    count = -(-rows // PANEL)
    room = triangle.nnz + PANEL
    starts, columns = np.empty(count + 1, np.int32), np.empty(room, np.int32)
    values, slot = np.zeros(PANEL * room), np.full(count * PANEL, -1, np.int32)
    source = NativeCsr(triangle)
    routine("make_panels")(rows, source.address, *map(address, (starts, columns, values, slot)))
    return Panels(starts, columns[: starts[-1]].copy(), values[: PANEL * int(starts[-1])].copy())
