"""How time and memory grow with the nodes, samples, steps and unknowns."""

import os
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial

import firedrake as fd
from bspdefd.problems import logistic_front, sine_wave, stochastic_heat
from bspdefd.schemes import euler, sk_rock, theta_set3
from ufl.classes import Expr

import bspdefd as bs
from benchmarks.speed.timing import FULL, growth, tenfold_costs, timed
from benchmarks.suite import say

trapezoid = theta_set3.scheme


def cold_start() -> float:
    """Return the seconds of a process's first solve, with empty compile caches."""
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYOP2_CACHE_DIR": empty, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": empty}
        command = [sys.executable, "-m", __name__]
        return float(subprocess.check_output(command, env=os.environ | caches))


def peak_memory(action: Callable[[], object]) -> float:
    """Return the most bytes that Python and NumPy hold during ``action``."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def tenfold(name: str, solve: Callable[[int], object], flat_memory: bool) -> bool:
    """Compare ``solve(1)`` with ``solve(10)``."""
    small, large = (cost.seconds for cost in tenfold_costs(solve))
    met = growth(name, small, large, 12)
    if flat_memory:
        small, large = (peak_memory(partial(solve, k)) / 1e6 for k in (1, 10))
        met &= growth(f"{name}: memory in MB", small, large, 1.1)
    return met


def large_runs() -> None:
    """Run a large 3D problem, and one with three Brownian motions."""
    mesh = fd.UnitCubeMesh(62, 62, 62)
    x = fd.SpatialCoordinate(mesh)

    def wave(t: Expr | float, w: Expr) -> Expr:
        return fd.exp(3.5 * (t - 0.1)) * fd.sin(w[0] + x[0] + x[1] + x[2])

    V = fd.FunctionSpace(mesh, "CG", 1)
    problem = bs.BackwardProblem(
        V, 0.1, terminal=partial(wave, 0.1), dirichlet={"on_boundary": wave}, exact=wave
    )
    parameters = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
    seconds, solution = timed(
        lambda: bs.solve(problem, euler.scheme, 4, solver_parameters=parameters)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    say(
        f"3D, {V.dim():,} unknowns, 4 steps, CG and GAMG: {seconds:.0f} s, {peak:.1f} GB, error "
        f"{solution.errors()['y_L2']:.2e}"
    )

    line = fd.UnitIntervalMesh(16)

    def ripple(t: Expr | float, w: Expr) -> Expr:
        return fd.exp(2.5 * (t - 1)) * fd.sin(w[0] + w[1] + w[2] + fd.SpatialCoordinate(line)[0])

    problem = bs.BackwardProblem(
        fd.FunctionSpace(line, "CG", 2),
        1,
        terminal=partial(ripple, 1),
        dirichlet={"on_boundary": ripple},
        exact=ripple,
        noise_dim=3,
    )
    seconds, solution = timed(lambda: bs.solve(problem, trapezoid, 16))
    say(
        f"1D, P2, 16 cells, 16 steps, three Brownian motions: {seconds:.1f} s, error "
        f"{solution.errors()['y_L2']:.2e}"
    )


def main() -> bool:
    """Measure each kind of growth."""
    say(f"cold start, backward 1D with empty compile caches: {cold_start():.1f} s")

    line, heat = sine_wave.problem(), stochastic_heat.problem()
    met = [
        tenfold(
            "10x the ξ nodes",
            lambda k: bs.solve(line, trapezoid, 64, xi=bs.XiGrid(0.1, 6 * k, 6)),
            False,
        ),
        tenfold(
            "10x the steps, backward",
            lambda k: bs.solve(line, trapezoid, 100 * k, xi=bs.XiGrid(0.2, 6, 6)),
            True,
        ),
        tenfold(
            "10x the samples",
            lambda k: bs.solve(heat, sk_rock.scheme, 64, samples=2000 * k, seed=1),
            True,
        ),
        tenfold(
            "10x the steps, forward",
            lambda k: bs.solve(heat, sk_rock.scheme, 64 * k, samples=2000, seed=1, stages=6),
            True,
        ),
    ]
    if not FULL:
        return all(met)
    squares = {1: logistic_front.problem(40), 10: logistic_front.problem(127)}
    small, large = tenfold_costs(lambda k: bs.solve(squares[k], trapezoid, 10))
    say(
        f"10x the unknowns, backward 2D (6,561 to 65,025): {small.seconds:.2f} s to "
        f"{large.seconds:.2f} s, {large.seconds / small.seconds:.1f}x, with "
        f"{large.flops / small.flops:.1f}x the operations"
    )
    large_runs()
    return all(met)


if __name__ == "__main__":
    say(str(timed(lambda: bs.solve(sine_wave.problem(), trapezoid, 256))[0]))
