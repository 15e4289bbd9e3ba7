"""Drifts that are implicit, or singular at t = 0."""

import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf1, bdf2, bdf3, implicit_euler

import bspdefd as bs


def space(cells=2):
    return fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)


def final(problem, scheme, steps, **options):
    return bs.solve(problem, scheme, steps, **options).mean.dat.data_ro


@pytest.mark.parametrize(
    "scheme, order, alpha", [(bdf1, 1, 1), (bdf2, 2, 1), (bdf3, 3, 1), (bdf3, 3, 0.5)]
)
def test_an_implicit_drift_keeps_the_order(scheme, order, alpha):
    # A constant u does not feel the operator, and so neither alpha.
    problem = bs.ForwardProblem(space(), 1, drift=lambda t, u: u * (1 - u), initial=3, alpha=alpha)
    exact = 1 / (1 - 2 / 3 / math.e)
    coarse, fine = (final(problem, scheme.scheme, n, implicit_drift=True)[0] for n in (64, 128))
    assert math.log2((coarse - exact) / (fine - exact)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("scheme", [bdf1.scheme, bdf2.scheme])
def test_allen_cahn_runs_at_a_step_where_the_explicit_drift_is_warned_of(scheme):
    V = space(200)
    (x,) = fd.SpatialCoordinate(V.mesh())
    problem = bs.ForwardProblem(
        V, 0.1, drift=lambda t, u: 1000 * (u - u**3), initial=0.9 * fd.cos(fd.pi * x)
    )
    with pytest.warns(bs.StabilityWarning, match="implicit_drift=True"):
        loop = bs.compile(problem, scheme, 40)
        for _ in range(4):
            loop.advance()
    front = fd.Function(V).interpolate(fd.tanh((0.5 - x) * math.sqrt(500)))
    found = final(problem, scheme, 40, implicit_drift=True)
    assert found == pytest.approx(front.dat.data_ro, abs=2e-3)


def test_an_implicit_drift_takes_the_root_that_shorter_steps_lead_to():
    start = fd.Constant(0)
    problem = bs.ForwardProblem(space(), 0.1, drift=lambda t, u: 1000 * (u - u**3), initial=start)
    for scheme in (bdf1.scheme, bdf2.scheme):
        for value in (0.001, 0.1, -0.3, 2):
            start.assign(value)
            found = final(problem, scheme, 10, implicit_drift=True)
            assert found == pytest.approx(np.sign(value), abs=1e-4)
    start.assign(5)
    with pytest.warns(bs.StabilityWarning, match="over a barrier"):
        final(problem, bdf2.scheme, 10, implicit_drift=True)
    assert final(problem, bdf1.scheme, 10, implicit_drift=True) == pytest.approx(1)
    with pytest.raises(bs.SchemeError, match="implicit_drift=True needs a MultistepScheme"):
        final(problem, implicit_euler.scheme, 10, implicit_drift=True)


def test_a_step_without_a_root_fails_by_name():
    problem = bs.ForwardProblem(space(), 1, drift=lambda t, u: u * u, initial=2)
    with pytest.raises(bs.SolveError, match="no solution was found for its implicit drift"):
        final(problem, bdf1.scheme, 2, implicit_drift=True)


def test_a_drift_that_is_singular_at_the_start_is_integrated():
    power, alpha = fd.Constant(-0.5), fd.Constant(1)
    problem = bs.ForwardProblem(space(), 1, alpha=alpha, drift=lambda t, u: t**power)
    for scheme, order, implicit in [
        (implicit_euler.scheme, 1, False),
        (bdf2.scheme, 1, False),
        (bdf1.scheme, 0.5, False),
        (bdf2.scheme, 0.5, True),
    ]:
        alpha.assign(order)
        for value in (-0.5, -0.9):
            power.assign(value)
            found = final(problem, scheme, 8, implicit_drift=implicit)
            assert found == pytest.approx(1 / (1 + value), rel=1e-6)
    power.assign(-1)
    with pytest.raises(bs.SolveError, match="not integrable"):
        final(problem, bdf1.scheme, 8)


def test_a_singular_rate_converges():
    problem = bs.ForwardProblem(space(), 1, drift=lambda t, u: -u / (2 * fd.sqrt(t)), initial=1)
    errors = [abs(final(problem, bdf1.scheme, n)[0] - np.exp(-1)) for n in (50, 200)]
    assert errors[1] < errors[0] / 2.5 < 0.004
