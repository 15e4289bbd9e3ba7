"""The matrices, factorisations and boundary values that all members share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.evaluate import Interpolant
from bspdefd._blocks.matrix import LiveMatrix, Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._blocks.solver import ComplexSolver, Solver
from bspdefd._blocks.spectrum import eigenvalue_range, is_symmetric
from bspdefd._errors import ProblemError, SolveError
from bspdefd._forms.reductions import terminals
from bspdefd._forms.spatial import SpatialForms


class LinearPart:
    """M, K(t) and the solvers for M + c K(t), each made again only when it changes."""

    def __init__(
        self, forms: SpatialForms, time: Any, rows: Rows, parameters: Mapping[str, Any] | None
    ) -> None:
        self.rows, self._forms, self._time = rows, forms, time
        self._pieces = [rows.of_nodes(where.nodes(forms.space)) for where, _ in forms.dirichlet]
        self.fixed = np.unique(np.concatenate([np.arange(0), *self._pieces]))
        self.mass = Matrix.assemble(forms.mass, rows)
        if forms.lumped:
            self.mass = _lumped(self.mass)
        self.mass_solver = Solver(self.mass, self.fixed, parameters)
        self._make_solver: Callable[[Matrix], Any] = self.mass_solver.for_matrix
        self._at_rest: Any = self.mass_solver
        self._stiffness = LiveMatrix(forms.operator, rows)
        self._solvers: dict[Any, Solver | ComplexSolver] = {}
        self.solvers_kept = 1
        self.varies_in_time = time in terminals(forms.operator)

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

    def constrain(self, make_solver: Callable[[Matrix], Any]) -> None:
        """Have `solver` return ``make_solver`` of its matrix, which adds a constraint."""
        self._make_solver, self._at_rest = make_solver, None

    def solver(self, weight: complex, t: float, plus: tuple[float, Matrix] | None = None) -> Any:
        """Return the solver for M + weight K(t), ``plus`` a multiple of one more matrix.

        It is a `ComplexSolver` if the weight is complex.
        """
        if weight == 0 and plus is None:
            self._at_rest = self._at_rest or self._make_solver(self.mass)
            return self._at_rest
        stiffness = self.stiffness(t) if weight else self.mass
        key = (weight, stiffness, plus)
        if key not in self._solvers:
            while len(self._solvers) >= self.solvers_kept:
                del self._solvers[next(iter(self._solvers))]
            real = self.mass.plus(weight.real, stiffness)
            real = real if plus is None else real.plus(*plus)
            if not real.finite:
                raise SolveError(f"the driver is NaN or infinite at t = {t:g}, for every w")
            imaginary = Matrix(weight.imag * stiffness.csr, self.rows) if weight.imag else None
            self._solvers[key] = (
                ComplexSolver(self.mass_solver, real, imaginary)
                if imaginary
                else self._make_solver(real)
            )
        return self._solvers[key]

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


def _lumped(mass: Matrix) -> Matrix:
    """Return the diagonal of a mass matrix that was integrated at the nodes."""
    rows = mass.rows
    sums = mass.csr.sum(axis=1)
    lumped = Matrix.of_diagonal(sums, rows)
    size, rest = (rows.largest(part.data[None])[0] for part in (lumped.csr, mass.csr - lumped.csr))
    if rest > 1e-10 * size or rows.comm.allreduce(int((sums <= 0).any())):
        raise ProblemError(
            "lumped=True needs an element whose nodes are a quadrature rule: "
            "degree 1, any degree on intervals and quadrilaterals, or the family KMV"
        )
    return lumped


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
