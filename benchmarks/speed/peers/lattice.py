"""The fixed ξ-grid of the hand-written backward programs."""

import numpy as np
from numpy.typing import NDArray

RADIUS = 8


def expectations(count: int, spacing: float, dt: float) -> NDArray[np.float64]:
    """Return E and E[. dW], to multiply from the right, for the polynomial through 17 nodes."""
    points, weights = np.polynomial.hermite_e.hermegauss(RADIUS + 1)
    moves, offsets = dt**0.5 * points, np.arange(-RADIUS, RADIUS + 1)
    matrices, targets = np.zeros((2, count, count)), np.arange(count)
    for offset in offsets:
        others = offsets[offsets != offset]
        basis = np.prod((moves[:, None] / spacing - others) / (offset - others), axis=1)
        shares, sources = basis * weights / weights.sum(), np.clip(targets + offset, 0, count - 1)
        matrices[:, sources, targets] += [[shares.sum()], [shares @ moves]]
    return matrices
