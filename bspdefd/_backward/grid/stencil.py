"""Conditional expectations along one axis of a uniform ξ lattice, as banded matrices."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Weights = NDArray[np.float64]

# Up to this variance, in squared spacings, no stencil amplifies any frequency.
_LARGEST_VARIANCE = 0.8
_NEGLIGIBLE = 1e-22
_LARGEST_DENSE = 10**5


def lagrange(points: Weights, nodes: NDArray[Any]) -> Weights:
    """Return the value at each point of each node's Lagrange polynomial."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (points[:, None, None] - nodes) / np.where(own, 1, nodes[:, None] - nodes)
    return np.where(own, 1.0, factors).prod(axis=2)


def _interpolated(variance: float, radius: int) -> tuple[Weights, Weights]:
    """Integrate, by Gauss-Hermite and so exactly, the interpolant on nodes -radius to radius."""
    points, weights = np.polynomial.hermite_e.hermegauss(radius + 1)
    points, weights = points * math.sqrt(variance), weights / weights.sum()
    basis = lagrange(points, np.arange(-radius, radius + 1))
    mean, moment = weights @ basis, (weights * points) @ basis
    return (mean + mean[::-1]) / 2, (moment - moment[::-1]) / 2


@lru_cache(maxsize=64)
def stencils(variance: float, radius: int, steps: int = 1) -> tuple[Weights, Weights]:
    """Return the weights on the integers of E[g(X)] and E[g(X) X], for X ~ N(0, steps variance).

    Both are exact for polynomials of degree 2 radius. A large variance is the sum of small ones.
    Several steps are exactly the power of one, which keeps a multistep scheme's roots in place.
    """
    parts = math.ceil(variance / _LARGEST_VARIANCE)
    part, moment = _interpolated(variance / parts, radius)
    parts *= steps
    rest, power, remaining = np.ones(1), part, parts - 1
    while remaining:
        if remaining % 2:
            rest = _trimmed(np.convolve(rest, power))
        power, remaining = _trimmed(np.convolve(power, power)), remaining // 2
    mean, moment = np.convolve(rest, part), parts * np.convolve(rest, moment)
    # Constants stay exactly constant, over any number of steps.
    mean[len(mean) // 2] += 1 - math.fsum(mean)
    return mean, moment


def _trimmed(weights: Weights) -> Weights:
    first = int(np.argmax(np.abs(weights) > _NEGLIGIBLE))
    return weights[first : len(weights) - first]


def folded(
    weights: Weights, targets: range, sources: range | int
) -> Weights | scipy.sparse.csr_array:
    """Return the matrix that applies ``weights`` at ``targets``; an integer k means -k to k.

    Past an edge, g(edge + d) = 2 g(edge) - g(edge - d). That is exact for linear g, and what is
    left of g has only the stencil's own frequencies, so nothing grows.
    """
    sources = sources if isinstance(sources, range) else range(-sources, sources + 1)
    reach, last = len(weights) // 2, len(sources) - 1
    inside = sources.start <= targets.start and targets.stop <= sources.stop
    if len(targets) * len(sources) > _LARGEST_DENSE and len(weights) <= last and inside:
        return _folded_once(weights, np.array(targets) - sources.start, last)
    rows = np.repeat(np.arange(len(targets)), len(weights))
    nodes = (
        rows + np.tile(np.arange(-reach, reach + 1), len(targets)) + targets.start - sources.start
    )
    values = np.tile(weights, len(targets))
    while (outside := (nodes < 0) | (nodes > last)).any():
        edges = np.clip(nodes[outside], 0, last)
        rows = np.concatenate([rows, rows[outside]])
        values = np.concatenate([np.where(outside, -values, values), 2 * values[outside]])
        nodes[outside] = 2 * edges - nodes[outside]
        nodes = np.concatenate([nodes, edges])
    shape = (len(targets), len(sources))
    if math.prod(shape) > _LARGEST_DENSE:
        return scipy.sparse.csr_array((values, (rows, nodes)), shape)
    return np.bincount(rows * shape[1] + nodes, values, math.prod(shape)).reshape(shape)


def _folded_once(weights: Weights, centres: NDArray[Any], last: int) -> scipy.sparse.csr_array:
    """Return `folded` for the nodes 0 to ``last``, with no array larger than the matrix itself."""
    count, reach = len(weights), len(weights) // 2
    firsts = np.clip(centres - reach, 0, last + 1 - count)
    values = np.tile(weights, (len(centres), 1))
    for row in np.flatnonzero(firsts != centres - reach):
        past = int(firsts[row] - centres[row] + reach)
        # The upper edge is the lower one, seen from the other side.
        own, out = (weights, values[row]) if past > 0 else (weights[::-1], values[row, ::-1])
        past = abs(past)
        out[:-past], out[-past:] = own[past:], 0
        out[1 : past + 1] -= own[past - 1 :: -1]
        out[0] += 2 * own[:past].sum()
    columns = firsts.astype(np.int32)[:, None] + np.arange(count, dtype=np.int32)
    starts = np.arange(len(centres) + 1, dtype=np.int32) * count
    shape = len(centres), last + 1
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
