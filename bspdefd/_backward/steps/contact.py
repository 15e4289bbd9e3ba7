"""A step's equation for y, under an obstacle."""

from __future__ import annotations

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.obstacle import ROUNDING, Contact
from bspdefd._backward.steps.checks import Checks
from bspdefd._backward.steps.driver import Implicit, picked
from bspdefd._blocks.algebra.implicit import MemberFailed, Members
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError


class Obstacle:
    """The obstacle at time ``t`` and the nodes ``w``. Its ``lowest`` values may be -inf."""

    def __init__(self, of: Discretisation, checks: Checks, t: float, w: Block) -> None:
        assert of.obstacle is not None
        self._of, self._checks, self._t, self._w = of, checks, t, w
        of.set_time(t)
        self.lowest = np.asarray(of.obstacle(w))
        checks.finite(np.maximum(self.lowest, 0), "the obstacle", t)

    def solve(
        self,
        solver: Solver | MemberSolver,
        rhs: Block,
        boundary: Block,
        guess: Block,
        implicit: Implicit | None,
    ) -> tuple[Contact, Block | None]:
        """Return the solution, and the ``implicit`` part of the driver's load there."""
        rhs, boundary, guess = map(np.asarray, (rhs, boundary, guess))
        self._require_above(boundary)
        latest, F = np.maximum(guess, self.lowest), np.empty(rhs.shape)

        def attempt(pinned: MemberSolver, members: Members) -> tuple[Block, Block]:
            some = picked(members)
            if implicit is None:
                return pinned.solve(rhs[some].copy(), boundary[some]), rhs[some]
            own = implicit._replace(w=self._w[some], z=np.asarray(implicit.z)[some])
            try:
                latest[some], F[some] = own.solve(pinned, rhs[some], boundary[some], latest[some])
            except MemberFailed as failure:
                raise MemberFailed(int(members[failure.member]), str(failure)) from None
            return latest[some], rhs[some] + implicit.weight * F[some]

        tolerance = ROUNDING + (0 if implicit is None else 10 * implicit.tolerance)
        sets = self._of.active_sets
        contact = sets.solve(solver, self._w, self.lowest, guess, attempt, tolerance)
        return contact, None if implicit is None else F

    def _require_above(self, boundary: Block) -> None:
        rows, there = self._of.rows, self.lowest[:, self._of.linear.fixed]
        gaps = rows.largest(np.maximum(there - boundary, 0))
        if not gaps.any():
            return
        sizes = rows.largest(np.maximum(self.lowest, 0)) + rows.largest(boundary)
        if (below := gaps > 1e-9 * sizes + 1e-14).any():
            member = self._checks.nearest(below)
            raise ProblemError(
                f"the Dirichlet value is {gaps[member]:.3g} below the obstacle "
                f"{self._checks.at(self._t, member)}, so y cannot obey both. If the obstacle is to "
                "hold there, give max_value(value, obstacle) as the Dirichlet value"
            )
