"""Noticing a step that has carried u over a barrier of its drift, into another well."""

from __future__ import annotations

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._forward.operations import Operations

_POINTS = np.linspace(0, 1, 13)[:, None]
# A smaller move, as a share of u, is not looked at.
_NOTABLE = 0.5


def overshoot(op: Operations, n: int, before: Block, after: Block) -> str | None:
    """Return the message if step ``n`` of one member has done so.

    A multistep scheme extrapolates a fast transient, and an implicit drift then settles wherever
    that has led. Along such a move the equation first pushes back, and then pulls on.
    """
    linear, (_, t, dt) = op.linear, op.times(n)
    rows, move = linear.rows, op.without_boundary(after - before)
    if not linear.is_definite or not rows.largest(move)[0] > _NOTABLE * rows.largest(before)[0]:
        return None
    along = before + _POINTS * move
    rates = np.asarray(op.drift(t, along) - op.residual(t, along))
    pushes = dt * rows.dot(rates, move) / rows.dot(move, np.asarray(linear.mass @ move))
    least = np.minimum.accumulate(pushes)
    if not ((least < -0.25) & (pushes > least + 0.5)).any():
        return None
    return (
        f"at t = {t:.4g} the step dt = {dt:.4g} has carried the solution over a barrier of the "
        "drift, against its push, as a multistep scheme can after a fast transient. The result "
        "cannot be trusted. Take more steps, or use bdf1, which does not extrapolate."
    )
