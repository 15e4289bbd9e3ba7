"""The eigenvalues of K v = λ M v, and the numerical range, that step limits depend on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh, eigvalsh_tridiagonal

from bspdefd._blocks.algebra import probes
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.region import Region
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows

# From a random start, k Lanczos steps miss the top by a fraction e of the spectrum with
# probability below 1.648 sqrt(n) exp(-(2k - 1) sqrt(e)) (Kuczynski and Wozniakowski, 1992).
_STEPS = 300
_MARGIN = 2e-3
_FEW_STEPS = 50
_WIDE_MARGIN = 2e-2
_ANGLES = 7
_DENSE = 200


def is_symmetric(stiffness: Matrix, mass_solver: Solver) -> bool:
    """Return whether K is symmetric in the free rows."""
    return probes.is_symmetric(stiffness, mass_solver.fixed)


def _ritz_range(
    times: Callable[[Block], Block],
    solver: Solver,
    steps: int,
    shape: tuple[int, int] = (1, 1),
    start: Block | None = None,
) -> tuple[Block, Block]:
    """Return the extreme Ritz values of symmetric pencils (``times``, the solver's matrix).

    ``shape`` has the number of pencils, which run side by side, and the parts of a vector. They
    all begin at ``start``, if that is given.
    """
    rows, weight = solver.matrix.rows, solver.matrix
    # M^-1/2 times white noise would weigh all eigenvectors alike; the diagonal stands in for M.
    vector = probes.random_block(rows, shape[0] * shape[1], solver.fixed).reshape(*shape, rows.size)
    if start is not None:
        vector[...] = start
        vector[..., solver.fixed] = 0.0
    vector /= np.sqrt(probes.diagonal_sizes((1.0, weight)))
    previous = np.zeros_like(vector)
    diagonals, norms = np.zeros((2, steps, shape[0]))
    counts, largest = np.zeros(shape[0], dtype=int), np.zeros(shape[0])
    for k in range(steps):
        norm = np.sqrt(np.maximum(rows.dot(vector, weight @ vector).sum(axis=1), 0))
        going = (counts == k) & (norm > 1e-13 * largest)
        if not going.any():
            break
        counts += going
        norms[k] = norm
        vector /= np.where(going, norm, np.inf)[:, None, None]
        product = times(vector)
        diagonals[k] = rows.dot(vector, product).sum(axis=1)
        largest = np.maximum(largest, np.abs(diagonals[k]))
        following = solver.solve(product) - diagonals[k][:, None, None] * vector
        previous, vector = vector, following - norm[:, None, None] * previous
    ranges = [
        eigvalsh_tridiagonal(diagonals[:n, i], norms[1:n, i])[[0, -1]] if n else np.zeros(2)
        for i, n in enumerate(counts)
    ]
    return np.array(ranges)[:, 0], np.array(ranges)[:, 1]


def eigenvalue_range(stiffness: Matrix, mass_solver: Solver) -> tuple[float, float]:
    """Return an estimate of the smallest eigenvalue, from above, and a safe bound on the largest.

    K must be symmetric.
    """
    ends = _dense_range(stiffness, mass_solver)
    if ends is None:
        ends = np.ravel(_ritz_range(stiffness.__matmul__, mass_solver, _STEPS))
    least, largest = ends.tolist()
    return least, largest + _MARGIN * (largest - min(least, 0.0))


def _dense_range(stiffness: Matrix, mass_solver: Solver) -> Block | None:
    """Return the extreme eigenvalues of a pencil so small that Lanczos would take longer."""
    rows = stiffness.rows
    if rows.comm.size > 1 or rows.size > _DENSE:
        return None
    free = np.setdiff1d(np.arange(rows.size), mass_solver.fixed)
    K, M = (matrix.csr.toarray()[np.ix_(free, free)] for matrix in (stiffness, mass_solver.matrix))
    try:
        return np.asarray(eigvalsh(K, M)[[0, -1]]) if len(free) else None
    except (np.linalg.LinAlgError, ValueError):  # M is not definite, or K not finite
        return None


def member_ranges(
    stiffness: Callable[[Block], Block], members: int, mass_solver: Solver, start: Block
) -> tuple[Block, Block]:
    """Return a rougher `eigenvalue_range` for each member, from the one random vector ``start``.

    The least is -inf for a matrix that is not symmetric, and both are NaN for one not finite.
    """
    rows = mass_solver.matrix.rows
    probe = probes.random_block(rows, 2, mass_solver.fixed)
    images = stiffness(np.tile(probe, (members, 1, 1)))
    products = rows.dot(probe[None, :, None], images[:, None])
    finite = np.isfinite(products.sum(axis=(1, 2)))
    skew = np.abs(products[:, 0, 1] - products[:, 1, 0]) > 1e-13 * np.abs(products).max(axis=(1, 2))

    def times(v: Block) -> Block:
        return np.where(finite[:, None, None], stiffness(v), 0.0)

    least, largest = _ritz_range(times, mass_solver, _FEW_STEPS, (members, 1), start)
    largest = largest + _WIDE_MARGIN * (largest - np.minimum(least, 0.0))
    least = np.where(skew, -np.inf, least)
    return np.where(finite, least, np.nan), np.where(finite, largest, np.nan)


def largest_ratio(times: Callable[[Block], Block], solver: Solver) -> float:
    """Return about the greatest v.times(v) / v.P v, from below, where P is the solver's matrix."""
    return float(_ritz_range(times, solver, _FEW_STEPS)[1][0])


def least_eigenvalue(
    stiffness: Matrix, mass_solver: Solver, known: tuple[float, float], resolution: float
) -> float:
    """Return a lower bound, given the `eigenvalue_range` that is ``known``.

    If it is negative, it is within 2% or ``resolution`` of the truth. A stiff operator hides its
    slow modes from Lanczos's method, so they are sought with K + shift M inverted.
    """
    rows, mass = stiffness.rows, mass_solver.matrix
    above, largest = known
    below = above - _MARGIN * (largest - min(above, 0.0))
    resolution = max(resolution, 1e-12 * largest)
    if below < 0 and _is_dominant(stiffness, rows):
        return 0.0
    while below < -resolution and above - below > max(resolution, 0.02 * abs(above)):
        shift = above - 2 * below
        solver = mass_solver.for_matrix(stiffness.plus(shift, mass))
        (inverse,) = _ritz_range(mass.__matmul__, solver, _FEW_STEPS)[1]
        above, below = 1 / inverse - shift, (1 - _WIDE_MARGIN) / inverse - shift
    return float(below)


def _is_dominant(matrix: Matrix, rows: Rows) -> bool:
    """Return whether Gershgorin's discs are in the right half-plane, to rounding."""
    diagonal = matrix.csr.diagonal(rows.start) if rows.size else np.empty(0)
    short = (abs(matrix.csr).sum(axis=1) > (2 + 1e-14) * diagonal).any()
    return not rows.comm.allreduce(int(short))


def _skew_radius(skew: Matrix, solver: Solver) -> float:
    """Return a bound on |v* N v| / v* P v, where P is the solver's matrix."""
    (square,) = _ritz_range(lambda v: -(skew @ solver.solve(skew @ v)), solver, _FEW_STEPS)[1]
    return float(np.sqrt(max(square, 0.0) / (1 - _WIDE_MARGIN)))


def enclosing_box(skew: Matrix | None, mass_solver: Solver, least: float, largest: float) -> Region:
    """Return a rectangle around the numerical range, given bounds on its real part."""
    height = 0.0 if skew is None else _skew_radius(skew, mass_solver)
    return Region(np.array([least, largest]) + 1j * height)


def enclosing_polygon(
    symmetric: Matrix, skew: Matrix, mass_solver: Solver, box: Region, resolution: float
) -> Region:
    """Return ``box`` cut down by tangents to the numerical range, the set of v* K v / v* M v.

    Most are the extreme eigenvalues of the Hermitian part of K times a complex number (Johnson,
    1978). Near the left end, where schemes are touchy, they pass through points of the real axis
    that close in on it, down to ``resolution``.
    """
    least, width = box.left, box.right - box.left
    if width <= resolution or box.height == 0:
        return box
    angles = np.pi / 2 * np.arange(1, _ANGLES + 1) / (_ANGLES + 1)
    along, across = np.cos(angles) / width, np.sin(angles) / (2 * box.height)
    signs = np.array([[-1.0], [1.0]])

    def hermitian(v: Block) -> Block:
        turned = signs * (skew @ v)[:, ::-1]
        return along[:, None, None] * (symmetric @ v) + across[:, None, None] * turned

    low, high = _ritz_range(hermitian, mass_solver, _STEPS // 3, (_ANGLES, 2))
    margin = 3 * _MARGIN * (high - low)
    slopes = [*(-along / across), *(along / across)]
    heights = [*((high + margin) / across), *((margin - low) / across)]
    distance = width / 10
    while distance > max(resolution, 1e-11 * width):
        shifted = symmetric.plus(distance - least, mass_solver.matrix)
        slope = _skew_radius(skew, mass_solver.for_matrix(shifted))
        # A tangent that hardly steepens has met the end of the range.
        settled = len(slopes) > 2 * _ANGLES and slope < 1.02 * slopes[-1]
        slopes.append(slope)
        heights.append(slope * (distance - least))
        distance = 0.0 if settled else distance / 3
    return box.cut(np.array(slopes), np.array(heights))
