"""A model, not a measurement, of a backward step on many ranks, from counts of its traffic."""

import math

import numpy as np

from benchmarks.suite import say
from bspdefd._backward.grid.expectation import LatticeTransition
from bspdefd._backward.grid.lattice import Lattice, XiGrid, choose
from bspdefd._backward.grid.nodes import Nodes, count
from bspdefd._blocks.kernels.native import LANES

# Assumed: a cluster's network, and a node's step in 2D (P2, 64 x 64) as `make bench` times it.
LATENCY, BANDWIDTH, NODE_STEP, UNKNOWNS = 2e-6, 5e9, 2.5e-3, 16_641


def traffic(
    lattice: Lattice, dimension: int, t: float, dt: float, rank: int, members: int
) -> tuple[int, int, int]:
    """Return a member's nodes at ``t``, and the messages and nodes that it sends for one field."""
    both = (lattice, lattice.companion())
    source, target = (
        Nodes(both, tuple(each.extent(time) for each in both), np.zeros(dimension), rank, members)
        for time in (t + dt, t)
    )
    sends = [
        box for k in (0, 1) for _, box in LatticeTransition(source, target, k, dt, 1, rank).sends
    ]
    return len(target.w), len(sends), sum(map(count, sends))


def work(nodes: int) -> float:
    """Return the seconds of a step, in which a few nodes cost as much as a full set of lanes."""
    return LANES * math.ceil(max(nodes, 1) / LANES) * NODE_STEP


def main() -> bool:
    """Print the efficiency of the trapezoid scheme's step at t = 1/2, with 64 steps in all."""
    lattice, _ = choose(XiGrid(), 1.0, 1 / 64, 2)
    for dimension in (1, 2, 3):
        alone, cells = traffic(lattice, dimension, 0.5, 1 / 64, 0, 1)[0], []
        for members in (4, 16, 64, 256, 1024):
            ranks = range(0, members, max(1, members // 15 | 1))
            nodes, messages, sent = np.max(
                [traffic(lattice, dimension, 0.5, 1 / 64, r, members) for r in ranks], axis=0
            )
            # y, F and each component of z travel; z goes in one message.
            waiting = (3 * messages + math.log2(members)) * LATENCY
            sending = 8 * (2 + dimension) * sent * UNKNOWNS / BANDWIDTH
            efficiency = work(alone) / members / (work(nodes) + waiting + sending)
            cells.append(f"{members}: {efficiency:.0%}")
        say(
            f"model, {dimension} Brownian motion(s), {alone:,} nodes; efficiency by ranks: "
            f"{', '.join(cells)}"
        )
    return True
