"""One pass from T to 0, on a lattice and its companion."""

from __future__ import annotations

import math

import numpy as np

from bspdefd._backward.expectation import Transition
from bspdefd._backward.grid import COARSENING, Lattice
from bspdefd._backward.nodes import Nodes
from bspdefd._backward.operations import Discretisation, Level, Operations
from bspdefd._blocks.native import Block
from bspdefd._generate.backward import BackwardProgram
from bspdefd._numbers import TimeGrid


class Sweep:
    """Runs ``program``, and holds only the latest ``level``.

    The companion's nodes are further members of the same blocks, so one step advances both.
    """

    def __init__(
        self, of: Discretisation, program: BackwardProgram, time: TimeGrid, lattice: Lattice
    ) -> None:
        self._of, self._program, self._time, self.lattice = of, program, time, lattice
        self._lattices = (lattice, lattice.companion())
        self._transition: Transition | None = None
        # The iteration's errors add up over the steps.
        self._tolerance = min(max(1e-9 / len(time.steps), 1e-14), 1e-11)
        T = float(time.times[-1])
        nodes = self._nodes(T, None)
        op = Operations(of, nodes, {}, self._tolerance)
        with of.team.together(), np.errstate(all="ignore"):
            fields = program.terminal(op, T)
            if "z" in program.carried:
                op.require_finite({"the w-gradient of the terminal value": fields["z"]}, T)
        self.level = Level(len(time.steps), T, nodes, fields)
        self._size = 0.0

    def _nodes(self, t: float, later: Nodes | None) -> Nodes:
        extents = tuple(lattice.extent(t) for lattice in self._lattices)
        if later is not None and later.extents == extents:
            return later
        team = self._of.team
        return Nodes(self._lattices, extents, self._of.problem.start, team.rank, team.size)

    def advance(self) -> None:
        """Take one step back. A step that fails changes nothing."""
        later, team = self.level, self._of.team
        index = later.index - 1
        t, dt = float(self._time.times[index]), float(self._time.steps[index])
        nodes = self._nodes(t, later.nodes)
        last = self._transition
        if last is None or (last.source, last.target, last.span) != (later.nodes, nodes, dt):
            last = self._transition = Transition(team, later.nodes, nodes, dt)
        if index == 0:
            self._size = team.largest(later.fields["y"])
        op = Operations(self._of, nodes, {later.index: last}, self._tolerance)
        with team.together(), np.errstate(all="ignore"):
            fields = self._program.step(op, t, dt, {1: later})
            op.require_finite({name: fields[name] for name in ("z", "y")}, t)
        self.level = Level(index, t, nodes, fields)

    def at_start(self) -> tuple[Block, Block, float]:
        """Return y and z at w = start, on every member, and their estimated relative error."""
        team, mass, nodes = self._of.team, self._of.linear.mass, self.level.nodes
        y, z = (team.sum(nodes.at_start(self.level.fields[name])) for name in ("y", "z"))

        def norm(block: Block) -> float:
            size = team.rows.largest(block[None])[0] or 1.0
            return size * math.sqrt(team.rows.dot(block / size, mass @ (block / size)).sum())

        # A field that vanishes at the start is measured against the other, or against y nearby.
        root = math.sqrt(min(self._time.times[-1], 1.0))
        sizes = np.array([norm(y[0]), root * norm(z[0])])
        errors = np.array([norm(y[0] - y[1]), root * norm(z[0] - z[1])])
        floor = max(1e-2 * sizes.max(), 1e-6 * self._size * norm(np.ones(y.shape[1:])), 1e-300)
        # Richardson's factor for order 1, the slowest convergence that data with a jump have.
        error = (errors / np.maximum(sizes, floor)).max() / (COARSENING - 1)
        return y[0], z[0], team.everyone.bcast(float(error))
