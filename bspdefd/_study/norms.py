"""Comparing fields of two meshes, in L2, H1 and H^-1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.parts import by_parts
from bspdefd._blocks.algebra.probes import scaled
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import is_continuous


def interpolation(coarse: Rows, fine: Rows) -> Matrix:
    """Return the matrix that interpolates from one mesh to another of the same domain."""
    if fine.is_mixed:
        return by_parts(list(map(interpolation, coarse.parts, fine.parts)), fine, coarse)
    try:
        return Matrix.assemble(
            fd.interpolate(fd.TrialFunction(coarse.space), fine.space), fine, coarse
        )
    except fd.DofNotDefinedError as error:
        raise ProblemError("the meshes of the study do not cover the same domain") from error


class Norms:
    """Squared norms, of all parts together.

    H^-1 is dual to |grad v|, or to the H1 norm in each component that has no ``fixed`` rows.
    """

    def __init__(
        self, rows: Rows, fixed: NDArray[np.intp], parameters: Mapping[str, Any] | None
    ) -> None:
        self.rows, self.mass = rows, mass_matrix(rows)
        self._dual = None
        if is_continuous(rows.space):
            u, v = fd.TrialFunction(rows.space), fd.TestFunction(rows.space)
            laplacian = Matrix.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, rows)
            held = rows.sum(np.bincount(rows.component[fixed], minlength=rows.width).astype(float))
            shift = scaled(self.mass, 1.0 * (held == 0), np.ones(rows.width))
            # Options for a mixed problem's own matrix need not suit this one.
            parameters = None if rows.is_mixed else parameters
            self._dual = Solver(laplacian.plus(1.0, shift), fixed, parameters)

    def of_loads(self, loads: Block) -> dict[str, Block]:
        """Return the H^-1 norm of the fields that have these loads."""
        if self._dual is None:
            return {}
        return {"H-1": self.rows.dot(self._dual.solve(loads), loads)}

    def __call__(self, block: Block) -> dict[str, Block]:
        """Return the L2 and H^-1 norms of each member."""
        loads = self.mass @ block
        return {"L2": self.rows.dot(block, loads), **self.of_loads(loads)}
