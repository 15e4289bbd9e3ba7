"""Obstacles, against dense algebra and known prices."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from bspdefd.problems import cubic_flow, heston_put
from bspdefd.schemes import bdf2, bdf3, euler, theta_set3

import bspdefd as bs


def dense(form):
    return fd.assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray().copy()


def test_a_step_is_the_solution_of_the_complementarity_problem():
    # Quadratic triangles give no M-matrix. The solution is that of a least squares problem.
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 2)
    x, u, v = fd.SpatialCoordinate(V.mesh()), fd.TrialFunction(V), fd.TestFunction(V)
    bump = fd.sin(5 * x[0]) * fd.cos(4 * x[1])
    solution = bs.solve(bs.BackwardProblem(V, 0.05, terminal=0, obstacle=bump), euler.scheme, 1)

    g = fd.Function(V).interpolate(bump).dat.data_ro
    M = dense(u * v * fd.dx)
    A, load = M + 0.05 * dense(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx), M @ np.maximum(g, 0)
    root = scipy.linalg.cholesky(A)
    gap = scipy.optimize.nnls(root, np.linalg.solve(root.T, load - A @ g))[0]
    assert solution.y.dat.data_ro == pytest.approx(g + gap, abs=1e-11)
    assert 5 < (gap == 0).sum() < len(g) - 5
    assert np.array_equal(solution.exercise.dat.data_ro, gap == 0)


def test_a_nonlinear_driver_under_an_obstacle():
    # y' = y^2 - 1 would fall from 3 toward 1, and is stopped at 2 on half of the domain.
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)
    (x,) = fd.SpatialCoordinate(V.mesh())
    problem = bs.BackwardProblem(
        V,
        1,
        operator=lambda t, y, v: y * v * fd.dx,
        driver=lambda t, w, y, z: 1 + y - y**2,
        terminal=3,
        obstacle=fd.conditional(x < 0.5, 2, -1e30),
    )
    solution, free = bs.solve(problem, bdf2.scheme, 64), 1 / np.tanh(1 + np.arctanh(1 / 3))
    order = np.argsort(solution.y.dat.data_ro)
    assert solution.y.dat.data_ro[order] == pytest.approx([free, 2], abs=1e-3)
    assert solution.exercise.dat.data_ro[order].tolist() == [0, 1]


@pytest.mark.parametrize(("scheme", "error"), [(euler, 6e-4), (theta_set3, 1e-4), (bdf3, 1e-4)])
def test_the_american_put_of_black_and_scholes(scheme, error):
    V = fd.FunctionSpace(fd.IntervalMesh(100, -1.5, 1.5), "CG", 2)
    (x,) = fd.SpatialCoordinate(V.mesh())
    payoff = fd.max_value(1 - fd.exp(x), 0)
    problem = bs.BackwardProblem(
        V,
        1,
        operator=lambda t, y, v: (y.dx(0) * (0.02 * v.dx(0) - 0.03 * v) + 0.05 * y * v) * fd.dx,
        terminal=payoff,
        dirichlet={1: payoff, 2: 0},
        obstacle=payoff,
    )
    solution = bs.solve(problem, scheme.scheme, 32, guard=False)
    assert heston_put.values(solution.y, [1], 1) == pytest.approx(binomial_put(), abs=error)
    prices = fd.Function(V).interpolate(fd.exp(x)).dat.data_ro
    exercised = solution.exercise.dat.data_ro == 1
    assert exercised[prices < 0.79].all() and not exercised[prices > 0.83].any()


def binomial_put(steps=4000):
    up, growth = np.exp(0.2 / steps**0.5), np.exp(0.05 / steps)
    chance, values = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        held = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(held, 1 - up ** np.arange(-n, n + 1, 2))
    return values[0]


def test_z_is_that_of_an_obstacle_which_always_holds():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    problem = bs.BackwardProblem(
        V,
        1,
        driver=lambda t, w, y, z: -3 * y,
        terminal=0,
        obstacle=lambda t, w: 2 + fd.sin(w[0]),
    )
    solution = bs.solve(problem, theta_set3.scheme, 32)
    assert solution.y.dat.data_ro == pytest.approx(2) and solution.exercise.dat.data_ro.all()
    assert solution.z.dat.data_ro == pytest.approx(1, abs=3e-3)


def test_what_cannot_work_is_refused():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    with pytest.raises(bs.ProblemError, match="Dirichlet value is 1 below the obstacle"):
        bs.solve(
            bs.BackwardProblem(V, 1, terminal=1, obstacle=1, dirichlet={1: 0}), euler.scheme, 2
        )
    with pytest.raises(bs.ProblemError, match="obstacle cannot be combined with a Stokes"):
        bs.BackwardStokesProblem(cubic_flow.problem(2).Z, 1, terminal=0, obstacle=0)
    with pytest.raises(bs.ProblemError, match="state replaces noise_dim"):
        bs.BackwardProblem(V, 1, terminal=0, state=bs.Diffusion(), noise_dim=1)
