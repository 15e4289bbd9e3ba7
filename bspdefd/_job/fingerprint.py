"""The probes of a problem's data that a checkpoint of version 1 holds in place of an identity."""

from __future__ import annotations

from typing import Any

import numpy as np

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows

FRACTIONS = (0.03, 0.19, 0.37, 0.5, 0.71, 0.89, 1.0)
"""The fractions of T at which data are compared."""


def trial_fields(rows: Rows, members: int) -> Block:
    """Return a block of irregular values between 1/4 and 3/4."""
    return 0.5 + 0.25 * np.sin(12.9898 * rows.numbering.rows + np.arange(members)[:, None])


def summary(rows: Rows, block: Block, where: Any = slice(None)) -> list[float]:
    """Return, for each member, a weighted sum of its values at ``where``, and of their sizes."""
    weights = trial_fields(rows, 1)[0, where]
    return rows.sum(np.stack([block @ weights, np.abs(block) @ weights], axis=-1)).ravel().tolist()


def of_linear_part(linear: LinearPart, T: float) -> dict[str, list[float]]:
    """Return the fingerprints of the mesh and the operator."""
    rows = linear.rows
    points, fields = rows.numbering.own_points, trial_fields(rows, 1)
    weights = 2 + np.sin(rows.numbering.nodes)
    positions = rows.sum(np.stack([weights @ points, weights @ np.abs(points)], axis=-1))
    return {
        "mesh or space": [*positions.ravel().tolist(), *summary(rows, linear.mass @ fields)],
        "operator": [x for f in FRACTIONS for x in summary(rows, linear.stiffness(f * T) @ fields)],
    }


def agree(ours: list[float], theirs: list[float]) -> bool:
    """Return whether two fingerprints differ by rounding alone."""
    if len(ours) != len(theirs):
        return False
    # They come in pairs: a sum that may cancel, and the sum of the sizes of its terms.
    scale = np.repeat(ours[1::2], 2)
    with np.errstate(invalid="ignore"):
        close = np.abs(np.subtract(ours, theirs)) <= 1e-10 * scale
    return bool((close | (~np.isfinite(ours) & ~np.isfinite(theirs))).all())
