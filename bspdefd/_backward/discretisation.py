"""A backward problem's matrices, and the evaluators of its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from bspdefd._backward.integrands import Integrands
from bspdefd._backward.obstacle import ActiveSets
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.stokes import StokesStatement
from bspdefd._blocks.algebra.balance import Balance, Inflow
from bspdefd._blocks.algebra.constraint import Incompressibility
from bspdefd._blocks.algebra.instant import Motion
from bspdefd._blocks.algebra.linear import BoundaryValues, LinearPart
from bspdefd._blocks.algebra.matrix import LiveMatrix
from bspdefd._blocks.algebra.member_form import MemberJacobian
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms.reductions import substitute, terminals
from bspdefd._forms.statement import present
from bspdefd._forms.symbols import Placeholder
from bspdefd._forms.terms import split_by


class Discretisation:
    """What all ξ-grids of a problem share. ``problem`` is on the loop's own data."""

    def __init__(
        self,
        problem: BackwardStatement,
        team: Team,
        parameters: Mapping[str, Any] | None,
        fast: bool,
    ) -> None:
        self.problem, self.team, self.rows = problem, team, team.rows
        self.unknown, self.fast = problem.y, fast
        forms, rows, w = problem.forms, team.rows, [problem.w]
        stokes = isinstance(problem, StokesStatement)
        # A user's options for a saddle point are of no use for the plain mass matrix.
        self.linear = LinearPart(forms, problem.t, rows, None if stokes else parameters, w, fast)
        self._linear_parts: list[tuple[Block, LinearPart]] = []
        self.constraint: Incompressibility | None = None
        self.inflow: Inflow | None = None
        self.balance: Balance | None = None
        self.constrain_z = False
        self.teams = dict.fromkeys(("y", "z", "F", "G"), team)
        if problem.obstacle is not None:
            self.teams.update(exercise=team, push=team)
        if isinstance(problem, StokesStatement):
            problem.require_viscous([problem.T])
            self.constraint = Incompressibility(self.linear, problem.Q, parameters)
            self.teams["p"] = team.on(self.constraint.rows)
            self.linear.constrain(self.constraint.solver)
            self.constrain_z = problem.divergence_free_z
            if self.constraint.closed:
                self.inflow = Inflow(forms, [problem.outflow], rows, w, fast)
        elif self.linear.is_singular:
            self._read_constraints()
        self._given_values(fast)
        self.flux = None if forms.flux is None else Load("flux", forms.flux, rows, w, fast)

        def load(value: Any) -> Load | None:
            if value is None or expand_derivatives(forms.load(value)).empty():
                return None
            return Load("driver", forms.load(value), rows, [*w, problem.y, *problem.z], fast)

        # Terms without y are evaluated once a step, not once an iteration. Terms that are the same
        # matrix times y for all nodes and steps join the factor, unless a user's solver might mind.
        varying = None if parameters else {problem.t, problem.w, *problem.z}
        without_y, linear, rest = [None] * 3
        if problem.driver is not None:
            without_y, linear, rest = split_by(problem.driver, problem.y, varying)
        self.driver_without_y, self.driver_with_y = load(without_y), load(rest)
        self.driver_parts = [p for p in (self.driver_with_y, self.driver_without_y) if p]
        self.jacobian = self.driver_with_y and MemberJacobian(self.driver_with_y, problem.y)
        self.reaction = None
        if linear is not None:
            form = forms.load(fd.replace(linear, {problem.y: forms.trial}))
            self.reaction = LiveMatrix(form, rows)
        stated = {
            "F": self.driver_parts or self.reaction,
            "nonlinearity": self.driver_with_y,
            "G": self.flux,
            "p": self.constraint,
            "exercise": self.obstacle,
            "push": self.obstacle,
            "constraints": self.linear.is_singular,
        }
        self.absent = {name for name, part in stated.items() if not part}

    def _read_constraints(self) -> None:
        problem, forms = self.problem, self.problem.forms
        if problem.obstacle is not None:
            raise ProblemError("an obstacle cannot be combined with rows that have no mass")
        at_start = self.linear.of(problem.start[None]).member(0)
        instant, sources = at_start.instant(problem.T), present(problem.driver, forms.flux)
        self.balance = Balance.of(instant, forms, sources, [problem.w], self.fast)
        self.inflow = self.balance.inflow if self.balance else None
        # A constraint without a source is one on z too.
        self.constrain_z = instant.has_multipliers and not any(
            map(forms.reaches_constraints, sources)
        )

    def _given_values(self, fast: bool) -> None:
        """Make the evaluators of the values that y and z are given."""
        problem, rows, w = self.problem, self.rows, [self.problem.w]
        final = {problem.t: Placeholder(problem.T, name="T")}
        dirichlet = [g for _, g in problem.forms.dirichlet]

        def terminal(values: Sequence[Expr], placeholders: Sequence[fd.Constant]) -> Interpolant:
            return Interpolant("terminal", substitute(values[0], final), rows, placeholders, fast)

        def boundary(values: Sequence[Expr], placeholders: Sequence[fd.Constant]) -> BoundaryValues:
            return self.linear.boundary_values("dirichlet", values, placeholders, fast)

        self.terminal_y, self.boundary_y = terminal([problem.terminal], w), boundary(dirichlet, w)
        self.terminal_z = Integrands(terminal, [problem.terminal_z], problem.w)
        self.boundary_z = Integrands(boundary, problem.dirichlet_z, problem.w)
        self.obstacle = None
        if problem.obstacle is not None:
            self.obstacle = Interpolant("obstacle", problem.obstacle, rows, w, fast)
            self.active_sets = ActiveSets(self.linear)

    def motion(self, w: Block) -> Motion | None:
        """Return how the constraints move back from T at the nodes ``w``, if that is known."""
        problem, forms = self.problem, self.problem.forms

        def moves(value: Expr | fd.Form) -> bool:
            return not terminals(value).isdisjoint({problem.t, problem.w})

        sources = present(problem.driver, forms.flux)
        if any(moves(source) and forms.reaches_constraints(source) for source in sources):
            return None
        if not any(moves(g) for _, g in forms.dirichlet):
            return lambda _: (None, 0.0)
        if (drifts := problem.dirichlet_drift) is None:
            return None

        def rates(_: Block) -> tuple[Block, float]:
            self.set_time(problem.T)
            values = self.linear.boundary_values("dirichlet", drifts, [problem.w], self.fast)(w)
            return -np.nan_to_num(np.asarray(values), nan=0.0, posinf=0.0, neginf=0.0), 0.0

        return rates

    def linear_at(self, w: Block) -> LinearPart:
        """Return the matrices and factors of the nodes ``w``. Those of a step's ends are kept."""
        if not self.linear.by_member:
            return self.linear
        for nodes, part in self._linear_parts:
            if nodes is w or np.array_equal(nodes, w):
                return part
        self._linear_parts = [*self._linear_parts[-1:], (w, self.linear.of(w))]
        return self._linear_parts[-1][1]

    @property
    def field_rows(self) -> dict[str, Rows]:
        """The rows of y, and of the pressure p and the exercise region if there are such."""
        return {
            name: self.teams[name].rows for name in ("y", "p", "exercise") if name in self.teams
        }

    def set_time(self, t: float) -> None:
        """Give the problem's time symbol this value."""
        self.problem.t.assign(t)

    def driver(self, w: Block, y: Block, z: Block, only_random: bool = False) -> Block:
        """Return the driver's load at the time that is set; or only the parts that have w."""
        parts = [p for p in self.driver_parts if not only_random or p.uses(self.problem.w)]
        loads = [part(w, y, *z.swapaxes(0, 1)) for part in parts]
        if self.reaction is not None and not only_random:
            loads.append(self.reaction.current() @ y)
        return sum(loads[1:], loads[0])
