"""The levels of one axis of a sparse grid. At time t its nodes are start + sqrt(t) x.

Level 0 has the one node x = 0. Level l has the 2l + 1 nodes of Gauss and Hermite, and a field is
the polynomial through them. Polynomials of high degree swing so widely at their outer nodes that a
nonlinear driver overflows, so the last levels are uniform lattices with local interpolation.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bspdefd._backward.grid.stencil import lagrange
from bspdefd._backward.grid.transition import Axis
from bspdefd._blocks.kernels.native import Block

LAST_POLYNOMIAL, HIGHEST = 6, 11
_RADIUS = 6


@cache
def points(level: int) -> Block:
    """Return the x of a level's nodes."""
    if level <= LAST_POLYNOMIAL:
        x = hermegauss(2 * level + 1)[0]
        return (x - x[::-1]) / 2
    past = level - LAST_POLYNOMIAL - 1
    spacing = 0.4 * 0.63**past
    extent = math.ceil((6 + past / 2) / spacing)
    return np.arange(-extent, extent + 1, dtype=float) * spacing


def interpolation(level: int, x: Block) -> Block:
    """Return the matrix that takes values at a level's nodes to the points ``x``."""
    nodes = points(level)
    if level <= LAST_POLYNOMIAL:
        return lagrange(x, nodes)
    extent = len(nodes) // 2
    place = np.clip(x / nodes[extent + 1], -extent, extent)
    nearest = np.rint(place).astype(int)
    radii = np.minimum(_RADIUS, extent - np.abs(nearest))
    matrix = np.zeros((len(x), len(nodes)))
    for radius in np.unique(radii):
        rows, stencil = np.flatnonzero(radii == radius), np.arange(-radius, radius + 1)
        columns = extent + nearest[rows, None] + stencil
        matrix[rows[:, None], columns] = lagrange((place - nearest)[rows], stencil)
    return matrix


@lru_cache(maxsize=4096)
def axis_between(level: int, t: float, later: float) -> Axis:
    """Return E and E[. dW] from a level's nodes at the time ``later`` to those at ``t``."""
    nodes, deviation = points(level), math.sqrt(1 - t / later)
    if level <= LAST_POLYNOMIAL:
        normal, weights = hermegauss(level + 2)
    else:
        step = min(0.5, (nodes[1] - nodes[0]) / (1.5 * deviation))
        normal = step * np.arange(-math.ceil(8 / step), math.ceil(8 / step) + 1)
        weights = np.exp(-(normal**2) / 2)
    weights = weights / weights.sum()
    reached = math.sqrt(t / later) * nodes[:, None] + deviation * normal
    basis = interpolation(level, reached.ravel()).reshape(*reached.shape, -1)
    return Axis(weights @ basis, math.sqrt(later - t) * (weights * normal) @ basis)
