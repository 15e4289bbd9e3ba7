"""Stiff modes that a scheme leaves undamped, and that the equation has long since lost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows

NOTABLE = 0.03
"""What is left must be this share of a field to be warned of."""


def zigzag(levels: Sequence[Block]) -> Block:
    """Return the amplitude that changes sign with each of four levels, at the first of them."""
    first, second, third = np.diff(levels, axis=0)
    alternating = (first * second < 0) & (second * third < 0)
    return np.minimum(np.abs(first - 2 * second + third) / 8, np.abs(first) / 2) * alternating


def is_local(rows: Rows, stiff: Block) -> bool:
    """Return whether a field is small but in a few places, as a jump or a kink leaves it.

    Stiff modes that fill the domain were put there to see what the scheme does to them.
    """
    flat = stiff.reshape(-1, rows.size)
    squares = rows.dot(flat, flat).sum() / (len(flat) * rows.total / rows.width)
    return bool(squares < (rows.largest(flat).max() / 4) ** 2)


def disagree(rows: Rows, start: Block, fixed: NDArray[np.intp], boundary: Block) -> bool:
    """Return whether a member of ``start`` differs from ``boundary`` in the ``fixed`` rows."""
    gap = np.zeros_like(start)
    gap[:, fixed] = start[:, fixed] - boundary
    gaps, sizes = (rows.largest_of_each(x).max(axis=0, initial=0.0) for x in (gap, start))
    return bool((gaps > NOTABLE**2 * np.maximum(sizes, 1e-6 * sizes.max())).any())


def message(t: float, field: str, share: float, start: str, cure: str) -> str:
    """Say that what the ``start`` value excited is still this ``share`` of a ``field``."""
    return (
        f"the scheme does not damp the stiff modes of the operator, and at t = {t:.4g} they leave "
        f"an error of about {share:.0%} in {field}, which a finer mesh does not mend. The {start} "
        "value excites them if it has a jump or a kink, or disagrees with the boundary data. "
        f"Use a scheme that damps, such as {cure}."
    )
