"""Integrating, over a step, a load that may be infinite at t = 0."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError

# The first step is cut into this many pieces, each so many times as long as the next.
_PIECES, _RATIO = 16, 16.0
# The largest ratio of two pieces that counts as integrable.
_STEEPEST = 0.999
# The largest share of the first step's move by which the part that is taken at u0 may change.
_STIFFEST = 0.5
_RULES = {count: np.polynomial.legendre.leggauss(count) for count in (2, 4, 8)}


def is_singular(load: Callable[[float], Block], dt: float, rows: Rows) -> bool:
    """Return whether ``load`` is finite just after t = 0, but not at that time."""
    with np.errstate(all="ignore"):
        singular = ~np.isfinite(rows.largest(load(0.0)))
        for t in (dt, dt / _RATIO ** (_PIECES // 2)) if singular.any() else ():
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
    return sum(pieces[1:], pieces[0]) + _tail(pieces[-2], pieces[-1], rows)


def _tail(before: Block, last: Block, rows: Rows) -> Block:
    """Return the pieces that are left out: in each row, a power of t gives a geometric series."""
    shared = _ratio(rows.largest_of_each(last), rows.largest_of_each(before))
    if (shared > _STEEPEST).any():
        power = 1 + math.log(np.nanmax(shared), _RATIO)
        raise SolveError(f"the drift grows like t^-{power:.2g} at t = 0, so it is not integrable")
    # A row in which terms cancel has no power of its own, and takes that of its component.
    own = _ratio(last, before)
    ratio = np.where((own > 0) & (own <= _STEEPEST), own, rows.in_each_row(shared))
    return ratio / (1 - ratio) * last


def _ratio(last: Block, before: Block) -> Block:
    return np.divide(last, before, np.zeros_like(last), where=before != 0)


def too_stiff(
    load: Callable[[float, Block], Block],
    before: Block,
    after: Block,
    dt: float,
    linear: LinearPart,
) -> str | None:
    """Return the message if a singular ``load(t, u)`` is too stiff for one member's first step.

    Whatever the scheme, the load's excess over its value at the step's end is taken at u0.
    """
    rows, mass, move = linear.rows, linear.metric, after - before
    move[:, linear.fixed] = 0.0

    def excess(u: Block, step: float) -> Block:
        return integrated(lambda t: load(t, u), 0.0, step, rows) - step * load(step, u)

    def stiffness(step: float) -> float:
        change = rows.dot(excess(after, step) - excess(before, step), move)[0]
        return float(abs(change) / rows.dot(move, np.asarray(mass @ move))[0])

    try:
        if not rows.largest(excess(before, dt))[0] or not (found := stiffness(dt)) > _STIFFEST:
            return None
        power = math.log(found / stiffness(dt / _RATIO), _RATIO)
    except SolveError:
        # It is integrable at u0, though not away from it, as 1 + u / (2t) is from 0.
        return None
    first = dt * (_STIFFEST / (4 * found)) ** (1 / max(power, 0.01))
    return (
        f"the drift is singular at t = 0, and that part of it is taken at the initial value, where "
        f"it is too stiff for the first step dt = {dt:.4g}. The result cannot be trusted. That "
        f"step should be at most {first:.2g}: take more steps, or with a StabilityScheme give "
        "times that are graded towards 0, as in steps=T * np.linspace(0, 1, n)**4."
    )
