"""Stiff modes that a scheme leaves undamped, and that the equation has long since lost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows

NOTABLE = 0.03
"""What is left must be this share of a field to be warned of."""


def zigzag(rows: Rows, levels: Sequence[Block]) -> Block:
    """Return, for each component, the largest amplitude that changes sign with each of 4 levels."""
    first, second, third = np.diff(levels, axis=0)
    alternating = (first * second < 0) & (second * third < 0)
    amplitude = np.abs(first - 2 * second + third) / 8 * alternating
    return rows.largest_of_each(amplitude[None])[0]


def message(t: float, field: str, share: float, start: str, cure: str) -> str:
    """Say that what the ``start`` value excited is still this ``share`` of a ``field``."""
    return (
        f"the scheme does not damp the stiff modes of the operator, and at t = {t:.4g} they leave "
        f"an error of about {share:.0%} in {field}, which a finer mesh does not mend. The {start} "
        "value excites them if it is rough, or disagrees with the boundary data. Use a scheme that "
        f"damps, such as {cure}."
    )
