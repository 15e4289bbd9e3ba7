"""The rates of Yan (2003) for implicit Euler and P1, in L2 and H^-1."""

from functools import partial
from typing import Any

import firedrake as fd
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs
from benchmarks.suite import Levels, say

# The theorems lose a logarithm or an ε, which shows most where a rate reaches its cap.
ALLOWANCE = 0.2


def problem(cells: int, comm: Any, white: bool) -> bs.ForwardProblem:
    """Return the heat equation with white noise (β = 1/2), or one barely of trace class (β = 1)."""
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    (x,) = fd.SpatialCoordinate(mesh)
    trace_class = bs.QWiener(lambda j: j**-1.001, lambda j: fd.sqrt(2) * fd.sin(j * fd.pi * x))
    noise = bs.WhiteNoise() if white else trace_class
    V = fd.FunctionSpace(mesh, "CG", 1)
    return bs.ForwardProblem(V, T=0.1, noise=noise, dirichlet={"on_boundary": 0})


def main() -> bool:
    """Print the four studies."""
    ensemble, held = fd.Ensemble(fd.COMM_WORLD, 1), True
    levels: list[tuple[Levels, Levels]] = [([64, 128, 256, 512], 512), (2**14, [4, 8, 16, 32])]
    for white in (True, False):
        for steps, cells in levels:
            study = bs.convergence(
                partial(problem, white=white),
                scheme,
                steps,
                cells=cells,
                samples=400,
                seed=1,
                ensemble=ensemble,
            )
            say(f"\nYan's rates, {'white' if white else 'trace-class'} noise\n{study.table()}")
            held &= all(
                abs(study.rates[n] - rate) <= ALLOWANCE for n, rate in study.predicted.items()
            )
    return held
