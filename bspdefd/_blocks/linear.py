"""The matrices, factorisations and boundary values that all members share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.evaluate import Interpolant
from bspdefd._blocks.matrix import LiveMatrix, Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._blocks.solver import Solver
from bspdefd._blocks.spectrum import eigenvalue_range, is_symmetric
from bspdefd._errors import ProblemError, SolveError
from bspdefd._forms.spatial import SpatialForms


class LinearPart:
    """M, K(t) and the solvers for M + c K(t), each made again only when it changes."""

    def __init__(
        self, forms: SpatialForms, time: Any, rows: Rows, parameters: Mapping[str, Any] | None
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise ProblemError(f"solver_parameters must be a dictionary, not {parameters!r}")
        self.rows, self._forms, self._time = rows, forms, time
        self._pieces = [rows.of_nodes(where.nodes(forms.space)) for where, _ in forms.dirichlet]
        self.fixed = np.unique(np.concatenate([np.arange(0), *self._pieces]))
        self.mass = Matrix.assemble(forms.mass, rows)
        self.mass_solver = Solver(self.mass, self.fixed, parameters)
        self._stiffness = LiveMatrix(forms.operator, rows)
        self._shifted: tuple[float, Matrix, Solver] | None = None

    def stiffness(self, t: float) -> Matrix:
        """Return K(t)."""
        self._time.assign(t)
        matrix = self._stiffness.current()
        if not matrix.finite:
            raise SolveError(f"the operator is NaN or infinite at t = {t:g}")
        return matrix

    def state(self, t: float) -> bytes:
        """Return a key that changes when K(t) may have, without assembling it."""
        self._time.assign(t)
        return self._stiffness.state()

    def solver(self, weight: float, t: float) -> Solver:
        """Return the solver for M + weight K(t)."""
        if weight == 0:
            return self.mass_solver
        stiffness = self.stiffness(t)
        if self._shifted is None or self._shifted[:2] != (weight, stiffness):
            self._shifted = None  # frees the old factor first
            solver = self.mass_solver.for_matrix(self.mass.plus(weight, stiffness))
            self._shifted = (weight, stiffness, solver)
        return self._shifted[2]

    def is_symmetric(self, t: float) -> bool:
        """Return whether K(t) is symmetric in the free rows."""
        return is_symmetric(self.stiffness(t), self.mass_solver)

    def eigenvalue_range(self, t: float) -> tuple[float, float]:
        """Return about the least, and a bound on the greatest, λ of the symmetric part of K(t)."""
        matrix = self.stiffness(t)
        if not self.is_symmetric(t):
            form = self._forms.operator
            matrix = Matrix.assemble(0.5 * (form + fd.adjoint(form)), self.rows)
        return eigenvalue_range(matrix, self.mass_solver)

    def boundary_values(
        self, name: str, values: Sequence[Any], placeholders: Sequence[Any], fast: bool
    ) -> BoundaryValues:
        """Return the evaluator of ``values``, one for each Dirichlet subdomain."""
        pieces = [
            (
                np.searchsorted(self.fixed, rows),
                Interpolant(name, g, self.rows, placeholders, fast, rows),
            )
            for rows, g in zip(self._pieces, values, strict=True)
        ]
        return BoundaryValues(len(self.fixed), pieces)


class BoundaryValues:
    """Evaluates Dirichlet data in the fixed rows. Where subdomains meet, the later one holds."""

    def __init__(self, size: int, pieces: list[tuple[np.ndarray, Interpolant]]) -> None:
        self._size, self._pieces = size, pieces

    def __call__(self, *blocks: Block) -> Block:
        """Return the values for each member."""
        values = np.empty((len(blocks[0]), self._size))
        for positions, interpolant in self._pieces:
            values[:, positions] = interpolant(*blocks)
        return values
