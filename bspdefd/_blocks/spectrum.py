"""The eigenvalues of K v = λ M v that step limits depend on."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from bspdefd._blocks.matrix import Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._blocks.solver import Solver

# From a random start, k Lanczos steps miss the top by a fraction e of the spectrum with
# probability below 1.648 sqrt(n) exp(-(2k - 1) sqrt(e)) (Kuczynski and Wozniakowski, 1992).
_STEPS = 300
_MARGIN = 2e-3


def _random(rows: Rows, members: int, solver: Solver) -> Block:
    block = np.random.default_rng(rows.start).standard_normal((members, rows.size))
    block[:, solver.fixed] = 0.0
    return block


def is_symmetric(stiffness: Matrix, mass_solver: Solver) -> bool:
    """Return whether u.Kv = v.Ku for random u and v in the free rows."""
    rows = stiffness.rows
    block = _random(rows, 8, mass_solver)
    products = rows.dot(block[:, None], (stiffness @ block)[None])
    return bool(np.abs(products - products.T).max() <= 1e-12 * np.abs(products).max())


def eigenvalue_range(stiffness: Matrix, mass_solver: Solver) -> tuple[float, float]:
    """Return an estimate of the smallest eigenvalue, from above, and a safe bound on the largest.

    K must be symmetric.
    """
    rows, mass = stiffness.rows, mass_solver.matrix
    # M^-1/2 times white noise would weigh all eigenvectors alike; the diagonal stands in for M.
    vector = _random(rows, 1, mass_solver) / np.sqrt(
        mass.csr.diagonal(rows.start) if rows.size else 1.0
    )
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    norms: list[float] = []
    while len(diagonal) < _STEPS:
        norm = float(np.sqrt(rows.dot(vector, mass @ vector)[0]))
        if norm <= 1e-13 * max(map(abs, diagonal), default=0.0):
            break
        vector /= norm
        product = stiffness @ vector
        diagonal.append(float(rows.dot(vector, product)[0]))
        norms.append(norm)
        following = mass_solver.solve(product) - diagonal[-1] * vector - norm * previous
        previous, vector = vector, following
    if not diagonal:
        return 0.0, 0.0
    values = eigvalsh_tridiagonal(np.array(diagonal), np.array(norms[1:]))
    return float(values[0]), float(values[-1] + _MARGIN * (values[-1] - min(values[0], 0.0)))
