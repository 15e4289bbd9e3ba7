"""Cutting a rank's cells into linear tiles, on whose corners a field of any degree is exact."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import CellCoordinate, Expr

from bspdefd._forms.spaces import degree_of, space_of

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


class Tiling:
    """The ``points`` are the equally spaced nodes of this ``degree``, for each cell by itself.

    A cell is a product of simplices, whose dimensions are the ``factors``.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.factors = mesh, _factors(mesh.ufl_cell())
        self._degree = degree = max(degree, degree_of(mesh.coordinates.function_space()), 1)
        self._family = "DG" if len(self.factors) == 1 else "DQ"
        self._order: Indices | slice = slice(None)
        lattice = np.rint(degree * self.values(CellCoordinate(mesh))).astype(np.intp)
        self._known = np.unique(self._key(_simplices(self.factors, degree)))
        # Firedrake orders the nodes of each cell by that cell's orientation.
        keys = self._key(lattice).reshape(-1, len(self._known))
        self._firsts = len(self._known) * np.arange(len(keys))
        self._order = (self._firsts[:, None] + np.argsort(keys, axis=1)).ravel()
        self.points = self.values(fd.SpatialCoordinate(mesh))

    def values(self, expression: Expr) -> Array:
        """Return ``expression`` at the points, along the first axis."""
        shape = expression.ufl_shape
        element = fd.FunctionSpace(self.mesh, self._family, self._degree, variant="equispaced")
        space = space_of(self.mesh, shape, element.ufl_element())
        nodal = fd.Function(space).interpolate(expression).dat.data_ro
        return np.array(nodal.reshape(-1, *shape)[self._order])

    def simplices(self) -> Indices:
        """Return the corners of segments, triangles or tetrahedra that fill the cells."""
        return self._in_each_cell(_simplices(self.factors, self._degree))

    def tiles(self) -> Indices:
        """Return the corners of tiles with the cells' own shape; the last factor varies fastest."""
        tiles = [
            [np.concatenate(corner) for corner in itertools.product(*pieces)]
            for pieces in itertools.product(*(_simplices([d], self._degree) for d in self.factors))
        ]
        return self._in_each_cell(np.array(tiles))

    def _key(self, lattice: Indices) -> Indices:
        return lattice @ (self._degree + 1) ** np.arange(lattice.shape[-1])

    def _in_each_cell(self, corners: Indices) -> Indices:
        local = np.searchsorted(self._known, self._key(corners))
        return (self._firsts[:, None, None] + local).reshape(-1, local.shape[1])


def _factors(cell: fd.Cell) -> list[int]:
    if parts := getattr(cell, "sub_cells", ()):
        return [dimension for part in parts for dimension in _factors(part)]
    return [cell.topological_dimension] if cell.is_simplex else [1] * cell.topological_dimension


def _simplices(factors: Sequence[int], degree: int) -> Indices:
    """Return Freudenthal's subdivision, as simplices by corners by lattice coordinates."""
    dimension = sum(factors)
    unit = np.eye(dimension, dtype=np.intp)
    walks = [
        np.cumsum([0 * unit[0], *order], axis=0) for order in itertools.permutations(list(unit))
    ]
    origins = np.array(list(np.ndindex(*[degree] * dimension)))
    sums = (origins[:, None, None] + np.array(walks)).reshape(-1, dimension + 1, dimension)
    # In a simplex, these are the sums of each coordinate and the later ones.
    lattice = sums.copy()
    for axis in sorted(set(range(dimension)) - set(np.cumsum(factors) - 1)):
        lattice[..., axis] -= sums[..., axis + 1]
    return lattice[(lattice >= 0).all(axis=(1, 2))]
