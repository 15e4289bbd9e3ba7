"""One pass from T to 0, on one ξ-grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.steps.operations import Level, Operations
from bspdefd._backward.steps.repeated import Repeater
from bspdefd._backward.steps.schedule import Move
from bspdefd._blocks.kernels.native import Block
from bspdefd._generate.backward import BackwardProgram

SHOWN = ("y", "z", "p", "exercise")
"""The fields that users see."""


def values_at(
    of: Discretisation, grid: Grid, level: Level, w: Block, names: Sequence[str] = SHOWN
) -> dict[str, Block]:
    """Return a level's fields at ``w``, on every member, by each of the grid's approximations."""
    return {
        name: of.teams[name].sum(grid.share_at(level.t, level.fields[name], w, name == "exercise"))
        for name in names
        if name in level.fields
    }


class _FromIntegrals(Operations):
    """Operations whose terminal y and z the grid has found."""

    given: tuple[Block, Block]

    def terminal_y(self, t: float) -> Block:
        if not np.isfinite(self._of.rows.largest(self.given[0])).all():
            super().terminal_y(t)  # which names the node, if the fault is at one
            self.require_finite({"the terminal value": self.given[0]}, t)
        return self.given[0]

    def terminal_z(self, t: float) -> Block:
        return self.given[1]


class Sweep:
    """Makes the ``moves`` on a ``grid``, and holds only the ``levels`` that later moves need."""

    def __init__(
        self,
        of: Discretisation,
        program: BackwardProgram,
        moves: list[Move],
        grid: Grid,
        tolerance: float,
    ) -> None:
        self._of, self._program, self.moves, self.grid = of, program, moves, grid
        self._last_use = {later: k for k, move in enumerate(moves) for later in move.later}
        # The iteration's errors add up over the steps.
        self._tolerance = min(max(min(1e-9, tolerance / 10) / len(moves), 1e-14), 1e-10)
        self._repeater = Repeater(of, program.carried, self._tolerance)
        self.levels: dict[int, Level] = {}
        self.position = 0
        self.solver: Any = None
        """The solver for y of the latest move."""

    @property
    def level(self) -> Level:
        """The latest level."""
        return self.levels[self.position]

    @property
    def index(self) -> int | None:
        """The position of the latest level among the user's times, if it is one of them."""
        return self.moves[self.position].index

    def start(self) -> None:
        """Compute the terminal level."""
        T = self.moves[0].t
        nodes, given = self.grid.nodes(T), self.grid.terminal()
        op = (_FromIntegrals if given else Operations)(self._of, nodes, {}, self._tolerance, False)
        if given and isinstance(op, _FromIntegrals):
            op.given = given
        with self._of.team.together(), np.errstate(all="ignore"):
            fields = self._program.terminal(op, T)
            if "z" in self._program.carried:
                op.require_finite({"the w-gradient of the terminal value": fields["z"]}, T)
        self.levels = {0: Level(0, T, nodes, fields)}

    def done(self) -> float:
        """Return the fraction of the work that is done, counted in nodes."""
        return float(self._work[self.position] / self._work[-1])

    @cached_property
    def _work(self) -> Block:
        return np.cumsum([0, *(self.grid.size(move.t) for move in self.moves[1:])])

    def advance_to(self, index: int, pressure: bool) -> None:
        """Go to one of the user's times, with the ``pressure`` there if the problem has one."""
        levels, position = self.levels, self.position
        try:
            while self.index != index:
                self._advance(pressure and self.moves[self.position + 1].index == index)
        except BaseException:
            self.levels, self.position = levels, position
            raise

    @PETSc.Log.EventDecorator("bspdefd.step")
    def _advance(self, pressure: bool) -> None:
        position, team = self.position + 1, self._of.team
        move = self.moves[position]
        nodes = self.grid.nodes(move.t)
        later = {j: self.levels[k] for j, k in enumerate(move.later, 1)}
        transitions = {
            level.position: self.grid.transition(move.t, level.t, move.dt, j)
            for j, level in later.items()
        }
        with team.together(), np.errstate(all="ignore"):
            fields, solver = self._repeater.take(
                move.step, move.t, move.dt, later, nodes, transitions, pressure
            )
        kept = {
            k: replace(level, fields={name: level.fields[name] for name in self._program.carried})
            for k, level in self.levels.items()
            if self._last_use.get(k, 0) > position
        }
        fields = {name: block for name, block in fields.items() if block is not None}
        self.levels = {**kept, position: Level(position, move.t, nodes, fields)}
        self.position, self.solver = position, solver

    def at(self, w: Block, names: Sequence[str] = SHOWN) -> dict[str, Block]:
        """Return the latest fields at ``w``: see `values_at`."""
        return values_at(self._of, self.grid, self.level, w, names)
