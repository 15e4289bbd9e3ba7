"""The trapezoid θ-scheme for the sine wave in numba, with quadratic elements and a fixed ξ-grid.

Arrays are unknowns by ξ nodes. Matrices are applied before the expectations, so a step takes three
dense products. Its iteration starts from an extrapolation, and the grid's error is not estimated.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from benchmarks.speed.peers.lattice import expectations
from benchmarks.speed.peers.numba_tools import compiled, sine

Array = NDArray[np.float64]

CELLS, STEPS, TOLERANCE = 160, 256, 1e-9
LAST, H, DT = 2 * CELLS, 1 / CELLS, 1 / STEPS


def _element(count: int) -> tuple[Array, Array, Array, Array]:
    """Return Gauss's points in all cells, their weights, and the basis and its slopes at them."""
    s, weights = np.polynomial.legendre.leggauss(count)
    basis = np.transpose([s * (s - 1) / 2, 1 - s * s, s * (s + 1) / 2])
    slopes = np.transpose([2 * s - 1, -4 * s, 2 * s + 1]) / H
    return H * np.add.outer(np.arange(CELLS), (s + 1) / 2), H / 2 * weights, basis, slopes


def _assembled(local: Array) -> Array:
    """Return the matrix whose entry (i, i + k - 2) is at [i, k]."""
    rows = np.zeros((LAST + 1, 5))
    for i, j in np.ndindex(3, 3):
        rows[i : LAST - 1 + i : 2, j - i + 2] += local[i, j]
    return rows


def _factor(rows: Array) -> Array:
    """Return Cholesky's factor of the inner rows: entry (i + k, i) is at [i, k]."""
    inner = scipy.linalg.cholesky_banded(rows[1:-1, 2:].T, lower=True).T
    inner[-1, 1:] = inner[-2, 2] = 0
    return np.pad(inner, ((1, 1), (0, 0)))


@compiled
def _product(out: Array, rows: Array, x: Array, weight: float, F: Array) -> None:
    """Set A x + weight F, in the inner rows."""
    for i in range(1, LAST):
        a, b, c, d, e = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4]
        xa, xb, xc, xd, xe = x[max(i - 2, 0)], x[i - 1], x[i], x[i + 1], x[min(i + 2, LAST)]
        row, load = out[i], F[i]
        for s in range(len(row)):
            row[s] = a * xa[s] + b * xb[s] + c * xc[s] + d * xd[s] + e * xe[s] + weight * load[s]


@compiled
def _solve(x: Array, rows: Array, L: Array, rhs: Array, weight: float, more: Array) -> None:
    """Solve A x = rhs + weight more, where x has its boundary values."""
    for i in range(1, LAST):
        a, b = L[i - 2, 2] if i > 2 else rows[i, 0], L[i - 1, 1] if i > 1 else rows[i, 1]
        c, inverse = rows[i, 2 + LAST - i] if i >= LAST - 2 else 0.0, 1 / L[i, 0]
        row, xa, xb, end, f, g = x[i], x[max(i - 2, 0)], x[i - 1], x[LAST], rhs[i], more[i]
        for s in range(len(row)):
            row[s] = inverse * (f[s] + weight * g[s] - a * xa[s] - b * xb[s] - c * end[s])
    for i in range(LAST - 1, 0, -1):
        a, b, inverse = L[i, 1], L[i, 2], 1 / L[i, 0]
        row, xa, xb = x[i], x[i + 1], x[min(i + 2, LAST)]
        for s in range(len(row)):
            row[s] = inverse * (row[s] - a * xa[s] - b * xb[s])


@compiled
def _source(out: Array, t: float, phases: Array) -> None:
    for j in range(len(out)):
        out[j] = sine(t + phases[j]) * (2 + sine(t + phases[j] + np.pi / 2))


@compiled
def _driver(
    F: Array, y: Array, z: Array, source: Array, basis: Array, tests: Array, f: Array
) -> None:
    F[:] = 0
    for cell in range(CELLS):
        i = 2 * cell
        ya, yb, yc, za, zb, zc = y[i], y[i + 1], y[i + 2], z[i], z[i + 1], z[i + 2]
        for q in range(4):
            a, b, c, given, value = (
                basis[q, 0],
                basis[q, 1],
                basis[q, 2],
                source[4 * cell + q],
                f[q],
            )
            for s in range(len(value)):
                z_here = a * za[s] + b * zb[s] + c * zc[s]
                value[s] = (a * ya[s] + b * yb[s] + c * yc[s]) * (z_here + 3.5) - z_here - given[s]
        fa, fb, fc, fd = f[0], f[1], f[2], f[3]
        for k in range(3):
            row, a, b, c, d = F[i + k], tests[0, k], tests[1, k], tests[2, k], tests[3, k]
            for s in range(len(row)):
                row[s] += a * fa[s] + b * fb[s] + c * fc[s] + d * fd[s]


@compiled
def _sweep(
    y: Array, z: Array, w: Array, matrices: Array, factors: Array, E: Array, phases: Array,
    basis: Array, tests: Array,
) -> Array:  # fmt: skip
    M, implicit, explicit, for_z = matrices[0], matrices[1], matrices[2], matrices[3]
    F, later, known = np.zeros_like(y), np.zeros_like(y), np.zeros_like(y)
    mean, moment, guess = np.zeros_like(y), np.zeros_like(y), np.zeros_like(y)
    second, third, source, f = y.copy(), y.copy(), np.empty_like(phases), np.empty((4, len(w)))
    _source(source.ravel(), 1.0, phases.ravel())
    _driver(F, y, z, source, basis, tests, f)
    for n in range(STEPS - 1, -1, -1):
        t = n * DT
        _product(later, explicit, y, DT / 2, F)
        np.dot(later, E[0], known)
        _product(later, M, z, 0.0, F)
        np.dot(later, E[0], mean)
        _product(later, for_z, y, 1.0, F)
        np.dot(later, E[1], moment)
        z[0], z[LAST] = np.cos(t + w), np.cos(t + w + 1)
        _solve(z, M, factors[0], moment, 0.5, mean)
        _source(source.ravel(), t, phases.ravel())
        last, one, two, three = guess.ravel(), y.ravel(), second.ravel(), third.ravel()
        for j in range(len(last)):
            last[j] = 3 * (one[j] - two[j]) + three[j]
        y, second, third = third, y, second
        y[0], y[LAST] = np.sin(t + w), np.sin(t + w + 1)
        new, moving = y.ravel(), 1
        while moving:
            _driver(F, guess, z, source, basis, tests, f)
            _solve(y, implicit, factors[1], known, DT / 2, F)
            moving = 0
            for j in range(len(new)):
                moving += abs(new[j] - last[j]) > TOLERANCE
                last[j] = new[j]
    return y


def trapezoid(nodes: int, spacing: float) -> Callable[[], float]:
    """Return what assembles, factorises and solves, and gives the L2 error of y at the start."""

    def solve() -> float:
        points, weights, basis, slopes = _element(4)
        M, K = (_assembled(table.T * weights @ table) for table in (basis, slopes))
        matrices = np.array([M, M + DT / 2 * K, M - DT / 2 * K, M / (2 * DT) - K])
        factors = np.array([_factor(rows) for rows in matrices[:2]])
        w = spacing * (np.arange(nodes) - nodes // 2)
        final, phases = (
            np.add.outer(np.linspace(1, 2, LAST + 1), w),
            np.add.outer(points.ravel(), w),
        )
        basis, E = np.ascontiguousarray(basis), expectations(nodes, spacing, DT)
        given = (matrices, factors, E, phases, basis, weights[:, None] * basis)
        y = _sweep(np.sin(final), np.cos(final), w, *given)[:, nodes // 2]
        points, weights, basis, _ = _element(6)
        errors = np.transpose([y[:-2:2], y[1::2], y[2::2]]) @ basis.T - np.sin(points)
        return float(np.sqrt((errors**2 @ weights).sum()))

    return solve
