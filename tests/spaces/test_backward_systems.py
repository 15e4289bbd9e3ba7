"""Backward problems on mixed spaces, with a mass, and with data for some components."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, bdf3, euler, theta_set3

import bspdefd as bs

XI = bs.XiGrid(spacing=0.4)
pytestmark = pytest.mark.filterwarnings("ignore::bspdefd.ResolutionWarning")


def stokes(t, trial, test):
    (u, p), (v, q) = fd.split(trial), fd.split(test)
    return (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) + q * fd.div(u)) * fd.dx


def taylor_hood(cells=3):
    mesh = fd.UnitSquareMesh(cells, cells)
    return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)


@pytest.mark.parametrize("module", [euler, bdf3])
def test_stokes_as_a_mixed_problem_is_the_stokes_problem(module):
    Z = taylor_hood()
    x, y = fd.SpatialCoordinate(Z.subspaces[0].mesh())
    flow = fd.as_vector([x**2 + y**2, -2 * x * y])

    def u(t, w):
        return fd.sin(t + w[0]) * flow

    def force(w, velocity, z):
        return fd.as_vector([y, 0]) * w[0] + z / 2 - velocity * velocity[0]

    own = bs.BackwardStokesProblem(
        Z, 0.5, terminal=lambda w: u(0.5, w), dirichlet={"on_boundary": u},
        driver=lambda t, w, velocity, z: force(w, velocity, z[:, 0]),
    )  # fmt: skip
    mixed = bs.BackwardProblem(
        Z, 0.5, mass=[1, 0], operator=stokes, terminal=lambda w: (u(0.5, w), 0),
        dirichlet=[{"on_boundary": u}, {}],
        driver=lambda t, w, U, z: (force(w, U.sub(0), fd.as_vector([z[0, 0], z[1, 0]])), 0),
    )  # fmt: skip
    one, other = (bs.solve(problem, module.scheme, 6, xi=XI) for problem in (own, mixed))
    pairs = zip((one.u, one.p, one.z), (*other.y.subfunctions, other.z.sub(0)), strict=True)
    for expected, found in pairs:
        assert np.allclose(found.dat.data_ro, expected.dat.data_ro, rtol=0, atol=1e-7)


def index_one(mass):
    """Return a problem for (a, b), where b = -a'' has no mass; P2 holds both exactly."""
    mesh = fd.UnitIntervalMesh(2)
    (x,) = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 2)
    first, second = (0, 1) if mass == "aligned" else (1, 0)

    def exact(t, w):
        return fd.sin(t + w[0]) * x * (1 - x), 2 * fd.sin(t + w[0])

    def driver(t, w, y, z, v):
        a = exact(t, w)[0]
        source = a - 2 * fd.cos(t + w[0]) * x * (1 - x) + 2 * fd.sin(t + w[0])
        return (source + z[0, 0] - fd.cos(t + w[0]) * x * (1 - x)) * v[first] * fd.dx

    return bs.BackwardProblem(
        V * V, 1, mass=lambda y, v: 2 * y[0] * v[first] * fd.dx,
        operator=lambda t, y, v: (
            y[1] * v[first] + y[1] * v[second] - y[0].dx(0) * v[second].dx(0)
        ) * fd.dx,
        driver=driver, terminal=lambda w: exact(1, w), exact=exact,
        dirichlet=[{"on_boundary": 0}, {"on_boundary": lambda t, w: exact(t, w)[1]}],
    )  # fmt: skip


@pytest.mark.parametrize(
    ("mass", "scheme", "order"),
    [
        ("aligned", bdf2.scheme, 2),
        ("swapped", bdf2.scheme, 2),
        ("aligned", bs.ThetaScheme(0.75, 0.5, 0.5, 0.5, 0.5, 0.25), 1),
    ],
)
def test_an_unknown_without_mass_keeps_the_order(mass, scheme, order):
    rates = bs.convergence(index_one(mass), scheme, [32, 64]).rates
    assert [rates["y_L2"], rates["z_L2"]] == pytest.approx([order, order], abs=0.3)


def test_a_theta_scheme_that_damps_slowly_takes_few_steps():
    scheme = bs.ThetaScheme(0.75, 0.5, 0.5, 0.5, 0.5, 0.25)
    assert bs.solve(index_one("aligned"), scheme, 8).errors()["y_L2"] < 0.1


@pytest.mark.parametrize("moves", [False, True])
def test_the_terminal_pressure_follows_a_random_inflow(moves):
    Z = taylor_hood()
    x, _ = fd.SpatialCoordinate(Z.subspaces[0].mesh())
    state = bs.Diffusion(drift=0.3, volatility=0.5) if moves else None
    problem = bs.BackwardProblem(
        Z, 1, mass=[1, 0], operator=stokes, terminal=lambda w: (fd.sin(1 + w[0]), 0, 7),
        dirichlet=[[{1: lambda t, w: fd.sin(t + w[0])}, {(3, 4): 0}], {}], state=state,
    )  # fmt: skip
    drift, variance = (0.3, 0.25) if moves else (0, 1)
    rate = (1 + drift) * np.cos(1) - variance * np.sin(1) / 2
    pressure = bs.compile(problem, bdf2.scheme, 8).solution.y.sub(1)
    assert fd.norm(pressure - fd.Constant(rate) * (x - 1)) < 1e-5


def test_refusals():
    with pytest.raises(bs.SchemeError, match=r"infinitely stiff.*size 1 .*BDF2 would do"):
        bs.solve(index_one("aligned"), theta_set3.scheme, 4)
    leaking = bs.BackwardProblem(
        taylor_hood(), 1, mass=[1, 0], operator=stokes, terminal=0,
        dirichlet=[[{"on_boundary": 0, 1: lambda t, w: w[0]}, {"on_boundary": 0}], {}],
    )  # fmt: skip
    with pytest.raises(bs.ProblemError, match="net flux"):
        bs.solve(leaking, euler.scheme, 2)


def test_history_and_checkpoint_of_a_mixed_problem(tmp_path):
    problem, file = index_one("aligned"), tmp_path / "run.h5"
    solution = bs.solve(problem, bdf2.scheme, 16, history=file, checkpoint=tmp_path / "saved")
    for given in (problem, problem.V):
        fields = bs.open_history(file, given).at(0.5, 0.3)
        assert fields.y.sub(1).dat.data_ro == pytest.approx(2 * np.sin(0.8), abs=0.02)
        assert fields.z.sub(1).dat.data_ro.ravel() == pytest.approx(2 * np.cos(0.8), abs=0.02)
    again = bs.solve(
        problem, bdf2.scheme, 16, history=file, checkpoint=tmp_path / "saved", resume=True
    )
    assert again.errors() == pytest.approx(solution.errors())


def test_a_viscosity_in_w_scales_the_pressure_at_each_node():
    Z = taylor_hood()
    x, y = fd.SpatialCoordinate(Z.subspaces[0].mesh())
    flow = fd.as_vector([y * (1 - y), 0])

    def operator(t, w, trial, test):
        viscous = fd.inner(fd.grad(trial.sub(0)), fd.grad(test.sub(0))) * fd.dx
        return stokes(t, trial, test) + (1 + fd.sin(w[0])) * viscous

    problem = bs.BackwardProblem(
        Z, 0.2, mass=[1, 0], operator=operator, terminal=(flow, 0),
        dirichlet=[{"on_boundary": flow}, {}],
        exact=lambda t, w: (flow, (2 + fd.sin(w[0])) * (5 - 2 * x)),
    )  # fmt: skip
    errors = bs.solve(problem, bdf3.scheme, 8).errors()
    assert errors["y_L2"] < 1e-9 and errors["z_L2"] < 1e-4
