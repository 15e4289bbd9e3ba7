"""What a problem can be, against exact solutions."""

import tracemalloc
from pathlib import Path

import firedrake as fd
import numpy as np
import pyop2.compilation
import pytest
from bspdefd.problems import sine_wave
from bspdefd.schemes.euler import scheme as euler
from bspdefd.schemes.theta_set3 import scheme as trapezoid
from manufactured import manufactured

import bspdefd as bs


def assert_second_order(problem, steps=16, scheme=trapezoid):
    coarse, fine = (bs.solve(problem, scheme, steps=n).errors() for n in (steps, 2 * steps))
    for key in ("y_L2", "z_L2"):
        assert 3.2 < coarse[key] / fine[key] < 5, (coarse, fine)
        assert fine[key] < 1e-2


def test_unsymmetric_moving_operator_with_all_boundary_conditions_on_a_gmsh_mesh():
    mesh = fd.Mesh(str(Path(__file__).parents[1] / "meshes" / "square-2.2.msh"))
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)

    def exact(t, w):
        return fd.sin(t + w[0]) * (1 + x[0] * x[1]) + fd.cos(w[0] - t) * x[0] ** 2

    def k(t):
        return 0.2 * (1 + t * t + x[0])

    def conormal(t, w):
        return k(t) * fd.dot(fd.grad(exact(t, w)), n)

    problem = manufactured(
        fd.FunctionSpace(mesh, "CG", 2),
        exact,
        reaction=lambda y, z: fd.cos(y) * z[0],
        operator=lambda t, y, v: (
            (k(t) * fd.inner(fd.grad(y), fd.grad(v)) + t * y.dx(1) * v) * fd.dx
        ),
        strong=lambda t, y: t * y.dx(1) - fd.div(k(t) * fd.grad(y)),
        dirichlet={11: exact},
        flux={(12, 13): conormal},
        robin={14: (lambda t: 1 + t, lambda t, w: conormal(t, w) + (1 + t) * exact(t, w))},
        start=0.4,
    )
    assert_second_order(problem)


def test_vector_field_with_two_brownian_motions():
    mesh = fd.UnitIntervalMesh(1)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = manufactured(
        fd.VectorFunctionSpace(mesh, "CG", 3, dim=2),
        lambda t, w: fd.as_vector([fd.sin(t + w[0] - w[1]) * x**3, fd.cos(w[1] + t) * (1 + x)]),
        reaction=lambda y, z: fd.as_vector([fd.sin(y[1]) + z[0, 1], z[1, 0] * y[0]]) / 2,
        noise_dim=2,
        start=[0.2, -0.5],
    )
    assert bs.compile(problem, euler, steps=1).solution.z.ufl_shape == (2, 2)
    assert_second_order(problem)


def test_three_brownian_motions():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    rates, start = np.array([0.3, -0.5, 0.7]), np.array([0.1, 0.2, 0.3])
    problem = bs.BackwardProblem(
        V, 1, terminal=lambda w: fd.exp(fd.dot(fd.Constant(rates), w)), noise_dim=3, start=start
    )
    solution = bs.solve(problem, euler, steps=3)
    y = np.exp(rates @ start + rates @ rates / 2)
    np.testing.assert_allclose(solution.y.dat.data_ro, y, rtol=1e-6)
    np.testing.assert_allclose(solution.z.dat.data_ro, [y * rates] * 2, rtol=1e-6)


@pytest.mark.parametrize("extruded", [False, True])
def test_three_dimensions(extruded):
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2) if extruded else fd.UnitCubeMesh(2, 2, 2)
    x = fd.SpatialCoordinate(mesh)

    def exact(t, w):
        return fd.sin(t + w[0]) * (x[0] + x[1] - 2 * x[2])

    problem = manufactured(
        fd.FunctionSpace(mesh, "CG", 1),
        exact,
        dirichlet={(1, 2, 3, 4): exact},
        flux={
            "bottom" if extruded else 5: lambda t, w: 2 * fd.sin(t + w[0]),
            "top" if extruded else 6: lambda t, w: -2 * fd.sin(t + w[0]),
        },
    )
    assert_second_order(problem)


def test_values_stand_for_callables():
    mesh = fd.PeriodicUnitIntervalMesh(16)
    V = fd.FunctionSpace(mesh, "CG", 3)
    wave = fd.cos(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    terminal = fd.Function(V).interpolate(wave)
    problem = bs.BackwardProblem(V, 1, operator=0.02, driver=fd.Constant(3), terminal=terminal)
    solution = bs.solve(problem, trapezoid, steps=100)
    assert fd.errornorm(3 + np.exp(-0.08 * np.pi**2) * wave, solution.y) < 1e-5
    assert fd.norm(solution.z) < 1e-12


@pytest.mark.parametrize("zero", [0, 0.0, fd.Constant(0.0), (0, 0), lambda t, w: 0])
def test_every_spelling_of_zero_is_the_same(zero):
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(2), "CG", 1, dim=2)
    problem = bs.BackwardProblem(V, 1, terminal=(1, 2), dirichlet={"on_boundary": zero})
    values = bs.solve(problem, euler, steps=1).y.dat.data_ro
    # The middle row: (1/3 + 4) y = (1/12 + 1/3 + 1/12) y'.
    np.testing.assert_allclose(values.sum(axis=0), np.array([1, 2]) * 1.5 / 13)


@pytest.mark.parametrize("strength", [3, 20, 1e4])
def test_stiff_drivers_reach_the_root_of_the_implicit_equation(strength):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    k = fd.Constant(strength)
    problem = bs.BackwardProblem(V, 1, driver=lambda t, w, y, z: -k * y**3, terminal=2)
    expected = 2.0
    for _ in range(2):
        roots = np.roots([strength / 2, 0, 1, -expected])
        expected = roots[np.argmin(np.abs(roots.imag))].real
    grid = bs.XiGrid(spacing=2, width=1, radius=1)
    np.testing.assert_allclose(bs.solve(problem, euler, 2, xi=grid).y.dat.data_ro, expected, 1e-10)


def test_general_path_and_iterative_solvers_agree_with_the_default():
    problem = sine_wave.problem(cells=6, printed=True)
    grid = bs.XiGrid(spacing=0.6, width=4, radius=3)
    multigrid = {"ksp_type": "cg", "pc_type": "gamg"}
    default, *others = (
        bs.solve(problem, trapezoid, steps=3, xi=grid, **options)
        for options in ({}, {"fast": False}, {"solver_parameters": multigrid})
    )
    for other in others:
        np.testing.assert_allclose(other.y.dat.data_ro, default.y.dat.data_ro, atol=1e-10)
        np.testing.assert_allclose(other.z.dat.data_ro, default.z.dat.data_ro, atol=1e-10)


def test_advancing_by_hand_and_changing_a_constant():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    k = fd.Constant(1.0)
    problem = bs.BackwardProblem(
        V, 1, operator=lambda t, y, v: k * y * v * fd.dx, terminal=lambda w: 1 + w[0]
    )
    loop = bs.compile(problem, euler, steps=[0, 0.5, 1])
    assert loop.t == 1
    loop.advance()
    assert (loop.t, loop.finished) == (0.5, False)
    np.testing.assert_allclose(loop.solution.y.dat.data_ro, 1 / 1.5)
    k.assign(4)
    np.testing.assert_allclose(loop.run().y.dat.data_ro, 1 / 1.5 / 3)
    with pytest.raises(bs.ProblemError, match="t = 0"):
        loop.advance()


def test_the_source_is_what_runs():
    loop = bs.compile(sine_wave.problem(cells=2), trapezoid, steps=2)
    shown = {}
    exec(loop.source, shown)
    assert shown["step"].__code__.co_code == loop._program.step.__code__.co_code
    assert shown["step"].__code__.co_consts == loop._program.step.__code__.co_consts


@pytest.mark.filterwarnings("ignore:the scheme does not damp")
def test_new_steps_and_values_compile_nothing(monkeypatch):
    def solve(cells, value, steps):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        k = fd.Constant(value)
        problem = bs.BackwardProblem(
            V,
            T=value,
            operator=value,
            driver=lambda t, w, y, z: k * t * fd.sin(y + w[0]),
            terminal=lambda w: k * fd.cos(w[0]),
            dirichlet={1: value},
            flux={2: value},
            start=value,
        )
        bs.solve(problem, trapezoid, steps=steps)

    solve(3, 0.5, 4)
    # Libraries are loaded even when the disk cache has them, so a warm cache hides nothing.
    loaded = []
    monkeypatch.setattr(pyop2.compilation, "make_so", lambda *args: loaded.append(args))
    solve(4, 0.875, 7)
    assert not loaded


def test_memory_does_not_grow_with_the_steps():
    problem, grid = sine_wave.problem(cells=100), bs.XiGrid(spacing=0.4, width=6, radius=7)
    peaks = []
    for steps in (10, 10, 200):
        tracemalloc.start()
        bs.solve(problem, trapezoid, steps=steps, xi=grid)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]
