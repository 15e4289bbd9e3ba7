"""Solves under the constraint div u = 0, for blocks that hold the velocity alone."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.gauge import free_constants
from bspdefd._blocks.algebra.instant import UNDETERMINED
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.parts import by_parts
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.algebra.saddle import ConstrainedSolver, Constraints
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError
from bspdefd._forms.spaces import Space


class Incompressibility:
    """Adds to a velocity's matrices the constraint of a pressure that has these ``rows``.

    The boundary is ``closed`` if it leaves a constant pressure free.
    """

    def __init__(
        self, linear: LinearPart, pressure_space: Space, parameters: Mapping[str, object] | None
    ) -> None:
        self._mass, self._both = linear.mass, Rows(linear.rows.space * pressure_space)
        both, self.rows = self._both, Rows(pressure_space)
        (u, p), (v, q) = fd.TrialFunctions(both.space), fd.TestFunctions(both.space)
        self._coupling = Matrix.assemble(-(p * fd.div(v) + q * fd.div(u)) * fd.dx, both)
        pressure = both.width - 1
        self.closed = bool(free_constants(self._coupling, [pressure], linear.fixed))
        plain, empty = (
            by_parts([linear.mass, mass_matrix(self.rows)], both),
            both.component == pressure,
        )
        self._constraints = Constraints(plain, (empty, empty), linear.fixed, parameters)

    def _whole(self, matrix: Matrix) -> ConstrainedSolver:
        return self._constraints.solver(
            by_parts([matrix, None], self._both).plus(1, self._coupling)
        )

    def solver(self, matrix: Matrix) -> VelocitySolver:
        """Return the solver for ``matrix`` under the constraint."""
        try:
            return VelocitySolver(self, matrix, self._whole(matrix))
        except Singular:
            # With the mass matrix, nothing but the pressure can be at fault.
            try:
                self._whole(self._mass)
            except Singular:
                raise SolveError(UNDETERMINED) from None
            raise


class VelocitySolver:
    """Solves ``matrix u + grad multiplier = rhs`` with div u = 0, and stands in for a `Solver`."""

    pins = None

    def __init__(self, of: Incompressibility, matrix: Matrix, whole: ConstrainedSolver) -> None:
        self._of, self._whole = of, whole
        self.matrix, self.fixed, self._size = matrix, whole.fixed, matrix.rows.size

    def for_matrix(self, matrix: Matrix | MemberMatrix) -> VelocitySolver | MemberSolver:
        """Return a solver like this one for another matrix, or for one of each member."""
        if isinstance(matrix, Matrix):
            return self._of.solver(matrix)
        return MemberSolver(
            matrix, self.fixed, None, lambda one, _: self._of.solver(one), lanes=False
        )

    def select(self, members: Selection) -> VelocitySolver:
        """Return the solver for some of the members, which is this one."""
        return self

    def _padded(self, rhs: Block) -> Block:
        both = np.zeros((*rhs.shape[:-1], self._whole.rows.size))
        both[..., : self._size] = rhs
        return both

    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return u, whose fixed rows are ``boundary``, or zero."""
        both = self._whole.solve(self._padded(rhs), boundary)
        return np.ascontiguousarray(both[..., : self._size])

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        return np.ascontiguousarray(self._whole.roughly(self._padded(rhs))[..., : self._size])

    def multiplier(self, rhs: Block, boundary: Block) -> Block:
        """Return the multiplier, with mean zero if the boundary is closed."""
        both = self._whole.solve(self._padded(rhs), boundary)
        return np.ascontiguousarray(both[..., self._size :])
