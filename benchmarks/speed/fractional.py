"""Subdiffusion: its growth with the steps, and against a Firedrake loop with the direct sum."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import scipy.linalg
from bspdefd.problems import subdiffusion
from bspdefd.schemes.bdf1 import scheme

import bspdefd as bs
from benchmarks.speed.forward import linear_solver, same_answer
from benchmarks.speed.timing import Rival, compare, growth, tenfold_costs

CELLS, STEPS, ALPHA, H1, H2, SIDE = 128, 256, 0.7, 0.4, 0.4, 0.5


def increments_factor(count: int, hurst: float) -> np.ndarray:
    """Return Cholesky's factor of the increments of a fractional Brownian motion on (0, SIDE)."""
    k = np.arange(count)
    covariance = ((k + 1) ** (2 * hurst) + abs(k - 1) ** (2 * hurst)) / 2 - k ** (2 * hurst)
    return np.asarray(
        (SIDE / count) ** hurst * np.linalg.cholesky(scipy.linalg.toeplitz(covariance))
    )


def by_hand() -> Callable[[], float]:
    """Return what runs one sample of scheme (18), and gives its squared norm."""
    mesh, dt = fd.IntervalMesh(CELLS, SIDE, reorder=False), SIDE / STEPS
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, following, past, dW = (
        *(fd.Function(V) for _ in range(3)),
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)),
    )
    trial, v = fd.TrialFunction(V), fd.TestFunction(V)
    weights = dt**ALPHA * np.cumprod([1, *(1 - (2 - ALPHA) / np.arange(1, STEPS))])
    a = (trial * v + weights[0] * trial.dx(0) * v.dx(0)) * fd.dx
    load = ((u + dt * fd.sin(u) + dW) * v - past.dx(0) * v.dx(0)) * fd.dx(degree=6)
    step = linear_solver(a, load, following, fd.DirichletBC(V, 0, "on_boundary"))
    in_time, in_space = increments_factor(STEPS, H2), increments_factor(CELLS, H1)
    generator, levels = np.random.default_rng(0), np.zeros((STEPS, V.dim()))

    def sample() -> float:
        noise = in_time @ generator.standard_normal((STEPS, CELLS)) @ in_space.T * CELLS / SIDE
        u.zero()
        for n in range(STEPS):
            past.dat.data_wo[:], dW.dat.data_wo[:] = weights[n:0:-1] @ levels[:n], noise[n]
            step.solve()
            u.dat.data_wo[:] = levels[n] = following.dat.data_ro
        return float(fd.assemble(u * u * fd.dx))

    return sample


def main() -> bool:
    """Time both."""
    problem = subdiffusion.problem(CELLS, alpha=ALPHA, space=H1, time=H2)
    samples, few, observables = 1000, 50, {"norm": lambda u: u * u * fd.dx}
    ours = Rival(
        lambda: bs.solve(problem, scheme, STEPS, samples=samples, seed=1, observables=observables)
    )
    sample = by_hand()
    sample()
    seconds, norms = ours.between(sample, few)
    note = same_answer(ours.result.observables["norm"], norms)
    met = compare(
        f"fractional, 128 cells, 256 steps, {samples} samples",
        ours.cost(),
        seconds * samples,
        50,
        note,
    )
    short, long = tenfold_costs(lambda k: bs.solve(problem, scheme, 1000 * k, samples=32, seed=1))
    return growth("fractional, 1,000 to 10,000 steps", short.seconds, long.seconds, 15) and met
