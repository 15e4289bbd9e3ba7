"""The fields of a history between its nodes and between its steps, and how far to trust them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import h5py
import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.grid.line import Line
from bspdefd._backward.grid.stencil import folded, lagrange, stencils
from bspdefd._backward.histories.layout import Layout
from bspdefd._blocks.kernels.native import Block

# For so many steps from T, a kink in the terminal value still shows as a root of T - t.
_NEAR_T = 8


def doubted(lines: Sequence[Line], t: float, w: Block) -> list[list[Block]]:
    """Return the weights along each axis: of the value at ``w``, then of each axis's error."""
    along = [line.weights(t, x) for line, x in zip(lines, w, strict=True)]
    doubts = ([*along[:k], lines[k].doubt(t, w[k]), *along[k + 1 :]] for k in range(len(w)))
    return [along, *doubts]


def relative_errors(
    errors: Mapping[str, Block], sizes: Mapping[str, Block], typical: Block, T: float
) -> dict[str, float]:
    """Return the worst ratio for y and for z, given the largest values of each component.

    A field that vanishes is measured against the other, or against what is ``typical`` of y.
    """
    units = {"y": 1.0, "z": np.sqrt(T)}
    floor = 1e-2 * np.max([typical, *(units[name] * sizes[name] for name in units)], axis=0)
    floor = np.maximum(floor, 1e-12 * floor.max() + 1e-300)
    return {
        name: float(np.max(unit * errors[name] / np.maximum(unit * sizes[name], floor)))
        for name, unit in units.items()
    }


class Interpolation:
    """Reads ``levels``, the group of that name in a file. A scheme of this ``order`` made them."""

    def __init__(self, levels: h5py.Group, layout: Layout, order: int, brownian: bool) -> None:
        self._levels, self._layout, self._times = levels, layout, layout.times
        self._points, self._brownian = max(order, 1) + 1, brownian

    def around(self, name: str, t: float, more: int = 0) -> NDArray[np.intp]:
        """Return the levels that give a field between steps. Later ones are wider, so preferred."""
        count = len(self._times) - (name == "p")
        points = min(self._points + more, count)
        return min(int(np.searchsorted(self._times, t)) - 1, count - points) + np.arange(points)

    def is_near_T(self, t: float) -> bool:
        """Return whether a rough terminal value has yet to be smoothed out at time ``t``."""
        return self._layout.rough and t > self._times[max(len(self._times) - 1 - _NEAR_T, 0)]

    def region(self, t: float, w: Block) -> Block:
        """Return the share of the nodes around w at which the obstacle holds, at the next step."""
        n = int(np.argmin(np.abs(self._times[:-1] - t))) if t < self._times[-1] else -1
        n, lines = n % len(self._times), self._layout.lines
        along = [line.weights(self._times[n], x, 0) for line, x in zip(lines, w, strict=True)]
        return self._read(n, "exercise", _products([along]))[0]

    def field(self, name: str, t: float, w: Block, levels: NDArray[np.intp]) -> Block:
        """Return the field from these ``levels``, and after it each axis's estimated error."""
        lines, times = self._layout.lines, self._times
        factors = lagrange(np.array([t]), times[levels])[0]
        weights = {
            int(n): factor * _products(doubted(lines, times[n], w))
            for n, factor in zip(levels, factors, strict=True)
        }
        if len(levels) > 1 and name != "p" and self._brownian and self.is_near_T(t):
            # Only what is left beside the terminal value's own expectation is smooth in time.
            spread = self._spreading(w)
            rest = np.tensordot(factors, [spread(times[-1] - times[n]) for n in levels], 1)
            last = len(times) - 1
            weights[last] = weights.get(last, 0.0) + spread(times[-1] - t) - rest
        return np.asarray(sum(self._read(n, name, each) for n, each in weights.items()))

    def _spreading(self, w: Block) -> Callable[[float], Block]:
        """Return what gives the weights of an expectation of the last level, over a time."""
        lines, T = self._layout.lines, self._times[-1]
        rows = doubted(lines, T, w)

        def spread(time: float) -> Block:
            if not time:
                return _products(rows)
            means = [
                folded(stencils(time / x.spacing**2, x.radius)[0], x.window(T), x.window(T))
                for x in lines
            ]
            return _products(
                [[x @ mean for x, mean in zip(row, means, strict=True)] for row in rows]
            )

        return spread

    def _read(self, level: int, name: str, weights: Block) -> Block:
        nodes = self._levels[f"{level}/{name}"]
        total = np.zeros((len(weights), *nodes.shape[1:]))
        used = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-17)
        for first in range(0, len(used), 32):
            piece = used[first : first + 32]
            total += np.tensordot(weights[:, piece], nodes[piece], 1)
        return total


def _products(rows: Sequence[Sequence[Block]]) -> Block:
    return np.array([reduce(np.multiply.outer, along).ravel() for along in rows])
