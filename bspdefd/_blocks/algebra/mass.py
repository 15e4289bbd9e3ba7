"""A problem's mass matrix: which rows and columns it leaves empty, and whether it gives a norm."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.probes import (
    Singular,
    component_couplings,
    is_symmetric,
    require_regular,
)
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.algebra.spectrum import eigenvalue_range
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import RowExchange, Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.spatial import SpatialForms

Mask = NDArray[np.bool_]

HIDDEN_CONSTRAINT = (
    "mass is singular in equations that do have mass. Combine the equations so that each "
    "constraint is one with no mass at all. A density that is zero in a part of the domain must "
    "change only between cells: interpolate it on a DG0 space"
)
# A density this far below its component's largest is the rounding of a zero.
_NOUGHT = 1e-14


def at_columns(values: Block, columns: NDArray[np.integer], rows: Rows) -> Block:
    """Return the ``values`` of the rows with these global numbers, whoever owns them."""
    if rows.comm.size == 1:
        return values[columns]
    wanted, position = np.unique(columns, return_inverse=True)
    return RowExchange(rows.comm, rows.size, wanted).fetch(values[None])[0, position]


def weighted(matrix: Matrix, left: Block | Mask, right: Block | Mask) -> Matrix:
    """Return diag(left) matrix diag(right)."""
    csr = matrix.csr.copy()
    csr.data *= np.repeat(left, np.diff(csr.indptr))
    csr.data *= at_columns(right.astype(float), csr.indices, matrix.rows)
    csr.eliminate_zeros()
    return Matrix(csr, matrix.rows)


def magnitudes(matrix: Matrix) -> Matrix:
    """Return the matrix of the sizes of the entries."""
    return Matrix(abs(matrix.csr), matrix.rows)


def anywhere(mask: Mask, rows: Rows) -> bool:
    """Return whether ``mask`` holds in a row of any spatial rank."""
    return bool(rows.comm.allreduce(int(mask.any())))


class Mass:
    """The ``matrix`` M, beside the ``plain`` one of ``inner(u, v) * dx``.

    The free rows that are ``empty_rows`` are constraints, and the ``empty_columns`` are unknowns
    without a derivative in time. ``regular`` is M, with the plain matrix among those; it is the
    plain matrix if they are not the same rows. ``solver`` inverts it.
    """

    def __init__(
        self,
        forms: SpatialForms,
        rows: Rows,
        fixed: NDArray[np.intp],
        parameters: Mapping[str, object] | None,
    ) -> None:
        self._rows, self._fixed = rows, fixed
        self.plain = Matrix.assemble(forms.plain_mass, rows)
        if forms.lumped:
            self.plain = _lumped(self.plain)
        self.matrix = self.regular = self.plain
        self.empty_rows = self.empty_columns = np.zeros(rows.size, dtype=bool)
        self.is_singular, self.is_aligned = False, True
        if forms.has_own_mass:
            self._read(Matrix.assemble(forms.mass, rows), forms.lumped)
        # Options for a saddle point, or for the user's rows, are of no use for a mass matrix.
        parameters = None if self.is_singular else parameters
        try:
            self.solver = Solver(self.regular, fixed, parameters)
            if self.regular is not self.plain:
                require_regular(self.solver.roughly, rows, abs(self.regular.csr).sum(axis=1))
        except Singular:
            raise ProblemError(HIDDEN_CONSTRAINT) from None

    def _read(self, matrix: Matrix, lumped: bool) -> None:
        rows, ones = self._rows, np.ones((1, self._rows.size))
        if not matrix.finite:
            raise ProblemError("mass is NaN or infinite somewhere")
        if lumped:
            matrix = _without_rounding(matrix)
        sizes, volumes = magnitudes(matrix), abs(self.plain.csr).sum(axis=1)
        densities = np.vstack([sizes.csr.sum(axis=1), sizes.transposed_times(ones)]) / volumes
        largest = rows.in_each_row(rows.largest_of_each(densities))
        of_rows, of_columns = densities <= _NOUGHT * largest
        self.matrix = self.regular = weighted(matrix, ~of_rows, ~of_columns)
        if not anywhere(~of_rows, rows):
            raise ProblemError("mass is zero, so the problem has no derivative in time")
        of_rows[self._fixed] = of_columns[self._fixed] = False
        self.empty_rows, self.empty_columns = of_rows, of_columns
        self.is_singular = anywhere(of_rows, rows)
        self.is_aligned = not anywhere(of_rows != of_columns, rows)
        if rows.comm.allreduce(int(of_columns.sum() - of_rows.sum())) > 0:
            raise ProblemError(HIDDEN_CONSTRAINT)
        if not self.is_aligned:
            self.regular = self.plain
        elif self.is_singular:
            self.regular = self.matrix.plus(1.0, weighted(self.plain, of_rows, of_rows))

    @cached_property
    def is_positive(self) -> bool:
        """Whether M is symmetric, and positive definite but for its empty rows."""
        if self.matrix is self.plain:
            return True
        if not (self.is_aligned and is_symmetric(self.regular, self._fixed)):
            return False
        # With a unit diagonal, no small density hides a negative eigenvalue.
        rows = self._rows
        diagonal = self.regular.csr.diagonal(rows.start) if rows.size else np.empty(0)
        diagonal[self._fixed] = 1.0
        if anywhere(diagonal <= 0, rows):
            return False
        unit = Solver(Matrix.of_diagonal(diagonal, rows), self._fixed, None)
        return eigenvalue_range(self.regular, unit)[0] > 0

    @property
    def is_definite(self) -> bool:
        """Whether M is symmetric and positive definite in the free rows."""
        return not self.is_singular and self.is_positive

    @cached_property
    def couples_components(self) -> bool:
        """Whether `metric` has entries between different components."""
        if self.metric is self.plain:
            return False
        table = component_couplings(self.metric)
        return bool((table - np.diag(table.diagonal())).any())

    @cached_property
    def metric(self) -> Matrix:
        """A matrix that measures the unknowns that have a derivative in time: M, if that can."""
        if self.is_positive:
            return self.matrix
        return weighted(self.plain, ~self.empty_columns, ~self.empty_columns)


def _without_rounding(mass: Matrix) -> Matrix:
    """Drop what integration at the nodes has left between different nodes."""
    csr = scipy.sparse.csr_array(mass.csr, copy=True)
    csr.data[np.abs(csr.data) < 1e-13 * np.repeat(abs(csr).sum(axis=1), np.diff(csr.indptr))] = 0.0
    csr.eliminate_zeros()
    return Matrix(csr, mass.rows)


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
