"""A numbering of a space's nodes that depends on their positions alone.

Firedrake's own changes with the partition. This one keys the noise, and orders what is stored.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import share
from bspdefd._blocks.ranks.messages import Counts
from bspdefd._blocks.ranks.slabs import Slabs, in_turn, places_in_order
from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import Space, mesh_of, parts_of, scalar_element

# Coordinates this close, relative to the mesh's, differ by rounding alone.
_ROUNDING = 1e-13
# By mesh and element, the points of the nodes, and a digest of the coordinates that they are for.
_POINTS: WeakKeyDictionary[fd.MeshGeometry, dict[object, tuple[bytes, Block]]] = WeakKeyDictionary()


class Numbering:
    """The ``count`` nodes are in lexicographic order of their points, one part after another.

    This rank owns those with the numbers ``nodes``, at ``own_points``, and the rows with the
    numbers ``rows``; components vary fastest. No rank holds more than about its share of anything.
    """

    def __init__(self, space: Space) -> None:
        self.comm: MPI.Comm = mesh_of(space).comm
        parts = parts_of(space)
        points = list(map(_node_points, parts))
        self.own_points: Block = np.vstack(points)
        self._size = self.comm.allreduce(np.abs(self.own_points).max(initial=0.0), op=MPI.MAX)
        self.count, self._total, nodes, rows = 0, 0, [], []
        for part, own in zip(parts, points, strict=True):
            (numbers, count), width = self._numbers(part, own), part.block_size
            nodes.append(self.count + numbers)
            rows.append(self._total + (numbers[:, None] * width + np.arange(width)).ravel())
            self.count, self._total = self.count + count, self._total + count * width
        self.nodes: NDArray[np.intp] = np.concatenate(nodes)
        self.rows: NDArray[np.intp] = np.concatenate(rows)

    def _numbers(self, space: Space, points: Block) -> tuple[Counts, int]:
        def keys() -> Iterator[Block]:
            yield from points.T
            # The mean position of a node on a periodic seam can be that of a node in the middle.
            x = fd.SpatialCoordinate(space.mesh()) / fd.Constant(self._size)
            yield from self._size * _means(space, [each**2 for each in x]).T

        total, numbers = self.comm.allreduce(len(points)), None
        for key in keys():
            places, count = places_in_order(self.comm, key, _ROUNDING * self._size)
            if numbers is not None:
                places, count = places_in_order(self.comm, numbers * count + places)
            if count == total:
                return places, total
            numbers = places
        raise ProblemError("the mesh has cells that coincide, or are too small to tell apart")

    @cached_property
    def of_rows(self) -> Slabs:
        """What puts the values of rows in this order."""
        return Slabs(self.comm, self.rows, self._total)

    @cached_property
    def of_nodes(self) -> Slabs:
        """What puts the values of nodes in this order."""
        return Slabs(self.comm, self.nodes, self.count)

    @cached_property
    def slab_of_points(self) -> Block:
        """This rank's slab of the points, in this order."""
        return self.of_nodes.put(self.own_points)

    @property
    def points(self) -> Block:
        """All points on the first rank, and none on the others."""
        return np.concatenate(list(in_turn(self.comm, self.slab_of_points)))

    def matches(self, points: Block) -> bool:
        """Return whether a stored array has these points. Each rank reads its own slab of it."""
        if points.shape != (self.count, self.own_points.shape[1]):
            return False
        return self.has_slab(points[share(self.count, self.comm.rank, self.comm.size)])

    def has_slab(self, points: Block) -> bool:
        """Return whether on every rank ``points`` are its `slab_of_points`."""
        ours, tolerance = self.slab_of_points, 100 * _ROUNDING * self._size
        same = points.shape == ours.shape and np.allclose(points, ours, rtol=0, atol=tolerance)
        return bool(self.comm.allreduce(same, op=MPI.LAND))


def _node_points(space: Space) -> Block:
    """Return, for each owned node, the means over its cells of its position and of their centres.

    That tells coincident nodes apart, and is the same from both sides of a periodic seam.
    """
    mesh, element = space.mesh(), scalar_element(space)
    known = _POINTS.setdefault(mesh, {})
    shape = hashlib.sha1(mesh.coordinates.dat.data_ro.data).digest()
    is_known = element in known and known[element][0] == shape
    if not mesh.comm.allreduce(is_known, op=MPI.LAND):
        x = fd.SpatialCoordinate(mesh)
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
        known[element] = shape, _means(space, [*x, *centres])
    return known[element][1]


def _means(space: Space, values: list[Expr]) -> Block:
    """Return, for each owned node, the means of ``values`` there over its cells."""
    element = scalar_element(space)
    sums = fd.Function(fd.VectorFunctionSpace(space.mesh(), element, dim=len(values) + 1))
    sums.interpolate(fd.as_vector([*values, 1]), access=fd.INC)
    return sums.dat.data_ro[:, :-1] / sums.dat.data_ro[:, -1:]
