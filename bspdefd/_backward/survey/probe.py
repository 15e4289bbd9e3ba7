"""A look at the data between the nodes and beyond them, for what any two grids could both miss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import ndtri

from bspdefd._backward.grid.line import Line, cardinal
from bspdefd._backward.survey.law import FURTHEST, Law
from bspdefd._backward.survey.points import UNKNOWNS, Points, scattered
from bspdefd._backward.survey.scalars import Scalar, Values, below
from bspdefd._blocks.kernels.native import Block

_FEWEST_LINES, _MOST_LINES = 64, 2048
_CHUNK = 2**14
_TAIL = np.arange(-FURTHEST, FURTHEST + 0.1, 0.25)


def switches(scalars: Sequence[Scalar]) -> list[Scalar]:
    """Return the jumps and kinks in w."""
    return [x for x in below(scalars) if x.is_switch and x.axes]


def _parts(scalars: Sequence[Scalar]) -> list[Scalar]:
    """Return the largest parts that have w and no unknown, and the functions of both."""
    stack, found = list(scalars), {}
    while stack:
        scalar = stack.pop()
        is_data = scalar.uses.isdisjoint(UNKNOWNS)
        if not scalar.axes or scalar in found:
            continue
        found[scalar] = is_data or not scalar.is_bilinear
        if not is_data:
            stack.extend(scalar.operands)
    return [
        scalar
        for scalar, wanted in found.items()
        if wanted and any(x.axes and x.operands and not x.is_bilinear for x in below([scalar]))
    ]


class Probe:
    """Samples ``scalars`` on lines along each axis, at the ``times``, wherever the state may be.

    Without ``walls`` it leaves out the cells next to those, where a drift may well be singular.
    """

    def __init__(
        self, scalars: Sequence[Scalar], times: Block, laws: Sequence[Law], walls: bool = True
    ) -> None:
        self._walls = walls
        self._scalars, self._parts, self._laws = scalars, _parts(scalars), laws
        self.switches = switches(scalars)
        count = int(np.clip(len(times), _FEWEST_LINES * len(laws) ** 2, _MOST_LINES))
        self._t = times[np.arange(count) * len(times) // count][:, None]

    def _lines(self, which: slice, axis: int, w: Block) -> Points:
        t, count = self._t[which], len(self._t)
        others = (
            w if k == axis else law.at(t, 1.3 * ndtri(scattered(count, k)[which]))
            for k, law in enumerate(self._laws)
        )
        return Points(len(t), t, list(others))

    def residual(self, axis: int, line: Line) -> float:
        """Return the largest mean error of interpolating a part, relative to its mean size."""
        parts = [part for part in self._parts if axis in part.axes]
        if not parts:
            return 0.0
        sums, peaks = np.zeros((len(parts), 2)), np.zeros(len(parts))
        with np.errstate(all="ignore"):
            for weights, errors in self._compared(axis, line, parts):
                for k, (error, size) in enumerate(errors):
                    known = np.isfinite(error)
                    sums[k] += [np.sum(weights * x, where=known) for x in (error, size)]
                    peaks[k] = size.max(initial=peaks[k], where=known & (weights > 1e-7))
            # A part that is zero wherever the state is likely to be has no size to go by.
            sizes = np.maximum(sums[:, 1], 1e-4 * peaks * len(self._t))
            return float(np.max(sums[:, 0] / sizes, initial=0.0, where=peaks > 0))

    def _compared(
        self, axis: int, line: Line, parts: list[Scalar]
    ) -> Iterator[tuple[Block, list[tuple[Block, Block]]]]:
        """Yield, for a few lines at a time, the density, and each part's error and size."""
        T, law = float(self._t.max()), self._laws[axis]
        window, count = line.window(np.inf), len(self._t)
        nodes = np.arange(window.start, window.stop, dtype=float)
        # Within a wide margin all cells of a line share their weights, which is much cheaper.
        shared = line.bounds == (None, None) and len(nodes) > 4 * line.radius + 2
        cells = nodes[line.radius - 1 : -line.radius] if shared else nodes[:-1]
        size, offsets = max(_CHUNK // len(nodes), 1), scattered(count, 500)
        for first in range(0, count if len(nodes) > 1 else 0, size):
            which = slice(first, first + size)
            between = cells + offsets[which]
            w = line.place(np.hstack([np.broadcast_to(nodes, (len(between), len(nodes))), between]))
            values = Values(self._lines(which, axis, w))
            # The density is taken for normal along the line, and no narrower than a cell.
            low, middle, high = line.position(
                law.at(np.minimum(self._t[which], T), np.arange(-1.0, 2.0))
            ).T
            spread = np.where(
                between < middle[:, None], (middle - low)[:, None], (high - middle)[:, None]
            )
            deviation = np.maximum(spread, ((high - low) / 2 + 0.5)[:, None])
            weights = np.exp(-(((between - middle[:, None]) / deviation) ** 2) / 2)
            weights /= weights.sum(axis=1, keepdims=True) + 1e-300
            if not self._walls:
                weights[:, : line.walls[0] * (line.radius + 1)] = 0
                weights[:, ::-1][:, : line.walls[1] * (line.radius + 1)] = 0
            if shared:
                factors = cardinal(line.radius - 1 + offsets[which], 2 * line.radius)
            else:
                columns, factors = line.stencils(window, between)
                columns = columns + w.shape[1] * np.arange(len(w))[:, None, None]
            errors = []
            for part in parts:
                both = np.broadcast_to(values(part), w.shape)
                if shared:
                    near = sliding_window_view(both[:, : len(nodes)], 2 * line.radius, axis=1)
                else:
                    near = both.take(columns)
                exact = both[:, len(nodes) :]
                errors.append(
                    (np.abs(np.einsum("...k,...k", factors, near) - exact), np.abs(exact))
                )
            yield weights, errors

    def further(self, axis: int, tolerance: float) -> Block:
        """Return how many deviations more than a constant the data need, below and above.

        That is for data that grow fast, or are zero until far out. The unknowns are taken for zero.
        """
        scalars = [scalar for scalar in self._scalars if axis in scalar.axes]
        if not scalars:
            return np.zeros(2)
        which = slice(None, None, -(-len(self._t) // 16))
        points = self._lines(which, axis, self._laws[axis].at(self._t[which], _TAIL))
        values = Values(lambda x: 0.0 if x.kind in ("y", "z", "slope") else points(x))
        density = np.exp(-(_TAIL**2) / 2)
        usual, most = _needed(density, tolerance), np.zeros(2)
        for scalar in scalars:
            sizes = np.broadcast_to(np.abs(values(scalar)), (points.lines, len(_TAIL))).sum(axis=0)
            needed = _needed(np.where(np.isfinite(sizes), sizes, 0.0) * density, tolerance)
            usable = np.isfinite(sizes[_TAIL <= 0]).all(), np.isfinite(sizes[_TAIL >= 0]).all()
            most = np.maximum(most, np.where(usable & (needed < FURTHEST), needed - usual - 1, 0))
        return most

    def landmarks(
        self, axis: int, line: Line, cells: Block, w: Block
    ) -> tuple[NDArray[np.intp], Block]:
        """Return the lines through ``w`` and the positions on them at which a feature may sit.

        Those are the zeros and the extremes of the arguments of the functions in the data.
        """
        lines, found = [np.arange(0)], [np.zeros(0)]
        samples = np.linspace(cells[0], cells[-1], 3 * len(cells))
        for scalar in below(self._scalars):
            if axis not in scalar.axes or scalar.is_bilinear or not scalar.operands:
                continue

            def argument(which: NDArray[np.intp], at: Block, scalar: Scalar = scalar) -> Block:
                there = [line.place(at) if k == axis else x[which] for k, x in enumerate(w.T)]
                values = Values(Points(1, float(self._t.max()), there))
                first, *rest = map(values, scalar.operands[:2])
                return (first - sum(rest)).reshape(-1) if at.ndim == 1 else first - sum(rest)

            for gap in (0.0, 1e-7):

                def sign(which: NDArray[np.intp], at: Block, gap: float = gap) -> Block:
                    value = argument(which, at + gap)
                    return np.sign(value - argument(which, at - gap) if gap else value)

                with np.errstate(all="ignore"):
                    signs = sign(np.arange(len(w))[:, None], samples[None])
                    signs = np.broadcast_to(signs, (len(w), len(samples)))
                    which, left = np.nonzero(np.abs(np.diff(signs)) > 0)
                    low, high, first = samples[left], samples[left + 1], signs[which, left]
                    for _ in range(40 if len(which) else 0):
                        middle = (low + high) / 2
                        same = sign(which, middle) == first
                        low, high = np.where(same, middle, low), np.where(same, high, middle)
                lines.append(which)
                found.append(high)
        return np.concatenate(lines), np.concatenate(found)


def _needed(mass: Block, tolerance: float) -> Block:
    """Return the levels, below and above, beyond which there is next to none of the ``mass``."""
    if not mass.any():
        return np.zeros(2)
    ends = [np.argmax(np.cumsum(x) > tolerance * mass.sum()) for x in (mass, mass[::-1])]
    return -_TAIL[ends]
