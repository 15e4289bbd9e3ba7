"""The equation that the implicit solvers share, and how they measure its components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows

# A component this much smaller than another may be no more than that one's rounding error.
_SMALL = 1e-3
TINY = 1e-300
LARGEST_EXCURSION = 1e3
"""An iteration adds corrections, so it loses digits if it strays this far from its result."""

Members = NDArray[np.intp]


class Nonlinearity(Protocol):
    """F, for some of a block's members, whose numbers increase."""

    def __call__(self, y: Block, members: Members) -> Block:
        """Return F(y)."""

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """Return dF/dy."""


@dataclass(frozen=True)
class Equation:
    """A y = rhs + weight F(y) for some ``members`` of a block. ``solver`` has their A."""

    solver: Solver | MemberSolver
    weight: float
    load: Nonlinearity
    members: Members

    @property
    def rows(self) -> Rows:
        """The rows of y."""
        solver = self.solver
        return solver.rows if isinstance(solver, MemberSolver) else solver.matrix.rows

    def select(self, which: Selection) -> Equation:
        """Return the equation of some of these members."""
        solver = self.solver.select(which) if hasattr(self.solver, "select") else self.solver
        return replace(self, solver=solver, members=self.members[which])

    def F(self, y: Block) -> Block:
        """Return F(y)."""
        return self.load(y, self.members)

    def rounding(self, y: Block, seed: int) -> Block:
        """Return how far rounding, of y and within F, can move each component of y's image."""
        rows, nudge = self.rows, 1e-8
        shift = nudge * np.random.default_rng([seed, rows.start]).uniform(-1, 1, rows.size) * y
        above, at, below = (self.F(y + sign * shift) for sign in (1, 0, -1))
        # So short a second difference has nothing but the load's own rounding.
        response = self.solver.solve(1e-15 / nudge * (above - below) + 8 * (above - 2 * at + below))
        return abs(self.weight) * np.nan_to_num(rows.largest_of_each(response), nan=0.0, posinf=0.0)


def small(sizes: Block) -> NDArray[np.bool_]:
    """Return which components of each member are far below its largest."""
    return sizes < _SMALL * sizes.max(axis=1, keepdims=True)


def weights(rows: Rows, sizes: Block) -> Block:
    """Return the factors that bring all components of each member to the size of its largest."""
    if rows.width == 1:
        return np.ones((len(sizes), 1))
    largest = sizes.max(axis=1, keepdims=True)
    return rows.in_each_row(np.divide(largest, sizes, np.ones_like(sizes), where=sizes > TINY))
