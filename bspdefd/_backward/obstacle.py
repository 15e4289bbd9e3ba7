"""The complementarity problem of a step under an obstacle, for each member of a block.

    y >= g,    push = A y - load(y) >= 0,    (y - g) push = 0    in each free row

It is solved by the primal-dual active set method of Hintermüller, Ito and Kunisch (2002). That can
cycle unless A is an M-matrix, so a member that repeats a set goes on by Murty's (1974) rule, one
row at a time, which ends for any positive definite A.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from bspdefd._blocks.algebra.implicit import MemberFailed, Members
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block

Mask = NDArray[np.bool_]
Attempt = Callable[[MemberSolver, Members], tuple[Block, Block]]
"""Returns y and load(y) for some members, given their solver with the active rows pinned."""

ROUNDING = 1e-12
# Cycles are looked for only after so many passes, which most steps never take.
_PLAIN_PASSES = 5
# A push that would change y by less than this share over the whole run is an error of the mesh.
_NOTABLE_PUSH = 1e-5
_MOST_AXES_TO_SEARCH = 3


@dataclass(frozen=True)
class Contact:
    """The solution ``y`` over the ``lowest`` values allowed, and the ``push`` that holds it."""

    y: Block
    lowest: Block
    push: Block


class ActiveSets:
    """Solves the steps of a run. Each starts from the active sets of the last."""

    def __init__(self, linear: LinearPart) -> None:
        self._linear, self._rows = linear, linear.rows
        self._free = np.ones(linear.rows.size, dtype=bool)
        self._free[linear.fixed] = False
        self._last: tuple[Block, Mask] | None = None

    def solve(
        self,
        solver: Solver | MemberSolver,
        w: Block,
        lowest: Block,
        guess: Block,
        attempt: Attempt,
        tolerance: float,
    ) -> Contact:
        """Return the solution at the nodes ``w``, of which ``attempt`` has this ``tolerance``."""
        rows = self._rows
        active = self._first(w, lowest, guess) & self._free & (lowest > -np.inf)
        y, push = np.empty((2, *lowest.shape))
        todo, cycles = np.arange(len(w)), _Cycles(self._linear)
        diagonal = np.broadcast_to(np.abs(_diagonal(solver)), lowest.shape)
        for count in range(100 + 4 * rows.total):
            if not len(todo):
                self._last = w, active
                return Contact(
                    np.where(self._free, np.maximum(y, lowest), y), lowest, push * active
                )
            held, bound = active[todo], lowest[todo]
            pinned = (solver if len(todo) == len(w) else solver.select(todo)).pinning(held, bound)
            values, load = (np.asarray(block) for block in attempt(pinned, todo))
            y[todo], push[todo] = values, (pushes := np.asarray(pinned.matrix @ values) - load)
            slack = np.where(held, pushes / diagonal[todo], values - bound)
            wrong = (
                slack < -tolerance * rows.in_each_row(rows.largest_of_each(values))
            ) & self._free
            if count >= _PLAIN_PASSES:
                wrong = cycles.broken(todo, held, wrong)
            active[todo] = held ^ wrong
            todo = todo[rows.sum(wrong.sum(axis=1)) > 0]
        raise MemberFailed(
            int(todo[0]),
            "the complementarity problem of the obstacle has no solution that could be found",
        )

    def _first(self, w: Block, lowest: Block, guess: Block) -> Mask:
        if self._last is not None:
            nodes, active = self._last
            if np.array_equal(nodes, w):
                return active
            if len(nodes) and w.shape[1] <= _MOST_AXES_TO_SEARCH:
                return active[KDTree(nodes).query(w)[1]]
        return np.asarray(guess) < lowest

    def region(self, contact: Contact, share: float) -> Block:
        """Return 1 where y is on the obstacle and is held up, for a step that is a ``share`` of T.

        A row that touches counts with its neighbours, as it has no push of its own if it is fixed,
        or at a vertex of quadratic triangles.
        """
        rows = self._rows
        size = rows.in_each_row(rows.largest_of_each(contact.y))
        held = contact.push > _NOTABLE_PUSH * share * size * self._linear.masses
        beside = np.asarray(self._neighbours @ held.astype(float)) > 0
        return (held | (beside & touching(self._linear, contact.y, contact.lowest))).astype(float)

    @cached_property
    def _neighbours(self) -> Matrix:
        return Matrix(abs(self._linear.mass.csr), self._rows)


def touching(linear: LinearPart, y: Block, lowest: Block) -> Mask:
    """Return where y is on the obstacle, to rounding."""
    rows = linear.rows
    return np.asarray(y) - lowest <= 100 * ROUNDING * rows.in_each_row(rows.largest_of_each(y))


def _diagonal(solver: Solver | MemberSolver) -> Block:
    matrix = solver.matrix
    if not isinstance(matrix, Matrix):
        return matrix.diagonal_values
    return matrix.csr.diagonal(matrix.rows.start) if matrix.rows.size else np.empty(0)


class _Cycles:
    """Remembers the sets that members have tried."""

    def __init__(self, linear: LinearPart) -> None:
        self._rows = linear.rows
        self._seen: set[tuple[int, float]] = set()
        self._fewest: dict[int, float] = {}
        self._careful: set[int] = set()

    def broken(self, members: Members, active: Mask, wrong: Mask) -> Mask:
        """Return the rows to switch: all that are ``wrong``, or in a cycle only the first."""
        rows = self._rows
        numbers = rows.start + np.arange(rows.size)
        keys, counts = rows.sum(np.array([active @ np.sin(1.0 + numbers), wrong.sum(axis=1)]))
        for member, key, count in zip(members.tolist(), keys.round(9), counts, strict=True):
            if count < self._fewest.get(member, np.inf):
                self._fewest[member] = count
                self._careful.discard(member)
            elif (member, key) in self._seen:
                self._careful.add(member)
            self._seen.add((member, key))
        if not self._careful:
            return wrong
        earliness = wrong * (1.0 * rows.total - numbers)
        first = wrong & (earliness == rows.largest(earliness)[:, None])
        return np.where(np.isin(members, list(self._careful))[:, None], first, wrong)
