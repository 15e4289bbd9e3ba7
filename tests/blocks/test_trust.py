"""Solver options, singular steps and components of unlike size."""

import firedrake as fd
import numpy as np
import pytest
import ranks
import scipy.integrate
import scipy.optimize
from blocks import trust_program as checks
from bspdefd.schemes import euler, implicit_euler, theta_set3

import bspdefd as bs


@pytest.mark.parametrize("parameters", [None, {"pc_type": "lu"}])
@pytest.mark.parametrize("check", checks.DIRECT)
def test_direct_solves(check, parameters):
    check(parameters)


@pytest.mark.parametrize("check", checks.ITERATIVE)
def test_multigrid(check):
    check(checks.MULTIGRID)


def test_the_same_on_two_spatial_ranks():
    ranks.run(2, checks.__file__)


OPTIONS = [
    {"ksp_type": "preonly"},
    {"ksp_type": "preonly", "pc_type": "jacobi"},
    {"ksp_type": "preonly", "pc_type": "cholesky"},
    {"pc_type": "cholesky", "pc_factor_mat_solver_type": "petsc"},
    {"ksp_type": "cg", "pc_type": "icc"},
    {"ksp_type": "minres", "pc_type": "jacobi"},
]


@pytest.mark.parametrize("parameters", OPTIONS)
def test_options_are_suited_to_complex_poles(parameters):
    checks.exponential_euler_takes_any_solver(parameters)


def advected(parameters, speed=5, rate=0):
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)

    def operator(t, u, v):
        return (fd.inner(fd.grad(u), fd.grad(v)) + speed * u.dx(0) * v - rate * u * v) * fd.dx

    problem = bs.BackwardProblem(V, 0.2, operator=operator, terminal=1, dirichlet={1: 0})
    return bs.solve(problem, euler.scheme, 2, solver_parameters=parameters).y.dat.data_ro


@pytest.mark.parametrize("parameters", OPTIONS)
def test_options_are_suited_to_advection(parameters):
    np.testing.assert_allclose(advected(parameters), advected(None), atol=1e-9)


@pytest.mark.filterwarnings("ignore::bspdefd.StabilityWarning")
def test_conjugate_gradients_give_way_on_an_indefinite_matrix():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_gmres_restart": 100}
    np.testing.assert_allclose(advected(options, 0, 30), advected(None, 0, 30), atol=1e-9)


def test_an_iteration_that_is_cut_short_is_not_believed():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1, "ksp_convergence_test": "skip"}
    problem = checks.insulated(1, 1, 1)
    with pytest.raises(bs.SolveError, match="large residual"):
        bs.solve(problem, implicit_euler.scheme, 2, solver_parameters=options)


V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(2), "CG", 1, dim=2)


@pytest.mark.filterwarnings("ignore::bspdefd.StabilityWarning")
@pytest.mark.parametrize(("large", "rate"), [(1e9, 1), (1e30, 1), (1e30, 20), (1e30, 1e5)])
def test_a_large_component_does_not_hide_a_small_one(large, rate):
    """The rates call for the plain iteration, for Anderson's, and for Newton's method."""

    def driver(t, w, y, z):
        return fd.as_vector([-(y[0] ** 2) / large, -rate * y[1] ** 3])

    problem = bs.BackwardProblem(V, 1, terminal=fd.as_vector([large, 1]), driver=driver)
    right = np.ones(2)
    for _ in range(4):
        right[0] = scipy.optimize.brentq(lambda y: y + y * y / 4 - right[0], 0, 1, xtol=1e-15)
        right[1] = scipy.optimize.brentq(lambda y: y + rate * y**3 / 4 - right[1], 0, 1, xtol=1e-15)
    got = bs.solve(problem, euler.scheme, 4).y.dat.data_ro[0]
    np.testing.assert_allclose(got / [large, 1], right, rtol=1e-8)


def test_a_component_that_is_only_rounding_error_converges():
    def driver(t, w, y, z):
        return fd.as_vector([-3 * y[0] ** 2, fd.sin(y[0]) ** 2 + fd.cos(y[0]) ** 2 - 1])

    problem = bs.BackwardProblem(V, 1, terminal=fd.as_vector([1, 0]), driver=driver)
    got = bs.solve(problem, theta_set3.scheme, 32).y.dat.data_ro[0]
    assert got[0] == pytest.approx(1 / 4, rel=2e-3) and abs(got[1]) < 1e-14


def test_the_advice_to_narrow_the_grid_leads_to_the_answer():
    line = fd.FunctionSpace(V.mesh(), "CG", 1)
    problem = bs.BackwardProblem(line, 1, terminal=lambda w: fd.sqrt(w[0] + 5))
    with pytest.raises(bs.SolveError, match="20 spacings"):
        bs.solve(problem, euler.scheme, 4)
    got = bs.solve(problem, euler.scheme, 4, xi=bs.XiGrid(width=4, spacing=0.045)).y
    right = scipy.integrate.quad(lambda w: np.sqrt((w + 5) / 2 / np.pi) * np.exp(-w * w / 2), -5, 9)
    assert got.dat.data_ro[0] == pytest.approx(right[0], rel=1e-5)
