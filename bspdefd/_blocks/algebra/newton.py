"""Newton's method with backtracking, for many members at once, each with its own Jacobian."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.equation import Equation, Members, small, weights
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SolveError

_ITERATIONS = 60
_HALVINGS = 30
_TOLERANCE = 1e-12
_FAILED = "the nonlinear solve failed, as"
_STUCK = "the nonlinear solve did not converge"

Mask = NDArray[np.bool_]


class Newton:
    """The members of an equation that are still iterating, from the points ``y``.

    Each is in the end given to ``found(members, y, F)``, or to ``failed(members, reason)``.
    """

    def __init__(
        self,
        equation: Equation,
        rhs: Block,
        y: Block,
        scale: Block,
        found: Callable[[Members, Block, Block], None],
        failed: Callable[[Members, str], None],
    ) -> None:
        self._equation, self._rhs, self._scale = equation, rhs, scale
        self._found, self._failed = found, failed
        solver = equation.solver
        # The nearest point that obeys the constraint, if there is one. Newton's steps then keep it.
        self._y = solver.solve(solver.matrix @ y, y[:, solver.fixed])
        self._residual, self._change = _residual(equation, rhs, self._y)
        self._floor, self._step = np.zeros(scale.shape), np.zeros(y.shape)

    def run(self) -> None:
        """Iterate until no member is left."""
        rows = self._equation.rows
        self._fail(~np.isfinite(rows.largest(self._change)), "the driver is NaN or infinite")
        for count in range(_ITERATIONS):
            if len(self._y):
                self._find_step()
            if not len(self._y):
                return
            length = rows.largest_of_each(self._step)
            size = np.maximum(self._scale, rows.largest_of_each(self._y))
            asked = np.asarray((small(size) & (length > _TOLERANCE * size)).any(axis=1))
            if asked.any():
                rounding = self._equation.select(asked).rounding(self._y[asked], count)
                self._floor[asked] = np.maximum(self._floor[asked], rounding)
            size = np.maximum(size, self._floor / _TOLERANCE)
            done = np.asarray((length <= _TOLERANCE * size).all(axis=1))
            self._y[done] += self._step[done]
            self._finish(done)
            self._search(length[~done], size[~done])
        self._fail(np.ones(len(self._y), dtype=bool), _STUCK)

    def _find_step(self) -> None:
        equation = self._equation
        jacobian = equation.load.jacobian(self._y, equation.members)
        if not jacobian.finite:
            finite = jacobian.finite_members
            self._fail(~finite, f"{_FAILED} the driver's derivative is NaN or infinite")
            equation, jacobian = self._equation, jacobian.select(finite)
        matrix = MemberMatrix.shared(equation.solver.matrix, len(jacobian))
        try:
            solver = equation.solver.for_matrix(matrix.plus(-equation.weight, jacobian))
            self._step = solver.solve(self._residual)
        except SolveError as error:
            self._fail(np.ones(len(self._y), dtype=bool), f"{_FAILED} {error}")
        else:
            self._fail(solver.singular, f"{_FAILED} the matrix of a step is singular")

    def _search(self, length: Block, size: Block) -> None:
        """Move each member along its step, as far as lowers its residual."""
        rows = self._equation.rows
        scaled = weights(rows, np.maximum(size, length))

        def norm(block: Block) -> Block:
            return np.sqrt(rows.dot(block, block))

        before = norm(scaled * self._change)
        # A step this short that brings nothing has only rounding error left to remove.
        settled = np.asarray((length <= 1e-8 * size).all(axis=1))
        moved, trying = np.zeros(len(length), dtype=bool), np.arange(len(length))
        for fraction in 0.5 ** np.arange(_HALVINGS):
            if not len(trying):
                break
            point = self._y[trying] + fraction * self._step[trying]
            residual, change = _residual(self._equation.select(trying), self._rhs[trying], point)
            better = norm(scaled[trying] * change) < (1 - 1e-4 * fraction) * before[trying]
            these = trying[better]
            self._y[these], moved[these] = point[better], True
            self._residual[these], self._change[these] = residual[better], change[better]
            trying = trying[~better & ~settled[trying]]
        # So it is where y is near 0, and the driver a difference of terms of size 1.
        done = ~moved & (length <= 1e-8 * size + 1e-15).all(axis=1)
        self._finish(done)
        self._fail(~moved[~done], _STUCK)

    def _finish(self, which: Mask) -> None:
        if which.any():
            members, y = self._equation.members[which], self._y[which]
            self._found(members, y, self._equation.load(y, members))
            self._keep(~which)

    def _fail(self, which: Mask, reason: str) -> None:
        if which.any():
            self._failed(self._equation.members[which], reason)
            self._keep(~which)

    def _keep(self, going: Mask) -> None:
        self._equation = self._equation.select(going)
        self._rhs, self._y, self._step = self._rhs[going], self._y[going], self._step[going]
        self._residual, self._change = self._residual[going], self._change[going]
        self._scale, self._floor = self._scale[going], self._floor[going]


def _residual(equation: Equation, rhs: Block, y: Block) -> tuple[Block, Block]:
    residual = rhs + equation.weight * equation.F(y) - equation.solver.matrix @ y
    # Measured after a solve, which leaves out the part that a constraint's multiplier balances.
    return residual, equation.solver.solve(residual.copy())
