"""The plain iteration on spatial ranks that each have the whole factor.

Each also gets the whole load. Members then go to one rank for all of their moves, and are replayed
there in lanes, instead of crossing between the ranks twice in each move.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from bspdefd._blocks.algebra.equation import Equation, Members
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.plain_iteration import Outcome, iterate_plainly
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.parloop import BlockParloop
from bspdefd._blocks.ranks.exchange import deal, share
from bspdefd._blocks.ranks.messages import concatenated
from bspdefd._blocks.replay.recording import Recording, computed, deferred, on_blocks


@runtime_checkable
class OneLoad(Protocol):
    """A nonlinearity that is one call of a `Load`."""

    def call(self) -> tuple[Load, Sequence[Block | None]]:
        """Return the load, and its blocks for all members, with None in the place of y."""


class _WholeLoad:
    """F on all rows of this rank's share of the members. Making it is collective; calls are not."""

    def __init__(self, loops: list[BlockParloop]) -> None:
        self._loops = [(loop, loop.operation()) for loop in loops]
        self.blocks: list[Block | None] = []

    def __call__(self, y: Block, members: Members) -> Block:
        blocks = [y if block is None else block for block in self.blocks]
        first, *others = [on_blocks(op, blocks, x.inputs_among(blocks)) for x, op in self._loops]
        return sum(others, first)

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """The plain iteration needs none."""
        raise NotImplementedError


def iterate_gathered(
    equation: Equation, rhs: Block, guess: Block, boundary: Block, scale: Block, tolerance: float
) -> Outcome | None:
    """Do as `iterate_plainly` does; or return None if the factor or the load is not whole."""
    solver, comm = equation.solver, equation.rows.comm
    if type(solver) is not Solver or solver.gathered is None or not len(rhs):
        return None
    if not isinstance(equation.load, OneLoad):
        return None
    load, given = equation.load.call()
    if load.gathered_loops is None:
        return None
    (whole, exchange), F = solver.gathered, _WholeLoad(load.gathered_loops)
    firsts, own = deal(len(rhs), comm.size), share(len(rhs), comm.rank, comm.size)

    def wide(block: Block) -> Block:
        return exchange.to_wide(block, firsts)

    blocks = [
        x if x is None else wide(x) if load.has_rows(k) else x[own] for k, x in enumerate(given)
    ]
    start = np.array(guess)
    start[:, solver.fixed] = boundary
    y, loads = wide(start), wide(rhs)
    status = np.zeros((len(y), 2), dtype=bool)
    with Recording(len(y), True):
        F.blocks = [x if x is None else deferred(x) for x in blocks]
        ours = Equation(whole, equation.weight, F, np.arange(len(y)))
        values = deferred(y[:, whole.fixed])
        outcome = iterate_plainly(ours, deferred(loads), deferred(y), values, scale[own], tolerance)
        if outcome is not None:
            y, loads = computed(outcome.image, outcome.load)
            status[:, 0], status[:, 1] = outcome.done, outcome.near
    y, loads = (exchange.to_thin(block, firsts) for block in (y, loads))
    return Outcome(y, loads, *concatenated(comm, status).T)
