"""The stochastic heat equation in numba. Arrays are nodes by a block of samples, kept flat."""

from collections.abc import Callable

import numpy as np

from benchmarks.speed.peers.heat import (
    CELLS,
    DT,
    NOISE,
    POINTS,
    START,
    STEPS,
    SYSTEM,
    WEIGHTS,
    Array,
    H,
    bidiagonal_root,
    rock_stages,
)
from benchmarks.speed.peers.numba_tools import compiled, sine

BLOCK = 40
SIZE, INNER = (CELLS + 1) * BLOCK, (CELLS - 1) * BLOCK


@compiled
def _draw(generator: np.random.Generator, normals: Array) -> None:
    for j in range(BLOCK, SIZE - BLOCK):
        normals[j] = generator.standard_normal()


@compiled
def _load(load: Array, u: Array, at_points: Array) -> None:
    """Set the load of u - dt (u + sin u)."""
    load[:] = 0
    right, inner, following = u[BLOCK:], load[BLOCK:], at_points[BLOCK:]
    for q in range(3):
        p, weight = POINTS[q], H * WEIGHTS[q]
        for j in range(CELLS * BLOCK):
            value = (1 - p) * u[j] + p * right[j]
            at_points[j] = weight * (value - DT * (value + sine(value)))
        for j in range(INNER):
            inner[j] += p * at_points[j] + (1 - p) * following[j]


@compiled
def _euler(generator: np.random.Generator, blocks: int, lower: Array, inverse: Array) -> float:
    shape = (CELLS + 1, BLOCK)
    u, load, normals = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    at_points, total = np.empty(CELLS * BLOCK), 0.0
    for _ in range(blocks):
        u.ravel()[:] = np.repeat(START, BLOCK)
        for _ in range(STEPS):
            _draw(generator, normals.ravel())
            _load(load.ravel(), u.ravel(), at_points)
            # The noise joins in the first sweep of the stored factor.
            for i in range(1, CELLS):
                a, b, c = NOISE[0][i], NOISE[1][i], lower[i]
                row, above, own, earlier = load[i], load[i - 1], normals[i], normals[i - 1]
                for s in range(BLOCK):
                    row[s] += a * own[s] + b * earlier[s] - c * above[s]
            for i in range(CELLS - 1, 0, -1):
                row, below, given, a, b = u[i], u[i + 1], load[i], inverse[i], lower[i + 1]
                for s in range(BLOCK):
                    row[s] = a * given[s] - b * below[s]
        total += H / 3 * (2 * (u * u).sum() + (u[1:] * u[:-1]).sum())
    return total / (blocks * BLOCK)


@compiled
def _stage(new: Array, u: Array, a: float, b: float, c: float, other: Array) -> None:
    """Set a dt Δu + b u + c other, at the inner nodes."""
    out, own, right, more, k = new[BLOCK:], u[BLOCK:], u[2 * BLOCK :], other[BLOCK:], a * DT / H**2
    for j in range(INNER):
        out[j] = k * (u[j] + right[j]) + (b - 2 * k) * own[j] + c * more[j]


@compiled
def _rock(generator: np.random.Generator, blocks: int, weights: Array) -> float:
    before, u, new, g = np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE)
    inside, outside, total = weights[0, 3], weights[0, 4], 0.0
    for _ in range(blocks):
        u[:] = np.repeat(START, BLOCK)
        for _ in range(STEPS):
            _draw(generator, g)
            for j in range(SIZE):
                g[j] = (DT / H) ** 0.5 * g[j] - DT * (u[j] + sine(u[j]))
            for j in range(SIZE):
                before[j], g[j] = u[j] + inside * g[j], u[j] + outside * g[j]
            _stage(new, before, weights[0, 0], 0.0, 1.0, g)
            for k in range(1, len(weights)):
                before, u, new = u, new, before
                _stage(new, u, weights[k, 0], weights[k, 1], weights[k, 2], before)
            u, new = new, u
        total += H * (u * u).sum()
    return total / (blocks * BLOCK)


def _generator() -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(1))  # NumPy's fastest


def implicit_euler(samples: int) -> Callable[[], float]:
    """Return what gives the mean squared norm at T."""
    diagonal, left = bidiagonal_root(SYSTEM)
    pivots = np.where(diagonal > 0, diagonal, 1.0)
    return lambda: _euler(_generator(), samples // BLOCK, left / np.roll(pivots, 1), pivots**-2.0)


def sk_rock(samples: int, stages: int) -> Callable[[], float]:
    """Return the same, for the lumped mass."""
    return lambda: _rock(_generator(), samples // BLOCK, rock_stages(stages))
