"""The numbers of du = (u_xx - u - sin u) dt + dW on (0, 1), for linear elements on even cells."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

CELLS, STEPS = 100, 64
H, DT = 1 / CELLS, 0.1 / STEPS
START = np.pad(np.sin(2 * np.pi * H * np.arange(1, CELLS)), 1)
# Gauss's rule of degree 5 on (0, 1), which is what bspdefd takes for these elements.
POINTS, WEIGHTS = 0.5 + 0.15**0.5 * np.arange(-1, 2), np.array([5, 8, 5]) / 18


def _tridiagonal(own: float, beside: float) -> Array:
    distance = abs(np.subtract.outer(np.arange(CELLS - 1), np.arange(CELLS - 1)))
    return own * (distance == 0) + beside * (distance == 1)


MASS = _tridiagonal(2 * H / 3, H / 6)
SYSTEM = MASS + DT / H * _tridiagonal(2, -1)


def bidiagonal_root(matrix: Array) -> tuple[Array, Array]:
    """Return the diagonal of Cholesky's factor, and the entry to the left of each, by node."""
    root = np.linalg.cholesky(matrix)
    return np.pad(root.diagonal(), 1), np.pad(root.diagonal(-1), (2, 1))


# The load of an increment has the covariance dt M, so it takes only one normal for each node.
NOISE = bidiagonal_root(DT * MASS)


def rock_stages(count: int) -> Array:
    """Return the weights of SK-ROCK's stages, by (20) of Abdulle, Bréhier and Vilmart.

    A stage is a dt Δ(u + d g) + b u + c (the stage before u) + e g, and its row is a, b, c, d, e.
    """
    w0 = 1 + 0.05 / count**2
    at_w0 = np.cosh(np.arange(count + 1) * np.arccosh(w0))
    w1 = at_w0[-1] / np.polynomial.Chebyshev.basis(count).deriv()(w0)
    later = [(w1 * r, w0 * r, 1 - w0 * r, 0, 0) for r in 2 * at_w0[1:-1] / at_w0[2:]]
    return np.array([(w1 / w0, 1, 0, count * w1 / 2, count * w1 / w0), *later])
