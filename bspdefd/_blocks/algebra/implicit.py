"""Solving A y = rhs + weight * F(y) for each member of a block.

The map y -> A^-1 (rhs + weight F(y)) contracts for small steps, so it is iterated on the stored
factor, with Anderson's acceleration once it proves slow. Members that stall go to Newton's method.
Each member stops by its own test, so its result does not depend on the others in its block. Each
component is measured by its own size, so that a large one cannot hide a small one.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError

_PLAIN_ITERATIONS = 5
_ITERATIONS = 40
_ANDERSON_DEPTH = 6
_NEWTON_ITERATIONS = 60
# The iteration adds corrections, so it loses digits if it strays this far from its result.
_LARGEST_EXCURSION = 1e3
# Numbers in one chunk of members: enough to hide Python, few enough to stay in cache.
_CHUNK = 2**17
# A component this much smaller than another may be no more than that one's rounding error.
_SMALL = 1e-3
_NEWTON_TOLERANCE = 1e-12
_TINY = 1e-300

Members = NDArray[np.intp]


class Nonlinearity(Protocol):
    """F, for some of a block's members."""

    def __call__(self, y: Block, members: Members) -> Block:
        """Return F(y)."""

    def jacobian(self, y: Block, members: Members) -> Matrix:
        """Return dF/dy, for one member."""


class MemberFailed(Exception):
    """The equation of one member has no solution that could be found."""

    def __init__(self, member: int, reason: str) -> None:
        super().__init__(reason)
        self.member = member


def solve_implicit(
    solver: Solver,
    rhs: Block,
    weight: float,
    load: Nonlinearity,
    guess: Block,
    boundary: Block,
    scale: Block,
    tolerance: float,
) -> tuple[Block, Block]:
    """Return y and F(y). Errors are relative to the larger of y and ``scale``, by component."""
    rows = solver.matrix.rows
    y, loads = np.empty(rhs.shape), np.empty(rhs.shape)
    chunk = rows.members_per_chunk(_CHUNK)
    for first in range(0, len(rhs), chunk):
        part = slice(first, first + chunk)
        members = np.arange(len(rhs))[part]
        start = guess[part].copy()
        start[:, solver.fixed] = boundary[part]
        load_at_start = load(start, members)
        mapped = solver.solve(rhs[part] + weight * load_at_start, boundary[part])
        iteration = _Iteration(solver, weight, load, members, load_at_start, mapped)
        size = np.maximum(scale[part], rows.largest_of_each(start))
        for member in iteration.run(start, size, tolerance, y, loads):
            one = np.array([member])
            y[one], loads[one] = _newton(
                solver, rhs[one], weight, load, one, start[one - first], scale[one]
            )
    return y, loads


def _rounding(
    solver: Solver, weight: float, load: Nonlinearity, y: Block, members: Members, seed: int
) -> Block:
    """Return how far rounding, of y and within the load, can move each component of y's image."""
    rows, nudge = solver.matrix.rows, 1e-8
    shift = nudge * np.random.default_rng([seed, rows.start]).uniform(-1, 1, rows.size) * y
    above, at, below = (load(y + sign * shift, members) for sign in (1, 0, -1))
    # So short a second difference has nothing but the load's own rounding.
    response = solver.solve(1e-15 / nudge * (above - below) + 8 * (above - 2 * at + below))
    return abs(weight) * np.nan_to_num(rows.largest_of_each(response), nan=0.0, posinf=0.0)


def _small(sizes: Block) -> NDArray[np.bool_]:
    return sizes < _SMALL * sizes.max(axis=1, keepdims=True)


def _weights(rows: Rows, sizes: Block) -> Block | float:
    """Return the factors that bring all components of each member to the size of its largest."""
    if rows.width == 1:
        return 1.0
    largest = sizes.max(axis=1, keepdims=True)
    return rows.in_each_row(np.divide(largest, sizes, np.ones_like(sizes), where=sizes > _TINY))


class _Iteration:
    """The members still iterating: each has the load at a point x, and the image of x."""

    def __init__(
        self,
        solver: Solver,
        weight: float,
        load: Nonlinearity,
        members: Members,
        load_at_x: Block,
        image: Block,
    ) -> None:
        self._solver, self._weight, self._load = solver, weight, load
        self._members, self._load_at_x, self._image = members, load_at_x, image

    def run(self, x: Block, scale: Block, tolerance: float, y: Block, loads: Block) -> list[int]:
        """Write the members that converge into ``y`` and ``loads``, and return the others."""
        rows = self._solver.matrix.rows
        stalled: list[int] = []
        anderson: _Anderson | None = None
        last, peak, floor = np.zeros((3, *scale.shape))
        residual = self._image - x
        change, size = rows.largest_of_each(residual), rows.largest_of_each(self._image)
        for count in range(_ITERATIONS):
            size, peak = np.maximum(scale, size), np.maximum(peak, change)
            # While it contracts plainly, the error of the image is about the next change.
            contracting = 2 <= count <= _PLAIN_ITERATIONS
            error = np.fmin(change, 4 * change * (change / last)) if contracting else change
            if rows.width > 1:
                small, pending = _small(size), error > np.maximum(tolerance * size, floor)
                # Ask for the rounding error when only small components hold a member up.
                asked = pending.any(axis=1) & ~(pending & ~small).any(axis=1)
                asked |= (small & (peak > _LARGEST_EXCURSION * np.maximum(size, floor))).any(axis=1)
                if asked.any():
                    floor[asked] = np.maximum(floor[asked], self._rounding(asked, count))
            size = np.maximum(size, floor / tolerance + _TINY)
            now, before, worst, error = (np.array([change, last, peak, error]) / size).max(axis=2)
            lost = ~np.isfinite(now) | (worst > _LARGEST_EXCURSION)
            lost |= (count > 1) & (now > _LARGEST_EXCURSION * before)
            done = ~lost & (error <= tolerance)
            going = ~(done | lost)
            if not going.all():
                stalled += self._members[lost].tolist()
                # What is written for the others is replaced later; picking them out costs more.
                y[self._members], loads[self._members] = self._image, self._load_at_x
                if not going.any():
                    return stalled
                self._members, self._image = self._members[going], self._image[going]
                self._load_at_x, residual = self._load_at_x[going], residual[going]
                scale, size, floor, change, peak = (
                    each[going] for each in (scale, size, floor, change, peak)
                )
                if anderson is not None:
                    anderson.keep(going)
            last = change
            if count < _PLAIN_ITERATIONS - 1:
                residual, change, size = self._move(self._image)
            else:
                anderson = anderson or _Anderson(rows, size)
                x = anderson(self._image, residual)
                self._image = self._image.copy()  # Anderson keeps the old one
                size = self._move(x)[2]
                residual = self._image - x
                change = rows.largest_of_each(residual)
        return stalled + self._members.tolist()

    def _rounding(self, which: NDArray[np.bool_], seed: int) -> Block:
        image, members = self._image[which], self._members[which]
        return _rounding(self._solver, self._weight, self._load, image, members, seed)

    def _move(self, x: Block) -> tuple[Block, Block, Block]:
        """Go to ``x``. Return what that adds to the image, its size, and the image's size."""
        load = self._load(x, self._members)
        # Solving for the change keeps the solver's error proportional to it.
        step = self._solver.solve(np.subtract(load, self._load_at_x, out=self._load_at_x))
        self._load_at_x = load
        change, size = self._solver.matrix.rows.correct(self._image, self._weight, step)
        return step, change, size


class _Anderson:
    """Finds the combination of each member's past images whose combined residual is least."""

    def __init__(self, rows: Rows, sizes: Block) -> None:
        self._rows, self._sizes = rows, sizes
        self._last: tuple[Block, Block] | None = None
        # Differences of successive images and residuals, scaled so that the latter have length 1.
        self._differences: list[tuple[Block, Block]] = []
        self._gram = np.empty((len(sizes), 0, 0))

    def keep(self, going: NDArray[np.bool_]) -> None:
        """Forget the other members."""
        self._last = self._last and (self._last[0][going], self._last[1][going])
        self._differences = [(image[going], step[going]) for image, step in self._differences]
        self._gram, self._sizes = self._gram[going], self._sizes[going]

    def __call__(self, image: Block, residual: Block) -> Block:
        if self._rows.width > 1:
            residual = residual * _weights(self._rows, self._sizes)
        last, self._last = self._last, (image, residual)
        if last is None:
            return image
        dot, step = self._rows.dot, residual - last[1]
        inverse_length = 1 / (np.sqrt(dot(step, step))[:, None] + 1e-150)
        step *= inverse_length
        self._differences.append(((image - last[0]) * inverse_length, step))
        self._gram = np.pad(self._gram, ((0, 0), (0, 1), (0, 1)))
        for k, (_, other) in enumerate(self._differences):
            self._gram[:, k, -1] = self._gram[:, -1, k] = dot(step, other)
        if len(self._differences) > _ANDERSON_DEPTH:
            self._differences, self._gram = self._differences[1:], self._gram[:, 1:, 1:]
        target = np.stack([dot(other, residual) for _, other in self._differences], axis=1)
        damped = self._gram + 1e-10 * np.eye(len(self._differences))
        weights = np.linalg.solve(damped, target[..., None])
        combined = image.copy()
        for k, (difference, _) in enumerate(self._differences):
            combined -= weights[:, k] * difference
        return combined


def _newton(
    solver: Solver,
    rhs: Block,
    weight: float,
    load: Nonlinearity,
    member: Members,
    y: Block,
    scale: Block,
) -> tuple[Block, Block]:
    """Return y and F(y) for one member, by Newton's method with backtracking from ``y``."""
    rows = solver.matrix.rows

    def residual_at(point: Block) -> tuple[Block, Block]:
        residual = rhs + weight * load(point, member) - solver.matrix @ point
        # Measured after a solve, which leaves out the part that a constraint's multiplier balances.
        return residual, solver.solve(residual.copy())

    def norm(change: Block) -> float:
        return float(np.sqrt(rows.dot(change, change)[0]))

    def failed(reason: str) -> MemberFailed:
        return MemberFailed(int(member[0]), reason)

    # The nearest point that obeys the constraint, if there is one. Newton's steps then keep it.
    y = solver.solve(solver.matrix @ y, y[:, solver.fixed])
    residual, change = residual_at(y)
    if not np.isfinite(norm(change)):
        raise failed("the driver is NaN or infinite")
    floor = np.zeros(scale.shape)
    for count in range(_NEWTON_ITERATIONS):
        jacobian = load.jacobian(y, member)
        if not jacobian.finite:
            raise failed(
                "the nonlinear solve failed, as the driver's derivative is NaN or infinite"
            )
        try:
            step = solver.for_matrix(solver.matrix.plus(-weight, jacobian)).solve(residual)
        except SolveError as error:
            raise failed(f"the nonlinear solve failed, as {error}") from error
        length, size = rows.largest_of_each(step), np.maximum(scale, rows.largest_of_each(y))
        if (_small(size) & (length > _NEWTON_TOLERANCE * size)).any():
            floor = np.maximum(floor, _rounding(solver, weight, load, y, member, count))
        size = np.maximum(size, floor / _NEWTON_TOLERANCE)
        if (length <= _NEWTON_TOLERANCE * size).all():
            return y + step, load(y + step, member)
        weights = _weights(rows, np.maximum(size, length))
        before = norm(weights * change)
        for fraction in 0.5 ** np.arange(30):
            residual, change = residual_at(y + fraction * step)
            if norm(weights * change) < (1 - 1e-4 * fraction) * before:
                break
            if (length <= 1e-8 * size).all():
                # What is left is rounding error.
                return y, load(y, member)
        else:
            # So it is where y is near 0, and the driver a difference of terms of size 1.
            if (length <= 1e-8 * size + 1e-15).all():
                return y, load(y, member)
            break
        y = y + fraction * step
    raise failed("the nonlinear solve did not converge")
