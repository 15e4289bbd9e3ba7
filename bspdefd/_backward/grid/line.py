"""The nodes of one axis of a lattice, and interpolation between them."""

from __future__ import annotations

import bisect
import math
from dataclasses import asdict, dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.grid.coordinate import Coordinate
from bspdefd._blocks.kernels.native import Block

Windows = tuple[tuple[float, int, int], ...]
"""Entries (t, first, last): from that time on, the nodes have the positions first to last."""


def windows_of(times: Block, firsts: Block, lasts: Block) -> Windows:
    """Return the windows that have these ends at the increasing ``times``."""
    changes = np.flatnonzero(np.diff(firsts, prepend=np.inf) + 1j * np.diff(lasts, prepend=0))
    return tuple((float(times[n]), int(firsts[n]), int(lasts[n])) for n in changes)


@cache
def _denominators(count: int) -> Block:
    factorials = np.array([math.factorial(k) for k in range(count)], dtype=float)
    return factorials * factorials[::-1] * (-1.0) ** np.arange(count)[::-1]


def cardinal(positions: Block, count: int) -> Block:
    """Return the Lagrange polynomials of the nodes 0 to count - 1, along a further, last axis."""
    flat = np.ravel(positions)
    values, after = np.ones((count, len(flat))), np.ones(len(flat))
    for k in range(1, count):
        values[k] = values[k - 1] * (flat - (k - 1))
    for k in range(count - 2, -1, -1):
        after *= flat - (k + 1)
        values[k] *= after
    return (values.T / _denominators(count)).reshape(*np.shape(positions), count)


@dataclass(frozen=True, eq=False)
class Line:
    """The node at position k has ξ = origin + spacing k. No w lies outside the ``bounds``.

    ``walls`` says whether the first and the last node are on those. Interpolation is by the
    polynomial in ξ through 2 ``radius`` + 1 nodes.
    """

    coordinate: Coordinate
    origin: float
    spacing: float
    radius: int
    windows: Windows
    bounds: tuple[float | None, float | None] = (None, None)
    walls: tuple[bool, bool] = (False, False)

    def describe(self) -> dict[str, Any]:
        """Return JSON for `parts_from`."""
        parts = {each.name: getattr(self, each.name) for each in fields(Line)}
        lists = {"bounds": list(self.bounds), "walls": list(map(bool, self.walls))}
        windows = [list(window) for window in self.windows]
        return {**parts, **lists, "windows": windows, "coordinate": asdict(self.coordinate)}

    @staticmethod
    def parts_from(description: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments that make the line again."""
        return {
            **description,
            "coordinate": Coordinate(**description["coordinate"]),
            "windows": tuple(map(tuple, description["windows"])),
            "bounds": tuple(description["bounds"]),
            "walls": tuple(description["walls"]),
        }

    @cached_property
    def _times(self) -> list[float]:
        return [window[0] for window in self.windows]

    def stage(self, t: float) -> int:
        """Return a number that changes when the nodes do."""
        return max(bisect.bisect_right(self._times, t) - 1, 0)

    def window(self, t: float) -> range:
        """Return the positions of the nodes at time ``t``."""
        _, first, last = self.windows[self.stage(t)]
        return range(first, last + 1)

    def count(self, t: float) -> int:
        """Return their number."""
        return len(self.window(t))

    def place(self, positions: Block) -> Block:
        """Return w at these positions, which need not be whole."""
        w = self.coordinate.w(self.origin + self.spacing * positions)
        if self.bounds == (None, None):
            return w
        # The coordinate may round a wall to a point just inside.
        for wall, end, bound in zip(self.walls, self.windows[-1][1:], self.bounds, strict=True):
            w = np.where(positions == end, bound, w) if wall and bound is not None else w
        return np.clip(w, *self.bounds)

    def position(self, w: Block | float) -> Block:
        """Undo `place`."""
        return (self.coordinate.xi(w) - self.origin) / self.spacing

    def points(self, t: float) -> Block:
        """Return the w of the nodes at time ``t``."""
        window = self.window(t)
        return self.place(np.arange(window.start, window.stop, dtype=float))

    def stencils(
        self, window: range, positions: Block, radius: int | None = None
    ) -> tuple[NDArray[np.intp], Block]:
        """Return the places in ``window`` and the weights that interpolate at ``positions``."""
        radius = self.radius if radius is None else radius
        count, within = min(2 * radius + 1 if radius else 2, len(window)), positions - window.start
        first = np.clip(np.floor(within + 1 - count / 2), 0, len(window) - count)
        return first.astype(np.intp)[..., None] + np.arange(count), cardinal(within - first, count)

    def weights(self, t: float, w: float, radius: int | None = None) -> Block:
        """Return each node's weight in the value at ``w``. The radius 0 interpolates linearly."""
        return self._weights(self.window(t), self.position(w), radius)

    def doubt(self, t: float, w: float) -> Block:
        """Return each node's weight in an estimate of the error of interpolating around ``w``."""
        window = self.window(t)
        middle = np.clip(np.floor(self.position(w)) + 0.5, window[0] + 0.5, window[-1] - 0.5)
        lower = max(self.radius - 2, 0)
        return self._weights(window, middle, self.radius) - self._weights(window, middle, lower)

    def _weights(self, window: range, position: Block, radius: int | None) -> Block:
        columns, factors = self.stencils(window, position, radius)
        weights = np.zeros(len(window))
        weights[columns] = factors
        return weights

    def differences(self, t: float) -> Differences:
        """Return the differences at the nodes of time ``t``."""
        return Differences(self, self.window(t))

    def reflected(self, positions: Block) -> Block:
        """Return positions in the last window: mirrored at a wall, and held at any other end."""
        _, first, last = self.windows[-1]
        if self.walls[0]:
            positions = first + np.abs(positions - first)
        if self.walls[1]:
            positions = last - np.abs(positions - last)
        return np.clip(positions, first, last)


@cache
def _central(radius: int) -> Block:
    """Return the central first and second differences, and one that is 1 on the shortest wave."""
    k = np.arange(1, radius + 1)
    binomials = np.array([math.comb(2 * radius, j) for j in range(2 * radius + 1)], dtype=float)
    signed = binomials * (-1.0) ** np.arange(-radius, radius + 1)
    first = -signed[radius + 1 :] / binomials[radius] / k
    second = 2 * first / k
    return np.array(
        [
            [*-first[::-1], 0, *first],
            [*second[::-1], -2 * second.sum(), *second],
            signed / 4**radius,
        ]
    )


class Differences:
    """The matrices ``first``, ``second`` and ``highest`` in the position, on a line's ``window``.

    Fields are even about a wall, and linear at any other end, toward which the stencils narrow.
    ``slope`` and ``bend`` are the same differences of w, so that the chain rule is exact for w.
    """

    def __init__(self, line: Line, window: range) -> None:
        self._line, self._window, count = line, window, len(window)
        matrices, metric = np.zeros((3, count, count)), np.zeros((2, count))
        for row, position in enumerate(window):
            room = [
                n for n, wall in zip((row, count - 1 - row), line.walls, strict=True) if not wall
            ]
            radius = min(line.radius, count - 1, *room)
            if radius:
                positions, weights = position + np.arange(-radius, radius + 1), _central(radius)
            else:
                positions = position + np.arange(2) - (row > 0)
                weights = np.array([[-1.0, 1.0], [0, 0], [0, 0]])
            columns = line.reflected(positions.astype(float)).astype(int) - window.start
            matrices[:, row] = [np.bincount(columns, each, count) for each in weights]
            w = line.coordinate.w(line.origin + line.spacing * positions.astype(float))
            metric[:, row] = weights[:2] @ (w - w[radius])
        self.first, self.second, self.highest = matrices
        self.slope, self.bend = metric
        self.inner = np.ones(count, dtype=bool)
        self.inner[[0, -1]] = np.logical_not(line.walls)
        self.in_w = self.first * (self.inner / np.where(self.inner, self.slope, 1))[:, None]
        """The derivative in w; zero on a wall, where z is."""

    @cached_property
    def integral(self) -> Block:
        """The matrix that undoes ``first``, from the middle node, for what is odd at a wall."""
        line, window = self._line, self._window
        radius, count = min(line.radius, len(window) - 1), len(window)
        points, weights = np.polynomial.legendre.leggauss(radius)
        over_a_cell = weights / 2 @ cardinal(radius - 0.5 + points / 2, 2 * radius)
        positions = np.array(window[:-1])[:, None] + np.arange(1 - radius, radius + 1)
        mirrored = (line.walls[0] & (positions < window[0])) | (
            line.walls[1] & (positions > window[-1])
        )
        columns, cells = (
            line.reflected(positions).astype(int) - window.start,
            np.zeros((count, count)),
        )
        np.add.at(
            cells, (np.arange(1, count)[:, None], columns), np.where(mirrored, -1, 1) * over_a_cell
        )
        sums = cells.cumsum(axis=0)
        return sums - sums[count // 2]
