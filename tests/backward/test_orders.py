"""The derived orders and limits against what the generated loops do."""

import re

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from bspdefd.problems import sine_wave
from bspdefd.schemes import bdf6
from bspdefd.schemes.theta_set3 import scheme as trapezoid
from manufactured import manufactured

import bspdefd as bs

root = 1 / sp.sqrt(2)


@pytest.fixture(scope="module")
def problem():
    # Quadratic in x, so that P2 has no error in space.
    mesh = fd.UnitIntervalMesh(3)
    (x,) = fd.SpatialCoordinate(mesh)
    return manufactured(
        fd.FunctionSpace(mesh, "CG", 2),
        lambda t, w: fd.sin(t + w[0]) * (1 + x * x) + x * fd.cos(2 * t - w[0]),
        reaction=lambda y, z: fd.sin(y) + 0.5 * z[0] * fd.cos(y) + 0.3 * y.dx(0) + 0.1 * z[0].dx(0),
    )


def orders(problem, scheme, grids=(128, 256), **options):
    coarse, fine = (bs.solve(problem, scheme, steps=n, **options).errors() for n in grids)
    return [np.log2(coarse[key] / fine[key]) for key in ("y_L2", "z_L2")]


@pytest.mark.parametrize(
    "theta",
    [
        (0.5, 0.5, 0.25, 0.25, 0.75, 0.1),
        (0.5, 0.5, 0, 0, 1, 0),
        (0.5, 0.5, 1 - root, 1 - root, root, 0.5),
        (0.5, 0.5, 0.5, 0.5, 1, 0.5),
        (0.9, 0, 0.3, 0.6, 0.8, 0.2),
        (0.5, 0.5, 0.9, 0.2, 0.8, 0.3),
    ],
)
def test_measured_order_is_the_derived_one(problem, theta):
    scheme = bs.ThetaScheme(*theta)
    assert min(orders(problem, scheme)) == pytest.approx(bs.verify(scheme).order, abs=0.1)


def test_uneven_steps_keep_the_order(problem):
    grids = [np.linspace(0, 1, n + 1) ** 1.3 for n in (128, 256)]
    assert orders(problem, trapezoid, grids)[0] == pytest.approx(2, abs=0.15)


def test_the_printed_stiff_term_has_order_two_within_its_limit(problem):
    printed = bs.ThetaScheme(*trapezoid.theta, stiff_term="z")
    assert orders(problem, printed, (400, 800)) == pytest.approx([2, 2], abs=0.1)


def test_an_undamped_z_is_refused_and_loses_an_order(problem):
    scheme = bs.ThetaScheme(*[0.5] * 6)
    with pytest.raises(bs.SchemeError, match=r"θ6 < θ5 is refuted \(θ6 = 1/2, θ5 = 1/2\)"):
        bs.compile(problem, scheme, steps=8)
    assert orders(problem, scheme, unsafe=True)[1] < 1.2


@pytest.mark.filterwarnings("ignore::bspdefd.ResolutionWarning")
def test_an_amplified_z_is_refused_and_explodes(problem):
    scheme = bs.ThetaScheme(1, 0, 1, 1, 0.5, 0.75)
    with pytest.raises(bs.SchemeError, match="θ6 < θ5"):
        bs.compile(problem, scheme, steps=32)
    assert bs.solve(problem, scheme, steps=32, unsafe=True).errors()["z_L2"] > 1e3


@pytest.mark.filterwarnings("ignore::bspdefd.ResolutionWarning")
@pytest.mark.parametrize(
    ("scheme", "limit"),
    [
        (bs.ThetaScheme(0.25, 1, 1, 1, 1, 0), 4),
        (bs.ThetaScheme(0.5, 0.5, 0.5, 0.5, 0.5, 0.25, stiff_term="z"), 1.5),
    ],
)
def test_the_step_limit_is_sharp(scheme, limit):
    cells, T = 12, 0.5
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    heat = bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", 1),
        T,
        terminal=lambda w: fd.sin(w[0] + 1) * x * (1 - x),
        dirichlet={"on_boundary": 0},
    )
    cosine = np.cos(np.pi * (cells - 1) / cells)
    largest = limit / (6 * cells**2 * (1 - cosine) / (2 + cosine))
    too_few = int(T / largest * 0.8)
    with pytest.raises(bs.SchemeError, match="largest step") as refusal:
        bs.compile(heat, scheme, steps=too_few)
    allowed, steps = re.search(r"is (\S+) \((\d+) equal", str(refusal.value)).groups()
    assert 0.995 * largest < float(allowed) <= largest
    assert fd.norm(bs.solve(heat, scheme, steps=int(steps)).z) < 0.01
    assert fd.norm(bs.solve(heat, scheme, steps=too_few, unsafe=True).z) > 100


def test_a_limit_is_checked_at_every_time():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    k = fd.Constant(0.1)

    def operator(t, y, v):
        return (
            (k + fd.conditional(abs(t - 0.5) < 0.05, 100 * (k - 0.1), 0))
            * y.dx(0)
            * v.dx(0)
            * fd.dx
        )

    problem = bs.BackwardProblem(V, 1, operator=operator, terminal=1)
    explicit = bs.ThetaScheme(0, 0, 1, 1, 1, 0)
    loop, unstarted = (bs.compile(problem, explicit, steps=10) for _ in range(2))
    loop.advance()
    k.assign(0.2)
    with pytest.raises(bs.SchemeError, match="largest step"):
        unstarted.run()
    with pytest.raises(bs.SchemeError, match="largest step"):
        bs.compile(problem, explicit, steps=10)
    with pytest.raises(bs.SchemeError, match="largest step"):
        loop.run()
    assert loop.t == pytest.approx(0.5)


def test_a_limit_does_not_cover_an_unsymmetric_operator():
    V = sine_wave.problem(cells=2, degree=1).V
    problem = bs.BackwardProblem(V, 1, operator=lambda t, y, v: y.dx(0) * v * fd.dx, terminal=1)
    bs.compile(problem, trapezoid, steps=10)
    with pytest.warns(bs.StabilityWarning, match="not symmetric"):
        bs.compile(problem, bs.ThetaScheme(0, 0, 1, 1, 1, 0), steps=10)


@pytest.mark.parametrize("scheme", [bs.ThetaScheme(0, 0, 1, 1, 1, 0), bdf6.scheme])
def test_advection_is_taken_with_the_steps_that_are_named(scheme):
    mesh = fd.PeriodicUnitIntervalMesh(40)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", 1),
        1,
        operator=lambda t, y, v: (2e-3 * y.dx(0) * v.dx(0) + y.dx(0) * v) * fd.dx,
        terminal=fd.sin(2 * fd.pi * x),
    )
    with pytest.warns(bs.StabilityWarning, match="not symmetric") as told:
        bs.compile(problem, scheme, steps=30)
    steps = int(re.search(r"\((\d+) equal steps", str(told[0].message))[1])
    right = fd.exp(-2e-3 * 4 * fd.pi**2) * fd.sin(2 * fd.pi * x)
    assert fd.errornorm(right, bs.solve(problem, scheme, steps).y) < 0.06
