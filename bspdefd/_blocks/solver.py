"""Solving with one stored matrix for a block of right-hand sides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import petsctools
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.factor import LaneFactor
from bspdefd._blocks.matrix import Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import as_members
from bspdefd._errors import SolveError

# Past these sizes, by dimension, MUMPS factorises so much faster than SuperLU that it wins.
_LARGEST_FOR_SUPERLU = {1: 10**7, 2: 300_000, 3: 20_000}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# Pivoting in a saddle point needs more room than MUMPS expects.
_DIRECT["mat_mumps_icntl_14"] = "200"


class Solver:
    """Solves ``matrix x = rhs`` in the free rows, with x given in the ``fixed`` rows.

    On one spatial rank the factor is applied to many members at once. On more, or with
    ``parameters``, PETSc solves.
    """

    def __init__(
        self, matrix: Matrix, fixed: NDArray[np.intp], parameters: Mapping[str, Any] | None
    ) -> None:
        self.matrix, self.fixed, self._parameters = matrix, fixed, parameters
        rows = matrix.rows
        small = rows.total <= _LARGEST_FOR_SUPERLU[rows.space.mesh().topological_dimension]
        self._backend: _Division | LaneFactor | _PetscSolver
        if matrix.diagonal is not None:
            self._backend = _Division(matrix.diagonal, fixed)
        elif rows.comm.size == 1 and small and not parameters:
            self._backend = LaneFactor(matrix.csr, fixed)
        else:
            self._backend = _PetscSolver(matrix, fixed, parameters)

    def for_matrix(self, matrix: Matrix, fixed: NDArray[np.intp] | None = None) -> Solver:
        """Return a solver like this one for another matrix."""
        return Solver(matrix, self.fixed if fixed is None else fixed, self._parameters)

    @PETSc.Log.EventDecorator("bspdefd.solve")
    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return x, whose fixed rows are ``boundary``, or zero. Overwrites those rows of rhs."""
        rhs[..., self.fixed] = 0.0 if boundary is None else boundary
        return self._backend.solve(as_members(rhs), boundary is not None).reshape(rhs.shape)


class ComplexSolver:
    """Solves with ``real + i imaginary``, as the real system of twice the size."""

    def __init__(self, like: Solver, real: Matrix, imaginary: Matrix) -> None:
        # Real and imaginary parts alternate, as they do in a complex array.
        pairs = real.rows.resized(2 * real.rows.size, 2 * real.rows.width)
        rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
        csr = scipy.sparse.kron(real.csr, np.eye(2), format="csr")
        csr = csr + scipy.sparse.kron(imaginary.csr, rotation, format="csr")
        fixed = (2 * like.fixed[:, None] + np.arange(2)).ravel()
        self._solver = like.for_matrix(Matrix(csr, pairs), fixed)

    def solve(self, rhs: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return the solution, which is zero in the fixed rows."""
        pairs = np.ascontiguousarray(rhs, dtype=complex).view(float)
        return self._solver.solve(pairs).view(complex)


class _Division:
    """The inverse of a diagonal matrix."""

    def __init__(self, diagonal: Block, fixed: NDArray[np.intp]) -> None:
        self._inverse = 1 / diagonal
        self._inverse[fixed] = 1.0

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member."""
        return rhs * self._inverse


class _PetscSolver:
    """A KSP for the matrix whose fixed rows and columns are eliminated, which keeps symmetry."""

    @PETSc.Log.EventDecorator("bspdefd.factorise")
    def __init__(
        self, matrix: Matrix, fixed: NDArray[np.intp], parameters: Mapping[str, Any] | None
    ) -> None:
        self._matrix, self._fixed = matrix, fixed
        rows = matrix.rows
        PETSc.garbage_cleanup(rows.comm)
        csr = matrix.csr.sorted_indices()
        self._sizes = (rows.size, rows.total)
        system = PETSc.Mat().createAIJ(
            (self._sizes, self._sizes),
            bsize=rows.width,
            csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
            comm=rows.comm,
        )
        system.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        system.zeroRowsColumns((fixed + rows.start).astype(PETSc.IntType))

        given = petsctools.flatten_parameters(parameters or {})
        # PETSc's own tolerance, 1e-5, would hide a scheme's order.
        defaults = {"ksp_rtol": 1e-12} if {"ksp_type", "pc_type"} & set(given) else _DIRECT
        if given.get("pc_type") in ("lu", "cholesky"):
            defaults = _DIRECT
        self._ksp = PETSc.KSP().create(rows.comm)
        self._ksp.setOperators(system)
        self._options = petsctools.OptionsManager({**defaults, **given}, options_prefix=None)
        try:
            self._options.set_from_options(self._ksp)
            with self._options.inserted_options():
                self._ksp.setUp()
        except PETSc.Error as error:
            raise SolveError(
                f"PETSc cannot set up the solver {given or defaults}: {error}"
            ) from error

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member; NaN for one whose right-hand side is not finite."""
        boundary = rhs[:, self._fixed]
        if has_boundary:
            lift = np.zeros(rhs.shape)
            lift[:, self._fixed] = boundary
            rhs = rhs - self._matrix @ lift
            rhs[:, self._fixed] = 0.0
        out = np.full(rhs.shape, np.nan)
        # Scaled to size 1, as PETSc's absolute tolerances know nothing of a member's size.
        size = self._matrix.rows.largest(rhs)
        out[size == 0] = 0.0
        live = np.isfinite(size) & (size > 0)
        if live.any():
            out[live] = self._solve_live(rhs[live] / size[live, None]) * size[live, None]
        out[:, self._fixed] = boundary
        return out

    def _solve_live(self, rhs: Block) -> Block:
        ksp, out = self._ksp, np.zeros(rhs.shape)
        # PETSc reports only on the last column of a block, so iterations go one by one.
        width = len(rhs) if ksp.getType() == "preonly" else 1
        sizes = (self._sizes, (PETSc.DECIDE, width))
        with self._options.inserted_options():
            for first in range(0, len(rhs), width):
                b, x = (
                    PETSc.Mat().createDense(sizes, array=a[first : first + width].T, comm=ksp.comm)
                    for a in (rhs, out)
                )
                ksp.matSolve(b, x)
                b.destroy()
                x.destroy()
                if ksp.getConvergedReason() < 0:
                    reasons = {
                        v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()
                    }
                    raise SolveError(
                        f"a linear solve failed with {reasons[ksp.getConvergedReason()]}: "
                        "check solver_parameters, and that the operator is not singular"
                    )
        return out
