"""Tensor grids that are solved together, as the members of one block."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.sparse import levels
from bspdefd._backward.sparse.indices import Index, count, levels_of
from bspdefd._blocks.kernels.native import Block


class Batch:
    """The nodes of these ``grids``, one grid after another, each in C order.

    z has a slot for each axis that moves in a grid, not for each motion, as it is 0 along the rest.
    """

    def __init__(self, grids: Sequence[Index], dimension: int) -> None:
        self.grids, self.dimension = tuple(grids), dimension
        self.shapes = list(map(levels_of, self.grids))
        self.slots = max(1, *map(len, self.grids))
        self._counts = np.array(list(map(count, self.grids)))
        self.total = int(self._counts.sum())

    def _runs(self) -> Iterator[tuple[tuple[int, ...], slice, slice]]:
        """Yield the levels, the grids and the nodes of each run of grids with the same levels."""
        grid = node = 0
        for shape, run in itertools.groupby(self.shapes):
            grids = len(list(run))
            nodes = grids * int(self._counts[grid])
            yield shape, slice(grid, grid + grids), slice(node, node + nodes)
            grid, node = grid + grids, node + nodes

    @cached_property
    def axes(self) -> NDArray[np.intp]:
        """For each grid, the motion in each slot, or -1."""
        axes = np.full((len(self.grids), self.slots), -1)
        for row, index in zip(axes, self.grids, strict=True):
            row[: len(index)] = [axis for axis, _ in index]
        return axes

    @cached_property
    def motions(self) -> NDArray[np.intp]:
        """For each node, the motion in each slot, or -1."""
        return np.repeat(self.axes, self._counts, axis=0)

    @cached_property
    def x(self) -> Block:
        """The nodes, as (w - start) / sqrt(t)."""
        x = np.zeros((self.total, self.dimension))
        for shape, grids, nodes in self._runs():
            rows = np.arange(nodes.start, nodes.stop)
            for slot, along in enumerate(np.meshgrid(*map(levels.points, shape), indexing="ij")):
                x[rows, self.motions[nodes, slot]] = np.tile(
                    along.ravel(), grids.stop - grids.start
                )
        return x

    @cached_property
    def moving(self) -> dict[tuple[int, int], NDArray[np.intp]]:
        """By axis and level: the nodes of the grids that have it, and their places on the axis."""
        found: dict[tuple[int, int], list[NDArray[np.intp]]] = {}
        for index, end, size in zip(self.grids, np.cumsum(self._counts), self._counts, strict=True):
            places = np.indices([count((pair,)) for pair in index]).reshape(len(index), size)
            for pair, along in zip(index, places, strict=True):
                found.setdefault(pair, []).append(np.array([np.arange(end - size, end), along]))
        return {pair: np.hstack(parts) for pair, parts in found.items()}

    @cached_property
    def grid_of(self) -> NDArray[np.intp]:
        """The position of each node's grid."""
        return np.repeat(np.arange(len(self.grids)), self._counts)

    def weights(self, x: Block) -> Block:
        """Return, for each of the points ``x``, each node's weight in its grid's interpolant."""
        weights = np.empty((len(x), self.total))
        tables = {
            level: levels.interpolation(level, x.ravel()).reshape(*x.shape, -1)
            for level in {level for index in self.grids for _, level in index}
        }
        for shape, grids, nodes in self._runs():
            product = np.ones((len(x), grids.stop - grids.start, 1))
            for slot, level in enumerate(shape):
                along = tables[level][:, self.axes[grids, slot]]
                product = (product[..., None] * along[:, :, None]).reshape(*along.shape[:2], -1)
            weights[:, nodes] = product.reshape(len(x), -1)
        return weights


def batches(grids: Sequence[Index], nodes: float) -> Iterator[list[Index]]:
    """Yield ``grids`` in order, in about equal parts of at most about so many ``nodes``."""
    ends = np.cumsum(list(map(count, grids)))
    parts = np.ceil(ends * math.ceil(ends[-1] / nodes) / ends[-1])
    for _, part in itertools.groupby(zip(parts, grids, strict=True), key=lambda pair: pair[0]):
        yield [index for _, index in part]
