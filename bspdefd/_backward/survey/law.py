"""Where one component of the state can be at each time, in standard deviations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from bspdefd._blocks.kernels.native import Block

FURTHEST = 13
LEVELS = np.arange(-FURTHEST, FURTHEST + 1.0)
Interval = tuple[float, float]
Motion = Callable[[float, Block], tuple[Block, Block]]
"""Gives the drift and the volatility at a time, for w whose second axis is that of `LEVELS`."""

# The pushes begin and end at these 32nds of the time.
_PUSHES = np.array(
    [(0, end) for end in (1, 2, 4, 6, 9, 12, 16, 20, 24, 28, 32)]
    + [(first, first + length) for length in (4, 8, 16) for first in range(length, 32, length)]
)


@dataclass(frozen=True, eq=False)
class Law:
    """``table`` has, for each of the ``times``, the w that lie `LEVELS` deviations out."""

    times: Block
    table: Block

    def at(self, t: Block | float, level: Block | float) -> Block:
        """Return the w that are ``level`` standard deviations out at time ``t``."""
        place = np.interp(np.sqrt(t), np.sqrt(self.times), np.arange(len(self.times)))
        row = np.minimum(place.astype(int), len(self.times) - 2)
        column = np.clip(np.floor(level).astype(int) + FURTHEST, 0, 2 * FURTHEST - 1)
        earlier, later = (
            below + (level - LEVELS[column]) * (above - below)
            for below, above in (
                (self.table[i, column], self.table[i, column + 1]) for i in (row, row + 1)
            )
        )
        return earlier + (place - row) * (later - earlier)

    def swept(self, level: float) -> Law:
        """Return the law whose levels have been as far out as these up to each time."""
        lower, upper = np.minimum.accumulate(self.table), np.maximum.accumulate(self.table)
        return Law(self.times, lower if level < 0 else upper)

    def reached(self, t: Block | float, level: float) -> tuple[Block, Block]:
        """Return the least and the largest w within ``level`` deviations, up to time ``t``."""
        return self.swept(-1).at(t, -level), self.swept(1).at(t, level)

    def level_of(self, t: float, w: Block) -> Block:
        """Return how many deviations out ``w`` is at time ``t``."""
        row = self.at(t, LEVELS)
        # Levels that a bound has stopped stand for the innermost of them.
        moves = np.diff(row) > 0
        kept = np.concatenate([moves[:FURTHEST], [True], moves[FURTHEST:]])
        return np.interp(w, row[kept], LEVELS[kept], -FURTHEST, FURTHEST)

    def around(self, other: Law) -> Law:
        """Return this law, widened to hold the ``other``."""
        theirs = other.at(self.times[:, None], LEVELS)
        lower, upper = np.minimum(self.table, theirs), np.maximum(self.table, theirs)
        return Law(self.times, np.where(LEVELS < 0, lower, np.where(LEVELS > 0, upper, self.table)))


def _origins(start: float, ends: Interval) -> Block:
    return np.where(LEVELS < 0, ends[0], np.where(LEVELS > 0, ends[1], start))


def brownian_law(T: float, start: float, ends: Interval) -> Law:
    """Return the law of a Brownian motion from anywhere between the ``ends``, up to 4 T."""
    times = np.array([0, 4 * T])
    return Law(times, _origins(start, ends) + np.sqrt(times)[:, None] * LEVELS)


def pushed_law(
    motion: Motion, times: Block, start: float, ends: Interval, bounds: Interval, rhythm: Block
) -> Law:
    """Return the law of a diffusion, from the paths on which the noise is a steady push.

    A push u over a time s is as unlikely as u sqrt(s) deviations. The furthest of such paths is
    exact for a geometric Brownian motion, and a few percent short for an Ornstein-Uhlenbeck one.
    The push follows the ``rhythm`` of the volatility between the ``times``, where it gains most.
    """
    lengths = np.diff(times)
    middles = times[:-1] + lengths / 2
    first, last = _PUSHES.T[:, :, None] * times[-1] / 32
    acts = (first < middles) & (middles <= last)
    shares = rhythm / np.sqrt((acts * rhythm**2) @ lengths + 1e-300)[:, None]
    w = np.tile(_origins(start, ends), (len(_PUSHES), 1))
    rows = [w[0]]
    for n, dt in enumerate(lengths):
        nudge = 1e-6 * (np.abs(w - start) + 1e-3 * np.abs(w)) + 1e-30
        nudge = np.where(w + nudge > bounds[1], -nudge, nudge)
        with np.errstate(all="ignore"):
            both = motion(middles[n], np.concatenate([w, w + nudge]))
            drift, volatility = (x.reshape(2, *w.shape) for x in both)
            # A pull to a mean makes the state forget, and so a push need last no longer than that.
            pull = np.fmax((drift[0] - drift[1]) / nudge, 0)
            push = LEVELS * np.maximum(shares[:, n, None], np.sqrt(pull / 2))
            speed = drift + np.abs(volatility) * push * acts[:, n, None]
            growth = np.fmin((speed[1] - speed[0]) / nudge * dt, 1.5)
            moved = np.clip(w + dt * speed[0] * exprel(growth), *bounds)
        w = np.where(np.isfinite(moved), moved, w)
        rows.append(np.where(LEVELS < 0, w.min(axis=0), w.max(axis=0)))
    table = np.array(rows)
    table[:, FURTHEST:] = np.maximum.accumulate(table[:, FURTHEST:], axis=1)
    table[:, FURTHEST::-1] = np.minimum.accumulate(table[:, FURTHEST::-1], axis=1)
    return Law(times, table)
