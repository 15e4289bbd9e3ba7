"""The share of a solve that goes to watching its steps for instability."""

from typing import Any

import firedrake as fd
from bspdefd.problems import cubic_flow, logistic_front, sine_wave, stochastic_heat, subdiffusion
from bspdefd.schemes import implicit_euler, sk_rock
from firedrake.petsc import PETSc

import bspdefd as bs
from benchmarks.speed import backward, forward, fractional, stokes
from benchmarks.speed.timing import timed
from benchmarks.suite import say

MOST = 0.05


def share(name: str, problem: Any, scheme: Any, steps: int, **options: Any) -> bool:
    """Print the guard's share of three solves, after one that warms the caches."""
    event = PETSc.Log.Event("bspdefd.guard")
    bs.solve(problem, scheme, steps, **options)
    before = event.getPerfInfo()["time"]
    seconds = sum(timed(lambda: bs.solve(problem, scheme, steps, **options))[0] for _ in range(3))
    part = (event.getPerfInfo()["time"] - before) / seconds
    say(f"guard, {name:<39} {part:6.1%}  (at most 5%: {'met' if part <= MOST else 'MISSED'})")
    return bool(0 < part <= MOST)


def main() -> bool:
    """Measure it on the cases that are timed against hand-written code."""
    PETSc.Log.begin()
    line = forward.heat(fd.UnitIntervalMesh(100), bs.WhiteNoise())
    square = forward.heat(fd.UnitSquareMesh(64, 64), bs.MaternNoise(forward.LENGTH))
    flow = cubic_flow.problem(cells=64, divergence_free_z=False)
    indices = {"alpha": fractional.ALPHA, "space": fractional.H1, "time": fractional.H2}
    memory = subdiffusion.problem(fractional.CELLS, **indices)
    steps, heat = forward.STEPS, stochastic_heat.problem()
    met = [
        share("backward 1D", sine_wave.problem(), backward.scheme, 256),
        share("backward 2D", logistic_front.problem(), backward.scheme, 10),
        share("backward Stokes", flow, stokes.scheme, stokes.STEPS),
        share("forward 1D", line, implicit_euler.scheme, steps, samples=10_000, seed=1),
        share("forward 2D", square, implicit_euler.scheme, steps, samples=256, seed=1),
        share("SK-ROCK 1D", heat, sk_rock.scheme, steps, samples=10_000, seed=1),
        share("fractional", memory, fractional.scheme, fractional.STEPS, samples=1000, seed=1),
    ]
    return all(met)
