"""The block operations that a generated backward step is written against."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.expectation import Neighbourhood, Transition
from bspdefd._backward.grid.nodes import Nodes
from bspdefd._blocks.algebra.implicit import MemberFailed, Members, solve_implicit
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block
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
    """The operations for one level's ``nodes``, given the transitions from the later levels."""

    def __init__(
        self,
        discretisation: Discretisation,
        nodes: Nodes,
        transitions: Mapping[int, Transition],
        tolerance: float,
        pressure: bool,
    ) -> None:
        self._wants_pressure = pressure
        self._of, self._w = discretisation, nodes.w
        self._transitions, self._tolerance = transitions, tolerance

    def gather(self, level: Level, field: str) -> Neighbourhood:
        """Exchange halos, and return a later field at the nodes that expectations reach."""
        return self._transitions[level.position].gather(level.fields[field])

    def mass(self) -> Matrix:
        """Return M."""
        return self._of.linear.mass

    def operator(self, t: float) -> Matrix:
        """Return K(t)."""
        return self._of.linear.stiffness(t)

    def solve_y(self, t: float, stiffness: float, rhs: Block, boundary: Block) -> Block:
        """Return y, where (M + stiffness K) y = rhs."""
        solver = self._of.linear.solver(stiffness, t)
        self._solved = (solver, rhs, boundary)
        return solver.solve(rhs, boundary)

    def solve_z(self, t: float, rhs: Block, boundary: Block) -> Block:
        """Return z, where M z = rhs; under the constraint, if z is to obey it."""
        linear = self._of.linear
        return (linear.solver(0, t) if self._of.constrain_z else linear.mass_solver).solve(
            rhs, boundary
        )

    @property
    def solver(self) -> Any:
        """The solver that gave y."""
        return self._solved[0]

    def pressure(self, weight: float) -> Block | None:
        """Return the multiplier of the solve for y, over ``weight``; None unless it is wanted."""
        solver, rhs, boundary = self._solved
        return solver.multiplier(rhs, boundary) / weight if self._wants_pressure else None

    def terminal_y(self, t: float) -> Block:
        """Return the interpolant of the terminal value."""
        return self._finite(self._of.terminal_y(self._w), "the terminal value", t)

    def terminal_z(self, t: float) -> Block:
        """Return the interpolant of the terminal value's gradient in w."""
        return np.stack([component(self._w) for component in self._of.terminal_z], axis=1)

    def boundary_y(self, t: float) -> Block:
        """Return y in the Dirichlet rows."""
        self._of.set_time(t)
        values = self._finite(self._of.boundary_y(self._w), "the Dirichlet value", t)
        if self._of.net_flux:
            net, allowed = (functional(self._w)[:, 0] for functional in self._of.net_flux)
            if (leaking := np.abs(net) > allowed).any():
                member = self._nearest(leaking)
                raise ProblemError(
                    f"the Dirichlet data have a net flux of {net[member]:.3g} through a closed "
                    f"boundary {self._at(t, member)}, which div u = 0 forbids. Balance the inflow "
                    "and the outflow, or leave a subdomain out of dirichlet as an outflow boundary."
                )
        return values

    def boundary_z(self, t: float) -> Block:
        """Return z in the Dirichlet rows."""
        self._of.set_time(t)
        values = np.stack([component(self._w) for component in self._of.boundary_z], axis=1)
        return self._finite(values, "the w-gradient of the Dirichlet value", t)

    def flux(self, t: float) -> Block:
        """Return G, the load of the boundary flux."""
        assert self._of.flux is not None
        self._of.set_time(t)
        return self._finite(self._of.flux(self._w), "the flux", t)

    def driver(self, t: float, y: Block, z: Block) -> Block:
        """Return F(y, z), the load of the driver."""
        self._of.set_time(t)
        return self._finite(self._of.driver(self._w, y, z), "the driver", t, _STEP_ADVICE)

    def iterate(
        self,
        t: float,
        stiffness: float,
        weight: float,
        rhs: Block,
        boundary: Block,
        z: Block,
        guess: Block,
    ) -> tuple[Block, Block]:
        """Return y and F(y, z), where (M + stiffness K) y = rhs + weight F(y, z)."""
        of, loads = self._of, []
        reaction = None if of.reaction is None else of.reaction.current()
        solver = of.linear.solver(stiffness, t, None if reaction is None else (-weight, reaction))
        of.set_time(t)
        if of.driver_without_y is not None:
            loads.append(of.driver_without_y(self._w, guess, *z.swapaxes(0, 1)))
            rhs = rhs + weight * self._finite(loads[0], "the driver", t, _STEP_ADVICE)
        if of.driver_with_y is None:
            y = solver.solve(rhs, boundary)
        else:
            # Where y passes through zero, its change over a step is the size that matters.
            scale = np.sqrt(abs(weight)) * of.rows.largest_of_each(z)
            load = _Driver(of, of.driver_with_y, self._w, z)
            try:
                y, F = solve_implicit(
                    solver, rhs, weight, load, guess, boundary, scale, self._tolerance
                )
            except MemberFailed as failure:
                raise SolveError(
                    f"{failure} {self._at(t, failure.member)}. {_STEP_ADVICE}"
                ) from None
            loads.append(F)
            rhs = rhs + weight * F if self._wants_pressure and of.constraint else rhs
        if reaction is not None:
            loads.append(reaction @ y)
        for other in loads[1:]:
            loads[0] += other
        self._solved = (solver, rhs, boundary)
        return y, loads[0]

    def require_finite(self, fields: Mapping[str, Block], t: float) -> None:
        """Raise if one of a new level's fields is not finite."""
        for name, block in fields.items():
            self._finite(block, name, t, _STEP_ADVICE)

    def _finite(self, block: Block, name: str, t: float, advice: str = _DATA_ADVICE) -> Block:
        finite = np.isfinite(self._of.rows.largest(block))
        if not finite.all():
            where = self._at(t, self._nearest(~finite))
            raise SolveError(f"{name} is NaN or infinite {where}. {advice}")
        return block

    def _nearest(self, among: np.ndarray) -> int:
        distances = np.abs(self._w - self._of.problem.start).sum(axis=1)
        return int(np.argmin(np.where(among, distances, np.inf)))

    def _at(self, t: float, member: int) -> str:
        return f"at t = {t:g}, w = [{', '.join(f'{w:.4g}' for w in self._w[member])}]"


class _Driver:
    """The part of the driver that depends on y, at a level's nodes and its z."""

    def __init__(self, of: Discretisation, load: Load, w: Block, z: Block) -> None:
        self._of, self._load, self._w, self._z = of, load, w, z

    def _blocks(self, y: Block, members: Members) -> tuple[Block, ...]:
        consecutive = members[-1] - members[0] + 1 == len(members)
        which = slice(members[0], members[-1] + 1) if consecutive else members
        return self._w[which], y, *self._z[which].swapaxes(0, 1)

    def __call__(self, y: Block, members: Members) -> Block:
        return self._load(*self._blocks(y, members))

    def jacobian(self, y: Block, members: Members) -> Matrix:
        """Return the derivative in y, for one member."""
        form = self._load.jacobian(self._of.unknown, *self._blocks(y, members))
        return Matrix.assemble(form, self._of.rows)
