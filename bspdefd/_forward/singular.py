"""Integrating, over a step, a load that may be infinite at t = 0."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError

# The first step is cut into this many pieces, each so many times as long as the next.
_PIECES, _RATIO = 8, 16.0
_RULES = {count: np.polynomial.legendre.leggauss(count) for count in (2, 4, 8)}


def is_singular(load: Callable[[float], Block], dt: float, rows: Rows) -> bool:
    """Return whether ``load`` is finite just after t = 0, but not at that time."""
    with np.errstate(all="ignore"):
        singular = ~np.isfinite(rows.largest(load(0.0)))
        for t in (dt, dt / _RATIO**_PIECES) if singular.any() else ():
            singular &= np.isfinite(rows.largest(load(t)))
    return bool(singular.any())


def _between(load: Callable[[float], Block], start: float, end: float) -> Block:
    """Integrate by Gauss's rule in log t, in which a power of t is smooth."""
    span = math.log(end / start)
    if span > 1.01 * math.log(_RATIO):
        middle = math.sqrt(start * end)
        return _between(load, start, middle) + _between(load, middle, end)
    nodes, weights = _RULES[2 if span < 0.02 else 4 if span < 0.7 else 8]
    times = start * np.exp(span * (nodes + 1) / 2)
    parts = [(span / 2 * w * t) * load(float(t)) for t, w in zip(times, weights, strict=True)]
    return sum(parts[1:], parts[0])


def integrated(load: Callable[[float], Block], t: float, dt: float, rows: Rows) -> Block:
    """Return the integral of ``load`` from t to t + dt."""
    if t > 0:
        return _between(load, t, t + dt)
    ends = dt / _RATIO ** np.arange(_PIECES + 1)
    pieces = [np.asarray(_between(load, *ends[[k + 1, k]])) for k in range(_PIECES)]
    # For a power of t, the pieces that are left out go on as a geometric series.
    before, last = rows.largest(pieces[-2]), rows.largest(pieces[-1])
    ratio = np.divide(last, before, np.zeros_like(last), where=before > 0)
    if (ratio > 0.999).any():
        power = 1 + math.log(np.nanmax(ratio), _RATIO)
        raise SolveError(f"the drift grows like t^-{power:.2g} at t = 0, so it is not integrable")
    return sum(pieces[1:], pieces[0]) + (ratio / (1 - ratio))[:, None] * pieces[-1]
