"""Convex regions of the complex plane, and whether a scheme is stable in one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

DRIFT = 0.01
"""The fraction by which a mode that should not grow may do so over a whole run."""


class Region:
    """The convex hull of ``points`` and their conjugates. ``corners`` trace its upper side."""

    def __init__(self, points: Iterable[complex]) -> None:
        tops: dict[float, float] = {}
        for point in points:
            tops[point.real] = max(tops.get(point.real, 0.0), abs(point.imag))
        chain: list[complex] = []
        for point in itertools.starmap(complex, sorted(tops.items())):
            while len(chain) > 1 and not _turns_right(chain[-2], chain[-1], point):
                chain.pop()
            chain.append(point)
        self.corners: Complexes = np.array(chain)
        self.left, self.right = chain[0].real, chain[-1].real
        self.height = float(self.corners.imag.max())

    def top(self, x: Reals) -> Reals:
        """Return the height above these points of the real axis."""
        return np.interp(x, self.corners.real, self.corners.imag)

    def contains(self, z: Complexes) -> NDArray[np.bool_]:
        """Return which of the points are inside."""
        return (self.left <= z.real) & (z.real <= self.right) & (abs(z.imag) <= self.top(z.real))

    def cut(self, slopes: Reals, heights: Reals) -> Region:
        """Return the part in which |y| <= slope x + height, for each of the lines."""
        slopes, heights = np.append(slopes, 0.0), np.append(heights, self.height)
        with np.errstate(all="ignore"):
            x = ((heights - heights[:, None]) / (slopes[:, None] - slopes)).ravel()
        x = np.append(x[(self.left < x) & (x < self.right)], [self.left, self.right])
        y = np.minimum((slopes[:, None] * x + heights[:, None]).min(axis=0), self.top(x))
        return Region(x + 1j * np.maximum(y, 0))

    def edge(self, count: int) -> Complexes:
        """Return points along the upper half of the edge, in order; some ``count`` to each scale.

        They crowd at the ends, as a polynomial's wiggles do, and over the decades about 0.
        """
        left, right = self.left, self.right
        decades = _decades(max(abs(left), abs(right)), count)
        y = np.append(_decades(self.height, count // 2), np.linspace(0, self.height, count))
        ends = left + (right - left) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        x = np.concatenate([ends, decades, -decades, np.linspace(0, max(right, 0), count)])
        path, points = [complex(left), *self.corners, *[complex(right)] * (left < right)], []
        for start, end in itertools.pairwise(path):
            shares = [np.arange(4) / 4]
            for lattice, first, last in ((x, start.real, end.real), (y, start.imag, end.imag)):
                between = lattice[(min(first, last) < lattice) & (lattice < max(first, last))]
                shares.append((between - first) / (last - first or 1))
            points.append(start + np.sort(np.concatenate(shares)) * (end - start))
        z = np.append(np.concatenate(points), path[-1])
        z = z[np.sort(np.unique(z, return_index=True)[1])]
        return z[abs(z) > 1e-30]


def _decades(far: float, count: int) -> Reals:
    return np.geomspace(1e-4 * min(far, 1), far, count) if far > 1e-300 else np.empty(0)


def _turns_right(first: complex, second: complex, third: complex) -> bool:
    one, other = second - first, third - first
    return one.real * other.imag < one.imag * other.real


def turning_points(path: Reals) -> list[int]:
    """Return rows of ``path`` such that each other row is, to rounding, between two of them."""
    kept, pieces = {0, len(path) - 1}, [(0, len(path) - 1)]
    while pieces:
        first, last = pieces.pop()
        piece = path[first : last + 1] - path[first]
        shares = np.clip(piece @ piece[-1] / (piece[-1] @ piece[-1] or 1), 0, 1)
        distances = np.abs(piece - shares[:, None] * piece[-1]).max(axis=1)
        if distances.max() > 1e-12 * np.abs(path[first : last + 1]).max():
            middle = first + int(distances.argmax())
            kept.add(middle)
            pieces += [(first, middle), (middle, last)]
    return sorted(kept)


def root_growth(coefficients: Complexes) -> Reals:
    """Return the growth in a step of the recurrences sum_j c_j u_(n-j) = 0, one for each row."""
    count, levels = coefficients.shape[0], coefficients.shape[1] - 1
    companion = np.tile(np.eye(levels, k=-1, dtype=complex), (count, 1, 1))
    leading = coefficients[:, :1]
    companion[:, 0] = -coefficients[:, 1:] / np.where(leading == 0, 1e-100, leading)
    return np.abs(np.linalg.eigvals(companion)).max(axis=1)


def _exponent(z: Complexes, alpha: float) -> Complexes:
    """Return z^(1/alpha), or -1 where that has no branch: the mode grows as its exponential."""
    if alpha == 1:
        return z
    return np.where(abs(np.angle(z)) < alpha * np.pi, z.astype(complex) ** (1 / alpha), -1)


def is_stable(
    region: Region,
    amplification: Callable[[Complexes], Reals],
    steps: float,
    degree: int = 0,
    alpha: float = 1.0,
) -> bool:
    """Return whether a scheme without poles in a ``region`` of z = -dt^alpha λ suits all of it.

    Where the equation does not grow, ``steps`` steps may amplify by `DRIFT`. Where it does, they
    may at twice its rate, and must at 9/10 of its highest. By the maximum principle it is enough to
    look at the edges of those two parts.
    """
    slack = DRIFT / steps + 1e-13
    if region.right > 0:
        fastest = np.array([complex(region.right)])
        followed = math.log(amplification(fastest)[0] + 1e-300)
        if not followed >= 0.9 * _exponent(fastest, alpha)[0].real - slack:
            return False
    reach = math.hypot(max(region.right, 0), region.height)
    divide = np.append(_decades(reach, 200), np.linspace(0, reach, 100)) * np.exp(
        0.5j * np.pi * alpha
    )
    divide = 1j * divide.imag if alpha == 1 else divide
    divide = divide[region.contains(divide) & (divide != 0)]
    # Most failures show at a few points, which spares the many that a high degree needs.
    for count in (10, 200 + 6 * degree):
        z = region.edge(count) if count == 10 else np.append(region.edge(count), divide)
        allowed = 2 * np.maximum(_exponent(z, alpha).real, 0) + slack
        if len(z) and not (np.log(amplification(z) + 1e-300) <= allowed).all():
            return False
    return True
