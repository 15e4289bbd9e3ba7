"""The block operations that a generated backward step is written against."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Nodes
from bspdefd._backward.grid.transition import Expectation, Transition, expectations
from bspdefd._backward.obstacle import touching
from bspdefd._backward.steps.checks import IN_A_STEP, Checks, located
from bspdefd._backward.steps.contact import Obstacle
from bspdefd._backward.steps.driver import Implicit
from bspdefd._blocks.algebra.implicit import MemberFailed
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.recording import (
    Recording,
    computed,
    computed_all,
    deferred,
    deferred_all,
)
from bspdefd._errors import ProblemError, SolveError


@dataclass(frozen=True)
class Level:
    """The fields that move number ``position`` gave at time ``t``, on this member's ``nodes``."""

    position: int
    t: float
    nodes: Nodes
    fields: dict[str, Block]


class Operations:
    """The operations for one level's ``nodes``, given the transitions from the later levels.

    The pressure and the exercise region, which no step reads, are found only if ``wanted``.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        nodes: Nodes,
        transitions: Mapping[int, Transition],
        tolerance: float,
        wanted: bool,
    ) -> None:
        self._wanted = wanted
        self._of, self._nodes, self._w = discretisation, nodes, nodes.w
        self._at_nodes = nodes.w  # the same, as the data take it: on the tape, within a step
        self._transitions, self._tolerance = transitions, tolerance
        self._checks = Checks(discretisation, nodes)
        self._solved: tuple[Any, ...] = ()
        self._failure: SolveError | None = None
        self._expected: list[Block] | None = None

    def take(
        self,
        step: Callable[..., dict[str, Block]],
        t: float,
        dt: float,
        later: Mapping[int, Level],
        expected: list[Block] | None = None,
    ) -> dict[str, Block]:
        """Return the fields that a generated ``step`` gives, and raise unless they are finite.

        The values of its expectations may be known already, as ``expected``.
        """
        self._expected = expected
        with Recording(len(self._w), self._of.fast and self._of.rows.comm.size == 1):
            self._at_nodes = deferred(self._w)
            later = {
                j: Level(level.position, level.t, level.nodes, deferred_all(level.fields))
                for j, level in later.items()
            }
            fields = step(self, t, dt, later)
            self.require_finite({name: fields[name] for name in ("z", "y")}, t)
            return computed_all(fields)

    def transition(self, level: Level) -> Transition:
        """Return what takes the expectations of a later level's fields."""
        return self._transitions[level.position]

    def expectations(self, *sums: Expectation) -> Block | tuple[Block, ...]:
        """Return the values of these sums of expectations, with one exchange."""
        if (values := self._expected) is None:
            computed(*(term.block for each in sums for term in each.terms))
            values = expectations(*sums)
        if self._failure is not None:
            raise self._failure
        return deferred(values[0]) if len(sums) == 1 else tuple(map(deferred, values))

    def mass(self) -> Matrix:
        """Return M."""
        return self._of.linear.mass

    def regular_mass(self) -> Matrix:
        """Return M, with the plain mass matrix in the rows that have none."""
        return self._of.linear.regular_mass

    def without_constraints(self, load: Block) -> Block:
        """Return ``load`` with zero in the rows that have no mass."""
        if not self._of.linear.is_aligned:
            raise ProblemError(
                "this scheme takes z from the equations' loads, so each constraint must be tested "
                "with the function of an unknown that has no mass. Reorder the equations, or use "
                "euler or bdf2"
            )
        return self._of.linear.without_constraints(load)

    def operator(self, level: Level) -> Matrix | MemberMatrix:
        """Return K at the time and the nodes of a later level."""
        try:
            return self._of.linear_at(level.nodes.w).stiffness(level.t)
        except SolveError as error:
            # It may fail on this member alone, for which the others would wait in the exchange.
            self._failure = located(error, level.nodes.w)
            return self.mass()

    def _solver(
        self, t: float, stiffness: float, plus: tuple[float, Matrix] | None = None
    ) -> Solver | MemberSolver:
        try:
            return self._of.linear_at(self._w).solver(stiffness, t, plus)
        except SolveError as error:
            raise located(error, self._w) from None

    def solve_y(
        self, t: float, stiffness: float, rhs: Block, boundary: Block, guess: Block | None = None
    ) -> Block:
        """Return y, where (M + stiffness K) y = rhs."""
        return self._solve(t, self._solver(t, stiffness), rhs, boundary, guess)[0]

    def solve_z(self, t: float, rhs: Block, boundary: Block) -> Block:
        """Return z, where M z = rhs; under the constraint, if z is to obey it."""
        of, linear = self._of, self._of.linear
        if not (of.constrain_z and linear.is_singular):
            return (linear.solver(0, t) if of.constrain_z else linear.mass_solver).solve(
                rhs, boundary
            )
        z = linear.mass_solver.solve(rhs, boundary)
        return of.linear_at(self._w).instant(t).projected(z, boundary)

    @property
    def solver(self) -> Solver | MemberSolver:
        """The solver that gave y, without an obstacle's pins."""
        return self._solved[0]

    def pressure(self, weight: float) -> Block | None:
        """Return the multiplier of the solve for y, over ``weight``; None unless it is wanted."""
        solver, *given = self._solved
        return solver.multiplier(*given) / weight if self._wanted else None

    def exercise(self, dt: float) -> Block | None:
        """Return 1 where the obstacle has held y up in this step; None unless it is wanted."""
        share = dt / self._of.problem.T
        return self._of.active_sets.region(self._contact, share) if self._wanted else None

    def push(self, weight: float) -> Block:
        """Return the load with which the obstacle has held y up, over ``weight``."""
        return self._contact.push / weight

    def contact(self, t: float, y: Block) -> Block:
        """Return 1 where y is on the obstacle."""
        lowest = Obstacle(self._of, self._checks, t, self._w).lowest
        return touching(self._of.linear, y, lowest).astype(float)

    def consistent(self, t: float, y: Block, z: Block) -> Block:
        """Return the terminal value, made to obey the constraints."""
        of = self._of

        def load(y: Block) -> Block:
            parts = [self.driver(t, y, z)] if "F" not in of.absent else []
            return sum([*parts, *([self.flux(t)] if of.flux else [])], np.zeros(y.shape))

        y[:, of.linear.fixed] = self.boundary_y(t)
        return of.linear_at(self._w).consistent(t, y, load, of.motion(self._w))

    def terminal_y(self, t: float) -> Block:
        """Return the interpolant of the terminal value."""
        return self._checks.finite(self._of.terminal_y(self._w), "the terminal value", t)

    def terminal_z(self, t: float) -> Block:
        """Return the interpolant of the volatility times the terminal value's gradient in w."""
        return self._of.terminal_z(self._w, self._nodes.motions)

    def boundary_y(self, t: float) -> Block:
        """Return y in the Dirichlet rows."""
        self._of.set_time(t)
        values = self._checks.finite(self._of.boundary_y(self._at_nodes), "the Dirichlet value", t)
        if self._of.inflow is not None and (leaks := self._of.inflow.leaks(self._w)).any():
            member = self._checks.nearest(leaks != 0)
            raise self._of.inflow.refusal(leaks[member], self._checks.at(t, member))
        return values

    def boundary_z(self, t: float) -> Block:
        """Return z in the Dirichlet rows."""
        self._of.set_time(t)
        motions = self._nodes.motions
        values = self._of.boundary_z(self._at_nodes if motions is None else self._w, motions)
        return self._checks.finite(values, "the w-gradient of the Dirichlet value", t)

    def flux(self, t: float) -> Block:
        """Return G, the load of the boundary flux."""
        assert self._of.flux is not None
        self._of.set_time(t)
        return self._checks.finite(self._of.flux(self._at_nodes), "the flux", t)

    def driver(self, t: float, y: Block, z: Block) -> Block:
        """Return F(y, z), the load of the driver."""
        self._of.set_time(t)
        z = self._nodes.by_motion(z)
        return self._checks.finite(
            self._of.driver(self._at_nodes, y, z), "the driver", t, IN_A_STEP
        )

    def iterate(
        self,
        t: float,
        stiffness: float,
        weight: float,
        rhs: Block,
        boundary: Block,
        z: Block,
        guess: Block | None = None,
    ) -> tuple[Block, Block]:
        """Return y and F(y, z), where (M + stiffness K) y = rhs + weight F(y, z)."""
        of, loads, z = self._of, [], self._nodes.by_motion(z)
        reaction = None if of.reaction is None else of.reaction.current()
        solver = self._solver(t, stiffness, None if reaction is None else (-weight, reaction))
        of.set_time(t)
        if of.driver_without_y is not None:
            # It does not read y, for which any block will do.
            loads.append(of.driver_without_y(self._at_nodes, rhs, *z.swapaxes(0, 1)))
            rhs = rhs + weight * self._checks.finite(loads[0], "the driver", t, IN_A_STEP)
        implicit = None
        if of.driver_with_y is not None:
            implicit = Implicit(of, weight, self._at_nodes, z, self._tolerance)
        y, F = self._solve(t, solver, rhs, boundary, guess, implicit)
        loads += [] if F is None else [F]
        if reaction is not None:
            loads.append(reaction @ y)
        for other in loads[1:]:
            loads[0] += other
        return y, loads[0]

    def _solve(
        self,
        t: float,
        solver: Solver | MemberSolver,
        rhs: Block,
        boundary: Block,
        guess: Block | None,
        implicit: Implicit | None = None,
    ) -> tuple[Block, Block | None]:
        """Return y; and the part of F that has y, if that is ``implicit``."""
        of = self._of
        self._solved = (solver, rhs, boundary) if self._wanted else (solver,)
        try:
            if of.obstacle is not None:
                assert guess is not None
                above = Obstacle(of, self._checks, t, self._w)
                self._contact, F = above.solve(solver, rhs, boundary, guess, implicit)
                return self._contact.y, F
            with nullcontext() if of.balance is None else of.balance.during(t):
                if implicit is None:
                    return solver.solve(rhs, boundary), None
                assert guess is not None
                y, F = implicit.solve(solver, rhs, boundary, guess)
        except MemberFailed as failure:
            raise self._checks.failure(str(failure), t, failure.member, IN_A_STEP) from None
        if self._wanted and of.constraint:
            self._solved = (solver, rhs + implicit.weight * F, boundary)
        return y, F

    def require_finite(self, fields: Mapping[str, Block], t: float) -> None:
        """Raise if one of a new level's fields is not finite."""
        for name, block in fields.items():
            self._checks.finite(block, name, t, IN_A_STEP)
