"""What each tensor grid adds to those below it. The sparse solution is the sum of all that."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.sparse.indices import Index, coefficients, differences, levels_of
from bspdefd._blocks.kernels.native import Block

Values = dict[str, Block]
"""Fields at some points, by name. z has its slots, or the motions, as its second axis."""


class Surpluses:
    """The ``values`` of each solved grid at the start, and then at the times of each path.

    Every ensemble member has them all.
    """

    def __init__(self, of: Discretisation, paths: int, times: int) -> None:
        self._of, self._paths, self._times = of, paths, times
        self._weights = abs(of.linear.plain_mass.csr).sum(axis=1)
        self.values: dict[Index, Values] = {}
        self.total: Values = {}
        self._norms: dict[Index, Block] = {}
        self.data_size: Block | float = 0.0
        """The typical norm of each component of the terminal value."""

    def add(self, index: Index, values: Values) -> None:
        """Take in a grid, after all those below it."""
        self.values[index] = values
        surplus = self._combined(dict(differences(index)), [axis for axis, _ in index])
        self._norms[index] = self.norms(surplus)
        if not self.total:
            self.total = self.sum({index: 1.0})
            return
        for name, part in surplus.items():
            where = (slice(None), [axis for axis, _ in index]) if name == "z" else ...
            self.total[name][where] += part

    def sum(self, surpluses: Mapping[Index, float]) -> Values:
        """Return the sum of ``surpluses`` with these weights."""
        return self._combined(coefficients(surpluses), range(self._of.problem.noise_dim))

    def _combined(self, weights: Mapping[Index, float], motions: Sequence[int]) -> Values:
        like, slot = self.values[()], {axis: k for k, axis in enumerate(motions)}
        total = {name: np.zeros(block.shape) for name, block in like.items()}
        total["z"] = np.zeros((len(like["y"]), len(slot), like["y"].shape[-1]))
        for index, weight in weights.items():
            for name, block in self.values[index].items():
                where = (slice(None), [slot[axis] for axis, _ in index]) if name == "z" else ...
                total[name][where] += weight * block
        return total

    def outline(self) -> tuple[Block, Block]:
        """Return y at the start, and about how much a standard deviation of each axis moves it."""
        y, z = self.total["y"][0], self.total["z"][0]
        changes = np.zeros(z.shape)
        for index in self.values:
            if index and max(levels_of(index)) <= 2:
                axes = [axis for axis, _ in index]
                changes[axes] += sum(
                    sign * self.values[k]["y"][0] for k, sign in differences(index)
                )
        slopes = math.sqrt(self._of.problem.T) * z
        return y, slopes + np.where(slopes * changes < 0, -changes, changes)

    def norms(self, values: Values) -> Block:
        """Return about the L2 norms of y and of sqrt(T) z, by field, point and component."""
        of = self._of
        squares = np.array([values["y"] ** 2, of.problem.T * (values["z"] ** 2).sum(axis=1)])
        squares = of.rows.sum_of_each(squares * self._weights)
        # A constraint mixes the components, so they have one unit.
        return np.sqrt(squares.sum(axis=2, keepdims=True) if of.constraint else squares)

    def scale(self) -> Block:
        """Return what `norms` are measured against: the answer's, or their most on a path."""
        norms = self.norms(self.total)
        along = norms[:, 1:].reshape(2, self._paths, self._times, norms.shape[2])
        norms[:, 1:] = np.repeat(along.max(axis=2), self._times, axis=1)
        y, z = norms
        # A field that vanishes is measured against the other, or else against rounding.
        typical = np.maximum(np.max(list(self._norms.values()), axis=(0, 1)), self.data_size)
        floor = np.maximum(1e-2 * np.maximum(y, z), 1e-7 * typical + 1e-11 * typical.max() + 1e-300)
        # z converges a level later than y, and may lean on it a little.
        return np.maximum([y, np.clip(y, z, 3 * z)], floor)

    def sizes(self, indices: Sequence[Index]) -> Block:
        """Return the `norms` of these grids' surpluses."""
        shape = self._norms[()].shape
        return np.reshape([self._norms[index] for index in indices], (len(indices), *shape))


def coarsely(size: float) -> float:
    """Return ``size`` to within 4%, so that no choice hangs on the rounding of a layout."""
    return 2 ** (round(8 * math.log2(size) + 0.318) / 8) if size > 1e-12 else 0.0
