"""Space-time white noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse

from bspdefd._blocks.matrix import Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._forms.data import space_of
from bspdefd._noise.base import Noise, Sampler, Setting, WienerSampler
from bspdefd._noise.normals import Normals


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """Space-time white noise: the load of an increment has the covariance ``dt M``, exactly.

    M is the mass matrix, lumped if the problem's is. Components of a vector are independent.
    """

    def _sampler(self, setting: Setting) -> Sampler:
        return _WhiteSampler(setting)

    def _regularity(self, dimension: int) -> float:
        return 1 - dimension / 2

    def _hurst_indices(self) -> tuple[float, float]:
        return 0.5, 0.5

    def _ill_posed(self, alpha: float, dimension: int) -> str | None:
        if dimension == 1:
            return None
        return (
            f"with white noise in {dimension}D the equation has no function-valued solution, and "
            "the results diverge as the mesh is refined. Use MaternNoise or QWiener"
        )


def broken_rows(space: Any, degree: int) -> Rows:
    """Return the rows of the discontinuous space that contains ``space``."""
    mesh = space.mesh()
    family = "DG" if mesh.extruded or mesh.ufl_cell().is_simplex else "DQ"
    return Rows(space_of(mesh, space.value_shape, family, degree))


def inverse_root_of_mass(rows: Rows) -> Matrix:
    """Return M^(-1/2) of a discontinuous space: it makes white noise of independent normals.

    The symmetric root, unlike Cholesky's, does not depend on how a cell's nodes are ordered.
    """
    space = rows.space
    mass = Matrix.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, rows)
    size = space.cell_node_map().arity * rows.width
    entries = mass.csr.tocoo()
    blocks = np.zeros((rows.size // size, size, size))
    np.add.at(
        blocks,
        (entries.row // size, entries.row % size, (entries.col - rows.start) % size),
        entries.data,
    )
    values, vectors = np.linalg.eigh(blocks)
    roots = (vectors / np.sqrt(values[:, None])) @ vectors.swapaxes(1, 2)
    # Entries at the level of rounding would only cost time.
    roots[np.abs(roots) < 1e-14 * np.abs(roots).max(axis=(1, 2), keepdims=True)] = 0.0
    cell, i, j = np.nonzero(roots)
    where = (cell * size + i, rows.start + cell * size + j)
    return Matrix(scipy.sparse.csr_array((roots[cell, i, j], where), mass.csr.shape), rows)


class _WhiteSampler(WienerSampler):
    """The projection of white noise on a space whose mass matrix is block diagonal."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.time)
        mass = setting.linear.mass
        if setting.forms.lumped:
            self.rows = mass.rows
            self._root = Matrix(mass.csr.power(-0.5), mass.rows)
        else:
            self.rows = broken_rows(setting.forms.space, setting.forms.element_degree)
            self._root = inverse_root_of_mass(self.rows)
        self._normals = Normals(setting.seed, self.rows.numbering.rows)

    def field(self, samples: range, draw: int) -> Block:
        """Return increments over a unit of time."""
        return self._root @ self._normals(samples, draw)
