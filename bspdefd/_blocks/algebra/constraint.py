"""Solves under the constraint div u = 0. The blocks hold the velocity alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.probes import Singular, diagonal_sizes, require_regular
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError


class Incompressibility:
    """The matrix B of -(q, div u), for pressures with these ``rows``.

    The boundary is ``closed`` if it leaves a constant pressure free.
    """

    def __init__(
        self, linear: LinearPart, pressure_space: Any, parameters: Mapping[str, Any] | None
    ) -> None:
        self.velocity, self.rows = linear.rows, Rows(pressure_space)
        self.fixed, self.parameters = linear.fixed, parameters
        self._mass, self._fixes_pressure = linear.mass, False
        V, Q = self.velocity.space, pressure_space
        form = -fd.TestFunction(Q) * fd.div(fd.TrialFunction(V)) * fd.dx
        self._divergence = Matrix.assemble(form, self.rows, self.velocity)
        self._gradient = Matrix.assemble(fd.adjoint(form), self.velocity, self.rows)
        self._size = self.rows.largest(self._divergence.csr.data[None])[0]
        of_constant = self._gradient @ np.ones((1, self.rows.size))
        self.inflow = of_constant[0, self.fixed]
        of_constant[:, self.fixed] = 0.0
        self.closed = bool(self.velocity.largest(of_constant)[0] <= 1e-9 * self._size)
        volumes = fd.assemble(fd.TestFunction(Q) * fd.dx).dat.data_ro
        self.shares = volumes / self.rows.sum(volumes.sum(keepdims=True))
        self._both, self._column = self.velocity.joined(self.rows)

    def solver(self, matrix: Matrix) -> SaddleSolver:
        """Return the solver for ``matrix`` under the constraint."""
        try:
            both, scale = self._saddle(matrix)
            if not self._fixes_pressure:
                self._require_regular(both, scale, matrix)
        except Singular:
            # With the mass matrix, nothing but the pressure can be at fault.
            try:
                self._require_regular(*self._saddle(self._mass), self._mass)
            except Singular:
                raise SolveError(
                    "the matrix of a step is singular: the mesh is too coarse to fix the pressure, "
                    "as too few velocity nodes are free of Dirichlet data. Refine the mesh, so "
                    "that each cell has a vertex inside the domain"
                ) from None
            raise
        self._fixes_pressure = True
        return SaddleSolver(self, matrix, both, scale)

    def _require_regular(self, both: Solver, scale: float, matrix: Matrix) -> None:
        """Probe the pressures, whose sizes are the diagonal of B diag(matrix)^-1 B^T."""
        squares = Matrix(self._divergence.csr.power(2), self.rows, self.velocity)
        inverse = 1 / diagonal_sizes((1.0, matrix))
        sizes = np.append(np.zeros(self.velocity.size), scale**2 * (squares @ inverse[None])[0])
        require_regular(both.roughly, self._both, sizes)

    def _saddle(self, matrix: Matrix) -> tuple[Solver, float]:
        # B is scaled to the size of the other block, so that no step or viscosity upsets pivoting.
        scale = self.velocity.largest(matrix.csr.data[None])[0] / self._size
        csr = scipy.sparse.block_array(
            [[matrix.csr, scale * self._gradient.csr], [scale * self._divergence.csr, None]],
            format="csr",
        )
        csr = scipy.sparse.csr_array((csr.data, self._column[csr.indices], csr.indptr), csr.shape)
        pinned = self.closed and self.rows.start == 0 and self.rows.size > 0
        fixed = np.concatenate([self.fixed, np.arange(int(pinned)) + self.velocity.size])
        return Solver(Matrix(csr, self._both), fixed, self.parameters), scale


class SaddleSolver:
    """Solves ``matrix u + B^T multiplier = rhs`` with B u = 0, and stands in for a `Solver`."""

    def __init__(self, of: Incompressibility, matrix: Matrix, both: Solver, scale: float) -> None:
        self._of, self._both, self._scale = of, both, scale
        self.matrix, self.fixed = matrix, of.fixed

    def for_matrix(self, matrix: Matrix) -> SaddleSolver:
        """Return a solver like this one for another matrix."""
        return self._of.solver(matrix)

    def _solve(self, rhs: Block, boundary: Block | None) -> Block:
        of, size = self._of, rhs.shape[-1]
        both = np.zeros((*rhs.shape[:-1], size + of.rows.size))
        both[..., :size] = rhs
        if boundary is None:
            return self._both.solve(both)
        if of.closed:
            # Interpolation leaves a tiny net flux. It is spread evenly, not left at one node.
            both[..., size:] = self._scale * of.rows.sum(boundary @ of.inflow[:, None]) * of.shares
        values = np.zeros((*rhs.shape[:-1], len(self._both.fixed)))
        values[..., : len(self.fixed)] = boundary
        return self._both.solve(both, values)

    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return u, whose fixed rows are ``boundary``, or zero."""
        return np.ascontiguousarray(self._solve(rhs, boundary)[..., : rhs.shape[-1]])

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        both = np.pad(rhs, ((0, 0), (0, self._of.rows.size)))
        return self._both.roughly(both)[:, : rhs.shape[1]]

    def multiplier(self, rhs: Block, boundary: Block) -> Block:
        """Return the multiplier, with mean zero if the boundary is closed."""
        of = self._of
        values = self._scale * self._solve(rhs, boundary)[..., rhs.shape[-1] :]
        return values - of.rows.dot(values, of.shares)[..., None] if of.closed else values
