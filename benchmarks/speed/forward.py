"""Monte Carlo with the drift -u - sin u, against loops over samples and against NumPy.

A loop over samples is timed on a few, and scaled to our number: each costs it the same.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from bspdefd.problems import stochastic_heat
from bspdefd.schemes import implicit_euler, sk_rock
from firedrake.assemble import get_assembler

import bspdefd as bs
from benchmarks.speed.backward import LU
from benchmarks.speed.timing import Aim, Rival, compare, ratio_to

STEPS, T, LENGTH = 64, 0.1, 0.1


def linear_solver(a: Any, load: Any, u: Any, bcs: Any = None) -> Any:
    """Return a solver that keeps its factor."""
    problem = fd.LinearVariationalProblem(a, load, u, bcs, constant_jacobian=True)
    return fd.LinearVariationalSolver(problem, solver_parameters=LU)


def white_noise(mesh: Any, dt: float) -> tuple[Any, Callable[[], None]]:
    """Return a Function and what draws an increment of white noise into it, cell by cell."""
    cells = fd.FunctionSpace(mesh, "DG", 1)
    field, generator = fd.Function(cells), np.random.default_rng(0)
    size = cells.finat_element.space_dimension()
    mass = fd.assemble(fd.TrialFunction(cells) * fd.TestFunction(cells) * fd.dx).petscmat
    # The meshes are uniform, so one cell's factor serves all.
    root = np.linalg.cholesky(dt * np.linalg.inv(mass[:size, :size])).T

    def draw() -> None:
        field.dat.data_wo[:] = (
            generator.standard_normal((cells.dim() // size, size)) @ root
        ).ravel()

    return field, draw


def by_hand(V: Any, initial: Any, matern: bool) -> Callable[[], float]:
    """Return what runs one sample of implicit Euler, and gives its squared norm."""
    u, trial, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    dt, dx = fd.Constant(T / STEPS), fd.dx(degree=6)
    dW, draw = white_noise(V.mesh(), T / STEPS)
    laplacian, smoother = fd.inner(fd.grad(trial), fd.grad(v)), None
    if matern:
        kappa, white, dW = 2**0.5 / LENGTH, dW, fd.Function(V)
        a = (kappa**2 * trial * v + laplacian) * fd.dx + kappa / 1.42 * trial * v * fd.ds
        smoother = linear_solver(a, (4 * np.pi) ** 0.5 * kappa * white * v * fd.dx, dW)
    following, bc = fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")
    load = (u + dt * (-u - fd.sin(u)) + dW) * v * dx
    step = linear_solver((trial * v + dt * laplacian) * fd.dx, load, following, bc)
    norm = get_assembler(u * u * fd.dx)

    def sample() -> float:
        u.interpolate(initial)
        for _ in range(STEPS):
            draw()
            if smoother:
                smoother.solve()
            step.solve()
            u.dat.data_wo[:] = following.dat.data_ro
        return float(norm.assemble())

    return sample


def same_answer(ours: Any, theirs: Any) -> str:
    """Return both estimates of the mean squared norm, with the baseline's standard error."""
    error = np.std(theirs) / len(theirs) ** 0.5
    return f"E|u|^2 {np.mean(ours):.3g} against {np.mean(theirs):.3g} ± {error:.1g}"


def heat(mesh: Any, noise: Any) -> Any:
    """Return the problem that the Firedrake loop solves."""
    return bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", 1),
        T,
        drift=lambda t, u: -u - fd.sin(u),
        noise=noise,
        initial=_initial(mesh),
        dirichlet={"on_boundary": 0},
    )


def _initial(mesh: Any) -> Any:
    return fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])


def against_firedrake(
    name: str, mesh: Any, noise: Any, samples: int, few: int, target: float
) -> float:
    """Compare implicit Euler, per sample and step."""
    problem = heat(mesh, noise)
    options: dict[str, Any] = {
        "samples": samples,
        "seed": 1,
        "observables": {"norm": lambda u: u * u * fd.dx},
    }
    ours = Rival(lambda: bs.solve(problem, implicit_euler.scheme, STEPS, **options))
    sample = by_hand(problem.V, _initial(mesh), isinstance(noise, bs.MaternNoise))
    sample()
    (seconds, norms), cost = ours.between(sample, few), ours.cost()
    note = (
        f"{1e6 * cost.seconds / samples / STEPS:.3g} against {1e6 * seconds / STEPS:.0f} µs "
        "a sample and step; " + same_answer(ours.result.observables["norm"], norms)
    )
    return ratio_to(f"{name}, {samples} samples", cost, seconds * samples, target, note)


def sk_rock_in_numpy(stages: int, samples: int, cells: int = 100) -> float:
    """Return the mean squared norm by recurrence (20) of the paper, with samples along the rows."""
    dt, generator = T / STEPS, np.random.default_rng(0)
    w0 = 1 + 0.05 / stages**2
    at_w0 = np.cosh(np.arange(stages + 1) * np.arccosh(w0))
    w1 = at_w0[-1] / np.polynomial.Chebyshev.basis(stages).deriv()(w0)
    u = np.zeros((cells + 1, samples))
    u[1:-1] = np.sin(2 * np.pi * np.arange(1, cells) / cells)[:, None]

    def stage(field: Any, weight: float, own: float, rest: Any) -> Any:
        new, scale = np.zeros_like(field), weight * dt * cells**2
        inner = np.add(field[2:], field[:-2], out=new[1:-1])
        inner *= scale
        inner += (own - 2 * scale) * field[1:-1]
        inner += rest
        return new

    for _ in range(STEPS):
        forcing = np.zeros_like(u)
        forcing[1:-1] = (dt * cells) ** 0.5 * generator.standard_normal((cells - 1, samples))
        forcing -= dt * (u + np.sin(u))
        before = u
        u = stage(u + stages * w1 / 2 * forcing, w1 / w0, 0, (u + stages * w1 / w0 * forcing)[1:-1])
        for i in range(2, stages + 1):
            ratio = 2 * at_w0[i - 1] / at_w0[i]
            before, u = u, stage(u, w1 * ratio, w0 * ratio, (1 - w0 * ratio) * before[1:-1])
    return float((u * u).sum() / cells / samples)


def against_numpy(samples: int = 10_000) -> bool:
    """Compare SK-ROCK with lumped mass."""
    problem = stochastic_heat.problem()
    ours = Rival(lambda: bs.solve(problem, sk_rock.scheme, STEPS, samples=samples, seed=1))
    result = ours.result
    baseline, (norm, *_) = ours.between(lambda: sk_rock_in_numpy(result.stages, samples), 2)
    own = (result.variance.dat.data_ro + result.mean.dat.data_ro**2).sum() / 100
    note = f"{result.stages} stages; E|u|^2 {own:.3g} against {norm:.3g}"
    return compare(f"SK-ROCK 1D, lumped, {samples} samples", ours.cost(), baseline, 3, note)


def aims() -> list[Aim]:
    """Return the row of the table of aims."""
    name, mesh = "forward 2D, P1, 64 x 64, Matérn", fd.UnitSquareMesh(64, 64)
    ratio = against_firedrake(name, mesh, bs.MaternNoise(LENGTH), 256, 64, 25)
    return [(f"{name}: against the Firedrake loop", ratio, 25)]


def main() -> bool:
    """Time the cases in 1D."""
    name, mesh = "forward 1D, P1, 100 cells", fd.UnitIntervalMesh(100)
    ratio = against_firedrake(name, mesh, bs.WhiteNoise(), 10_000, 200, 200)
    return against_numpy() and ratio >= 200
