"""Solving a step whose drift is implicit, for the root that shorter steps would lead to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.equation import Equation, Members
from bspdefd._blocks.algebra.implicit import solve_implicit
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.newton import Newton
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forward.loads import Blocks, Loads

_TOLERANCE = 1e-11
# A solution that dies out is resolved to this size and no further, as its squares would underflow.
_LEAST = 1e-100
# A move of this share of a component's size is checked for its direction.
_NOTABLE = 0.05
_MOST_HALVINGS, _MOST_MOVES, _ROUNDS = 30, 60, 10


@dataclass(frozen=True)
class Drift:
    """The load of the drift at ``origin + v``, for the members of a block that are not ``idle``."""

    loads: Loads
    t: float
    inputs: Blocks
    origin: Block | None
    idle: NDArray[np.bool_]

    def select(self, members: Members) -> Drift:
        """Return that of some members."""
        origin, inputs = self.origin, [block[members] for block in self.inputs]
        origin = origin if origin is None or len(origin) == 1 else origin[members]
        return Drift(self.loads, self.t, inputs, origin, self.idle[members])

    def _arguments(self, v: Block, members: Members) -> tuple[float, Block, Blocks]:
        own = self.select(members)
        return self.t, v if own.origin is None else v + own.origin, own.inputs

    def __call__(self, y: Block, members: Members) -> Block:
        """Return F."""
        load = self.loads.drift(*self._arguments(y, members))
        if self.idle.any():
            load = np.where(self.idle[members, None], 0.0, load)
        return load

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """Return dF/dv."""
        return self.loads.drift_jacobian(*self._arguments(y, members))


@dataclass(frozen=True)
class ImplicitStep:
    """A v = rhs + weight F(v), in which ``scale`` has the size of each member's components."""

    rows: Rows
    solver: Solver
    rhs: Block
    boundary: Block
    weight: float
    drift: Drift
    scale: Block

    def _select(self, members: Members) -> ImplicitStep:
        return replace(
            self,
            solver=self.solver.select(members),
            rhs=self.rhs[members],
            boundary=self.boundary[members],
            drift=self.drift.select(members),
            scale=self.scale[members],
        )

    def _load(self, v: Block) -> Block:
        return np.asarray(self.drift(v, np.arange(len(v))))

    def _root(self, guess: Block, tolerance: float = _TOLERANCE) -> tuple[Block, Block]:
        return solve_implicit(
            self.solver, self.rhs, self.weight, self.drift, guess, self.boundary, self.scale,
            tolerance, on_failure="nan",
        )  # fmt: skip

    def _nearest_root(self, guess: Block) -> tuple[Block, Block]:
        """Use Newton's method alone, as the iteration strays from a root where F is stiff."""
        v, F = np.full((2, *guess.shape), np.nan)

        def found(members: Members, values: Block, loads: Block) -> None:
            v[members], F[members] = values, loads

        equation = Equation(self.solver, self.weight, self.drift, np.arange(len(guess)))
        Newton(equation, self.rhs, guess, self.scale, found, lambda *_: None).run()
        return v, F

    def slope(self, start: Block, end: Block) -> Block:
        """Return how far the drift's change between two points moves v, over their distance."""
        moved = self.solver.solve(self._load(end) - self._load(start))
        return np.nan_to_num(
            self.weight * self.rows.largest(moved) / self.rows.largest(end - start)
        )

    def solve(self, guess: Block) -> tuple[Block, Block]:
        """Return v and F(v); NaN for a member that has no solution.

        A drift that grows faster than 1 / weight can give several roots. Where the one that is
        found lies against the drift's push, v flows with the drift to another.
        """
        rows, (v, F) = self.rows, self._root(guess)
        free = np.asarray(self.solver.solve(self.rhs.copy(), self.boundary))
        push, move = self._load(free), v - free
        sizes = np.maximum(self.scale, rows.largest_of_each(free))
        notable = np.abs(move) > _NOTABLE * rows.in_each_row(sizes)
        against = notable & (move * push < 0) & (move * F > 0)
        doubtful = (rows.largest(1.0 * against) > 0) | ~np.isfinite(rows.largest(v))
        again = np.flatnonzero(doubtful & np.isfinite(rows.largest(push)))
        for _ in range(_ROUNDS):
            if not again.size:
                break
            some = self._select(again)
            free[again] = some._flowed(free[again])
            other, load = some._nearest_root(free[again])
            found = np.isfinite(rows.largest(other))
            v[again[found]], F[again[found]] = other[found], load[found]
            again = again[~found]
        return v, F

    def _flowed(self, v: Block) -> Block:
        """Follow A dv/ds = rhs + weight F(v) - A v, in moves so short that each has one root."""
        rows = self.rows
        direction = np.asarray(self.solver.solve(self._load(v)))
        nudge = 1e-6 * rows.largest(v) / rows.largest(direction)
        rate = self.slope(v, v + nudge[:, None] * direction)
        halvings = np.ceil(np.log2(2 * rate + 2)).clip(1, _MOST_HALVINGS)
        for count in np.unique(halvings):
            share, going = 0.5**count, np.flatnonzero(halvings == count)
            longest = np.zeros(len(going))
            for _ in range(_MOST_MOVES):
                some, start = self._select(going), v[going]
                rhs = share * some.rhs + (1 - share) * np.asarray(some.solver.matrix @ start)
                end = replace(some, rhs=rhs, weight=share * self.weight)._root(start, 1e-4)[0]
                length = rows.largest(end - start)
                found, longest = np.isfinite(length), np.maximum(longest, length)
                v[going[found]] = end[found]
                on = length > longest / 50
                if not (going := going[on]).size:
                    break
                longest = longest[on]
        return v


class Implicit:
    """What a generated step asks of that equation. The load ``taken`` is left out of F."""

    def __init__(
        self, step: ImplicitStep, u: Block, taken: Block | float, failures: dict[int, str]
    ) -> None:
        scale = np.asarray(step.scale)
        step = replace(step, scale=np.where(scale > 0, np.maximum(scale, _LEAST), scale))
        self._step, self._u, self._taken, self._failures = step, u, taken, failures
        self._guess = u if step.drift.origin is None else u - step.drift.origin

    def _with(self, weight: float, known: Block | float) -> ImplicitStep:
        rhs = self._step.rhs + np.asarray(known) - weight * self._taken
        return replace(self._step, rhs=rhs, weight=weight)

    def solve(self, weight: float, known: Block | float = 0.0) -> tuple[Block, Block]:
        """Return v and b = known + weight F, where A v = rhs + b."""
        step, largest = self._with(weight, known), self._step.rows.largest
        v, F = step.solve(self._guess)
        for member in np.flatnonzero(np.isfinite(largest(step.rhs)) & np.isnan(largest(v))):
            self._failures.setdefault(
                int(member),
                f"failed at t = {step.drift.t:g}, as no solution was found for its implicit drift. "
                "Try more steps, and check that the drift is defined for every value that u can "
                "take.",
            )
        return v, weight * (F - self._taken) + known

    def anchor(self, weight: float) -> Block:
        """Return the u at which the drift corrects the first steps.

        That is u0, which keeps the order. But there a stiff drift would throw u far past its rest,
        so it is taken at the end of a step that has all of this ``weight`` implicit.
        """
        step = self._with(weight, 0.0)
        v = step.solve(self._guess)[0]
        stiff = step.slope(self._guess, v) > 0.5
        return np.where(stiff[:, None], self._u + (v - self._guess), self._u)
