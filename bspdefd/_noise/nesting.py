"""Taking fields and loads from a mesh to a coarser one that it refines."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError

Map = Callable[[Block], Block]
"""A linear map, applied to each member."""


class Nesting:
    """A ``coarse`` space that lies in a ``fine`` one. P takes its fields there."""

    def __init__(self, coarse: Rows, fine: Rows) -> None:
        try:
            form = fd.interpolate(fd.TrialFunction(coarse.space), fine.space)
            self._transfer = Matrix.assemble(form, fine, coarse)
        except fd.DofNotDefinedError as error:
            raise ProblemError("the meshes of the study do not cover the same domain") from error
        self._mass, self._fine_mass = mass_matrix(coarse), mass_matrix(fine)
        field = np.sin(12.9898 * coarse.numbering.rows)[None]
        own = self._mass @ field
        mismatch = self.loads(self._fine_mass @ (self._transfer @ field)) - own
        if coarse.largest(mismatch)[0] > 1e-6 * coarse.largest(own)[0]:
            raise ProblemError("the meshes are not nested, so they cannot share one noise")

    def loads(self, fine: Block) -> Block:
        """Return P^T times fine loads. White noise stays white, as P^T M_fine P = M."""
        return self._transfer.transposed_times(np.asarray(fine))

    def projection(self, solver_for: Callable[[Matrix], Solver]) -> Map:
        """Return the L2 projection."""
        solver = solver_for(self._mass)
        return lambda fields: solver.solve(self.loads(self._fine_mass @ fields))

    def lumped_white(self, mass: Matrix, fine_mass: Matrix) -> Map:
        """Return the projection of lumped white noise, corrected so that it is again exactly that.

        The projection has the covariance S M^-1, where S = M^-1 P^T M_fine P has its spectrum in
        (0, 1]. So it is multiplied by S^(-1/2), as a binomial series in 1 - S.
        """
        diagonal = mass.csr.sum(axis=1)

        def project(fields: Block) -> Block:
            return self.loads(fine_mass @ fields) / diagonal

        def coarsen(increments: Block) -> Block:
            term = total = project(increments)
            for k in itertools.count(1):
                term = (term - project(self._transfer @ term)) * (1 - 1 / (2 * k))
                total = total + term
                if not (mass.rows.largest(term) > 1e-12 * mass.rows.largest(total)).any():
                    break
            return total

        return coarsen
