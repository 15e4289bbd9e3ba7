"""A numbering of a space's nodes that depends on their positions alone.

Firedrake's own changes with the partition. This one keys the noise, and orders what is stored.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.native import Block
from bspdefd._errors import ProblemError
from bspdefd._forms.data import scalar_element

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
        ranks = np.array([self._ranks(column) for column in points.T])
        order = np.lexsort(ranks[::-1])
        if not np.diff(ranks[:, order], axis=1).any(axis=0).all():
            raise ProblemError("the mesh has cells that coincide, or are too small to tell apart")
        self.points: Block = points[order]
        first = sum(map(len, parts[: comm.rank]))
        nodes = np.argsort(order)[first : first + len(parts[comm.rank])]
        width = space.block_size
        self.rows: NDArray[np.intp] = (nodes[:, None] * width + np.arange(width)).ravel()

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
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    sums = fd.Function(fd.VectorFunctionSpace(mesh, scalar_element(space), dim=2 * dimension + 1))
    sums.interpolate(fd.as_vector([*x, *centres, 1]), access=fd.INC)
    return sums.dat.data_ro[:, :-1] / sums.dat.data_ro[:, -1:]
