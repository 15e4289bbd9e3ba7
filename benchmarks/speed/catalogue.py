"""A random conductivity and Cahn-Hilliard-Cook, against Firedrake loops that reuse their solvers.

A loop over samples is timed on a few, and scaled to our number: each costs it the same. It draws
its Matérn fields by one solve with a stored factor, and Robin's condition.
"""

from collections.abc import Callable
from types import ModuleType

import firedrake as fd
import numpy as np
from bspdefd.problems import cahn_hilliard_cook, lognormal_heat
from bspdefd.schemes import implicit_euler
from firedrake.assemble import get_assembler

import bspdefd as bs
from benchmarks.speed.forward import linear_solver, white_noise
from benchmarks.speed.timing import Rival, compare

STEPS, TARGET = 50, 15
Sample = Callable[[], float]


def matern(V: fd.FunctionSpace, length: float, dt: float) -> tuple[fd.Function, Callable[[], None]]:
    """Return a Function, and what draws into it a field of smoothness 1 and variance ``dt``."""
    field, trial, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    kappa, (white, draw_white) = 2**0.5 / length, white_noise(V.mesh(), dt)
    a = (kappa**2 * trial * v + fd.inner(fd.grad(trial), fd.grad(v))) * fd.dx
    a += kappa / 1.42 * trial * v * fd.ds
    solver = linear_solver(a, (4 * np.pi) ** 0.5 * kappa * white * v * fd.dx, field)

    def draw() -> None:
        draw_white()
        solver.solve()

    return field, draw


def heat_by_hand(problem: bs.ForwardProblem) -> Sample:
    """Return what runs one sample, with one factorisation, and gives the integral of u."""
    V, dt = problem.V, fd.Constant(problem.T / STEPS)
    u, following = fd.Function(V), fd.Function(V)
    trial, v = fd.TrialFunction(V), fd.TestFunction(V)
    x, y = fd.SpatialCoordinate(V.mesh())
    initial = fd.Function(V).interpolate(fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    k, draw = matern(V, 0.2, 1.0)
    a = (trial * v + dt * fd.exp(0.5 * k) * fd.inner(fd.grad(trial), fd.grad(v))) * fd.dx
    step = linear_solver(a, u * v * fd.dx, following, fd.DirichletBC(V, 0, "on_boundary"))
    heat = get_assembler(u * fd.dx)

    def sample() -> float:
        draw()
        step.invalidate_jacobian()
        u.dat.data_wo[:] = initial.dat.data_ro
        for _ in range(STEPS):
            step.solve()
            u.dat.data_wo[:] = following.dat.data_ro
        return float(heat.assemble())

    return sample


def cook_by_hand(problem: bs.ForwardProblem) -> Sample:
    """Return what runs one sample, on one factor for all, and gives the integral of c²."""
    W, dt = problem.V, problem.T / STEPS
    V = W.sub(0).collapse()
    old, following = fd.Function(V), fd.Function(W)
    (c, mu), (p, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    fields, draws = zip(matern(V, 0.15, dt), matern(V, 0.15, dt), strict=True)
    a = (c * p + dt * fd.inner(fd.grad(mu), fd.grad(p))) * fd.dx
    a += (mu * q - 0.05**2 * fd.inner(fd.grad(c), fd.grad(q))) * fd.dx
    load = (old * p + (old**3 - old) * q - 0.2 * fd.inner(fd.as_vector(fields), fd.grad(p))) * fd.dx
    step, separation = linear_solver(a, load, following), get_assembler(old**2 * fd.dx)

    def sample() -> float:
        old.dat.data_wo[:] = 0.1
        for _ in range(STEPS):
            for draw in draws:
                draw()
            step.solve()
            old.dat.data_wo[:] = following.subfunctions[0].dat.data_ro
        return float(separation.assemble())

    return sample


def against_firedrake(
    name: str,
    module: ModuleType,
    by_hand: Callable[[bs.ForwardProblem], Sample],
    observable: str,
    samples: int,
    few: int,
) -> bool:
    """Compare whole solves by implicit Euler."""
    problem, wanted = module.problem(), {observable: module.observables[observable]}
    ours = Rival(
        lambda: bs.solve(
            problem, implicit_euler.scheme, STEPS, samples=samples, seed=1, observables=wanted
        )
    )
    sample = by_hand(problem)
    sample()
    (seconds, values), cost = ours.between(sample, few), ours.cost()
    note = (
        f"{1e3 * cost.seconds / samples:.3g} against {1e3 * seconds:.0f} ms a sample; mean "
        f"{observable} {ours.result.observable_means[observable]:.3g} against "
        f"{np.mean(values):.3g} ± {np.std(values) / few**0.5:.1g}"
    )
    return compare(f"{name}, {samples} samples", cost, seconds * samples, TARGET, note)


def main() -> bool:
    """Time the two cases, each on P1 with 32 x 32 cells."""
    met = [
        against_firedrake("lognormal heat", lognormal_heat, heat_by_hand, "heat", 1000, 40),
        against_firedrake(
            "Cahn-Hilliard-Cook", cahn_hilliard_cook, cook_by_hand, "separation", 256, 16
        ),
    ]
    return all(met)
