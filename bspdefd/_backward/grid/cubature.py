"""Nodal values that stand for a rough terminal value in all later expectations.

Along an axis, node k gets the integral of the data against the function that interpolates 1 at k
and 0 at the other nodes. A sum over the nodes, weighted with a smooth density, is then the integral
of the data against that density's interpolant, and so has the order of smooth data. This is the
smoothing of Kreiss, Thomée and Widlund (1970).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from numpy.typing import NDArray

from bspdefd._backward.grid.line import Line, cardinal
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team

Indices = NDArray[np.intp]
Landmarks = Callable[[int, Line, Block, Block], tuple[Indices, Block]]

# By the number of axes that are integrated: points of a rule, tolerance, and the most halvings.
_SETTINGS = {1: (7, 1e-8, 26), 2: (5, 1e-5, 14), 3: (4, 1e-3, 4)}
_NUMBERS, _MOST_PIECES, _MOST_WORK = 2**20, 2**18, 2e9


@dataclass(frozen=True)
class Rough:
    """The ``data`` at any w, and what is known of them.

    They are integrated along the ``axes``, and sampled along the others. Features may sit at the
    ``landmarks``; if they ``move`` with the position in space, each row may have its own.
    """

    data: Callable[[Block], Block]
    axes: Sequence[int]
    landmarks: Landmarks
    move: bool
    start: Block


class Cubature:
    """Adaptive Lobatto rules, one axis inside another. All ranks must call `values`."""

    def __init__(self, rough: Rough, lines: Sequence[Line], team: Team) -> None:
        self._rough, self._lines, self._team, self._rows = rough, lines, team, team.rows
        self._counts = [line.count(math.inf) for line in lines]
        count, self._tolerance, self._halvings = _SETTINGS[len(rough.axes)]
        if rough.move:
            work = math.prod(self._counts) * count ** len(rough.axes) * team.rows.total
            self._halvings = min(self._halvings, max(int(math.log2(_MOST_WORK / work)), 2))
        basis = legendre.Legendre.basis(count - 1)
        points = np.array([-1, *basis.deriv().roots(), 1])
        self._weights = 1 / (count * (count - 1) * basis(points) ** 2)
        # The ends are just inside, so that a jump on one does not count.
        self._points = (1 + points * (1 - 1e-9)) / 2
        self._highest = np.linalg.inv(legendre.legvander(points, count - 1))[-2:] * [[0.1], [1]]

    def values(self) -> Block:
        """Return the values at all nodes, with an axis for each line, on every member."""
        axes = list(self._rough.axes)
        sampled = [k for k in range(len(self._lines)) if k not in axes]
        points = [
            line.points(math.inf) if k in sampled else self._rough.start[k : k + 1]
            for k, line in enumerate(self._lines)
        ]
        w = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(points))
        with self._team.together(), np.errstate(all="ignore"):
            own = self._along(axes, w, slice(self._team.rank, None, self._team.size))
        shape = [self._counts[k] for k in sampled + axes]
        values = self._team.sum(own).reshape(*shape, self._rows.size)
        return values.transpose(*np.argsort(sampled + axes), len(shape))

    def _along(self, axes: list[int], w: Block, mine: slice = slice(None)) -> Block:
        """Return the values on the lines through ``w``: by line, the nodes of ``axes``, and row."""
        if not axes:
            return np.asarray(self._rough.data(w))
        axis, line, rows = axes[0], self._lines[axes[0]], self._rows
        which, low, high = self._pieces(axis, w)
        which, low, high = which[mine], low[mine], high[mine]
        inner = math.prod(self._counts[k] for k in axes[1:])
        out = np.zeros((len(w) * self._counts[axis], inner * rows.size))
        cost = len(self._points) * inner * 8 ** (len(axes) > 1) * rows.total // rows.comm.size
        size, sizes = max(_NUMBERS // max(cost, 64), 1), np.zeros((len(which), rows.width))
        most = max(_MOST_PIECES, 4 * len(which))
        for depth in range(self._halvings + 1):
            halve = np.zeros(len(which), dtype=bool)
            for first in range(0, len(which), size):
                some = slice(first, first + size)
                lengths = (high - low)[some, None]
                positions = low[some, None] + lengths * self._points
                there = np.repeat(w[which[some]], len(self._points), axis=0)
                there[:, axis] = line.place(line.reflected(positions.ravel()))
                values = self._along(axes[1:], there).reshape(*positions.shape, inner, rows.size)
                if depth < self._halvings and len(which) <= most:
                    mean = np.einsum("pqir,i->pqr", values, self._bell(axes[1:]))
                    sizes[some] = np.maximum(sizes[some], rows.largest_of_each(mean))
                    errors = lengths * rows.largest_of_each(self._highest @ mean)
                    halve[some] = (errors > self._tolerance * sizes[some]).any(axis=1)
                done = ~halve[some]
                weights = (lengths * self._weights)[done]
                used, spread = self._spread(line, which[some][done], positions[done], weights)
                out[used] += spread @ values[done].reshape(weights.size, out.shape[1])
            middle = (low + high)[halve] / 2
            which, sizes = np.tile(which[halve], 2), np.tile(sizes[halve], (2, 1))
            low, high = np.append(low[halve], middle), np.append(middle, high[halve])
        return out.reshape(len(w), self._counts[axis] * inner, rows.size)

    def _bell(self, axes: list[int]) -> Block:
        """Return smooth weights for the nodes of the inner ``axes``, as a density would have."""
        weights: Block = np.ones(1)
        for axis in axes:
            weights = np.outer(weights, np.exp(-(np.linspace(-3.5, 3.7, self._counts[axis]) ** 2)))
        return weights.ravel()

    def _pieces(self, axis: int, w: Block) -> tuple[Indices, Block, Block]:
        """Return the line and the ends of each piece between the nodes and the landmarks."""
        line = self._lines[axis]
        window = line.window(math.inf)
        cells = np.arange(window.start - line.radius, window.stop + line.radius, dtype=float)
        which, marks = self._rough.landmarks(axis, line, cells[line.radius : -line.radius], w)
        which = np.append(which, np.repeat(np.arange(len(w)), len(cells)))
        marks = np.append(marks, np.tile(cells, len(w)))
        order = np.lexsort((marks, which))
        which, marks = which[order], marks[order]
        real = np.diff(marks) > 1e-11
        return which[1:][real], marks[:-1][real], marks[1:][real]

    def _spread(
        self, line: Line, which: Indices, positions: Block, weights: Block
    ) -> tuple[Indices, scipy.sparse.csr_array]:
        """Return the nodes that these points of the lines ``which`` add to, and the matrix."""
        window, radius = line.window(math.inf), line.radius
        first = np.floor(positions.mean(axis=1, keepdims=True)) - radius + 1
        entries = cardinal(positions - first, 2 * radius) * weights[..., None]
        nodes = (first - window.start).astype(np.intp) + np.arange(2 * radius)
        entries *= ((nodes >= 0) & (nodes < len(window)))[:, None]
        nodes = np.clip(nodes, 0, len(window) - 1) + len(window) * which[:, None]
        used, places = np.unique(nodes, return_inverse=True)
        places = np.broadcast_to(places.reshape(nodes.shape)[:, None], entries.shape)
        starts = np.arange(positions.size + 1) * 2 * radius
        by_point = (entries.ravel(), places.ravel(), starts)
        return used, scipy.sparse.csr_array(by_point, (positions.size, len(used))).T
