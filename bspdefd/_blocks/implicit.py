"""Solving A y = rhs + weight * F(y) for each member of a block.

The map y -> A^-1 (rhs + weight F(y)) contracts for small steps, so it is iterated on the stored
factor, with Anderson's acceleration once it proves slow. Members that stall go to Newton's method.
Each member stops by its own test, so its result does not depend on the others in its block.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.matrix import Matrix
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._blocks.solver import Solver
from bspdefd._errors import SolveError

_PLAIN_ITERATIONS = 5
_ITERATIONS = 40
_ANDERSON_DEPTH = 6
_NEWTON_ITERATIONS = 60
# The iteration adds corrections, so it loses digits if it strays this far from its result.
_LARGEST_EXCURSION = 1e3
# Numbers in one chunk of members: enough to hide Python, few enough to stay in cache.
_CHUNK = 2**17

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
    """Return y and F(y). Errors are relative to the larger of a member's y and its ``scale``."""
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
        size = np.maximum(scale[part], rows.largest(start))
        for member in iteration.run(start, size, tolerance, y, loads):
            one = np.array([member])
            y[one], loads[one] = _newton(
                solver, rhs[one], weight, load, one, start[one - first], scale[member]
            )
    return y, loads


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
        anderson = _Anderson(rows, len(scale))
        last = peak = np.zeros(len(scale))
        residual = self._image - x
        change, size = rows.largest(residual), rows.largest(self._image)
        for count in range(_ITERATIONS):
            size, peak = np.maximum(scale, size), np.maximum(peak, change)
            # While it contracts plainly, the error of the image is about the next change.
            contracting = 2 <= count <= _PLAIN_ITERATIONS
            error = np.fmin(change, 4 * change * (change / last)) if contracting else change
            lost = ~np.isfinite(change) | (peak > _LARGEST_EXCURSION * size)
            lost |= (count > 1) & (change > _LARGEST_EXCURSION * last)
            done = ~lost & (error <= tolerance * size)
            going = ~(done | lost)
            if not going.all():
                stalled += self._members[lost].tolist()
                # What is written for the others is replaced later; picking them out costs more.
                y[self._members], loads[self._members] = self._image, self._load_at_x
                if not going.any():
                    return stalled
                self._members, self._image = self._members[going], self._image[going]
                self._load_at_x, residual = self._load_at_x[going], residual[going]
                scale, change, peak = scale[going], change[going], peak[going]
                anderson.keep(going)
            last = change
            if count < _PLAIN_ITERATIONS - 1:
                residual, change, size = self._move(self._image)
            else:
                x = anderson(self._image, residual)
                self._image = self._image.copy()  # Anderson keeps the old one
                size = self._move(x)[2]
                residual = self._image - x
                change = rows.largest(residual)
        return stalled + self._members.tolist()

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

    def __init__(self, rows: Rows, members: int) -> None:
        self._rows = rows
        self._last: tuple[Block, Block] | None = None
        # Differences of successive images and residuals, scaled so that the latter have length 1.
        self._differences: list[tuple[Block, Block]] = []
        self._gram = np.empty((members, 0, 0))

    def keep(self, going: NDArray[np.bool_]) -> None:
        """Forget the other members."""
        self._last = self._last and (self._last[0][going], self._last[1][going])
        self._differences = [(image[going], step[going]) for image, step in self._differences]
        self._gram = self._gram[going]

    def __call__(self, image: Block, residual: Block) -> Block:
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
    scale: float,
) -> tuple[Block, Block]:
    """Return y and F(y) for one member, by Newton's method with backtracking from ``y``."""
    rows = solver.matrix.rows

    def residual_at(point: Block) -> tuple[Block, float]:
        residual = rhs + weight * load(point, member) - solver.matrix @ point
        # Measured after a solve, which leaves out the part that a constraint's multiplier balances.
        change = solver.solve(residual.copy())
        return residual, float(np.sqrt(rows.dot(change, change)[0]))

    def failed(reason: str) -> MemberFailed:
        return MemberFailed(int(member[0]), reason)

    # The nearest point that obeys the constraint, if there is one. Newton's steps then keep it.
    y = solver.solve(solver.matrix @ y, y[:, solver.fixed])
    residual, norm = residual_at(y)
    if not np.isfinite(norm):
        raise failed("the driver is NaN or infinite")
    for _ in range(_NEWTON_ITERATIONS):
        jacobian = load.jacobian(y, member)
        if not jacobian.finite:
            raise failed(
                "the nonlinear solve failed, as the driver's derivative is NaN or infinite"
            )
        try:
            step = solver.for_matrix(solver.matrix.plus(-weight, jacobian)).solve(residual)
        except SolveError as error:
            raise failed(f"the nonlinear solve failed, as {error}") from error
        length, size = rows.largest(step)[0], max(scale, rows.largest(y)[0])
        if length <= 1e-12 * size:
            return y + step, load(y + step, member)
        for fraction in 0.5 ** np.arange(30):
            residual, trial_norm = residual_at(y + fraction * step)
            if trial_norm < (1 - 1e-4 * fraction) * norm:
                break
            if length <= 1e-8 * size + 1e-15:
                # What is left is rounding error.
                return y, load(y, member)
        else:
            break
        y, norm = y + fraction * step, trial_norm
    raise failed("the nonlinear solve did not converge")
