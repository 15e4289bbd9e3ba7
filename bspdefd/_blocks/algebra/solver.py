"""Solving with one stored matrix for a block of right-hand sides."""

from __future__ import annotations

import cmath
import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, overload

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.algebra.factor import LaneFactor
from bspdefd._blocks.algebra.gathered import GatheredFactor
from bspdefd._blocks.algebra.krylov import PetscSolver, is_direct
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection
from bspdefd._blocks.algebra.member_solver import MemberSolver, pins_of
from bspdefd._blocks.algebra.probes import component_units, in_units
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.capacity import factor_fits
from bspdefd._blocks.ranks.exchange import Exchange
from bspdefd._blocks.ranks.messages import concatenated
from bspdefd._blocks.ranks.rows import as_members


class Solver:
    """Solves ``matrix x = rhs`` in the free rows, with x given in the ``fixed`` rows.

    A factor that fits on one rank is applied to many members at once. Otherwise, or with
    ``parameters``, PETSc solves; it builds its preconditioner from ``nearby`` if that is given.
    """

    def __init__(
        self,
        matrix: Matrix,
        fixed: NDArray[np.intp],
        parameters: Mapping[str, Any] | None,
        nearby: Matrix | None = None,
    ) -> None:
        self.matrix, self.fixed, self.parameters = matrix, fixed, parameters
        rows = matrix.rows
        self._units = None
        if (units := component_units(matrix)) is not None:
            self._units = rows.in_each_row(units)
            matrix, nearby = in_units(matrix, units), nearby and in_units(nearby, units)
        self._backend: _Division | LaneFactor | GatheredFactor | PetscSolver
        if matrix.diagonal is not None:
            self._backend = _Division(matrix.diagonal, fixed)
        elif parameters or not factor_fits(rows, matrix.csr.nnz):
            self._backend = PetscSolver(matrix, fixed, parameters, nearby)
        elif rows.comm.size > 1:
            self._backend = GatheredFactor(matrix, fixed)
        else:
            self._backend = LaneFactor(matrix.csr, fixed, rows.component)
        self.is_in_lanes = isinstance(self._backend, _Division | LaneFactor)
        """Whether a solve can be recorded."""

    @overload
    def for_matrix(self, matrix: Matrix, fixed: NDArray[np.intp] | None = None) -> Solver: ...

    @overload
    def for_matrix(
        self, matrix: MemberMatrix, fixed: NDArray[np.intp] | None = None
    ) -> MemberSolver: ...

    def for_matrix(
        self, matrix: Matrix | MemberMatrix, fixed: NDArray[np.intp] | None = None
    ) -> Solver | MemberSolver:
        """Return a solver like this one for another matrix, or for one of each member."""
        fixed, like = self.fixed if fixed is None else fixed, self._maker()
        if isinstance(matrix, MemberMatrix):
            return MemberSolver(matrix, fixed, self.parameters, like)
        return like(matrix, fixed)

    def pinning(self, mask: NDArray[np.bool_], values: Block) -> MemberSolver:
        """Return the solver whose x also has, for each member, ``values`` where ``mask`` holds."""
        matrix = MemberMatrix.shared(self.matrix, len(mask))
        pins = pins_of(mask, values)
        return MemberSolver(matrix, self.fixed, self.parameters, self._maker(), pins)

    @cached_property
    def gathered(self) -> tuple[Solver, Exchange] | None:
        """The solver on all rows, and the exchange to those, if each spatial rank has a factor."""
        if not isinstance(backend := self._backend, GatheredFactor):
            return None
        whole = copy.copy(self)
        whole.matrix, whole.fixed, whole._backend = backend.matrix, backend.fixed, backend.factor
        whole.is_in_lanes = True
        if self._units is not None:
            whole._units = concatenated(backend.exchange.comm, self._units)
        return whole, backend.exchange

    def _maker(self) -> Callable[[Matrix, NDArray[np.intp]], Solver]:
        return partial(Solver, parameters=self.parameters)

    def select(self, members: Selection) -> Solver:
        """Return the solver for some of the members, which is this one."""
        return self

    @PETSc.Log.EventDecorator("bspdefd.solve")
    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return x, whose fixed rows are ``boundary``, or zero. Overwrites those rows of rhs."""
        rhs[..., self.fixed] = 0.0 if boundary is None else boundary
        members, lifted = rhs if self.is_in_lanes else as_members(rhs), boundary is not None
        if self._units is None:
            return self._backend.solve(members, lifted).reshape(rhs.shape)
        return self._units * self._backend.solve(members / self._units, lifted).reshape(rhs.shape)

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        if not isinstance(self._backend, PetscSolver):
            return self.solve(rhs)
        with self._backend.relaxed():
            return self.solve(rhs)


class ComplexSolver:
    """Solves with ``mass + weight stiffness``, as the real system of twice the size.

    For an iteration the system is turned by half the argument φ of the weight. Its real part is
    then a multiple of P = M + |weight| K, which suits multigrid, and serves as the preconditioner.
    For symmetric K >= 0 that leaves the eigenvalues between exp(-iφ/2) and exp(iφ/2), on any mesh.
    """

    def __init__(
        self,
        like: Solver,
        mass: Matrix | MemberMatrix,
        weight: complex,
        stiffness: Matrix | MemberMatrix,
    ) -> None:
        fixed = (2 * like.fixed[:, None] + np.arange(2)).ravel()
        self._turn = turn = cmath.exp(-0.5j * cmath.phase(weight))
        self._solver: Solver | MemberSolver
        if isinstance(stiffness, MemberMatrix):
            # The turn also spares a factor the need to pivot.
            members = MemberMatrix.shared(mass, len(stiffness))
            self._solver = like.for_matrix(members.doubled(turn, stiffness, turn * weight), fixed)
            return
        assert isinstance(mass, Matrix)
        # Real and imaginary parts alternate, as they do in a complex array.
        pairs = mass.rows.resized(2 * mass.rows.size, 2 * mass.rows.width)

        def doubled(of_mass: complex, of_stiffness: complex) -> Matrix:
            real = of_mass.real * mass.csr + of_stiffness.real * stiffness.csr
            imaginary = of_mass.imag * mass.csr + of_stiffness.imag * stiffness.csr
            csr = scipy.sparse.kron(real, np.eye(2), format="csr")
            rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
            return Matrix(csr + scipy.sparse.kron(imaginary, rotation, format="csr"), pairs)

        if is_direct(like.parameters):
            self._turn, nearby = complex(1), None
        else:
            nearby = doubled(1, abs(weight))
        matrix = doubled(self._turn, self._turn * weight)
        self._solver = Solver(matrix, fixed, like.parameters, nearby)

    @property
    def singular(self) -> NDArray[np.bool_]:
        """Which members' matrices are singular, if each has its own."""
        assert isinstance(self._solver, MemberSolver)
        return self._solver.singular

    def select(self, members: Selection) -> ComplexSolver:
        """Return the solver for some of the members."""
        some = copy.copy(self)
        some._solver = self._solver.select(members)
        return some

    def _pairs(self, rhs: NDArray[np.complex128]) -> Block:
        turned = rhs if self._turn == 1 else self._turn * rhs
        return np.ascontiguousarray(turned, dtype=complex).view(float)

    def solve(self, rhs: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return the solution, which is zero in the fixed rows."""
        return self._solver.solve(self._pairs(rhs)).view(complex)

    def roughly(self, rhs: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        return self._solver.roughly(self._pairs(rhs)).view(complex)


class _Division:
    """The inverse of a diagonal matrix."""

    def __init__(self, diagonal: Block, fixed: NDArray[np.intp]) -> None:
        self._inverse = 1 / diagonal
        self._inverse[fixed] = 1.0

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member."""
        return rhs * self._inverse
