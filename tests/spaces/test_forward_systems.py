"""Forward problems on mixed spaces and with a mass, against dense algebra and closed forms."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from bspdefd.problems import stochastic_stokes, stochastic_wave
from bspdefd.schemes import bdf2, bdf3, explicit_euler, exponential_euler, implicit_euler, sk_rock

import bspdefd as bs
from bspdefd.symbols import z

MIDPOINT = bs.StabilityScheme((1 + z / 2) / (1 - z / 2), 1 / (1 - z / 2), L=100)
RADAU = bs.StabilityScheme(
    (1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6), (1 - z / 6) / (1 - 2 * z / 3 + z**2 / 6), L=sp.oo
)


def dense(form):
    return fd.assemble(form, mat_type="aij").petscmat[:, :]


def values(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def nodes(problem):
    V = problem.V.subspaces[0].collapse()
    return values(fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]))


class StokesModes:
    """The catalogue's problem in the eigenvectors of the discrete Stokes operator."""

    def __init__(self, problem):
        V, Q = (part.collapse() for part in problem.V.subspaces)
        u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
        M, K = (dense(f * fd.dx) for f in (fd.inner(u, v), fd.inner(fd.grad(u), fd.grad(v)) / 10))
        fixed = 2 * fd.DirichletBC(V, 0, "on_boundary").nodes[:, None] + np.arange(2)
        B = dense(fd.TestFunction(Q) * fd.div(u) * fd.dx)
        basis = scipy.linalg.null_space(np.vstack([B, np.eye(V.dim())[fixed.ravel()]]))
        self.rates, vectors = scipy.linalg.eigh(basis.T @ K @ basis, basis.T @ M @ basis)
        self.modes = basis @ vectors
        vortex = fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2) / fd.pi
        forces = (vortex, fd.as_vector([x * fd.cos(fd.pi * y), 0]))
        loads = [values(fd.assemble(fd.inner(g, v) * fd.dx(degree=6))) for g in forces]
        self.noise = np.array(loads) @ self.modes
        self.start = self.modes.T @ M @ values(fd.Function(V).interpolate(vortex))


@pytest.fixture(scope="module")
def stokes():
    problem = stochastic_stokes.problem(3)
    return problem, StokesModes(problem)


@pytest.mark.parametrize(
    ("scheme", "A"),
    [
        (implicit_euler.scheme, lambda x: 1 / (1 - x)),
        (RADAU, lambda x: (1 + x / 3) / (1 - 2 * x / 3 + x**2 / 6)),
        (exponential_euler.scheme, np.exp),
    ],
)
def test_a_path_of_stokes_is_that_of_its_modes(stokes, scheme, A):
    problem, exact = stokes
    increments, x = np.random.default_rng(1).normal(0, 0.3, (5, 2)), -0.1 * exact.rates
    path = bs.compile(problem, scheme, 5).path(increments=list(map(fd.Constant, increments)))
    weights = exact.start
    for u, dW in zip(path.u, [*increments, np.zeros(2)], strict=True):
        assert values(u.sub(0)) == pytest.approx(exact.modes @ weights, abs=1e-9)
        assert abs(fd.assemble(u.sub(1) * fd.dx)) < 1e-11
        weights = A(x) * weights + (A(x) - 1) / x * (dW @ exact.noise)


def test_stochastic_stokes_has_its_exact_moments(stokes):
    problem, exact = stokes
    observables = stochastic_stokes.observables
    result = bs.solve(problem, bdf2.scheme, 50, samples=2000, seed=1, observables=observables)
    decay = np.exp(-exact.rates)
    variances = (exact.noise**2).sum(axis=0) * (1 - decay) / (2 * exact.rates)
    energy = (decay * exact.start**2 + variances).sum() / 2
    assert abs(result.observable_means["energy"] - energy) < 4 * result.observable_errors["energy"]
    off = values(result.mean.sub(0)) - exact.modes @ (np.sqrt(decay) * exact.start)
    assert (np.abs(off) <= 4 * values(result.standard_error.sub(0)) + 1e-12).all()


def test_stokes_converges_though_its_pressure_is_white(stokes):
    study = bs.convergence(stokes[0], implicit_euler.scheme, [16, 32, 64], samples=32, seed=1)
    assert study.rates["L2"] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("scheme", "fault"),
    [
        (MIDPOINT, "step limit"),
        (sk_rock.scheme, "step limit"),
        (explicit_euler.scheme, "step limit"),
        (bs.StabilityScheme(1 / (1 - z), 1 / (1 - z / 2), L=sp.oo), "tends to 2"),
    ],
)
def test_a_refusal_names_a_scheme_that_would_do(stokes, scheme, fault):
    with pytest.raises(bs.SchemeError, match=f"{fault}.*Implicit Euler or BDF2 would do"):
        bs.solve(stokes[0], scheme, 4)


def test_the_wave_follows_its_trace_formula():
    problem = stochastic_wave.problem(16, degree=2, modes=3)
    result = bs.solve(
        problem, MIDPOINT, 100, samples=4000, seed=1, times=[0.5],
        observables=stochastic_wave.observables,
    )  # fmt: skip
    middle = np.abs(nodes(problem) - 0.5).argmin()
    for t in (0.5, 1):
        at, energy = result.at(t), np.pi**2 / 4 + t * (1 + 1 / 4 + 1 / 9) / 2
        assert abs(at.observable_means["energy"] - energy) < 4 * at.observable_errors["energy"]
        assert values(at.mean.sub(0))[middle] == pytest.approx(np.cos(np.pi * t), abs=0.02)


def taylor_hood(**data):
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)

    def operator(t, trial, test):
        (u, p), (v, q) = fd.split(trial), fd.split(test)
        return (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx

    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    given = {name: make(x, y) for name, make in data.items()}
    return bs.ForwardProblem(Z, 1, mass=[1, 0], operator=operator, **given)


@pytest.mark.parametrize(("module", "order"), [(implicit_euler, 1), (bdf3, 3)])
def test_moving_walls_keep_the_order_of_velocity_and_pressure(module, order):
    def flow(x, y):
        return fd.as_vector([x**2 + y**2, -2 * x * y])

    problem = taylor_hood(
        exact=lambda x, y: lambda t: (fd.cos(t) * flow(x, y), t * x + 3),
        initial=lambda x, y: (flow(x, y), 0),
        dirichlet=lambda x, y: [{"on_boundary": lambda t: fd.cos(t) * flow(x, y)}, {}],
        drift=lambda x, y: (
            lambda t, u: (fd.as_vector([t - 4 * fd.cos(t), 0]) - fd.sin(t) * flow(x, y), 0)
        ),
    )
    rate = bs.convergence(problem, module.scheme, [32, 64]).rates["L2"]
    assert rate == pytest.approx(order, abs=0.25)


def test_the_pressure_balances_gravity_between_slip_walls_from_the_start():
    problem = taylor_hood(
        initial=lambda x, y: (0, x * y),
        drift=lambda x, y: (fd.as_vector([0, -3]), 0),
        dirichlet=lambda x, y: [[{(1, 2): 0}, {(3, 4): 0}], {}],
    )
    _, y = fd.SpatialCoordinate(problem.V.subspaces[0].mesh())
    for u in bs.compile(problem, bdf2.scheme, 3).path().u:
        assert fd.norm(u.sub(0)) < 1e-12 and fd.norm(u.sub(1) - 3 * (0.5 - y)) < 1e-10


def test_the_first_pressures_follow_an_inflow_that_moves():
    problem = taylor_hood(dirichlet=lambda *_: [[{1: lambda t: fd.sin(t)}, {(3, 4): 0}], {}])
    x, _ = fd.SpatialCoordinate(problem.V.subspaces[0].mesh())
    path = bs.compile(problem, bdf2.scheme, 20).path()
    for t, u in zip(path.times[:4], path.u[:4], strict=True):
        assert fd.norm(u.sub(1) - fd.Constant(np.cos(t)) * (1 - x)) < (2e-3 if t else 1e-6)


def test_the_first_pressure_follows_a_source_that_moves():
    problem = taylor_hood(
        dirichlet=lambda *_: [[{1: 0}, {(3, 4): 0}], {}],
        drift=lambda *_: lambda t, u: (0, 0, -t),
    )  # u = (t x, 0), whose pressure (1 - x²)/2 has the mean 1/3
    first = bs.compile(problem, bdf2.scheme, 2).path().u[0]
    assert fd.assemble(first.sub(1) * fd.dx) == pytest.approx(1 / 3, rel=0.02)


def test_a_stabilised_pressure_beside_an_outflow():
    mesh = fd.UnitSquareMesh(3, 3)

    def operator(t, trial, test):
        (u, p), (v, q) = fd.split(trial), fd.split(test)
        viscous = fd.inner(fd.grad(u), fd.grad(v)) - fd.inner(fd.grad(p), fd.grad(q)) / 100
        return (viscous - p * fd.div(v) - q * fd.div(u)) * fd.dx

    problem = bs.ForwardProblem(
        fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1), 1, mass=[1, 0],
        operator=operator, initial=(1, 0, 0), flux=[[{2: -3}, {}], {}],
        dirichlet=[[{1: 1}, {(3, 4): 0}], {}],
    )  # fmt: skip
    for u in bs.compile(problem, bdf2.scheme, 3).path().u:
        assert values(u.sub(1)) == pytest.approx(3, abs=1e-6)


@pytest.mark.filterwarnings("error::bspdefd.StabilityWarning")
def test_the_guard_lets_an_impulsive_start_be():
    problem = taylor_hood(dirichlet=lambda *_: [[{1: 1}, {(3, 4): 0}], {}])
    u = bs.solve(problem, bdf2.scheme, 16).mean
    assert values(u.sub(0))[::2] == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("error::bspdefd.StabilityWarning")
def test_terzaghis_consolidation():
    mesh = fd.UnitIntervalMesh(16)
    problem = bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1), 0.5,
        mass=lambda u, v: u[0].dx(0) * v[1] * fd.dx,
        operator=lambda t, u, v: (fd.inner(u.dx(0), v.dx(0)) - u[1] * v[0].dx(0)) * fd.dx,
        dirichlet=[{2: 0}, {1: 0}], flux=[{1: 1}, {}],
    )  # fmt: skip
    pressure = values(bs.solve(problem, bdf2.scheme, 100).mean.sub(1))
    assert pressure.max() == pytest.approx(4 / np.pi * np.exp(-(np.pi**2) / 8), rel=2e-3)


def test_an_implicit_drift_solves_a_nonlinear_constraint_at_the_start():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    problem = bs.ForwardProblem(  # b + b³ = a, and a' = -a
        V * V, 1, mass=[1, 0], operator=lambda t, u, v: u[1] * v[1] * fd.dx, initial=(2, 0),
        drift=lambda t, u: (-u[1] - u[1] ** 3, u[0] - u[1] ** 3),
    )  # fmt: skip
    result = bs.solve(problem, bdf2.scheme, 20, times=[0], implicit_drift=True)
    assert values(result.at(0).mean.sub(1)) == pytest.approx(1)
    assert values(result.mean.sub(0)) == pytest.approx(2 / np.e, abs=1e-3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"dirichlet": [{"on_boundary": 0}, {1: 0}]}, "lacks the Dirichlet data that 0 has on 2"),
        ({"flux": [{2: 1}, {}]}, "traction belongs to the equation of component 1"),
    ],
)
def test_boundary_data_that_do_not_suit_a_wave(data, message):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)

    def operator(t, u, v):
        return (u[0].dx(0) * v[1].dx(0) - u[1] * v[0]) * fd.dx

    with pytest.warns(bs.StatementWarning, match=message):
        bs.ForwardProblem(V * V, 1, operator=operator, **data)


def test_sources_out_of_balance_are_refused():
    late = taylor_hood(
        dirichlet=lambda x, y: [{"on_boundary": 0, 1: lambda t: (t * y * (1 - y), 0)}, {}]
    )
    with pytest.raises(bs.ProblemError, match=r"net flux of .* at t = 0.25"):
        bs.solve(late, implicit_euler.scheme, 4)
    mean = fd.Constant(0.5)
    source = taylor_hood(
        dirichlet=lambda x, y: [{"on_boundary": 0}, {}],
        drift=lambda x, y: (0, x - mean),
    )
    u = bs.solve(source, implicit_euler.scheme, 4).mean.sub(0)
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    assert fd.assemble(fd.div(u) * x * fd.dx) == pytest.approx(-1 / 12)
    mean.assign(0.49)
    with pytest.warns(bs.StatementWarning, match="spread evenly"):
        bs.solve(source, implicit_euler.scheme, 4)
    mean.assign(0)
    with pytest.raises(bs.ProblemError, match="must add up to zero"):
        bs.solve(source, implicit_euler.scheme, 4)


def fourth_order(swapped, growth):
    """Return c' = mu'' with mu = -c'' - growth c, on a space that has no Dirichlet data."""
    mesh = fd.UnitIntervalMesh(24)
    V, (x,), (i, j) = fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh), swapped
    return bs.ForwardProblem(
        V * V, 0.02, mass=lambda u, v: u[0] * v[i] * fd.dx,
        operator=lambda t, u, v: (
            u[1].dx(0) * v[i].dx(0) + u[1] * v[j] - u[0].dx(0) * v[j].dx(0)
        ) * fd.dx,
        drift=lambda t, u, v: -fd.Constant(growth) * u[0] * v[j] * fd.dx,
        initial=(fd.cos(fd.pi * x), 7),
    )  # fmt: skip


@pytest.mark.parametrize("swapped", [(0, 1), (1, 0)])
@pytest.mark.parametrize("implicit", [False, True])
def test_a_constraint_with_a_drift(swapped, implicit):
    options = {"times": [0], "implicit_drift": implicit}
    problem = fourth_order(swapped, 5)
    result = bs.solve(problem, bdf3.scheme, 80, **options)
    for t in (0, 0.02):
        c = np.exp(-(np.pi**2) * (np.pi**2 - 5) * t) * np.cos(np.pi * nodes(problem))
        expected = np.concatenate([c, (np.pi**2 - 5) * c])
        assert values(result.at(t).mean) == pytest.approx(expected, abs=2e-4 if t else 3e-2)


@pytest.mark.parametrize("swapped", [(0, 1), (1, 0)])
def test_the_guard_sees_a_stiff_drift_through_a_constraint(swapped):
    with pytest.warns(bs.StabilityWarning, match="the drift makes"):
        bs.solve(fourth_order(swapped, -300), implicit_euler.scheme, 8)


def interval(mass, **data):
    mesh = fd.UnitIntervalMesh(8)
    (x,) = fd.SpatialCoordinate(mesh)
    given = {name: make(x) for name, make in data.items()}
    return bs.ForwardProblem(fd.FunctionSpace(mesh, "CG", 2), 1, mass=mass(mesh, x), **given)


def test_a_mass_on_the_boundary_alone():
    # u is linear between its ends, whose difference decays at the rate 2.
    problem = interval(lambda *_: lambda u, v: u * v * fd.ds, initial=lambda x: x**4)
    u = bs.solve(problem, RADAU, 40).mean
    assert values(u) == pytest.approx(0.5 + np.exp(-2) * (nodes(problem) - 0.5), 1e-5)
    noisy = interval(lambda *_: lambda u, v: u * v * fd.ds, noise=lambda _: bs.WhiteNoise())
    with pytest.raises(bs.ProblemError, match="where the mass is zero"):
        bs.solve(noisy, implicit_euler.scheme, 2)


@pytest.mark.parametrize("scheme", [bdf3.scheme, RADAU, sk_rock.scheme])
def test_a_mass_with_derivatives(scheme):
    problem = interval(
        lambda *_: lambda u, v: (u * v + u.dx(0) * v.dx(0)) * fd.dx,
        initial=lambda x: fd.cos(fd.pi * x),
    )
    expected = np.exp(-(np.pi**2) / (1 + np.pi**2)) * np.cos(np.pi * nodes(problem))
    assert values(bs.solve(problem, scheme, 200).mean) == pytest.approx(expected, abs=1.5e-3)


def test_a_random_mass():
    mesh = fd.UnitIntervalMesh(8)
    density = fd.exp(bs.RandomNumber(mesh) / 2)
    problem = bs.ForwardProblem(fd.FunctionSpace(mesh, "CG", 1), 1, mass=density, drift=1)
    observables = {"product": lambda u: u * density * fd.dx, "u": lambda u: u * fd.dx}
    for scheme in (implicit_euler.scheme, RADAU, bdf3.scheme):
        result = bs.solve(problem, scheme, 4, samples=20, seed=1, observables=observables)
        assert result.observables["product"] == pytest.approx(np.ones(20), rel=1e-3)
        assert result.observables["u"].std() > 0.2


def test_noise_follows_a_constant_that_makes_or_lifts_a_constraint():
    V, c = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), fd.Constant(0.0)
    noise, increments = bs.BrownianNoise(2), [fd.Constant([1.0, 2.0])]

    def operator(t, u, v):
        return fd.inner(u, v) * fd.dx

    lifted = bs.ForwardProblem(V * V, 1, mass=[1, c], operator=operator, noise=noise)
    driven = bs.ForwardProblem(
        V * V, 1, mass=[1, 0], operator=operator, noise=bs.BrownianNoise(), diffusion=(1, c)
    )
    c.assign(1)
    u = bs.compile(lifted, implicit_euler.scheme, 1).path(increments=increments).u[-1]
    assert values(u.sub(1)) == pytest.approx(1)
    with pytest.raises(bs.ProblemError, match="cannot drive"):
        bs.solve(driven, implicit_euler.scheme, 1)


def test_a_mass_that_hides_a_constraint_is_refused():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    problem = bs.ForwardProblem(V * V, 1, mass=lambda u, v: (u[0] + u[1]) * (v[0] + v[1]) * fd.dx)
    with pytest.raises(bs.ProblemError, match="Combine the equations"):
        bs.solve(problem, implicit_euler.scheme, 2)


def test_a_random_viscosity_scales_the_pressure_of_each_sample():
    mesh = fd.UnitSquareMesh(3, 3)
    (x, y), nu = fd.SpatialCoordinate(mesh), fd.exp(bs.RandomNumber(mesh))
    flow = fd.as_vector([y * (1 - y), 0])

    def operator(t, trial, test):
        (u, p), (v, q) = fd.split(trial), fd.split(test)
        return (nu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx

    problem = bs.ForwardProblem(
        fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1), 1, mass=[1, 0],
        operator=operator, initial=(flow, 0), dirichlet=[{"on_boundary": flow}, {}],
    )  # fmt: skip
    observables = {"off": lambda u: (u[2] / nu - (1 - 2 * x)) ** 2 * fd.dx}
    for scheme in (bdf3.scheme, RADAU):
        options = {"samples": 9, "seed": 1, "times": [0], "observables": observables}
        result = bs.solve(problem, scheme, 3, **options)
        assert max(result.at(t).observables["off"].max() for t in (0, 1)) < 1e-18


def test_the_guard_lets_a_wave_with_the_plain_mass_be():
    mesh = fd.UnitIntervalMesh(16)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    problem = bs.ForwardProblem(
        V * V, 1, operator=lambda t, u, v: (u[0].dx(0) * v[1].dx(0) - u[1] * v[0]) * fd.dx,
        drift=lambda t, u: (0, -3 * u[0]), initial=(fd.sin(fd.pi * x), 0),
        dirichlet={"on_boundary": 0},
    )  # fmt: skip
    expected = np.cos(np.sqrt(np.pi**2 + 3)) * np.sin(np.pi * nodes(problem))
    assert values(bs.solve(problem, bdf2.scheme, 200).mean.sub(0)) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize(
    ("dirichlet", "message"),
    [
        ({"on_boundary": 0}, "those without mass too"),
        ([{"on_boundary": 0}], "an entry for each part"),
        ([[{1: 0}], {}], "an entry for each component"),
        ([{1: (0, None)}, {}], "To leave a component out"),
        ([{1: 1}, {}], "must have shape"),
    ],
)
def test_boundary_data_that_could_be_misread(dirichlet, message):
    with pytest.raises(bs.ProblemError, match=message):
        taylor_hood(dirichlet=lambda *_: dirichlet)
