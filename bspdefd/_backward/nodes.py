"""Which ensemble member holds which ξ nodes of a time level."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from bspdefd._backward.grid import Lattice
from bspdefd._blocks.native import Block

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
        offsets = [
            lattice.spacing * np.stack(np.meshgrid(*boxes[rank], indexing="ij"), axis=-1)
            for lattice, boxes in zip(lattices, self.boxes, strict=True)
        ]
        self.w: Block = start + np.concatenate([o.reshape(-1, len(start)) for o in offsets])

    def view(self, block: Block, lattice: int) -> Block:
        """Return a lattice's part of ``block``, with one leading axis for each axis of its box."""
        box = self.boxes[lattice][self._rank]
        return block[self._slices[lattice]].reshape(*map(len, box), *block.shape[1:])

    def at_start(self, block: Block) -> Block:
        """Return each lattice's value at w = start if this member holds it, else zero."""
        values = np.zeros((len(self.boxes), *block.shape[1:]))
        for lattice, boxes in enumerate(self.boxes):
            if all(0 in axis for axis in boxes[self._rank]):
                values[lattice] = self.view(block, lattice)[
                    tuple(-a.start for a in boxes[self._rank])
                ]
        return values
