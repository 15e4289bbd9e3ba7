"""Solving with a matrix for each member, or with rows that are fixed for each member."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_factor import Mask, MemberFactor
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection
from bspdefd._blocks.algebra.member_pattern import Indices
from bspdefd._blocks.algebra.probes import Singular, diagonal_sizes, require_regular
from bspdefd._blocks.kernels.native import LANES, Block
from bspdefd._blocks.ranks.capacity import factor_fits, whole_factor_bytes
from bspdefd._blocks.ranks.exchange import Exchange, deal
from bspdefd._blocks.ranks.messages import concatenated
from bspdefd._blocks.ranks.rows import Rows

# Past this size of a tile of factors, one supernodal factor after another is faster.
_LARGEST_TILE = 1e9


class SharedSolver(Protocol):
    """What solves with one matrix."""

    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return x, whose fixed rows are ``boundary``, or zero."""

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""


def member_bytes(rows: Rows) -> float:
    """Return about what a spatial rank holds for each member's matrix and factor."""
    return 1.2 * whole_factor_bytes(rows) / rows.comm.size


class MemberSolver:
    """It stands in for a `Solver`, whose `for_matrix` and `pinning` make it.

    The factors are in lanes, if ``lanes`` allows that and they fit on a rank. Any other member gets
    a solver of its own from ``alone(matrix, fixed)``; so does one that needs pivoting. Those that
    are ``singular``, or not finite, solve to NaN.
    """

    def __init__(
        self,
        matrix: MemberMatrix,
        fixed: NDArray[np.intp],
        parameters: Mapping[str, object] | None,
        alone: Callable[[Matrix, NDArray[np.intp]], SharedSolver],
        pins: tuple[Mask, Block] | None = None,
        lanes: bool = True,
    ) -> None:
        self._all, self.fixed, self.parameters = matrix, fixed, parameters
        self._alone, self._pins, self._wants_lanes = alone, pins, lanes
        rows, self.rows = matrix.rows, matrix.rows
        self._members: Indices = np.arange(len(matrix))
        held = np.zeros((len(matrix), rows.size), dtype=bool) if pins is None else pins[0].copy()
        held[:, fixed] = True
        self._lanes, unsafe = None, np.ones(len(matrix), dtype=bool)
        lanes &= LANES * whole_factor_bytes(rows) <= _LARGEST_TILE and not parameters
        if lanes and len(matrix) and factor_fits(rows, len(matrix.pattern.keys)):
            self._lanes = _InLanes(matrix, held, fixed)
            unsafe = self._lanes.unsafe
        self._own = {
            member: self._own_solver(member, np.flatnonzero(held[member]))
            for member in np.flatnonzero(unsafe).tolist()
        }
        self._held, self._unsafe = held, unsafe
        self.singular: Mask = np.zeros(len(matrix), dtype=bool)
        self.singular[[member for member, own in self._own.items() if own is None]] = True

    def _own_solver(self, member: int, fixed: NDArray[np.intp]) -> SharedSolver | None:
        if not self._all.finite_members[member]:
            return None
        matrix = self._all.member(member)
        try:
            with np.errstate(all="ignore"):
                solver = self._alone(matrix, fixed)
            require_regular(solver.roughly, self.rows, diagonal_sizes((1.0, matrix)))
        except Singular:
            return None
        return solver

    @cached_property
    def matrix(self) -> MemberMatrix:
        """The members' matrices, with all their rows."""
        whole = np.array_equal(self._members, np.arange(len(self._all)))
        return self._all if whole else self._all.select(self._members)

    @property
    def pins(self) -> tuple[Mask, Block] | None:
        """The rows that are fixed for each member beside ``fixed``, and their values."""
        return self._pins and (self._pins[0][self._members], self._pins[1][self._members])

    def _like(
        self, matrix: MemberMatrix, fixed: NDArray[np.intp], pins: tuple[Mask, Block] | None
    ) -> MemberSolver:
        return MemberSolver(matrix, fixed, self.parameters, self._alone, pins, self._wants_lanes)

    def for_matrix(
        self, matrix: Matrix | MemberMatrix, fixed: NDArray[np.intp] | None = None
    ) -> MemberSolver:
        """Return a solver like this one, with its pins, for other matrices."""
        matrix = MemberMatrix.shared(matrix, len(self._members))
        return self._like(matrix, self.fixed if fixed is None else fixed, self.pins)

    def pinning(self, mask: Mask, values: Block) -> MemberSolver:
        """Return the solver whose x has these ``values`` where ``mask`` holds; see `solve`."""
        return self._like(self.matrix, self.fixed, pins_of(mask, values))

    def select(self, members: Selection) -> MemberSolver:
        """Return the solver for some of the members, which shares this one's factors."""
        some = copy.copy(self)
        some._members, some.singular = self._members[members], self.singular[members]
        vars(some).pop("matrix", None)
        if np.bincount(some._members).max(initial=0) > 1:
            return some.for_matrix(some.matrix)  # a lane serves one member
        return some

    @PETSc.Log.EventDecorator("bspdefd.solve")
    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return x. It has ``boundary`` in the fixed rows, and the pins' values in theirs.

        Without a boundary it is zero in both.
        """
        return self._solve(rhs, boundary, rough=False)

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        return self._solve(rhs, None, rough=True)

    def _solve(self, rhs: Block, boundary: Block | None, rough: bool) -> Block:
        members, shape, lifted = self._members, rhs.shape, boundary is not None
        if len(rhs) != len(members):
            raise ValueError(f"a solver for {len(members)} members meets a block of {len(rhs)}")
        given = np.array(rhs, dtype=float, order="C", copy=True)
        vectors = given.reshape(len(members), math.prod(shape[1:-1]), shape[-1])
        if (pins := self.pins) is not None:
            np.copyto(vectors, pins[1][:, None] if lifted else 0.0, where=pins[0][:, None])
        given[..., self.fixed] = boundary if lifted else 0.0
        if self._lanes is None:
            x = np.empty(vectors.shape)
        else:
            x = self._lanes.solve(vectors, members, lifted)
        for k in np.flatnonzero(self._unsafe[members]) if self._own else ():
            if (own := self._own[members[k]]) is None:
                x[k] = np.nan
            elif rough:
                x[k] = own.roughly(vectors[k])
            else:
                values = vectors[k][:, self._held[members[k]]] if lifted else None
                x[k] = own.solve(vectors[k], values)
        return x.reshape(shape)


def pins_of(mask: Mask, values: Block) -> tuple[Mask, Block]:
    """Return a solver's own copy of a mask, and of the values that go with it."""
    mask = np.array(mask, dtype=bool, order="C")
    return mask, np.where(mask, values, 0.0)


class _InLanes:
    """The factors of all members, which are dealt out to the spatial ranks."""

    def __init__(self, matrix: MemberMatrix, held: Mask, fixed: NDArray[np.intp]) -> None:
        rows, pattern, values = matrix.rows, matrix.pattern, matrix.values
        self._exchange, comm = None, rows.comm
        is_fixed = np.zeros(rows.size, dtype=bool)
        is_fixed[fixed] = True
        if comm.size > 1:
            self._firsts = firsts = deal(len(matrix), comm.size)
            self._exchange = Exchange(comm, np.cumsum([0, *comm.allgather(rows.size)]))
            held = self._exchange.to_wide(held.astype(float), firsts) > 0
            values = Exchange(comm, np.cumsum([0, *pattern.counts])).to_wide(values, firsts)
        self._factor = MemberFactor(pattern.whole, values, held, concatenated(comm, is_fixed))
        self.unsafe: Mask = concatenated(comm, self._factor.unsafe)

    def solve(self, rhs: Block, members: Indices, lifted: bool) -> Block:
        """Do as `MemberFactor.solve` does, for this rank's rows."""
        if self._exchange is None:
            return self._factor.solve(rhs, members, lifted)
        order, rank = np.argsort(members), self._exchange.comm.rank
        ends = np.searchsorted(members[order], self._firsts)
        own = members[order][ends[rank] : ends[rank + 1]] - self._firsts[rank]
        wide = self._exchange.to_wide(rhs[order], ends)
        thin = self._exchange.to_thin(self._factor.solve(wide, own, lifted), ends)
        return thin[np.argsort(order)]
