"""A sparse LU factor that is applied to many members at once, in SIMD lanes."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

from bspdefd._blocks.algebra.probes import Singular, couplings
from bspdefd._blocks.kernels.native import Block, NativeCsr, Struct, address, routine
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.recording import on_members

_PANEL = 4
# Pivoting undoes the ordering, so a low threshold is tried first, and kept if it is accurate.
_THRESHOLDS = (1e-4, 1.0)
_BACKWARD_ERROR = 1e-13


def _scaled(csr: csr_array, rows: Block, columns: Block) -> csr_array:
    values = csr.data * np.repeat(rows, np.diff(csr.indptr)) * columns[csr.indices]
    scaled = scipy.sparse.csr_array((values, csr.indices.copy(), csr.indptr.copy()), csr.shape)
    scaled.eliminate_zeros()
    return scaled


def fill_order(csr: csr_array) -> NDArray[np.int32]:
    """Return an order of elimination that keeps the factor sparse."""
    pattern = (abs(csr) + abs(csr.T) + scipy.sparse.eye_array(csr.shape[0])).tocsr()
    pattern.sort_indices()
    arrays = (
        pattern.indptr.astype(PETSc.IntType),
        pattern.indices.astype(PETSc.IntType),
        pattern.data,
    )
    matrix = PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)
    return matrix.getOrdering("nd")[0].indices.astype(np.int32)


_nested_dissection = fill_order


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


def _is_symmetric(system: csr_array, component: NDArray[np.intp]) -> bool:
    """Judge each coupling of two components by its own size, as their units may differ."""
    if not component.any():
        return bool(abs(system - system.T).max() <= 1e-15)
    sizes = couplings(system, component)
    sizes = np.maximum(sizes, np.eye(len(sizes)))
    return bool((couplings(system - system.T, component) <= 4e-15 * sizes).all())


def _panels(triangle: csr_array) -> Struct:
    rows = triangle.shape[0]
    count = -(-rows // _PANEL)
    room = triangle.nnz + _PANEL
    starts, columns = np.empty(count + 1, np.int32), np.empty(room, np.int32)
    values, slot = np.zeros(_PANEL * room), np.full(count * _PANEL, -1, np.int32)
    source = NativeCsr(triangle)
    routine("make_panels")(rows, source.address, *map(address, (starts, columns, values, slot)))
    return Struct(starts, columns[: starts[-1]].copy(), values[: _PANEL * int(starts[-1])].copy())


class LaneFactor:
    """SuperLU's factor of a matrix whose ``fixed`` rows and columns are eliminated."""

    @PETSc.Log.EventDecorator("bspdefd.factorise")
    def __init__(
        self, csr: csr_array, fixed: NDArray[np.intp], component: NDArray[np.intp]
    ) -> None:
        size = csr.shape[0]
        free = np.ones(size)
        free[fixed] = 0.0
        # Scaled to entries of size 1, so that a pivot is compared with its like.
        largest = abs(csr).max(axis=1).toarray().ravel()
        scale = np.where((largest > 0) & (free > 0), largest, 1.0) ** -0.5
        system = _scaled(csr, free * scale, free * scale) + scipy.sparse.diags_array(1 - free)
        order = fill_order(system)
        factor = _factorise(system.tocsr()[order][:, order].tocsc())

        rows, columns = order[np.argsort(factor.perm_r)], order[np.argsort(factor.perm_c)]
        triangle, upper = factor.L, factor.U
        inverse_diagonal = 1 / upper.diagonal()
        lower = unit_upper = _panels(triangle.T)
        if (rows != columns).any() or not _is_symmetric(system, component):
            unit_upper = _panels(_scaled(upper.tocsr(), inverse_diagonal, np.ones(size)))
        lift = _scaled(csr, free * scale, 1 - free)[rows]
        lifted = np.flatnonzero(np.diff(lift.indptr)).astype(np.int32)
        stored = Struct(
            lower, unit_upper, NativeCsr(lift[lifted]), lifted, rows, columns,
            scale[rows], np.pad(inverse_diagonal, (0, _PANEL)), scale[columns],
        )  # fmt: skip
        flops, work = 2 * (triangle.nnz + upper.nnz) - 3 * size, 2 * (size + _PANEL)
        substitute = function("factor.c", "substitute")
        self._solves = [
            Operation(
                substitute, size, (size, count, stored.address), (), work, flops, stored, True
            )
            for count in (0, len(lifted))
        ]

    def operation(self, has_boundary: bool) -> Operation:
        """Return what `solve` does to a group of members."""
        return self._solves[has_boundary]

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member; the fixed rows of ``rhs`` hold its values there."""
        operation = self._solves[has_boundary]
        return on_members(operation, rhs, operation.rows)
