"""A model, not a measurement, of a backward step on many ranks, from counts of its traffic."""

import math
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
from bspdefd.schemes import theta_set3
from numpy.typing import NDArray

import bspdefd as bs
from benchmarks.suite import say
from bspdefd._blocks.kernels.native import LANES
from bspdefd._blocks.ranks.exchange import deal

# Assumed: a cluster's network, and a node's step in 2D (P2, 64 x 64).
LATENCY, BANDWIDTH, NODE_STEP, UNKNOWNS = 2e-6, 5e9, 2.5e-3, 16_641


class Traffic(NamedTuple):
    """What each rank has in one step: its nodes, and the messages and bytes that it sends."""

    nodes: NDArray[np.int64]
    messages: NDArray[np.int64]
    sent: NDArray[np.int64]


def traffic(later: int, now: int, dimension: int, unknowns: int, ranks: int) -> Traffic:
    """Count a trapezoid step with a nonlinear driver, from a level of so many nodes to the next."""
    # There go z, y, and two sums of loads. Back come the loads of z and y, and a guess of y.
    there, back = dimension + 3, dimension + 2
    sources, targets, rows = (np.diff(deal(count, ranks)) for count in (later, now, unknowns))

    def to_others(own: NDArray[np.int64], theirs: NDArray[np.int64]) -> NDArray[np.int64]:
        return own * (theirs.sum() - theirs)

    messages = to_others(np.sign(sources), np.sign(rows)) + to_others(
        np.sign(rows), np.sign(targets)
    )
    numbers = there * to_others(sources, rows) + back * to_others(rows, targets)
    return Traffic(targets, messages, 8 * numbers)


def work(nodes: int) -> float:
    """Return the seconds of a step, in which a few nodes cost as much as a full set of lanes."""
    return LANES * math.ceil(max(nodes, 1) / LANES) * NODE_STEP


@cache
def sizes(dimension: int) -> tuple[int, int]:
    """Return the nodes of the two levels of the step at t = 1/2, with 64 steps in all.

    They are those that a real solve lays out for smooth data, with the nodes that check them.
    """
    mesh = fd.UnitIntervalMesh(2, comm=fd.COMM_SELF)
    x = fd.SpatialCoordinate(mesh)[0]
    problem = bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", 1),
        1,
        driver=lambda t, w, y, z: y * z[0] - fd.sin(y),
        terminal=lambda w: fd.sin(x + sum(w[k] for k in range(dimension))) / 2,
        noise_dim=dimension,
    )
    loop = bs.compile(problem, theta_set3.scheme, 64)
    loop.advance()
    assert loop._sweep is not None
    return loop._sweep.grid.size(33 / 64), loop._sweep.grid.size(1 / 2)


def efficiency(dimension: int, ranks: int) -> float:
    """Return that step's speed on so many ranks, over that of as many times one rank."""
    later, now = sizes(dimension)
    nodes, messages, sent = (int(x.max()) for x in traffic(later, now, dimension, UNKNOWNS, ranks))
    waiting = (messages + math.log2(ranks)) * LATENCY
    return work(now) / ranks / (work(nodes) + waiting + sent / BANDWIDTH)


def aims() -> list[tuple[str, float, float]]:
    """Return the name, the figure and the aim of each row of the table."""
    return [
        ("modelled efficiency: two Brownian motions on 64 ranks", efficiency(2, 64), 0.6),
        ("modelled efficiency: three on 1,024 ranks", efficiency(3, 1024), 0.7),
    ]


def main() -> bool:
    """Print the efficiency by motions and ranks, and return whether the aims are met."""
    for dimension in (1, 2, 3):
        cells = (f"{ranks}: {efficiency(dimension, ranks):.0%}" for ranks in (4, 16, 64, 256, 1024))
        say(
            f"model, {dimension} Brownian motion(s), {sizes(dimension)[1]:,} nodes; efficiency by "
            f"ranks: {', '.join(cells)}"
        )
    return all(figure >= aim for _, figure, aim in aims())
