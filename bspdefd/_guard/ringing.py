"""Stiff modes that a scheme leaves undamped, and that the equation has long since lost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows

NOTABLE = 0.03
"""What is left must be this share of a field to be warned of."""
GROSS = 0.1
"""The same, where the scheme does damp even the stiffest mode of the mesh, if slowly."""


def zigzag(levels: Sequence[Block]) -> Block:
    """Return the amplitude that changes sign with each of four levels, at the first of them."""
    first, second, third = np.diff(levels, axis=0)
    alternating = (first * second < 0) & (second * third < 0)
    return np.minimum(np.abs(first - 2 * second + third) / 8, np.abs(first) / 2) * alternating


def spread(rows: Rows, block: Block) -> Block:
    """Return the range of each component over a block, which no offset of the unit changes."""
    values = [np.asarray(block)[..., rows.component == i] for i in range(rows.width)]
    own = [[(sign * each).max(initial=-np.inf) for each in values] for sign in (1, -1)]
    highest, lowest = np.max(rows.comm.allgather(own), axis=0)
    # Less than this is rounding, in this component or passed on from another.
    sizes = np.maximum(highest, lowest)
    return np.maximum(highest + lowest, 1e-8 * sizes + 1e-12 * sizes.max() + 1e-300)


def is_local(linear: LinearPart, load: Block) -> bool:
    """Return whether K times a field is small but in a few places, as at a jump or a kink.

    Stiff modes that fill the domain were put there to see what the scheme does to them.
    """
    rows = linear.rows
    sizes = np.abs(load).reshape(math.prod(load.shape[:-1]), rows.size).max(axis=0) / linear.masses
    sizes[linear.fixed] = 0.0
    large = rows.comm.allreduce(int((sizes > rows.largest(sizes[None])[0] / 5).sum()))
    return bool(large < rows.total / rows.width / 4)


def disagree(rows: Rows, start: Block, fixed: NDArray[np.intp], boundary: Block) -> bool:
    """Return whether a member of ``start`` differs from ``boundary`` in the ``fixed`` rows."""
    gap = np.zeros_like(start)
    gap[:, fixed] = start[:, fixed] - boundary
    gaps = rows.largest_of_each(gap).max(axis=0, initial=0.0)
    return len(start) > 0 and bool((gaps > NOTABLE**2 * spread(rows, start)).any())


def message(t: float, field: str, share: float, start: str, cure: str) -> str:
    """Say that what the ``start`` value excited is still this ``share`` of a ``field``."""
    return (
        f"the scheme does not damp the stiff modes of the operator, and at t = {t:.4g} they leave "
        f"an error of about {share:.0%} in {field}, which a finer mesh does not mend. They are "
        f"excited by a jump or a kink in the {start} value, and by boundary data that disagree "
        f"with it, or jump. Use a scheme that damps, such as {cure}."
    )
