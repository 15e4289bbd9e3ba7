"""A sparse LU factor that is applied to many members at once, in SIMD lanes."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bspdefd._blocks.algebra.probes import couplings
from bspdefd._blocks.algebra.triangles import (
    PANEL,
    ByPattern,
    Order,
    Triangles,
    definite_triangles,
    pivoted_triangles,
    postordered,
    scaled,
)
from bspdefd._blocks.kernels.native import Block, NativeCsr, Struct
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.recording import on_members

# The widths of the bands that factor.c solves with row by row.
_BANDS = (1, 2, 4)
_ORDERS = ByPattern[Order]()


def fill_order(csr: csr_array) -> Order:
    """Return an order of elimination that keeps the factor sparse."""
    return _dissected(_symmetric_pattern(csr))


def _symmetric_pattern(csr: csr_array) -> csr_array:
    return (abs(csr) + abs(csr.T) + eye_array(csr.shape[0])).tocsr()


def _dissected(pattern: csr_array) -> Order:
    pattern.sort_indices()
    starts, columns = (part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    arrays = (starts, columns, pattern.data)
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=arrays, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
    return postordered(pattern, matrix.getOrdering("nd")[0].indices.astype(np.int32))


def _banded(pattern: csr_array) -> Order | None:
    """Return an order in which the matrix is a narrow band, as on an interval, if there is one."""
    counts = np.diff(pattern.indptr)
    if counts.max() > 2 * _BANDS[-1] + 1:
        return None
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int32)
    position = np.argsort(order)
    reach = (np.repeat(position, counts) - position[pattern.indices]).max(initial=0)
    return order if reach <= _BANDS[-1] else None


def _bands(triangles: Triangles) -> tuple[int, Block, Block]:
    """Return the width of the triangles' band, and their rows; or 0, if pivoting has widened it."""
    lower, upper = triangles.lower.off_diagonal(), triangles.upper.off_diagonal()
    reach = max((columns - rows).max(initial=0) for rows, columns, _ in (lower, upper))
    width = next((width for width in _BANDS if reach <= width), 0)
    bands = np.zeros((2, len(triangles.rows), width))
    if width:
        bands[0, lower[1], lower[1] - lower[0] - 1] = lower[2]
        bands[1, upper[0], upper[1] - upper[0] - 1] = upper[2]
    return width, bands[0], bands[1]


def _is_symmetric(system: csr_array, transposed: csr_array, component: NDArray[np.intp]) -> bool:
    """Judge each coupling of two components by its own size, as their units may differ."""
    difference = system - transposed
    if not component.any():
        return bool(np.abs(difference.data).max(initial=0.0) <= 1e-15)
    sizes = couplings(system, component)
    sizes = np.maximum(sizes, np.eye(len(sizes)))
    return bool((couplings(difference, component) <= 4e-15 * sizes).all())


def _largest_in_rows(csr: csr_array) -> Block:
    largest, filled = np.zeros(csr.shape[0]), np.diff(csr.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(csr.data), csr.indptr[:-1][filled])
    return largest


class LaneFactor:
    """The factor of a matrix whose ``fixed`` rows and columns are eliminated."""

    @PETSc.Log.EventDecorator("bspdefd.factorise")
    def __init__(
        self, csr: csr_array, fixed: NDArray[np.intp], component: NDArray[np.intp]
    ) -> None:
        size, largest = csr.shape[0], _largest_in_rows(csr)
        free, each = np.ones(size), np.arange(size + 1, dtype=np.int32)
        free[fixed] = 0.0
        # Scaled to entries of size 1, so that a pivot is compared with its like.
        scale = np.where((largest > 0) & (free > 0), largest, 1.0) ** -0.5
        unit_rows = csr_array((1 - free, each[:-1], each), csr.shape)
        system = scaled(csr, free * scale, free * scale) + unit_rows
        transposed = system.T.tocsr()
        symmetric = _is_symmetric(system, transposed, component)
        may_be_definite = symmetric and bool((system.diagonal() > 0).all())
        pattern = system + transposed if may_be_definite else _symmetric_pattern(system)
        banded = _banded(pattern)
        order = _ORDERS.of(pattern, _dissected) if banded is None else banded
        found = None
        if may_be_definite:
            pattern.data *= 0.5
            found = definite_triangles(pattern, order)
        found = found or pivoted_triangles(system, order, symmetric)

        band, *bands = (0, np.empty(0), np.empty(0)) if banded is None else _bands(found)
        lift = scaled(csr, free * scale, 1 - free)
        lifted = np.flatnonzero(np.diff(lift.indptr)[found.rows]).astype(np.int32)
        stored = Struct(
            found.lower, found.upper, NativeCsr(lift[found.rows[lifted]]), lifted, found.rows,
            found.columns, scale[found.rows], np.append(found.inverse_diagonal, np.zeros(PANEL)),
            scale[found.columns], *bands,
        )  # fmt: skip
        flops = 2 * (found.lower.entries + found.upper.entries) - 3 * size
        substitute, work = function("factor.c", "substitute"), 2 * (size + PANEL)
        self._solves = [
            Operation(substitute, size, integers, (), work, flops, stored, in_place=True)
            for integers in ((size, count, stored.address, band) for count in (0, len(lifted)))
        ]

    def operation(self, has_boundary: bool) -> Operation:
        """Return what `solve` does to a group of members."""
        return self._solves[has_boundary]

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member; the fixed rows of ``rhs`` hold its values there."""
        operation = self._solves[has_boundary]
        return on_members(operation, rhs, operation.rows)
