"""The block operations that a generated backward step is written against."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from bspdefd._backward import obstacle
from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Nodes
from bspdefd._backward.grid.transition import Expectation, Transition, expectations
from bspdefd._backward.steps.driver import DriverWithY, picked
from bspdefd._blocks.algebra.implicit import MemberFailed, Members, solve_implicit
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_operator import MemberError
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.recording import (
    Recording,
    computed,
    computed_all,
    deferred,
    deferred_all,
    unless_finite,
)
from bspdefd._errors import ProblemError, SolveError

_NARROW = (
    "narrow the ξ-grid with xi=XiGrid(width=..., spacing=...): it reaches width sqrt(t) from the "
    "start, and up to 20 spacings further."
)
_STEP_ADVICE = (
    "Try more steps. If w is far from the start, check that the data are defined and of moderate "
    f"size there, or {_NARROW}"
)
_DATA_ADVICE = (
    "The data must be finite for every w that the ξ-grid covers: guard them with conditional or "
    f"max_value, or {_NARROW}"
)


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
            self._failure = _located(error, level.nodes.w)
            return self.mass()

    def _solver(
        self, t: float, stiffness: float, plus: tuple[float, Matrix] | None = None
    ) -> Solver | MemberSolver:
        try:
            return self._of.linear_at(self._w).solver(stiffness, t, plus)
        except SolveError as error:
            raise _located(error, self._w) from None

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
        return self.solver.multiplier(*self._solved[1:]) / weight if self._wanted else None

    def exercise(self, dt: float) -> Block | None:
        """Return 1 where the obstacle has held y up in this step; None unless it is wanted."""
        share = dt / self._of.problem.T
        return self._of.active_sets.region(self._contact, share) if self._wanted else None

    def push(self, weight: float) -> Block:
        """Return the load with which the obstacle has held y up, over ``weight``."""
        return self._contact.push / weight

    def contact(self, t: float, y: Block) -> Block:
        """Return 1 where y is on the obstacle."""
        return obstacle.touching(self._of.linear, y, self._lowest(t)).astype(float)

    def consistent(self, t: float, y: Block, z: Block) -> Block:
        """Return the terminal value, made to obey the constraints."""
        of = self._of

        def load(y: Block) -> Block:
            parts = [self.driver(t, y, z)] if "F" not in of.absent else []
            return sum([*parts, *([self.flux(t)] if of.flux else [])], np.zeros(y.shape))

        y[:, of.linear.fixed] = self.boundary_y(t)
        return of.linear_at(self._w).consistent(t, y, load, of.steady_boundary)

    def terminal_y(self, t: float) -> Block:
        """Return the interpolant of the terminal value."""
        return self._finite(self._of.terminal_y(self._w), "the terminal value", t)

    def terminal_z(self, t: float) -> Block:
        """Return the interpolant of the volatility times the terminal value's gradient in w."""
        return self._of.terminal_z(self._w, self._nodes.motions)

    def boundary_y(self, t: float) -> Block:
        """Return y in the Dirichlet rows."""
        self._of.set_time(t)
        values = self._finite(self._of.boundary_y(self._at_nodes), "the Dirichlet value", t)
        if self._of.inflow is not None and (leaks := self._of.inflow.leaks(self._w)).any():
            member = self._nearest(leaks != 0)
            raise self._of.inflow.refusal(leaks[member], self._at(t, member))
        return values

    def boundary_z(self, t: float) -> Block:
        """Return z in the Dirichlet rows."""
        self._of.set_time(t)
        motions = self._nodes.motions
        values = self._of.boundary_z(self._at_nodes if motions is None else self._w, motions)
        return self._finite(values, "the w-gradient of the Dirichlet value", t)

    def flux(self, t: float) -> Block:
        """Return G, the load of the boundary flux."""
        assert self._of.flux is not None
        self._of.set_time(t)
        return self._finite(self._of.flux(self._at_nodes), "the flux", t)

    def driver(self, t: float, y: Block, z: Block) -> Block:
        """Return F(y, z), the load of the driver."""
        self._of.set_time(t)
        z = self._nodes.by_motion(z)
        return self._finite(self._of.driver(self._at_nodes, y, z), "the driver", t, _STEP_ADVICE)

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
            rhs = rhs + weight * self._finite(loads[0], "the driver", t, _STEP_ADVICE)
        y, F = self._solve(
            t, solver, rhs, boundary, guess, (weight, z) if of.driver_with_y else None
        )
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
        implicit: tuple[float, Block] | None = None,
    ) -> tuple[Block, Block | None]:
        """Return y; and the part of F that has y, if it is ``implicit`` with a weight and a z."""
        of = self._of
        self._solved = (solver, rhs, boundary) if self._wanted else (solver,)
        try:
            if of.obstacle is not None:
                assert guess is not None
                return self._above_obstacle(t, solver, rhs, boundary, guess, implicit)
            with nullcontext() if of.balance is None else of.balance.during(t):
                if implicit is None:
                    return solver.solve(rhs, boundary), None
                y, F = self._implicit(solver, rhs, boundary, guess, self._at_nodes, *implicit)
        except MemberFailed as failure:
            raise SolveError(f"{failure} {self._at(t, failure.member)}. {_STEP_ADVICE}") from None
        if self._wanted and of.constraint:
            self._solved = (solver, rhs + implicit[0] * F, boundary)
        return y, F

    def _implicit(
        self,
        solver: Solver | MemberSolver,
        rhs: Block,
        boundary: Block,
        guess: Block,
        w: Block,
        weight: float,
        z: Block,
    ) -> tuple[Block, Block]:
        # Where y passes through zero, its change over a step is the size that matters.
        scale = np.sqrt(abs(weight)) * self._of.rows.largest_of_each(z)
        load = DriverWithY(self._of, w, z)
        return solve_implicit(solver, rhs, weight, load, guess, boundary, scale, self._tolerance)

    def _above_obstacle(
        self,
        t: float,
        solver: Solver | MemberSolver,
        rhs: Block,
        boundary: Block,
        guess: Block,
        implicit: tuple[float, Block] | None,
    ) -> tuple[Block, Block | None]:
        rhs, boundary, lowest = np.asarray(rhs), np.asarray(boundary), self._lowest(t)
        self._require_above(t, boundary, lowest)
        latest = np.maximum(np.asarray(guess), lowest)
        F = None if implicit is None else np.empty(rhs.shape)

        def attempt(pinned: MemberSolver, members: Members) -> tuple[Block, Block]:
            some = picked(members)
            if implicit is None:
                return pinned.solve(rhs[some].copy(), boundary[some]), rhs[some]
            weight, z = implicit
            try:
                latest[some], F[some] = self._implicit(
                    pinned, rhs[some], boundary[some], latest[some], self._w[some], weight, z[some]
                )
            except MemberFailed as failure:
                raise MemberFailed(int(members[failure.member]), str(failure)) from None
            return latest[some], rhs[some] + weight * F[some]

        tolerance = obstacle.ROUNDING + (0 if implicit is None else 10 * self._tolerance)
        self._contact = self._of.active_sets.solve(
            solver, self._w, lowest, guess, attempt, tolerance
        )
        return self._contact.y, F

    def _lowest(self, t: float) -> Block:
        """Return the obstacle, which may be -inf."""
        self._of.set_time(t)
        lowest = np.asarray(self._of.obstacle(self._w))
        self._finite(np.maximum(lowest, 0), "the obstacle", t)
        return lowest

    def _require_above(self, t: float, boundary: Block, lowest: Block) -> None:
        rows, there = self._of.rows, lowest[:, self._of.linear.fixed]
        gaps = rows.largest(np.maximum(there - boundary, 0))
        if not gaps.any():
            return
        sizes = rows.largest(np.maximum(lowest, 0)) + rows.largest(boundary)
        if (below := gaps > 1e-9 * sizes + 1e-14).any():
            member = self._nearest(below)
            raise ProblemError(
                f"the Dirichlet value is {gaps[member]:.3g} below the obstacle "
                f"{self._at(t, member)}, so y cannot obey both. If the obstacle is to hold there, "
                "give max_value(value, obstacle) as the Dirichlet value"
            )

    def require_finite(self, fields: Mapping[str, Block], t: float) -> None:
        """Raise if one of a new level's fields is not finite."""
        for name, block in fields.items():
            self._finite(block, name, t, _STEP_ADVICE)

    def _finite(self, block: Block, name: str, t: float, advice: str = _DATA_ADVICE) -> Block:
        def complain(sizes: Block) -> None:
            where = self._at(t, self._nearest(~np.isfinite(sizes)))
            raise SolveError(f"{name} is NaN or infinite {where}. {advice}")

        if not unless_finite(block, complain):
            sizes = self._of.rows.largest(block)
            if not np.isfinite(sizes).all():
                complain(sizes)
        return block

    def _nearest(self, among: np.ndarray) -> int:
        distances = np.abs(self._w - self._of.problem.start).sum(axis=1)
        return int(np.argmin(np.where(among, distances, np.inf)))

    def _at(self, t: float, member: int) -> str:
        return f"at t = {t:g}, {shown(self._w[member])}"


def shown(w: Block) -> str:
    """Return a node as messages have it."""
    return f"w = [{', '.join(f'{value:.4g}' for value in w)}]"


def _located(error: SolveError, w: Block) -> SolveError:
    """Return ``error`` with the node whose matrix it is about, if it is about one."""
    if not isinstance(error, MemberError):
        return error
    return SolveError(
        f"{str(error).rstrip('.')}. That is at {shown(w[error.member])}, and the operator must be "
        "usable at every node of the ξ-grid: guard its coefficients with conditional or max_value, "
        "or give the state bounds"
    )
