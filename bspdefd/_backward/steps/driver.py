"""The driver as the implicit iteration sees it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._blocks.algebra.implicit import Members, solve_implicit
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block


def picked(members: Members) -> slice | Members:
    """Return an index for these increasing ``members``, which copies nothing if it can."""
    consecutive = members[-1] - members[0] + 1 == len(members)
    return slice(members[0], members[-1] + 1) if consecutive else members


class DriverWithY:
    """The part of the driver that depends on y, at the nodes ``w`` and their ``z``."""

    def __init__(self, of: Discretisation, w: Block, z: Block) -> None:
        assert of.driver_with_y is not None and of.jacobian is not None
        self._load, self._jacobian, self._w, self._z = of.driver_with_y, of.jacobian, w, z

    def _blocks(self, y: Block, members: Members) -> tuple[Block, ...]:
        which = picked(members)
        return self._w[which], y, *self._z[which].swapaxes(0, 1)

    def __call__(self, y: Block, members: Members) -> Block:
        """Return its load."""
        return self._load(*self._blocks(y, members))

    def call(self) -> tuple[Load, list[Block | None]]:
        """Return the load, and its blocks for all nodes, with None in the place of y."""
        return self._load, [self._w, None, *self._z.swapaxes(0, 1)]

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """Return the derivative of that in y."""
        return self._jacobian(*self._blocks(y, members))


class Implicit(NamedTuple):
    """The term ``weight`` F(y, z) of an equation for y at the nodes ``w``."""

    of: Discretisation
    weight: float
    w: Block
    z: Block
    tolerance: float

    def solve(
        self, solver: Solver | MemberSolver, rhs: Block, boundary: Block, guess: Block
    ) -> tuple[Block, Block]:
        """Return y and F(y, z), where A y = rhs + weight F(y, z)."""
        of, weight, w, z, tolerance = self
        # Where y passes through zero, its change over a step is the size that matters.
        scale = np.sqrt(abs(weight)) * of.rows.largest_of_each(z)
        load = DriverWithY(of, w, z)
        return solve_implicit(solver, rhs, weight, load, guess, boundary, scale, tolerance)
