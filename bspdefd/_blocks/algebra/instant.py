"""What constraints do in no time: to a value that breaks them, and to a load."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np

from bspdefd._blocks.algebra.mass import HIDDEN_CONSTRAINT, Mass, anywhere, magnitudes
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, sum_of
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.algebra.saddle import Constraints
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, SolveError, StatementWarning, warn

UNDETERMINED = (
    "the matrix of a step is singular: the equations do not fix the unknowns that have no mass. "
    "For a pressure, the pair of spaces may not be inf-sup stable (use Taylor-Hood), or the mesh "
    "is too coarse to fix the pressure, as too few velocity nodes are free of Dirichlet data. "
    "Refine the mesh, so that each cell has a vertex inside the domain. A mesh in several pieces "
    "leaves a constant free in each. A drift or driver does not count here: if only that has such "
    "an unknown, add one linear term in it to both that and the operator"
)
# The share of the fastest cell's time scale in which nothing moves, to rounding.
_NO_TIME = 2.0**-60
# One that is long enough to fix what only the equations with mass see of an unknown without, such
# as the constant of a stabilised pressure beside an outflow.
_LITTLE_TIME = 2.0**-24
_MOST_ROUNDS, _SETTLED = 200, 1e-12

Source = Callable[[Block], Block]
Motion = Callable[[Block], tuple[Block | None, Block | float]]
"""Gives, at a fixed u, the rates of the Dirichlet values, and of the load less K u."""
Root = Callable[[Solver, Block, float, Block], Block]
"""Given a solver of A, rhs, a weight and a guess, solves A u = rhs + weight load(u); or is NaN."""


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
        fastest = float(rows.largest(rates[None])[0]) or 1.0
        empty_rows, empty_columns = mass.empty_rows, mass.empty_columns
        self.multipliers = empty_columns & (sizes.transposed_times(1.0 * empty_rows[None])[0] == 0)
        self.hard = empty_rows & (np.asarray(sizes @ (1.0 * empty_columns[None]))[0] == 0)
        self.has_multipliers = anywhere(self.multipliers, rows)
        # More constraints than unknowns without mass bind the others too, as in Biot's equations.
        binding = rows.comm.allreduce(int(empty_rows.sum() - empty_columns.sum())) > 0
        self._binding = empty_rows if binding else self.hard
        for share in (_NO_TIME, _LITTLE_TIME):
            self.length, self._has_constant_multiplier = share / fastest, share == _LITTLE_TIME
            with suppress(Singular):
                self.solver = constraints.solver(sum_of(matrix, self.length, stiffness))
                if isinstance(stiffness, Matrix) or not self.solver.singular.all():
                    return
        if hasattr(self, "solver"):
            return  # its members fail one by one
        if not (mass.is_aligned or self.has_multipliers):
            raise ProblemError(f"{UNDETERMINED}. Or else {HIDDEN_CONSTRAINT}")
        raise SolveError(UNDETERMINED)

    def rate(self, load: Block) -> Block:
        """Return du/dt under ``load``, while the constraints that bind u stay as they are."""
        return np.asarray(self.solver.roughly(np.where(self._binding, 0.0, load)))

    def projected(self, u: Block, boundary: Block) -> Block:
        """Return the field nearest to ``u`` whose hard constraints have no source."""
        moved = self.solver.solve(np.asarray(self._matrix @ u), boundary)
        return np.where(self._mass.empty_columns, u, moved)

    def consistent(
        self, u: Block, load: Source | None, motion: Motion | None, root: Root | None = None
    ) -> Block:
        """Return ``u`` made to obey the constraints, whose sources are in ``load(u)``.

        M u changes only by what the multipliers do. They get the values that keep the constraints
        in their ``motion``, and are left as they are if that is not known. ``root`` is asked where
        the load is too strong to be iterated on.
        """
        gauge, u = self.solver.gauge, np.array(u)
        # A constant that acts as a multiplier takes up the first impulse, and has to shed it.
        for _ in range(3 if self._has_constant_multiplier else 1):
            u = self._obeying(u, load, root)
            if motion is None or not (self.has_multipliers or self._has_constant_multiplier):
                break
            boundary, sources = motion(u)
            rates = np.where(self.hard, 0.0, self._unbalanced(u, load))
            rates += np.where(self._mass.empty_rows, self.length * sources, 0.0)
            found = self._mass.empty_columns if self._has_constant_multiplier else self.multipliers
            u = u + np.where(found, self.length * self.solver.solve(rates, boundary), 0.0)
        return u if gauge is None else gauge.centred(u)

    def _unbalanced(self, u: Block, load: Source | None) -> Block:
        return np.asarray(-(self.stiffness @ u) if load is None else load(u) - self.stiffness @ u)

    def _obeying(self, given: Block, load: Source | None, root: Root | None) -> Block:
        rows, u, last = self._rows, given, np.inf
        # A load that has the unknowns without mass is iterated on.
        for _ in range(_MOST_ROUNDS):
            broken = np.where(self._mass.empty_rows, self.length * self._unbalanced(u, load), 0.0)
            move = np.where(self.multipliers, 0.0, self.solver.solve(broken))
            size = float(np.nan_to_num(rows.largest(move), nan=0.0).max(initial=0.0))
            if size > 2 * last:
                break
            u, last = u + move, min(size, last)
            if load is None or size <= _SETTLED * np.nanmax(rows.largest(u), initial=0.0):
                return u
        if size <= 1e-6 * np.nanmax(rows.largest(u), initial=0.0):
            return u
        if root is not None:
            solver = cast(Solver, self.solver)  # for which it stands in
            found = root(solver, np.asarray(self._matrix @ given), self.length, given)
            if np.isfinite(rows.largest(found)).all():
                return np.where(self.multipliers, given, found)
        warn(
            "the first value could not be made to obey the constraints, as the drift or driver "
            "depends too strongly on an unknown that has no mass. No explicit drift can do "
            "so, however short the step: move the linear part of that term to the operator",
            StatementWarning,
        )
        return u
