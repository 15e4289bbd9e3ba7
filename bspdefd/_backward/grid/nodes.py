"""Which ensemble member holds which ξ nodes of a time level."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._backward.grid.lattice import Lattice
from bspdefd._backward.grid.stencil import interpolation
from bspdefd._blocks.kernels.native import Block

Box = tuple[range, ...]


def count(box: Box) -> int:
    """Return the number of nodes in ``box``."""
    return math.prod(map(len, box))


def split(extent: int, dimension: int, members: int) -> list[Box]:
    """Return each member's box of the nodes -extent to extent. Sides differ by one at most."""
    shape = MPI.Compute_dims(members, dimension)
    side = 2 * extent + 1

    def part(index: int, parts: int) -> range:
        return range(side * index // parts - extent, side * (index + 1) // parts - extent)

    return [tuple(map(part, position, shape)) for position in np.ndindex(*shape)]


class Nodes:
    """The nodes of several lattices, split anew for these ``extents``.

    A block holds this member's box of each lattice, one after another, in C order.
    """

    def __init__(
        self,
        lattices: Sequence[Lattice],
        extents: tuple[int, ...],
        start: Block,
        rank: int,
        members: int,
    ) -> None:
        self.lattices, self.extents, self._rank = lattices, extents, rank
        # Reversed for every other lattice, so that the remainders go to different members.
        self.boxes = [
            split(extent, len(start), members)[:: (-1) ** i] for i, extent in enumerate(extents)
        ]
        ends = np.cumsum([0, *(count(boxes[rank]) for boxes in self.boxes)])
        self._slices = list(map(slice, ends[:-1], ends[1:]))
        self._start = start
        offsets = [lattice.spacing * self.indices(k) for k, lattice in enumerate(lattices)]
        self.w: Block = start + np.concatenate(offsets)

    motions = None

    def by_motion(self, z: Block) -> Block:
        """Return z, which has all motions in order."""
        return z

    def view(self, block: Block, lattice: int) -> Block:
        """Return a lattice's part of ``block``, with one leading axis for each axis of its box."""
        box = self.boxes[lattice][self._rank]
        return self.part(block, lattice).reshape(*map(len, box), *block.shape[1:])

    def indices(self, lattice: int) -> NDArray[np.intp]:
        """Return the integer coordinates of this member's nodes of a lattice."""
        box = self.boxes[lattice][self._rank]
        grids = np.meshgrid(*(np.arange(axis.start, axis.stop) for axis in box), indexing="ij")
        return np.stack(grids, axis=-1).reshape(-1, len(box))

    def part(self, block: Block, lattice: int) -> Block:
        """Return a lattice's members of ``block``."""
        return block[self._slices[lattice]]

    def interpolate(self, block: Block, w: Block) -> Block:
        """Return this member's share of each lattice's interpolant at ``w``."""
        values = np.zeros((len(self.boxes), *block.shape[1:]))
        for k, (lattice, extent) in enumerate(zip(self.lattices, self.extents, strict=True)):
            weights = np.ones(len(self.part(block, k)))
            for offset, own in zip(w - self._start, self.indices(k).T, strict=True):
                along = np.zeros(2 * extent + 1)
                nodes, factors = interpolation(offset / lattice.spacing, lattice.radius, extent)
                along[nodes + extent] = factors
                weights *= along[own + extent]
            used = np.flatnonzero(weights)
            values[k] = np.einsum("m,m...->...", weights[used], self.part(block, k)[used])
        return values
