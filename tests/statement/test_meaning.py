"""No derivative is dropped, and what can be read two ways is refused or named."""

import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, implicit_euler, theta_set3
from firedrake import assemble, div, dS, dx, grad, inner

import bspdefd as bs

mesh = fd.UnitSquareMesh(2, 2)
x = fd.SpatialCoordinate(mesh)
P0, D1, P1, P2 = (
    fd.FunctionSpace(mesh, *element) for element in [("DG", 0), ("DG", 1), ("CG", 1), ("CG", 2)]
)
IMPLICIT = implicit_euler.scheme


def each_use(space, term):
    """Return the ways to state a problem that has ``term`` of its unknown."""
    common = {"T": 1, "operator": 0}
    return [
        lambda: bs.ForwardProblem(space, drift=lambda t, u: term(u), **common),
        lambda: bs.ForwardProblem(
            space, diffusion=lambda t, u: term(u), noise=bs.MaternNoise(1), **common
        ),
        lambda: bs.BackwardProblem(space, terminal=0, driver=lambda t, w, y, z: term(y), **common),
        lambda: bs.BackwardProblem(
            space, terminal=0, driver=lambda t, w, y, z: term(z[0]), **common
        ),
    ]


@pytest.mark.parametrize(
    ("space", "term"),
    [
        (P1, lambda u: div(u**2 * grad(u))),
        (P1, lambda u: u.dx(0).dx(1)),
        (P1, lambda u: bs.integral(div(grad(u)))),
        (P2, lambda u: div(grad(u)).dx(0)),
        (P0, lambda u: u.dx(0)),
        (P1, lambda u: fd.cell_avg(u).dx(0)),
        (D1, lambda u: (x[0] * u).dx(0)),
        (P2, lambda u: inner(grad(fd.Function(P0)), grad(u))),
        (P2, lambda u: u * div(grad(fd.Function(P1)))),
    ],
)
def test_derivatives_that_cannot_converge_are_refused(space, term):
    for state in each_use(space, term):
        with pytest.raises(bs.ProblemError, match="drops the jumps"):
            state()


@pytest.mark.parametrize(
    "term",
    [
        lambda u: div(grad(u)),
        lambda u: (fd.Function(D1) * u).dx(0),
        lambda u: (fd.conditional(x[0] < 0.5, 1, 2) * u).dx(0),
    ],
)
def test_derivatives_that_may_converge_are_warned_of(term):
    for state in each_use(P2, term):
        with pytest.warns(bs.StatementWarning, match="drops any jumps"):
            state()


def test_derivatives_that_lose_nothing_pass():
    flow = fd.Function(fd.FunctionSpace(mesh, "RT", 1))
    velocity, pressure = fd.split(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * P0))

    def term(u):
        smooth = div(grad(fd.sin(x[0]))) + div(flow) + div(velocity) + pressure
        return smooth + abs(u).dx(0) + fd.Function(P0) * u.dx(1)

    assert all(state().V == P1 for state in each_use(P1, term))


def test_the_operator_as_a_coefficient():
    for k in (1, lambda t, u, v: 1 + t):
        with pytest.raises(bs.ProblemError, match="form of your own"):
            bs.ForwardProblem(D1, 1, operator=k)
    with pytest.raises(bs.ProblemError, match="drops the jumps"):
        bs.ForwardProblem(P1, 1, operator=1 + div(grad(fd.Function(P1))))


@pytest.mark.parametrize("fast", [True, False])
def test_upwind_transport_as_a_weak_drift_shifts_by_one_cell_a_step(fast):
    ring = fd.PeriodicUnitIntervalMesh(10)
    space, n = fd.FunctionSpace(ring, "DG", 0), fd.FacetNormal(ring)[0]
    (s,) = fd.SpatialCoordinate(ring)

    def drift(t, u, v):
        return -fd.jump(v) * fd.jump(fd.max_value(n, 0) * u) * dS

    problem = bs.ForwardProblem(space, 0.3, operator=0, drift=drift, initial=fd.sin(2 * fd.pi * s))
    u = bs.solve(problem, IMPLICIT, 3, fast=fast).mean
    shifted = fd.Function(space).interpolate(fd.sin(2 * fd.pi * (s - 0.3)))
    np.testing.assert_allclose(u.dat.data_ro, shifted.dat.data_ro, atol=1e-13)


def test_nonlinear_diffusion_as_the_refusal_advises_keeps_the_integral():
    problem = bs.ForwardProblem(
        P1,
        0.1,
        initial=2 + fd.cos(fd.pi * x[0]),
        drift=lambda t, u, v: -(u**2) / 10 * inner(grad(u), grad(v)) * dx,
    )
    u = bs.solve(problem, IMPLICIT, 50).mean
    linear = bs.solve(bs.ForwardProblem(P1, 0.1, initial=2 + fd.cos(fd.pi * x[0])), IMPLICIT, 50)
    assert assemble(u * dx) == pytest.approx(2, abs=1e-13)
    assert np.ptp(u.dat.data_ro) < 0.7 * np.ptp(linear.mean.dat.data_ro)


@pytest.mark.parametrize("scheme", [theta_set3.scheme, bdf2.scheme])
def test_a_weak_driver_is_the_operator_flux_and_driver_that_it_holds(scheme):
    def terminal(w):
        return fd.cos(fd.pi * x[0]) * fd.sin(w[0] + 1)

    def weak(t, w, y, z, v):
        inside = -inner(grad(y), grad(v)) / 10 + (z[0] - y**3) * v
        return inside * dx(degree=4) + fd.cos(w[0]) * v * fd.ds(1)

    ours = bs.solve(bs.BackwardProblem(P1, 0.1, terminal=terminal, driver=weak), scheme, 8)
    usual = bs.BackwardProblem(
        P1,
        0.1,
        terminal=terminal,
        operator=1.1,
        driver=lambda t, w, y, z: z[0] - y**3,
        flux={1: lambda t, w: fd.cos(w[0])},
    )
    np.testing.assert_allclose(
        ours.y.dat.data_ro, bs.solve(usual, scheme, 8).y.dat.data_ro, 0, 1e-3
    )


def test_parameters_with_defaults_make_no_weak_form():
    problem = bs.ForwardProblem(P1, 1, drift=lambda t, u, k=3: k)
    assert bs.solve(problem, IMPLICIT, 1).mean.dat.data_ro == pytest.approx(3)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda t, u, k: k * u, "must return a form"),
        (lambda t, u, v: u * v * v * dx, "linear in the test function"),
        (lambda t, u: u * dx, "bs.integral"),
        (lambda t, u, v: u * v * fd.ds(9), "unknown subdomain 9"),
        (lambda t, u, v: u**9999 * v * dx, "quadrature of degree 10000"),
        (lambda t, u: 1j * u, "complex"),
        (lambda t, u, v: 1j * u * v * dx, "complex"),
        (np.complex64(1j), "real"),
    ],
)
def test_bad_drifts_are_refused_by_cause(drift, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.ForwardProblem(P1, 1, drift=drift)


def test_one_mode_needs_its_terms():
    for noise in (lambda: bs.QWiener(1, 1), lambda: bs.QWiener(lambda j: 1, lambda j: x[0])):
        with pytest.raises(bs.ProblemError, match="terms=1"):
            bs.compile(bs.ForwardProblem(P1, 1, noise=noise()), IMPLICIT, 1)
    problem = bs.ForwardProblem(P1, 1, noise=bs.QWiener(1, 1, terms=1))
    variance = bs.solve(problem, IMPLICIT, 1, samples=4000, seed=1).variance
    assert assemble(variance * dx) == pytest.approx(1, rel=0.08)
    with pytest.raises(bs.ProblemError, match="terms must be"):
        bs.QWiener(lambda j: j**-2, lambda j: x[0] ** j, terms=10**9)


def test_multiplicative_noise_by_its_hurst_index_in_time():
    one = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)

    def problem(index):
        noise = bs.FractionalSheet(time=index)
        return bs.ForwardProblem(
            one, 1, operator=0, initial=1, diffusion=lambda t, u: u, noise=noise
        )

    with pytest.raises(bs.ProblemError, match=r"no limit.*unsafe=True"):
        bs.compile(problem(0.4), IMPLICIT, 4)
    assert bs.solve(problem(0.4), IMPLICIT, 4, unsafe=True, seed=1).t == 1
    # Above 1/2 the chain rule is the ordinary one, and W(1) has variance 1.
    loop = bs.compile(problem(0.9), IMPLICIT, 1024, seed=1)
    path = loop.path()
    total = sum(increment.dat.data_ro[0] for increment in path.increments)
    assert path.u[-1].dat.data_ro[0] == pytest.approx(math.exp(total), rel=1e-2)
    additive = bs.ForwardProblem(one, 1, operator=0, noise=bs.FractionalSheet(time=0.75))
    result = bs.solve(additive, IMPLICIT, 600, samples=2000, seed=1, times=[0.25])
    assert result.variance.dat.data_ro[0] == pytest.approx(1, rel=0.1)
    assert result.at(0.25).variance.dat.data_ro[0] == pytest.approx(0.25**1.5, rel=0.1)


def test_input_with_two_readings_keeps_its_meaning_and_names_both():
    W, k = fd.VectorFunctionSpace(mesh, "CG", 1), fd.as_matrix([[1, 0], [0, 0.01]])
    start = fd.as_vector([fd.cos(fd.pi * x[0])] * 2)
    with pytest.warns(bs.StatementWarning, match="anisotropy.*components"):
        problem = bs.ForwardProblem(W, 0.2, operator=k, initial=start)
    written = bs.ForwardProblem(
        W, 0.2, operator=lambda t, u, v: inner(grad(u) * k.T, grad(v)) * dx, initial=start
    )
    got, right = (bs.solve(each, IMPLICIT, 4).mean.dat.data_ro for each in (problem, written))
    np.testing.assert_allclose(got, right, atol=1e-14)
    for stated, message in [
        ({"drift": lambda u, t: -u}, "its u is t"),
        ({"dirichlet": {1: lambda x: x}}, "its x is t"),
        ({"diffusion": lambda t, u: 1 + u**2}, "no noise"),
    ]:
        with pytest.warns(bs.StatementWarning, match=message):
            bs.ForwardProblem(P1, 1, **stated)
