"""What a second rank gains: as an ensemble member, and in space."""

import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import firedrake as fd
from bspdefd.problems import logistic_front, stochastic_heat
from bspdefd.schemes import sk_rock, theta_set3
from mpi4py import MPI

import bspdefd as bs
from benchmarks.suite import say

WORLD, REPEATS, trapezoid = fd.COMM_WORLD, 3, theta_set3.scheme
SPATIAL = "backward 2D on two spatial ranks, against one rank"


def two_motions(comm: MPI.Comm) -> bs.BackwardProblem:
    """Return a semilinear problem in 2D, P2 on 16 x 16, that has two Brownian motions."""
    mesh = fd.UnitSquareMesh(16, 16, comm=comm)
    x = fd.SpatialCoordinate(mesh)
    return bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", 2),
        1,
        driver=lambda t, w, y, z: y * (z[0] - z[1]) - fd.sin(y),
        terminal=lambda w: fd.sin(w[0] + x[0]) * fd.cos(w[1] + x[1]) / 2,
        noise_dim=2,
    )


# Each gives a solve that lacks only its ensemble, for a spatial communicator.
SHARED: dict[str, Callable[[MPI.Comm], Callable[..., object]]] = {
    "forward": lambda comm: partial(
        bs.solve, stochastic_heat.problem(comm=comm), sk_rock.scheme, 64, samples=60_000, seed=1
    ),
    "two Brownian motions": lambda comm: partial(
        bs.solve, two_motions(comm), trapezoid, 24, xi=bs.XiGrid(0.5, 5)
    ),
    "one Brownian motion": lambda comm: partial(
        bs.solve, logistic_front.problem(comm=comm), trapezoid, 25
    ),
}


def seconds(solve: Callable[[], object]) -> float:
    """Return the time of the slower rank. One that is done sleeps, so as not to slow the other."""
    WORLD.Barrier()
    started = time.perf_counter()
    solve()
    own, request = time.perf_counter() - started, WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)
    return float(WORLD.allreduce(own, op=MPI.MAX))


def in_turns(*solves: Callable[[], object]) -> list[float]:
    """Return the median seconds of each, after a round that compiles."""
    rounds = [list(map(seconds, solves)) for _ in range(1 + REPEATS)]
    return list(map(statistics.median, zip(*rounds[1:], strict=True)))


def measure(case: str) -> list[float]:
    """Return the seconds of what a case is compared with, and of the case. It runs on two ranks."""
    if case == SPATIAL:
        alone, split = (
            partial(bs.solve, logistic_front.problem(comm=comm), trapezoid, 10)
            for comm in (fd.COMM_SELF, WORLD)
        )
        return in_turns(lambda: WORLD.rank == 0 and alone(), split)
    ensemble = fd.Ensemble(WORLD, 1)
    solve = SHARED[case](ensemble.comm)
    return in_turns(solve, partial(solve, ensemble=ensemble))


def aims() -> list[tuple[str, float, float]]:
    """Return the name, the figure and the aim of each row of the table."""
    command = ["mpiexec", "-n", "2", sys.executable, "-m", __name__, SPATIAL, *SHARED]
    # MPI has added variables to this process, with which mpiexec would refuse to start.
    times = json.loads(subprocess.check_output(command, env=os.environ))
    one, two = times.pop(SPATIAL)
    say(f"backward 2D: {one:.2f} s on one rank, {two:.2f} s on two spatial ranks")
    rows = [(SPATIAL, one / two, 1.2)]
    for case, (apart, shared) in times.items():
        say(f"{case}: two independent jobs take {apart:.2f} s, two members {shared:.2f} s for one")
        rows.append((f"two members, as a share of two jobs: {case}", apart / (2 * shared), 0.9))
    return rows


def main() -> bool:
    """Print each figure beside its aim."""
    rows = aims()
    for name, figure, aim in rows:
        say(f"{name:<64} {figure:5.2f}  (aim {aim:g}: {'met' if figure >= aim else 'MISSED'})")
    return all(figure >= aim for _, figure, aim in rows)


if __name__ == "__main__":
    # Two motions have a fixed ξ-grid, so that a solve is one sweep. Only its time is of interest.
    for kind in (bs.ResolutionWarning, bs.StabilityWarning):
        warnings.simplefilter("ignore", kind)
    say(json.dumps({case: measure(case) for case in sys.argv[1:]}))
