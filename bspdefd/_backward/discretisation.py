"""A backward problem's matrices, and the evaluators of its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from ufl.algorithms import expand_derivatives

from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.stokes import StokesStatement
from bspdefd._blocks.algebra.constraint import Incompressibility
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import LiveMatrix
from bspdefd._blocks.evaluate import Functional, Interpolant, Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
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
        self.unknown = problem.y
        forms, rows, w = problem.forms, team.rows, [problem.w]
        stokes = isinstance(problem, StokesStatement)
        # A user's options for a saddle point are of no use for the plain mass matrix.
        self.linear = LinearPart(forms, problem.t, rows, None if stokes else parameters)
        self.constraint: Incompressibility | None = None
        self.net_flux: list[Functional] = []
        self.constrain_z = False
        self.teams = dict.fromkeys(("y", "z", "F", "G"), team)
        if isinstance(problem, StokesStatement):
            problem.require_viscous([problem.T])
            self.constraint = Incompressibility(self.linear, problem.Q, parameters)
            self.teams["p"] = team.on(self.constraint.rows)
            self.linear.constrain(self.constraint.solver)
            self.constrain_z = problem.divergence_free_z
            if self.constraint.closed and not forms.homogeneous:
                self.net_flux = [
                    Functional("dirichlet", f, rows, w, fast) for f in problem.net_flux()
                ]
        self.terminal_y = Interpolant("terminal", problem.terminal, rows, w, fast)
        self.terminal_z = [Interpolant("terminal", z, rows, w, fast) for z in problem.terminal_z]
        self.boundary_y, *self.boundary_z = (
            self.linear.boundary_values("dirichlet", values, w, fast)
            for values in [
                [g for _, g in forms.dirichlet],
                *([z[k] for z in problem.dirichlet_z] for k in range(problem.noise_dim)),
            ]
        )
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
        self.reaction = None
        if linear is not None:
            form = forms.load(fd.replace(linear, {problem.y: forms.trial}))
            self.reaction = LiveMatrix(form, rows)
        present = {"F": self.driver_parts or self.reaction, "G": self.flux, "p": self.constraint}
        self.absent = {name for name, part in present.items() if not part}

    @property
    def field_rows(self) -> dict[str, Rows]:
        """The rows of y, and of the pressure p if there is one."""
        return {name: self.teams[name].rows for name in ("y", "p") if name in self.teams}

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
