"""Solves by PETSc: the user's options, suited to the matrix, and a check on what they give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.probes import Singular, is_symmetric
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.messages import require_32_bit
from bspdefd._errors import SolveError

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# Pivoting in a saddle point needs more room than MUMPS expects.
_DIRECT["mat_mumps_icntl_14"] = "200"
# PETSc's own tolerance, 1e-5, would hide a scheme's order.
_TOLERANCE = 1e-12
_FOR_SYMMETRIC = {
    *("cg", "fcg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipefcg", "pipelcg", "pipeprcg"),
    *("cr", "pipecr", "minres", "symmlq"),
}
_FOR_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu"}
# MUMPS gathers a block of right-hand sides on one rank, and counts it in 32 bits.
_LARGEST_BLOCK = 2**27
_REFINEMENTS = 4
_ADVICE = (
    "Leave out solver_parameters to solve directly, or choose a stronger preconditioner. If that "
    "fails too, the matrix is singular"
)


def is_direct(parameters: Mapping[str, Any] | None) -> bool:
    """Return whether these options ask for a complete factor, or leave the choice to us."""
    given = petsctools.flatten_parameters(parameters or {})
    if "pc_type" in given:
        return given["pc_type"] in ("lu", "cholesky")
    return bool(given.get("ksp_type", "preonly") == "preonly")


def _suited(given: dict[str, Any], matrix: Matrix, fixed: NDArray[np.intp]) -> dict[str, Any]:
    """Return the options with our defaults, and without methods that cannot solve this matrix."""
    direct = is_direct(given)
    options = {"ksp_rtol": _TOLERANCE, **(_DIRECT if direct else {}), **given}
    method, preconditioner = options.get("ksp_type"), options.get("pc_type")
    # Inner iterations make a preconditioner vary.
    varies = preconditioner in ("ksp", "fieldsplit") or method in ("fcg", "pipefcg")
    general = "fgmres" if varies else "gmres"
    if method == "preonly" and not direct:
        options["ksp_type"] = general
    choosy = method in _FOR_SYMMETRIC or preconditioner in _FOR_UNSYMMETRIC
    if choosy and not is_symmetric(matrix, fixed):
        if method in _FOR_SYMMETRIC:
            options["ksp_type"] = general
            options.pop("ksp_norm_type", None)
        if preconditioner in _FOR_UNSYMMETRIC:
            options["pc_type"] = _FOR_UNSYMMETRIC[preconditioner]
        if options.get("pc_factor_mat_solver_type") == "cholmod":
            options["pc_factor_mat_solver_type"] = "mumps"
    return options


def _eliminated(matrix: Matrix, fixed: NDArray[np.intp]) -> Any:
    rows, csr = matrix.rows, matrix.csr.sorted_indices()
    require_32_bit(
        rows.comm.allreduce(csr.nnz + rows.size, op=MPI.MAX), "a rank's part of a matrix"
    )
    system = PETSc.Mat().createAIJ(
        ((rows.size, rows.total),) * 2,
        bsize=rows.block,
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=rows.comm,
    )
    system.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    system.zeroRowsColumns((fixed + rows.start).astype(PETSc.IntType))
    return system


class PetscSolver:
    """A KSP for the matrix whose fixed rows and columns are eliminated, which keeps symmetry."""

    @PETSc.Log.EventDecorator("bspdefd.factorise")
    def __init__(
        self,
        matrix: Matrix,
        fixed: NDArray[np.intp],
        parameters: Mapping[str, Any] | None,
        nearby: Matrix | None,
    ) -> None:
        self._matrix, self._fixed, rows = matrix, fixed, matrix.rows
        PETSc.garbage_cleanup(rows.comm)
        self._given = petsctools.flatten_parameters(parameters or {})
        options = _suited(self._given, matrix, fixed)
        self._ksp = PETSc.KSP().create(rows.comm)
        system = _eliminated(matrix, fixed)
        self._ksp.setOperators(system, system if nearby is None else _eliminated(nearby, fixed))
        if nearby is not None:
            options["pc_use_amat"] = False
        self._options = petsctools.OptionsManager(options, options_prefix=None)
        try:
            self._options.set_from_options(self._ksp)
            with self._options.inserted_options():
                self._ksp.setUp()
        except PETSc.Error as error:
            raise SolveError(
                f"PETSc cannot set up the solver {self._given or options}: {error}"
            ) from error
        self._tolerance: float = self._ksp.getTolerances()[0]
        self._residuals = _Residuals(matrix, fixed) if self._given else None

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Ask for no more than six digits meanwhile."""
        tolerance, residuals = self._tolerance, self._residuals
        self._tolerance, self._residuals = max(tolerance, 1e-6), None
        try:
            yield
        finally:
            self._tolerance, self._residuals = tolerance, residuals

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member; NaN for one whose right-hand side is not finite."""
        boundary = rhs[:, self._fixed]
        if has_boundary:
            lift = np.zeros(rhs.shape)
            lift[:, self._fixed] = boundary
            rhs = rhs - self._matrix @ lift
            rhs[:, self._fixed] = 0.0
        out = self._solve(rhs, self._tolerance)
        if self._residuals is not None:
            self._refine(self._residuals, rhs, out)
        out[:, self._fixed] = boundary
        return out

    def _refine(self, residuals: _Residuals, rhs: Block, out: Block) -> None:
        """Improve ``out`` until its true residual is small. PETSc may stop on other grounds."""
        tolerance = max(self._tolerance, self._ksp.getTolerances()[1])
        members = np.arange(len(rhs))
        for attempt in range(_REFINEMENTS + 1):
            left, excess, wrong = residuals(rhs[members], out[members], tolerance)
            if attempt == _REFINEMENTS and wrong.any():
                raise SolveError(
                    f"the linear solver {self._given} stops with a large residual. {_ADVICE}"
                )
            again = excess > 1
            if attempt == _REFINEMENTS or not again.any():
                return
            members = members[again]
            out[members] += self._solve(left[again], max(self._tolerance, 0.01 / excess.max()))

    def _solve(self, rhs: Block, tolerance: float) -> Block:
        out = np.full(rhs.shape, np.nan)
        # Scaled to size 1, as PETSc's absolute tolerances know nothing of a member's size.
        size = self._matrix.rows.largest(rhs)
        out[size == 0] = 0.0
        live = np.isfinite(size) & (size > 0)
        if live.any():
            self._ksp.setTolerances(rtol=tolerance)
            out[live] = self._solve_live(rhs[live] / size[live, None]) * size[live, None]
        out[:, self._fixed] = 0.0
        return out

    def _solve_live(self, rhs: Block) -> Block:
        ksp, rows, out = self._ksp, self._matrix.rows, np.zeros(rhs.shape)
        # PETSc reports only on the last column of a block, so iterations go one by one.
        width = max(1, _LARGEST_BLOCK // rows.total) if ksp.getType() == "preonly" else 1
        with self._options.inserted_options():
            for first in range(0, len(rhs), width):
                sizes = ((rows.size, rows.total), (PETSc.DECIDE, min(width, len(rhs) - first)))
                b, x = (
                    PETSc.Mat().createDense(sizes, array=a[first : first + width].T, comm=ksp.comm)
                    for a in (rhs, out)
                )
                ksp.matSolve(b, x)
                if "INDEFINITE" in self._reason() and ksp.getType() in _FOR_SYMMETRIC:
                    ksp.setType("gmres")
                    ksp.matSolve(b, x)
                b.destroy()
                x.destroy()
                if ksp.getConvergedReason() < 0:
                    raise self._failure()
        return out

    def _reason(self) -> str:
        reason = self._ksp.getConvergedReason()
        names = vars(PETSc.KSP.ConvergedReason) if reason < 0 else {}
        return next((k for k, v in names.items() if k.isupper() and v == reason), "")

    def _failure(self) -> SolveError:
        pc = self._ksp.getPC()
        # Only a factor that pivots can tell.
        pivots = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        if pivots and pc.getFactorMatrix().getMumpsInfog(1) in (-6, -10):
            return Singular()
        advice = _ADVICE if self._given else "MUMPS may be short of memory: use more ranks"
        return SolveError(f"a linear solve failed with {self._reason()}. {advice}")


class _Residuals:
    """Judges solutions component by component, with each row scaled to the units of its unknown."""

    def __init__(self, matrix: Matrix, fixed: NDArray[np.intp]) -> None:
        self._matrix, self._sizes = matrix, Matrix(abs(matrix.csr), matrix.rows)
        sums = self._sizes.csr.sum(axis=1)
        self._scale = 1 / np.where(sums > 0, sums, np.inf)
        self._scale[fixed] = 0.0

    def __call__(
        self, rhs: Block, x: Block, tolerance: float
    ) -> tuple[Block, Block, NDArray[np.bool_]]:
        """Return what is left to solve for, by what factor it is too large, and who is far off."""
        rows = self._matrix.rows
        residual = rhs - self._matrix @ x
        left, given, terms = (
            rows.largest_of_each(self._scale * block)
            for block in (residual, rhs, self._sizes @ np.abs(x))
        )
        sizes = given + terms
        allowed = max(100 * tolerance, 1e-10) * sizes
        wrong = left.max(axis=1) > allowed.max(axis=1)
        # The iteration's own norm has not seen a component that is much smaller than another.
        loads = rows.largest_of_each(rhs * (self._scale > 0)) if rows.width > 1 else sizes
        for each in (sizes, loads):
            hidden = each < 1e-2 * each.max(axis=1, keepdims=True)
            allowed = np.where(hidden, 10 * tolerance * given + 1e-14 * terms, allowed)
        # One that has no load of its own may be exactly 0, which no iteration reaches.
        allowed += 1e-30 * sizes.max(axis=1, keepdims=True) * (given == 0)
        excess = np.nan_to_num(left / (allowed + 1e-300), nan=0.0)
        residual *= rows.in_each_row(excess > 1) * (self._scale > 0)
        return residual, excess.max(axis=1), wrong
