"""The relative difference of two answers, component by component."""

from __future__ import annotations

import math

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._blocks.kernels.native import Block

# A field that vanishes is measured against these shares of the other one, and of itself nearby.
_OF_OTHER, _OF_NEARBY = np.array([[1e-2], [1e-3]]), 1e-2
_ROUNDING, _LAST_DIGIT = 1e-9, 2e-16


def sizes(of: Discretisation, y: Block, z: Block) -> Block:
    """Return the L2 norms of each component of y, and below them those of sqrt(T) z."""
    rows, block = of.rows, np.vstack([y, math.sqrt(of.problem.T) * z])
    with np.errstate(all="ignore"):
        scales = rows.largest_of_each(block)
        block /= rows.in_each_row(np.where(scales > 0, scales, 1.0))
        squares = rows.sum_of_each(block * (of.linear.plain_mass @ block))
        norms = scales * np.sqrt(np.abs(squares))
    return np.array([norms[0], np.hypot.reduce(norms[1:], axis=0)])


def relative(errors: Block, answer: Block, nearby: Block, given: Block) -> float:
    """Return the largest ratio of these `sizes`. Nothing far from the answer's w has a say.

    ``given`` has the size of each component of the terminal value.
    """
    with np.errstate(all="ignore"):
        floor = np.maximum(_OF_OTHER * answer[::-1], _OF_NEARBY * nearby)
        ratios = errors / np.maximum(np.maximum(answer, floor), 1e-300)
        # A component that is zero but for the rounding of the others has no digits to agree in.
        both = (answer + errors).max(axis=0)
        noise = (both < _ROUNDING * answer.max()) & (ratios.max(axis=0) > 0.05)
        # One that was that small from the first is in other units.
        noise &= (given < _LAST_DIGIT * given.max()) | (both <= _ROUNDING * given) | (given == 0)
    return float(np.nan_to_num(np.where(noise, 0.0, ratios), nan=np.inf, posinf=np.inf).max())
