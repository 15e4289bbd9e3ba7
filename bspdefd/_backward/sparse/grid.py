"""A batch of tensor grids, as the ξ-grid of a sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid, Nodes
from bspdefd._backward.grid.transition import Transition
from bspdefd._backward.sparse.batch import Batch
from bspdefd._backward.sparse.indices import Index
from bspdefd._backward.sparse.space import Space
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import share


@dataclass(frozen=True, eq=False)
class _SlottedNodes(Nodes):
    slots: NDArray[np.intp]
    room: Block
    """For z, with the motions as the first axis. It stays 0 where a motion is frozen."""

    @property
    def motions(self) -> NDArray[np.intp]:
        return self.slots

    def by_motion(self, z: Block) -> Block:
        # The slots that are not used go to a spare last motion.
        self.room[self.slots, np.arange(len(z))[:, None]] = z
        return self.room[:-1].swapaxes(0, 1)


class SparseGrid(Grid):
    """These tensor ``grids``. With ``coefficients`` they are a whole sparse grid, else a part."""

    def __init__(
        self,
        of: Discretisation,
        space: Space,
        grids: Sequence[Index],
        coefficients: Sequence[float] | None = None,
    ) -> None:
        self._of, self._space, self.coefficients = of, space, coefficients
        self.is_part = coefficients is None
        self.batch = batch = Batch(grids, of.problem.noise_dim)
        self._own = share(batch.total, of.team.rank, of.team.size)
        self._labels = np.arange(batch.total)[self._own]
        self._room = np.zeros((batch.dimension + 1, len(self._labels), of.rows.size))

    def nodes(self, t: float) -> Nodes:
        """Return the nodes at time ``t``. At t = 0 they are all at the start."""
        w = self._space.nodes(self.batch, t, self._own)
        return _SlottedNodes(w, self._labels, self.batch.motions[self._own], self._room)

    def transition(self, t: float, later: float, dt: float, steps: int) -> Transition:
        """Return what takes expectations of fields at the time ``later``."""
        return self._space.transition(self._of.team, self.batch, t, later, dt, steps)

    def size(self, t: float) -> int:
        """Return the number of nodes."""
        return self.batch.total

    def shares_at(self, t: float, block: Block, w: Block) -> Block:
        """Return this member's share of each grid's interpolant at ``w``."""
        weights = self._space.weights(self.batch, t, w)[self._own]
        places = (self.batch.grid_of[self._own], np.arange(len(block)))
        shape = (len(self.batch.grids), len(block))
        matrix = scipy.sparse.csr_array((weights, places), shape)
        matrix.eliminate_zeros()
        lines = np.asarray(block).reshape(len(block), math.prod(block.shape[1:]))
        return (matrix @ lines).reshape(shape[0], *block.shape[1:])

    def share_at(self, t: float, block: Block, w: Block, linear: bool = False) -> Block:
        """Return this member's share of the combination at ``w``; of a part, the mean."""
        each = self.shares_at(t, block, w)
        weights = np.array(self.coefficients or [1 / len(each)] * len(each))
        if each.ndim == 2:
            return (weights @ each)[None]
        z = np.zeros((self.batch.dimension + 1, each.shape[-1]))
        np.add.at(z, self.batch.axes, weights[:, None, None] * each)
        return z[None, :-1]

    def describe(self) -> dict[str, Any]:
        """Return JSON from which the grid can be made again."""
        return {"kind": "sparse", "grids": self.batch.grids, "coefficients": self.coefficients}
