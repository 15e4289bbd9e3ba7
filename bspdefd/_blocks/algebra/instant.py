"""What constraints do in no time: to a value that breaks them, and to a load."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bspdefd._blocks.algebra.mass import HIDDEN_CONSTRAINT, Mass, anywhere, magnitudes
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, sum_of
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.algebra.saddle import Constraints
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, SolveError, StatementWarning, warn

UNDETERMINED = (
    "the matrix of a step is singular: the equations do not fix the unknowns that have no mass. "
    "For a pressure, the pair of spaces may not be inf-sup stable (use Taylor-Hood), or the mesh "
    "is too coarse to fix the pressure, as too few velocity nodes are free of Dirichlet data. "
    "Refine the mesh, so that each cell has a vertex inside the domain. A mesh in several pieces "
    "leaves a constant free in each"
)
# The share of the fastest cell's time scale in which nothing moves, to rounding.
_NO_TIME = 2.0**-60
_MOST_ROUNDS, _SETTLED = 200, 1e-12


class Instant:
    """An implicit step of the ``length`` ε that is too short for anything but the constraints.

    Its ``solver``, of M + ε K, is the inverse of a singular M. The ``multipliers`` are the unknowns
    that no constraint has, such as a pressure: they hold the others to the ``hard`` constraints,
    which have no unknown without mass.
    """

    def __init__(
        self,
        mass: Mass,
        matrix: Matrix | MemberMatrix,
        stiffness: Matrix | MemberMatrix,
        constraints: Constraints,
    ) -> None:
        self._mass, self._matrix, self.stiffness = mass, matrix, stiffness
        self._rows = rows = constraints.rows
        sizes, masses = magnitudes(constraints.typical(stiffness)), abs(mass.matrix.csr).sum(axis=1)
        rates = sizes.csr.sum(axis=1) / np.where(masses > 0, masses, np.inf)
        self.length = _NO_TIME / (float(rows.largest(rates[None])[0]) or 1.0)
        empty_rows, empty_columns = mass.empty_rows, mass.empty_columns
        self.multipliers = empty_columns & (sizes.transposed_times(1.0 * empty_rows[None])[0] == 0)
        self.hard = empty_rows & (np.asarray(sizes @ (1.0 * empty_columns[None]))[0] == 0)
        self.has_multipliers = anywhere(self.multipliers, rows)
        try:
            self.solver = constraints.solver(sum_of(matrix, self.length, stiffness))
        except Singular:
            if not (mass.is_aligned or self.has_multipliers):
                raise ProblemError(f"{UNDETERMINED}. Or else {HIDDEN_CONSTRAINT}") from None
            raise SolveError(UNDETERMINED) from None

    def rate(self, load: Block) -> Block:
        """Return du/dt under ``load``, while the hard constraints stay as they are."""
        return np.asarray(self.solver.roughly(np.where(self.hard, 0.0, load)))

    def projected(self, u: Block, boundary: Block) -> Block:
        """Return the field nearest to ``u`` whose hard constraints have no source."""
        moved = self.solver.solve(np.asarray(self._matrix @ u), boundary)
        return np.where(self._mass.empty_columns, u, moved)

    def consistent(self, u: Block, load: Callable[[Block], Block] | None, steady: bool) -> Block:
        """Return ``u`` made to obey the constraints, whose sources are in ``load(u)``.

        M u changes only by what the multipliers do. They get the values that keep the constraints
        if those are ``steady``, and are otherwise left as they are.
        """
        rows, gauge, u = self._rows, self.solver.gauge, np.array(u)

        def unbalanced(u: Block) -> Block:
            return np.asarray(
                -(self.stiffness @ u) if load is None else load(u) - self.stiffness @ u
            )

        # A load that has the unknowns without mass is iterated on.
        last = np.inf
        for _ in range(_MOST_ROUNDS):
            broken = np.where(self._mass.empty_rows, self.length * unbalanced(u), 0.0)
            move = np.where(self.multipliers, 0.0, self.solver.solve(broken))
            size = float(np.nan_to_num(rows.largest(move), nan=0.0).max(initial=0.0))
            if size > 2 * last:
                break
            u, last = u + move, min(size, last)
            if load is None or size <= _SETTLED * np.nanmax(rows.largest(u), initial=0.0):
                size = 0.0
                break
        if size > 1e-6 * np.nanmax(rows.largest(u), initial=0.0):
            warn(
                "the first value could not be made to obey the constraints, as the drift or driver "
                "depends too strongly on an unknown that has no mass. No explicit drift can do "
                "so, however short the step: move the linear part of that term to the operator",
                StatementWarning,
            )
        if steady and self.has_multipliers:
            u += np.where(
                self.multipliers,
                self.length * self.solver.solve(np.where(self.hard, 0.0, unbalanced(u))),
                0.0,
            )
        return u if gauge is None else gauge.centred(u)
