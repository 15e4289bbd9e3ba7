"""One pass from T to 0, on a lattice and its companion."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.expectation import Transition
from bspdefd._backward.grid.lattice import COARSENING, WARNING_LEVEL, Lattice
from bspdefd._backward.grid.nodes import Nodes
from bspdefd._backward.steps.operations import Level, Operations
from bspdefd._backward.steps.schedule import Move
from bspdefd._blocks.kernels.native import Block
from bspdefd._generate.backward import BackwardProgram


class Sweep:
    """Makes the ``moves``, and holds only the ``levels`` that later moves need.

    The companion's nodes are further members of the same blocks, so one step advances both.
    """

    def __init__(
        self,
        of: Discretisation,
        program: BackwardProgram,
        moves: list[Move],
        lattice: Lattice,
        tolerance: float,
        sampling_error: float,
    ) -> None:
        self.sampling_error = sampling_error
        self._of, self._program, self.moves, self.lattice = of, program, moves, lattice
        self._lattices = (lattice, lattice.companion())
        self._transitions: dict[tuple[Nodes, Nodes, float, int], Transition] = {}
        self._last_use = {later: k for k, move in enumerate(moves) for later in move.later}
        # The iteration's errors add up over the steps.
        self._tolerance = min(max(min(1e-9, tolerance / 10) / len(moves), 1e-14), 1e-10)
        self.levels: dict[int, Level] = {}
        self.position = 0
        self.size = 0.0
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
        nodes = self.nodes(T)
        op = Operations(self._of, nodes, {}, self._tolerance, False)
        with self._of.team.together(), np.errstate(all="ignore"):
            fields = self._program.terminal(op, T)
            if "z" in self._program.carried:
                op.require_finite({"the w-gradient of the terminal value": fields["z"]}, T)
        self.levels = {0: Level(0, T, nodes, fields)}

    def nodes(self, t: float) -> Nodes:
        """Return the nodes at time ``t``."""
        extents = tuple(lattice.extent(t) for lattice in self._lattices)
        for level in self.levels.values():
            if level.nodes.extents == extents:
                return level.nodes
        team = self._of.team
        return Nodes(self._lattices, extents, self._of.problem.start, team.rank, team.size)

    def done(self) -> float:
        """Return the fraction of the work that is done, counted in nodes."""
        return float(self._work[self.position] / self._work[-1])

    @cached_property
    def _work(self) -> Block:
        dimension = self._of.problem.noise_dim
        return np.cumsum([0, *(self.lattice.nodes(move.t, dimension) for move in self.moves[1:])])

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
        nodes = self.nodes(move.t)
        later = {j: self.levels[k] for j, k in enumerate(move.later, 1)}
        keys = {level.position: (level.nodes, nodes, move.dt, j) for j, level in later.items()}
        self._transitions = {
            key: self._transitions.get(key) or Transition(team, *key) for key in keys.values()
        }
        if move.index == 0:
            self.size = team.largest(later[1].fields["y"])
        transitions = {k: self._transitions[key] for k, key in keys.items()}
        op = Operations(self._of, nodes, transitions, self._tolerance, pressure)
        with team.together(), np.errstate(all="ignore"):
            fields = op.take(move.step, move.t, move.dt, later)
        kept = {
            k: replace(level, fields={name: level.fields[name] for name in self._program.carried})
            for k, level in self.levels.items()
            if self._last_use.get(k, 0) > position
        }
        fields = {name: block for name, block in fields.items() if block is not None}
        self.levels = {**kept, position: Level(position, move.t, nodes, fields)}
        self.position, self.solver = position, op.solver

    def at(
        self, w: Block, names: tuple[str, ...] = ("y", "z", "p", "exercise")
    ) -> dict[str, Block]:
        """Return the latest fields at ``w``, on every member, with one entry for each lattice."""
        level = self.level
        return {
            name: self._of.teams[name].sum(level.nodes.interpolate(level.fields[name], w))
            for name in names
            if name in level.fields
        }

    def error(self) -> float:
        """Return the estimated relative error of y and z, over the interval of starts."""
        start, reach = self._of.problem.start, self.lattice.reach
        count = 2 * min(math.ceil(reach / self.lattice.spacing), 16 // len(start) ** 2) + 1
        line = np.linspace(-reach, reach, count) if count > 1 else [0.0]
        points = start + np.array(list(itertools.product(line, repeat=len(start))))
        errors = [self._error(**self.at(w, ("y", "z"))) for w in points]
        # Two lattices can agree by chance on rough data, or both miss a narrow feature.
        errors += [self.sampling_error] * (self.sampling_error > WARNING_LEVEL / 10)
        return self._of.team.everyone.bcast(float(np.max(errors)))

    def _error(self, y: Block, z: Block) -> float:
        rows, mass = self._of.rows, self._of.linear.mass

        def norm(block: Block) -> float:
            size = rows.largest(block[None])[0] or 1.0
            return size * math.sqrt(rows.dot(block / size, mass @ (block / size)).sum())

        # A field that vanishes here is measured against the other, or against y nearby.
        root = math.sqrt(min(self.moves[0].t, 1.0))
        sizes = np.array([norm(y[0]), root * norm(z[0])])
        errors = np.array([norm(y[0] - y[1]), root * norm(z[0] - z[1])])
        floor = max(1e-2 * sizes.max(), 1e-6 * self.size * norm(np.ones(y.shape[1:])), 1e-300)
        # Richardson's factor for order 1, the slowest convergence that data with a jump have.
        return float((errors / np.maximum(sizes, floor)).max() / (COARSENING - 1))
