"""LU factors of many matrices on one pattern, made and applied in SIMD lanes.

Lanes cannot pivot apart, so the order of elimination is fixed beforehand. Each member's factor then
has to solve for a known vector. One that does so poorly is refined, or is left to the caller.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.algebra.factor import fill_order
from bspdefd._blocks.algebra.member_pattern import Indices, LocalPattern
from bspdefd._blocks.kernels.native import LANES, Block, Struct, address, routine, scratch

Mask = NDArray[np.bool_]
_BACKWARD_ERROR = 2e-13
# A solution this far off may be that of a singular matrix. One refinement squares the error.
_SUSPECT, _REFINABLE = 1e-5, 1e-8
# A diagonal this small in its row is no pivot until the row's neighbours have gone before it.
_WEAK = 1e-6
_eliminations: WeakKeyDictionary[LocalPattern, dict[bytes, Elimination]] = WeakKeyDictionary()


class Elimination(Struct):
    """The order and the fill of a pattern's factors, as the ``elimination`` of member.c."""

    def __init__(self, pattern: LocalPattern, weak: Mask) -> None:
        size, row, column = pattern.shape[0], pattern.row, pattern.columns
        graph = scipy.sparse.csr_array((np.ones(len(row)), (row, column)), pattern.shape)
        graph = (graph + graph.T).tocsr()
        order = _delayed(fill_order(graph), graph, weak)
        position = np.argsort(order)
        i, j = position[row], position[column]
        pivot = np.maximum(i, j)
        by_pivot, by_column = np.argsort(pivot, kind="stable"), np.argsort(column, kind="stable")
        places = np.where(i > j, 2 * j + 1, 2 * i)
        across_starts, below_starts, across, below = _fill(graph[order][:, order].tocsr())
        self.entries: int = size + 2 * len(below)
        self.flops = 2 * float(np.square(np.diff(below_starts), dtype=float).sum())
        self.probe = (1 + np.cos(np.arange(size)) / 2) * np.sign(np.cos(7.7 * np.arange(size)))
        small = (
            np.searchsorted(pivot[by_pivot], np.arange(size + 1)), by_pivot, places[by_pivot],
            np.searchsorted(column[by_column], np.arange(size + 1)), row[by_column], by_column,
        )  # fmt: skip
        super().__init__(
            order.astype(np.int32), across_starts, below_starts, across, below,
            *(part.astype(np.int32) for part in small),
        )  # fmt: skip

    @classmethod
    def of(cls, pattern: LocalPattern, weak: Mask) -> Elimination:
        """Return the elimination in which the ``weak`` rows wait for their neighbours."""
        known, key = _eliminations.setdefault(pattern, {}), np.flatnonzero(weak).tobytes()
        if key not in known:
            if len(known) > 2:
                known.clear()
            known[key] = cls(pattern, weak)
        return known[key]


def _delayed(order: NDArray[np.int32], graph: scipy.sparse.csr_array, weak: Mask) -> Indices:
    """Move each weak row behind its last neighbour that is not.

    Each leading part of a saddle point then has whole constraints, and so is regular.
    """
    position = np.argsort(order)
    latest, links = position.astype(float), graph.tocoo()
    waits = weak[links.row] & ~weak[links.col]
    np.maximum.at(latest, links.row[waits], position[links.col[waits]] + 0.5)
    return np.lexsort((position, latest))


def _fill(graph: scipy.sparse.csr_array) -> tuple[Indices, Indices, Indices, Indices]:
    """Return the starts of the factor's rows and of its columns, and the entries of each."""
    size = graph.shape[0]
    pattern = LocalPattern(graph.indptr, graph.indices, size)
    parent, seen, path = np.empty((3, size), dtype=np.int32)
    across_starts, counts = np.empty(size + 1, dtype=np.int64), np.zeros(size, dtype=np.int64)

    def trace(ends: Indices, across: int | None, below: int | None) -> None:
        arrays = map(address, (parent, seen, ends, across_starts))
        routine("trace_fill")(size, pattern.address, *arrays, across, below, address(path))

    trace(counts, None, None)
    below_starts = np.append(0, np.cumsum(counts))
    across, below = np.empty((2, below_starts[-1]), dtype=np.int32)
    trace(below_starts.copy(), address(across), address(below))
    return across_starts, below_starts, across, below


def _weak_rows(pattern: LocalPattern, values: Block) -> Mask:
    """Return the rows that have next to no diagonal, in the first member that is finite."""
    size, row = pattern.shape[0], pattern.row
    for member in values:
        sizes = np.abs(member)
        total = np.bincount(row, sizes, size)
        if np.isfinite(total).all():
            return np.bincount(row, sizes * (row == pattern.columns), size) <= _WEAK * total
    return np.zeros(size, dtype=bool)


class MemberFactor:
    """The factors of matrices whose ``held`` rows and columns are eliminated, on one rank.

    All hold those that are ``fixed``. The members that are ``unsafe`` need pivoting, or are
    singular.
    """

    @PETSc.Log.EventDecorator("bspdefd.factorise")
    def __init__(self, pattern: LocalPattern, values: Block, held: Mask, fixed: Mask) -> None:
        self._pattern, self._values = pattern, np.ascontiguousarray(values)
        self._held = np.ascontiguousarray(held)
        self._candidates = np.flatnonzero(held.any(axis=0)).astype(np.int32)
        weak = _weak_rows(pattern, values) & ~fixed
        self._elimination = elimination = Elimination.of(pattern, weak)
        members, size = held.shape
        self._storage = np.empty((-(-members // LANES) * elimination.entries + 1) * LANES)
        self._factors = -(-address(self._storage) // 64) * 64
        routine("factorise_members")(
            members, size, elimination.address, address(self._values), address(self._held),
            self._factors, scratch(values.shape[1] + 4 * size),
        )  # fmt: skip
        PETSc.Log.logFlops(elimination.flops * members)
        backward, forward = self._errors().T
        accurate = (backward <= _BACKWARD_ERROR) & (forward <= _SUSPECT)
        self._refined = ~accurate & (forward <= _REFINABLE)
        self.unsafe: Mask = ~(accurate | self._refined)

    def _errors(self) -> Block:
        members, size = self._held.shape
        rhs, errors = np.empty((members, 1, size)), np.empty((members, 2))

        def probe(x: int | None) -> None:
            routine("probe_members")(
                members, size, self._pattern.address, address(self._values), address(self._held),
                address(self._elimination.probe), x, address(rhs), address(errors),
                scratch(self._values.shape[1] + 3 * size),
            )  # fmt: skip

        probe(None)
        found = self._substitute(rhs, np.arange(members), False)
        probe(address(found))
        return errors

    def solve(self, rhs: Block, members: Indices, lifted: bool) -> Block:
        """Solve for some distinct ``members``. The axes of ``rhs`` are those, vectors and rows.

        Its held rows have the solution's values, which are 0 unless ``lifted``.
        """
        x = self._substitute(np.ascontiguousarray(rhs), members, lifted)
        if (again := self._refined[members]).any():
            some = members[again]
            left = rhs[again] - self._pattern.times(self._values[some], x[again])
            x[again] += self._substitute(np.where(self._held[some, None], 0.0, left), some, False)
        return x

    def _substitute(self, rhs: Block, members: Indices, lifted: bool) -> Block:
        where, out = np.full(len(self._held), -1, dtype=np.int64), np.empty(rhs.shape)
        where[members] = np.arange(len(members))
        routine("substitute_members")(
            len(where), *rhs.shape[1:], len(self._candidates) * lifted,
            self._elimination.address, self._factors,
            *map(address, (self._values, self._held, self._candidates, where, rhs, out)),
            scratch(2 * rhs.shape[2]),
        )  # fmt: skip
        PETSc.Log.logFlops(2 * self._elimination.entries * rhs.shape[0] * rhs.shape[1])
        return out
