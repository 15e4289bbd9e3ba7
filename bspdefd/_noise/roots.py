"""Sparse roots of mass matrices that do not depend on the partition."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.spaces import Space, degree_of, nodes_in_a_cell, scalar_element, space_of
from bspdefd._noise.geometry import node_points

Root = tuple[NDArray[np.integer], list[Matrix]]
"""The identities of the columns that this rank owns, and factors to apply in turn."""


def broken_space(space: Space) -> Space:
    """Return the discontinuous space that contains ``space``."""
    mesh = space.mesh()
    family = "DG" if mesh.extruded or mesh.ufl_cell().is_simplex else "DQ"
    return space_of(mesh, space.value_shape, family, degree_of(space))


def inverse_root_of_mass(rows: Rows) -> Matrix:
    """Return M^(-1/2) of a discontinuous space: it makes white noise of independent normals.

    The symmetric root, unlike Cholesky's, does not depend on how a cell's nodes are ordered.
    """
    mass = mass_matrix(rows)
    size = nodes_in_a_cell(rows.space) * rows.width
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


def root_of_mass(rows: Rows) -> Root:
    """Return R, where R R^T = M."""
    if _is_linear_on_simplices(rows.space):
        return _root_by_nodes_and_cells(rows)
    broken = Rows(broken_space(rows.space))
    form = fd.inner(fd.TrialFunction(broken.space), fd.TestFunction(rows.space)) * fd.dx
    load, inverse_root = Matrix.assemble(form, rows, broken), inverse_root_of_mass(broken)
    if rows.comm.size == 1:
        return broken.numbering.rows, [Matrix(load.csr @ inverse_root.csr, rows, broken)]
    return broken.numbering.rows, [inverse_root, load]


def column_points(rows: Rows) -> Block:
    """Return a position for each owned column of the root of a scalar space's mass matrix."""
    if _is_linear_on_simplices(rows.space):
        return np.vstack([node_points(rows.space), node_points(space_of(rows.mesh, (), "DG", 0))])
    return node_points(broken_space(rows.space))


def _is_linear_on_simplices(space: Space) -> bool:
    mesh = space.mesh()
    return not mesh.extruded and all(
        scalar_element(each).family() == "Lagrange"
        and nodes_in_a_cell(each) == mesh.topological_dimension + 1
        for each in (space, mesh.coordinates.function_space())
    )


def _root_by_nodes_and_cells(rows: Rows) -> Root:
    """A cell's mass is a multiple of I + 1 1^T, so one column for each node and cell will do."""
    mesh, test = rows.space.mesh(), fd.TestFunction(rows.space)
    cells, d = Rows(space_of(mesh, rows.space.value_shape, "DG", 0)), mesh.topological_dimension
    weight = math.sqrt((d + 1) / (d + 2)) / fd.sqrt(fd.CellVolume(mesh))
    form = weight * fd.inner(fd.TrialFunction(cells.space), test) * fd.dx(degree=1)
    by_cells = Matrix.assemble(form, rows, cells).csr
    by_nodes = Matrix.of_diagonal(np.sqrt(by_cells.power(2).sum(axis=1)), rows).csr
    both, column = rows.joined(cells)
    csr = scipy.sparse.hstack([by_nodes, by_cells], format="csr")
    csr = scipy.sparse.csr_array((csr.data, column[csr.indices], csr.indptr), csr.shape)
    identities = np.concatenate([rows.numbering.rows, rows.total + cells.numbering.rows])
    return identities, [Matrix(csr, rows, both)]
