"""Solving A y = rhs + weight * F(y) for each member of a block.

The map y -> A^-1 (rhs + weight F(y)) contracts for small steps, so it is iterated on the stored
factor, with Anderson's acceleration once it proves slow. Members that stall go to Newton's method.
Each member stops by its own test, so its result does not depend on the others in its block. Each
component is measured by its own size, so that a large one cannot hide a small one.
"""

from __future__ import annotations

from typing import Literal, cast

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.equation import (
    LARGEST_EXCURSION,
    TINY,
    Equation,
    Members,
    Nonlinearity,
    small,
    weights,
)
from bspdefd._blocks.algebra.gathered_iteration import iterate_gathered
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_solver import MemberSolver, member_bytes
from bspdefd._blocks.algebra.newton import Newton
from bspdefd._blocks.algebra.plain_iteration import iterate_plainly
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import LANES, Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.replay.deferred import is_recorded
from bspdefd._blocks.replay.recording import computed, deferred

_PLAIN_ITERATIONS = 5
_ITERATIONS = 40
_ANDERSON_DEPTH = 6
# Numbers in one chunk of members: enough to hide Python, few enough to stay in cache.
_CHUNK = 2**17
# Rows from which copying a member takes longer than a call from Python.
_LONG_ROW = 2000
# Bytes of the Jacobians and factors that Newton's method has at a time.
_NEWTON_MEMORY = 2**27


class MemberFailed(Exception):
    """The equation of one member has no solution that could be found."""

    def __init__(self, member: int, reason: str) -> None:
        super().__init__(reason)
        self.member = member


def solve_implicit(
    solver: Solver | MemberSolver,
    rhs: Block,
    weight: float,
    load: Nonlinearity,
    guess: Block,
    boundary: Block,
    scale: Block,
    tolerance: float,
    on_failure: Literal["raise", "nan"] = "raise",
) -> tuple[Block, Block]:
    """Return y and F(y). Errors are relative to the larger of y and ``scale``, by component.

    A member that has no solution raises `MemberFailed`, or is NaN.
    """
    equation = Equation(solver, weight, load, np.arange(len(rhs)))
    outcome = None
    if is_recorded(rhs) and isinstance(solver, Solver) and solver.is_in_lanes:
        start = deferred(guess.copy())
        start[:, solver.fixed] = boundary
        outcome = iterate_plainly(equation, cast(Block, rhs), start, boundary, scale, tolerance)
        del start
    elif equation.rows.comm.size > 1:
        outcome = iterate_gathered(equation, rhs, guess, boundary, scale, tolerance)
    if outcome is not None and outcome.done.all():
        return outcome.image, outcome.load
    rhs, guess, boundary, scale = given = computed(rhs, guess, boundary, scale)
    if outcome is None:
        return _accelerated(equation, rhs, guess, boundary, scale, tolerance, on_failure)
    (y, loads), left = computed(outcome.image, outcome.load), np.flatnonzero(~outcome.done)
    rhs, guess, boundary, scale = (block[left] for block in given)
    guess[outcome.near[left]] = y[outcome.near]
    rest = equation.select(left)
    y[left], loads[left] = _accelerated(rest, rhs, guess, boundary, scale, tolerance, on_failure)
    return y, loads


def _accelerated(
    whole: Equation,
    rhs: Block,
    guess: Block,
    boundary: Block,
    scale: Block,
    tolerance: float,
    on_failure: Literal["raise", "nan"],
) -> tuple[Block, Block]:
    solver, weight = whole.solver, whole.weight
    equation = Equation(solver, weight, _Among(whole), np.arange(len(rhs)))
    rows, pins = equation.rows, solver.pins if isinstance(solver, MemberSolver) else None
    y, loads = np.empty(rhs.shape), np.empty(rhs.shape)

    def start_of(which: slice | Members) -> Block:
        start = guess[which].copy()
        if pins is not None:
            np.copyto(start, pins[1][which], where=pins[0][which])
        start[:, solver.fixed] = boundary[which]
        return start

    def found(members: Members, values: Block, their_loads: Block) -> None:
        y[members], loads[members] = values, their_loads

    def failed(members: Members, reason: str) -> None:
        if on_failure == "raise":
            raise MemberFailed(int(whole.members[members[0]]), reason)
        y[members] = loads[members] = np.nan

    chunk = rows.members_per_chunk(_CHUNK)
    if rows.comm.size > 1:
        # They share out a chunk's members to solve for them, and wait for each other at each move.
        chunk = max(chunk, min(4 * LANES * rows.comm.size, 16 * LANES))
    stalled: list[int] = []
    for first in range(0, len(rhs), chunk):
        part = slice(first, first + chunk)
        some, start = equation.select(part), start_of(part)
        load_at_start = some.F(start)
        mapped = some.solver.solve(rhs[part] + weight * load_at_start, boundary[part])
        size = np.maximum(scale[part], rows.largest_of_each(start))
        stalled += _Iteration(some, load_at_start, mapped).run(start, size, tolerance, y, loads)
    if stalled:
        chunk = LANES * max(1, int(_NEWTON_MEMORY / member_bytes(rows)) // LANES)
        for which in np.split(np.sort(stalled), range(chunk, len(stalled), chunk)):
            some = equation.select(which)
            Newton(some, rhs[which], start_of(which), scale[which], found, failed).run()
    return y, loads


class _Among:
    """The F of an equation, whose members are numbered from 0."""

    def __init__(self, equation: Equation) -> None:
        self._load, self._members = equation.load, equation.members

    def __call__(self, y: Block, members: Members) -> Block:
        return np.asarray(self._load(y, self._members[members]))

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """Return dF/dy."""
        return self._load.jacobian(y, self._members[members])


class _Iteration:
    """The members still iterating: each has the load at a point x, and the image of x."""

    def __init__(self, equation: Equation, load_at_x: Block, image: Block) -> None:
        self._equation, self._load_at_x, self._image = equation, load_at_x, image

    def run(self, x: Block, scale: Block, tolerance: float, y: Block, loads: Block) -> list[int]:
        """Write the members that converge into ``y`` and ``loads``, and return the others."""
        rows = self._equation.rows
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
                minor, pending = small(size), error > np.maximum(tolerance * size, floor)
                # Ask for the rounding error when only small components hold a member up.
                asked = pending.any(axis=1) & ~(pending & ~minor).any(axis=1)
                asked |= (minor & (peak > LARGEST_EXCURSION * np.maximum(size, floor))).any(axis=1)
                if asked.any():
                    floor[asked] = np.maximum(floor[asked], self._rounding(asked, count))
            size = np.maximum(size, floor / tolerance + TINY)
            now, before, worst, error = (np.array([change, last, peak, error]) / size).max(axis=2)
            lost = ~np.isfinite(now) | (worst > LARGEST_EXCURSION)
            lost |= (count > 1) & (now > LARGEST_EXCURSION * before)
            done = ~lost & (error <= tolerance)
            going = ~(done | lost)
            if not going.all():
                members = self._equation.members
                stalled += members[lost].tolist()
                _put(y, members, self._image, done)
                _put(loads, members, self._load_at_x, done)
                if not going.any():
                    return stalled
                self._equation, self._image = self._equation.select(going), self._image[going]
                self._load_at_x = self._load_at_x[going]
                if count >= _PLAIN_ITERATIONS - 1:
                    residual = residual[going]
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
        return stalled + self._equation.members.tolist()

    def _rounding(self, which: NDArray[np.bool_], seed: int) -> Block:
        return self._equation.select(which).rounding(self._image[which], seed)

    def _move(self, x: Block) -> tuple[Block, Block, Block]:
        """Go to ``x``. Return what that adds to the image, its size, and the image's size."""
        equation = self._equation
        load = equation.F(x)
        # Solving for the change keeps the solver's error proportional to it.
        step = equation.solver.solve(np.subtract(load, self._load_at_x, out=self._load_at_x))
        self._load_at_x = load
        change, size = equation.rows.correct(self._image, equation.weight, step)
        return step, change, size


def _put(whole: Block, members: Members, values: Block, which: NDArray[np.bool_]) -> None:
    """Write the ``values`` of ``which`` members, and perhaps of others, with one copy."""
    if values.shape[1] < _LONG_ROW:
        whole[members] = values
        return
    for k in np.flatnonzero(which):
        whole[members[k]] = values[k]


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
            residual = residual * weights(self._rows, self._sizes)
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
        shares = np.linalg.solve(damped, target[..., None])
        combined = image.copy()
        for k, (difference, _) in enumerate(self._differences):
            combined -= shares[:, k] * difference
        return combined
