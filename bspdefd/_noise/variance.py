"""The variance of filtered white noise at each node, at a cost that does not grow with their count.

It is the sum of the squared responses to any orthonormal basis of the white noise. Nearly all of it
comes from the indicators of small boxes, and boxes that are far apart can share one solve. What
they leave is small, so a few random draws estimate it. The geometry affects only the precision: the
estimate has no bias on any mesh. It depends on neither the seed nor the partition.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import RowExchange
from bspdefd._noise.geometry import bounds
from bspdefd._noise.normals import Normals
from bspdefd._noise.roots import Root, column_points, root_of_mass
from bspdefd._noise.whittle import WhittleFilter

# Up to these many nodes, by the dimension, a solve for each is about as cheap.
MOST_FOR_EXACT = {1: 1500, 2: 2500, 3: 5000}
# Boxes along an axis, between two that share a solve, by the dimension.
_APART = {1: 128, 2: 16, 3: 10}
_STANDARD_ERROR = 0.0125
_AT_ONCE = 32
_MOST_BOXES = 2**20
# No node of a regular mesh lies on the face of a box, where rounding would decide.
_OFFSET = 1e-6 * np.pi


def exact_variances(whittle: WhittleFilter, numbers: Sequence[int]) -> Block:
    """Return the variances in the rows with these numbers, on all spatial ranks."""
    own, found = whittle.rows.numbering.rows, []
    for first in range(0, len(numbers), _AT_ONCE):
        units = 1.0 * np.equal.outer(numbers[first : first + _AT_ONCE], own)
        kernels = np.asarray(whittle.transposed(units))
        found.append(whittle.nodes.dot(kernels, np.asarray(whittle.mass @ kernels)))
    return whittle.strength * np.concatenate(found)


def variances(whittle: WhittleFilter, reach: float, root: Root | None = None) -> Block:
    """Return the variance in each owned row. Points ``reach`` apart are all but uncorrelated."""
    rows = whittle.rows
    if rows.total <= MOST_FOR_EXACT[rows.mesh.geometric_dimension]:
        return exact_variances(whittle, range(rows.total))[rows.numbering.rows]
    identities, factors = root or root_of_mass(whittle.nodes)

    def squares(sources: Block) -> Block:
        for factor in factors:
            sources = factor @ sources
        return (np.asarray(whittle(sources)) ** 2).sum(axis=0)

    boxes = _Boxes(whittle, factors, reach)
    starts = range(0, len(boxes.colours), _AT_ONCE)
    smooth = sum(squares(boxes.probes(boxes.colours[i : i + _AT_ONCE])) for i in starts)
    normals, rough = Normals(1, identities), np.zeros(rows.size)
    for count in itertools.count(_AT_ONCE, _AT_ONCE):
        rough += squares(boxes.without_means(normals(range(count - _AT_ONCE, count), 0)))
        share = rough / (count * smooth + rough)
        if not rows.largest(share[None])[0] * np.sqrt(2 / count) > _STANDARD_ERROR:
            break
    return whittle.strength * (smooth + rough / count)


class _Boxes:
    """Groups the columns of a root of the mass matrix by a lattice. Near boxes differ in colour."""

    def __init__(self, whittle: WhittleFilter, factors: list[Matrix], reach: float) -> None:
        nodes = whittle.nodes
        low, high = bounds(nodes.mesh)
        period, counts = _lattice(high - low, reach, _APART[len(low)])
        places = (column_points(nodes) - low) / np.where(high > low, high - low, 1.0)
        index = np.clip(np.floor(places * counts + _OFFSET), 0, counts - 1).astype(np.int64).T
        keys, box = np.unique(np.ravel_multi_index(tuple(index), counts), return_inverse=True)
        self._colour = np.ravel_multi_index(tuple(index % period[:, None]), period)
        self.colours = np.unique(np.concatenate(nodes.comm.allgather(np.unique(self._colour))))
        self._shared = _Shared(nodes.comm, keys)

        constant = np.ones((1, nodes.size))
        for factor in reversed(factors):
            constant = factor.transposed_times(constant)
        weights = np.asarray(constant)[0]
        volumes = self._shared(np.bincount(box, weights**2, len(keys)).astype(float)[None])[0]
        weights = weights / np.sqrt(np.maximum(volumes, np.finfo(float).tiny))[box]
        self._signed = weights * np.sign(Normals(0, keys)(range(1), 0)[0])[box]
        where = (np.arange(len(box)), box)
        self._indicators = scipy.sparse.csr_array((weights, where), (len(box), len(keys)))

    def probes(self, colours: NDArray[np.intp]) -> Block:
        """Return, for each colour, the sum of its boxes' unit indicators, with random signs."""
        return np.equal.outer(colours, self._colour) * self._signed

    def without_means(self, sources: Block) -> Block:
        """Return the part of white noise that is orthogonal to all indicators."""
        means = self._shared(sources @ self._indicators)
        return np.ascontiguousarray(sources - means @ self._indicators.T)


def _lattice(extents: Block, reach: float, apart: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the period of the colours and the number of boxes, along each axis.

    The periods are whole, so colours stay apart across a periodic seam too.
    """
    side = min(reach, extents.max()) / apart
    repeats = np.clip(np.floor(extents / reach + 0.2 + _OFFSET), 1, _MOST_BOXES // (2 * apart))
    period = np.clip(np.ceil(extents / (repeats * side) - _OFFSET), 1, 5 * apart // 4)
    return period.astype(np.intp), (period * repeats).astype(np.intp)


class _Shared:
    """Adds up what the spatial ranks hold for each of their ``keys``."""

    def __init__(self, comm: MPI.Comm, keys: NDArray[np.int64]) -> None:
        self._exchange = None
        if comm.size == 1:
            return
        homes = [keys % comm.size == rank for rank in range(comm.size)]
        asked = comm.alltoall([keys[home] for home in homes])
        own = np.unique(np.concatenate(asked))
        first = sum(comm.allgather(len(own))[: comm.rank])
        answers = comm.alltoall([first + np.searchsorted(own, each) for each in asked])
        numbers = np.empty(len(keys), dtype=np.intp)
        for home, answer in zip(homes, answers, strict=True):
            numbers[home] = answer
        self._owned, self._exchange = len(own), RowExchange(comm, len(own), numbers)

    def __call__(self, block: Block) -> Block:
        if self._exchange is None:
            return block
        extended = np.hstack([np.zeros((len(block), self._owned)), block])
        return self._exchange.fetch(self._exchange.reduce(extended))
