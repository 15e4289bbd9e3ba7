"""Unstable steps are warned of, others are not, and the advice leads to the answer."""

import math
import re
import warnings

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from bspdefd.schemes import (
    bdf2,
    bdf3,
    euler,
    exponential_euler,
    implicit_euler,
    sk_rock,
    theta_set3,
)
from firedrake import dx, pi
from ranks import ROOT, run

import bspdefd as bs
from bspdefd.symbols import z as Z

IMPLICIT = implicit_euler.scheme
CRANK = bs.StabilityScheme((1 + Z / 2) / (1 - Z / 2), 1 / (1 - Z / 2), L=1e9)
mesh = fd.UnitIntervalMesh(32)
(x,) = fd.SpatialCoordinate(mesh)
V, W = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
POINT = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
rate = fd.Constant(1)


def field(result):
    return (result.mean if hasattr(result, "mean") else result.y).dat.data_ro


def advised(problem, scheme, steps, match, **options):
    """Return the solution with the steps that the warning names, which must give none itself."""
    with warnings.catch_warnings(), pytest.raises(bs.StabilityWarning, match=match) as caught:
        warnings.simplefilter("error", bs.StabilityWarning)
        bs.solve(problem, scheme, steps, **options)
    count = int(re.search(r"Take (\d+) steps", str(caught.value))[1])
    return field(bs.solve(problem, scheme, count, **options))


def allen_cahn(u):
    return rate * (u - u**3)


@pytest.mark.parametrize(
    "scheme", [IMPLICIT, CRANK, sk_rock.scheme, exponential_euler.scheme, bdf2.scheme, bdf3.scheme]
)
def test_a_stiff_drift(scheme):
    rate.assign(1000)
    problem = bs.ForwardProblem(V, 0.15, initial=0.5, drift=lambda t, u: allen_cahn(u))
    assert advised(problem, scheme, 100, "at t = .* the drift") == pytest.approx(1, abs=1e-6)


def test_a_stiff_drift_in_a_fractional_equation():
    rate.assign(1000)
    problem = bs.ForwardProblem(V, 0.15, alpha=0.6, initial=0.5, drift=lambda t, u: allen_cahn(u))
    assert advised(problem, bdf2.scheme, 100, "the drift") == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("scheme", [IMPLICIT, sk_rock.scheme])
def test_advection_in_the_drift(scheme):
    ring = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(100), "CG", 1)
    wave = fd.sin(2 * pi * fd.SpatialCoordinate(ring.mesh())[0])
    problem = bs.ForwardProblem(ring, 1, operator=1e-3, drift=lambda t, u: -u.dx(0), initial=wave)
    u = advised(problem, scheme, 100, "the drift makes the step .* unstable")
    assert u.max() == pytest.approx(math.exp(-4e-3 * pi**2), rel=0.05)


def test_diffusion_in_a_weak_drift():
    problem = bs.ForwardProblem(
        V, 0.02, operator=0, drift=lambda t, u, v: -u.dx(0) * v.dx(0) * dx, initial=fd.cos(pi * x)
    )
    u = advised(problem, IMPLICIT, 100, "unstable")
    assert u.max() == pytest.approx(math.exp(-0.02 * pi**2), rel=1e-3)


@pytest.mark.parametrize(
    ("where", "time"),
    [
        (lambda t: fd.conditional(abs(t - 0.43) < 0.025, 1, 0), r"0\.4\d"),
        (lambda t: fd.conditional(abs(x - 0.7) < 0.04, 1, 0), r"0\.0\d"),
    ],
)
def test_stiffness_in_a_short_time_or_a_small_place(where, time):
    problem = bs.ForwardProblem(
        V, 1, operator=1e-4, initial=1, drift=lambda t, u: -400 * where(t) * u
    )
    assert np.abs(advised(problem, IMPLICIT, 100, f"at t = {time} ")).max() < 1.2


def test_a_small_stiff_component_beside_a_large_one():
    problem = bs.ForwardProblem(
        W, 1, initial=[1e9, 1e-3], drift=lambda t, u: [-u[0] + 1e9 * u[1], -50 * u[1]]
    )
    u = advised(problem, IMPLICIT, 20, "the drift")[0]
    assert u == pytest.approx([(1e9 + 1e6 / 49) / math.e, 0], rel=0.02, abs=1e-9)


@pytest.mark.parametrize(("scheme", "steps"), [(IMPLICIT, 5), (CRANK, 3), (bdf2.scheme, 5)])
def test_growth_in_the_operator(scheme, steps):
    def operator(t, u, v):
        return (u.dx(0) * v.dx(0) - 30 * u * v) * dx

    problem = bs.ForwardProblem(V, 0.5, operator=operator, initial=1)
    u = advised(problem, scheme, steps, "the operator makes the solution grow at the rate 30")
    assert u == pytest.approx(math.exp(15), rel=0.12)


@pytest.mark.parametrize("scheme", [euler.scheme, theta_set3.scheme, bdf2.scheme])
def test_the_wrong_root_of_an_implicit_driver(scheme):
    rate.assign(100)
    problem = bs.BackwardProblem(POINT, 1, terminal=0.1, driver=lambda t, w, y, z: allen_cahn(y))
    assert advised(problem, scheme, 16, "the driver") == pytest.approx(1, abs=1e-6)


def test_an_explicit_driver_and_a_backward_operator_that_grows():
    explicit = bs.ThetaScheme(1, 0, 1, 1, 1, 0)
    problem = bs.BackwardProblem(POINT, 1, terminal=2, driver=lambda t, w, y, z: 50 * (1 - y))
    assert advised(problem, explicit, 20, "driver makes the step") == pytest.approx(1)
    problem = bs.BackwardProblem(POINT, 1, terminal=1, operator=lambda t, y, v: -6 * y * v * dx)
    assert advised(problem, bdf2.scheme, 3, "operator") == pytest.approx(math.exp(6), rel=0.12)


def test_a_driver_that_is_stiff_in_z():
    problem = bs.BackwardProblem(POINT, 1, terminal=1, driver=lambda t, w, y, z: 8 * z[0])
    with pytest.warns(bs.StabilityWarning, match="driver, through z,"):
        bs.solve(problem, euler.scheme, 8)


def test_data_that_become_stiff_between_steps_and_studies_are_watched_too():
    rate.assign(1)
    problem = bs.ForwardProblem(V, 1, initial=1, drift=lambda t, u: -rate * u)
    loop = bs.compile(problem, IMPLICIT, 100)
    for _ in range(40):
        loop.advance()
    rate.assign(400)
    for call in (
        loop.advance,
        lambda: bs.convergence(problem, IMPLICIT, [40, 80]),
        bs.compile(problem, IMPLICIT, 100).path,
    ):
        with pytest.warns(bs.StabilityWarning, match="the drift"):
            call()
    assert field(bs.solve(problem, IMPLICIT, 100, guard=False)) == pytest.approx(3.0**100)


def wave(t, u, v):
    return (-u[1] * v[0] + 100 * u[0].dx(0) * v[1].dx(0)) * dx


HARMLESS = {
    "true growth": (V, {"initial": 1, "drift": lambda t, u: 20 * u}, 100),
    "growth in the operator": (V, {"initial": 1, "operator": lambda t, u, v: -20 * u * v * dx}, 80),
    "rough noise": (V, {"drift": lambda t, u: 5 * (u - u**3), "noise": bs.WhiteNoise()}, 64),
    "a wave": (W, {"initial": [fd.cos(pi * x), 0], "operator": wave}, 10),
    "a chain in other units": (
        W,
        {"initial": [0, 1], "drift": lambda t, u: [-u[0] + 1e6 * u[1], -u[1]]},
        10,
    ),
    "dry friction": (V, {"initial": x - 0.3, "drift": lambda t, u: -fd.sign(u) / 4}, 50),
    "a root": (V, {"initial": x, "drift": lambda t, u: 1 - fd.sqrt(abs(u))}, 20),
    "kelvin": (V, {"initial": 300 + x, "drift": lambda t, u: -((u - 300) ** 3)}, 10),
    "Burgers": (
        V,
        {"initial": fd.sin(pi * x), "operator": 0.05, "drift": lambda t, u: -u * u.dx(0)},
        50,
    ),
    "a stable stiff drift": (V, {"initial": 1, "drift": lambda t, u: -9 * u}, 10),
    "a tie for the maximum": (V, {"initial": 1, "drift": lambda t, u: bs.maximum(u) - u}, 5),
    "rest": (V, {"drift": lambda t, u: 1e4 * u}, 4),
}


@pytest.mark.parametrize("scheme", [IMPLICIT, bdf2.scheme])
@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name, scheme):
    space, data, steps = HARMLESS[name]
    problem = bs.ForwardProblem(space, 1, **data)
    watched, unwatched = (
        field(bs.solve(problem, scheme, steps, samples=9, seed=1, guard=on)) for on in (True, False)
    )
    np.testing.assert_array_equal(watched, unwatched)


def test_no_false_alarm_on_an_implicit_stiff_driver_or_exact_growth():
    problem = bs.BackwardProblem(POINT, 1, terminal=2, driver=lambda t, w, y, z: 1e4 * (1 - y**3))
    assert field(bs.solve(problem, euler.scheme, 4)) == pytest.approx(1)
    problem = bs.ForwardProblem(
        V, 1, alpha=0.5, initial=1, operator=lambda t, u, v: -2 * u * v * dx
    )
    right = scipy.special.erfcx(-2)
    assert field(bs.solve(problem, bdf2.scheme, 100)) == pytest.approx(right, rel=1e-2)


FINE = fd.FunctionSpace(fd.UnitIntervalMesh(256), "CG", 1)
SERIES = 4 / pi * math.exp(-0.2 * pi**2)


def test_the_trapezoid_at_a_barrier():
    ends = {"on_boundary": 0}
    problem = bs.BackwardProblem(FINE, 0.2, terminal=lambda w: 1 + fd.sin(w[0]), dirichlet=ends)
    with pytest.warns(bs.StabilityWarning, match="does not damp.*BDF2"):
        bs.solve(problem, theta_set3.scheme, 32)
    (s,) = fd.SpatialCoordinate(FINE.mesh())
    digital = bs.BackwardProblem(FINE, 0.2, terminal=fd.conditional(s > 0.5, 1, 0))
    with pytest.warns(bs.StabilityWarning, match="does not damp.* in y"):
        bs.solve(digital, theta_set3.scheme, 32)
    smooth = bs.BackwardProblem(FINE, 1, terminal=fd.sin(pi * s), dirichlet=ends)
    assert np.abs(field(bs.solve(smooth, theta_set3.scheme, 4))).max() < 1e-3
    z = bs.solve(problem, bdf2.scheme, 32).z.dat.data_ro
    assert z.max() == pytest.approx(SERIES * math.exp(-0.1), rel=1e-2)


GAUSS = (12 + 6 * Z + Z**2) / (12 - 6 * Z + Z**2)


@pytest.mark.parametrize("scheme", [CRANK, bs.StabilityScheme(GAUSS, (GAUSS - 1) / Z, L=1e9)])
def test_a_forward_scheme_that_does_not_damp(scheme):
    ends = {"on_boundary": 0}
    problem = bs.ForwardProblem(FINE, 0.2, initial=1, dirichlet=ends)
    with pytest.warns(bs.StabilityWarning, match="does not damp.*geometrically"):
        bs.solve(problem, scheme, 16)
    step = fd.conditional(fd.SpatialCoordinate(FINE.mesh())[0] > 0.5, 1, 0)
    with pytest.warns(bs.StabilityWarning, match="does not damp"):
        bs.solve(bs.ForwardProblem(FINE, 0.2, initial=step), scheme, 16)
    graded = [0, *np.geomspace(1e-6, 0.2, 60)]
    assert field(bs.solve(problem, scheme, graded)).max() == pytest.approx(SERIES, rel=2e-2)
    smooth = fd.sin(pi * fd.SpatialCoordinate(FINE.mesh())[0])
    problem = bs.ForwardProblem(FINE, 0.2, initial=smooth, dirichlet=ends, noise=bs.WhiteNoise())
    assert bs.solve(problem, scheme, 4, seed=1).t == 0.2


@pytest.mark.parametrize("scheme", [bdf2.scheme, bdf3.scheme])
def test_multistep_solutions_decay_below_the_rounding_of_the_start(scheme):
    problem = bs.ForwardProblem(
        V, 8, initial=1, operator=lambda t, u, v: 9 * u * v * dx, drift=lambda t, u: -u
    )
    assert field(bs.solve(problem, scheme, 8000)) == pytest.approx(math.exp(-80), rel=1e-2, abs=0)


def test_on_two_ranks():
    assert run(2, ROOT / "tests" / "guard" / "ranks_program.py").stdout.count("all hold") == 2


@pytest.mark.parametrize(
    ("drift", "start", "steps", "right"),
    [
        (lambda t, u: -30 * fd.sin(u), 0.5, 10, 0),
        (lambda t, u: 1 - 30 * fd.tanh(5 * u), 1.5, 32, math.atanh(1 / 30) / 5),
    ],
)
@pytest.mark.parametrize("scheme", [IMPLICIT, bdf2.scheme])
def test_steps_that_jump_over_the_stiff_part_of_a_drift(scheme, drift, start, steps, right):
    problem = bs.ForwardProblem(POINT, 1, initial=start, drift=drift)
    assert advised(problem, scheme, steps, "the drift") == pytest.approx(right, abs=1e-6)


def test_the_term_and_the_count_come_from_the_state_before_a_failing_step():
    rate.assign(1000)
    problem = bs.ForwardProblem(V, 0.15, initial=0.5, drift=lambda t, u: allen_cahn(u))
    with pytest.warns(bs.StabilityWarning, match=r"Take \d{3} steps"):
        bs.solve(problem, IMPLICIT, 1)
    turning = bs.ForwardProblem(
        W, 1, operator=1e-3, initial=[1, 0], drift=lambda t, u: [20 * u[1], -20 * u[0]]
    )
    with pytest.warns(bs.StabilityWarning, match="the drift makes"):
        bs.solve(turning, IMPLICIT, 20)


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_ringing_in_kelvin_and_in_few_steps(steps):
    patch = 300 + fd.conditional(abs(fd.SpatialCoordinate(FINE.mesh())[0] - 0.5) < 0.2, 5, 0)
    for problem, scheme in [
        (bs.ForwardProblem(FINE, 0.1, initial=patch), CRANK),
        (bs.BackwardProblem(FINE, 0.1, terminal=patch), theta_set3.scheme),
    ]:
        with pytest.warns(bs.StabilityWarning, match="does not damp"):
            bs.solve(problem, scheme, steps)


def test_boundary_data_that_jump_in_time_ring_and_smooth_ones_do_not():
    switched = bs.ForwardProblem(FINE, 1, dirichlet={1: lambda t: fd.conditional(t > 0.5, 1, 0)})
    with pytest.warns(bs.StabilityWarning, match="does not damp"):
        bs.solve(switched, CRANK, 10)
    ramp = bs.ForwardProblem(FINE, 5, dirichlet={1: lambda t: t})
    assert field(bs.solve(ramp, CRANK, 20)).min() == pytest.approx(4.5, abs=5 / 20)
