"""A numbering of a space's nodes that depends on their positions alone.

Firedrake's own changes with the partition. This one keys the noise, and orders what is stored.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import scalar_element

# Coordinates this close, relative to the mesh's, differ by rounding alone.
_ROUNDING = 1e-13


class Numbering:
    """``points`` has a row for each node of the whole space, in lexicographic order.

    ``rows`` has the number of each row that this rank owns; components vary fastest.
    """

    def __init__(self, space: Any) -> None:
        comm = space.mesh().comm
        parts = comm.allgather(_node_points(space))
        points = np.vstack(parts)
        self._tolerance = _ROUNDING * np.abs(points).max()
        order = self._order(points)
        if order is None:
            # The mean position of a node on a periodic seam can be that of a node in the middle.
            x = fd.SpatialCoordinate(space.mesh()) / fd.Constant(np.abs(points).max())
            squares = np.vstack(comm.allgather(_means(space, [each**2 for each in x])))
            order = self._order(np.hstack([points, squares * np.abs(points).max()]))
        if order is None:
            raise ProblemError("the mesh has cells that coincide, or are too small to tell apart")
        self.points: Block = points[order]
        first = sum(map(len, parts[: comm.rank]))
        nodes = np.argsort(order)[first : first + len(parts[comm.rank])]
        width = space.block_size
        self.rows: NDArray[np.intp] = (nodes[:, None] * width + np.arange(width)).ravel()

    def _order(self, keys: Block) -> NDArray[np.intp] | None:
        """Return the lexicographic order of the rows of ``keys``, or None if two are the same."""
        ranks = np.array([self._ranks(column) for column in keys.T])
        order = np.lexsort(ranks[::-1])
        return order if np.diff(ranks[:, order], axis=1).any(axis=0).all() else None

    def _ranks(self, values: Block) -> NDArray[np.intp]:
        order = np.argsort(values)
        ranks = np.empty(len(values), dtype=np.intp)
        ranks[order] = np.cumsum(np.diff(values[order], prepend=-np.inf) > self._tolerance)
        return ranks

    def matches(self, points: Block) -> bool:
        """Return whether ``points`` are those of this space."""
        return points.shape == self.points.shape and np.allclose(
            points, self.points, rtol=0, atol=100 * self._tolerance
        )


def _node_points(space: Any) -> Block:
    """Return, for each owned node, the means over its cells of its position and of their centres.

    That tells coincident nodes apart, and is the same from both sides of a periodic seam.
    """
    mesh = space.mesh()
    x = fd.SpatialCoordinate(mesh)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    return _means(space, [*x, *centres])


def _means(space: Any, values: list[Any]) -> Block:
    """Return, for each owned node, the means of ``values`` there over its cells."""
    element = scalar_element(space)
    sums = fd.Function(fd.VectorFunctionSpace(space.mesh(), element, dim=len(values) + 1))
    sums.interpolate(fd.as_vector([*values, 1]), access=fd.INC)
    return sums.dat.data_ro[:, :-1] / sums.dat.data_ro[:, -1:]
