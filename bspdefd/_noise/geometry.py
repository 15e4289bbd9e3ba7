"""Positions and sizes on a mesh, which do not depend on how it is split over ranks."""

from __future__ import annotations

import itertools
import math

import firedrake as fd
import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.spaces import Space, scalar_element


def bounds(mesh: fd.MeshGeometry) -> tuple[Block, Block]:
    """Return the least and the greatest value of each coordinate."""
    own = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ends = np.array(mesh.comm.allgather([own.min(0, initial=np.inf), own.max(0, initial=-np.inf)]))
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def node_points(space: Space) -> Block:
    """Return the position of each owned node. One on a periodic seam has its greatest."""
    mesh = space.mesh()
    points = fd.Function(fd.VectorFunctionSpace(mesh, scalar_element(space)))
    points.dat.data_with_halos[...] = -np.finfo(float).max
    points.interpolate(fd.SpatialCoordinate(mesh), access=fd.MAX)
    return points.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()


def widest_cell(mesh: fd.MeshGeometry) -> float:
    """Return the largest width of a cell: h for squares of side h, whole or cut into simplices."""
    jacobian = fd.Jacobian(mesh)
    space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=jacobian.ufl_shape)
    values = fd.Function(space).interpolate(jacobian).dat.data_ro.reshape(-1, *jacobian.ufl_shape)
    edges, diagonal = list(np.moveaxis(values, 2, 0)), 1.0
    if not mesh.extruded and mesh.ufl_cell().is_simplex:
        diagonal = math.sqrt(len(edges))
        edges += [a - b for a, b in itertools.combinations(edges, 2)]
    longest = np.linalg.norm(edges, axis=-1).max(initial=0.0)
    return float(max(mesh.comm.allgather(longest)) / diagonal)
