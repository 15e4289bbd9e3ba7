"""Diffusions as the state, against closed forms."""

import math
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ranks
from bspdefd.schemes import bdf3, euler, theta_set3
from scipy.stats import norm

import bspdefd as bs

trapezoid = theta_set3.scheme
V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)


def values(fields):
    return np.array([fields.y.dat.data_ro[0], fields.z.dat.data_ro.ravel()[0]])


def bond(kappa, mean, sigma, rate, T=1):
    """Return a Cox-Ingersoll-Ross bond, and its y and z as a function of t and w."""
    state = bs.Diffusion(
        lambda t, r: kappa * (mean - r), lambda t, r: sigma * fd.sqrt(r), rate, (0, None)
    )

    def exact(t, r):
        g = math.sqrt(kappa**2 + 2 * sigma**2)
        growth = math.expm1(g * (T - t))
        denominator = (g + kappa) * growth + 2 * g
        A = 2 * g * math.exp((g + kappa) * (T - t) / 2) / denominator
        y = A ** (2 * kappa * mean / sigma**2) * math.exp(-2 * growth / denominator * r)
        return np.array([y, -2 * growth / denominator * y * sigma * math.sqrt(r)])

    return bs.BackwardProblem(
        V, T, terminal=1, driver=lambda t, w, y, z: -w[0] * y, state=state
    ), exact


@pytest.mark.parametrize(("module", "order"), [(euler, 1), (theta_set3, 2), (bdf3, 3)])
def test_a_rate_that_reaches_zero_keeps_the_order_in_y_and_z(module, order):
    problem, exact = bond(1, 0.04, 0.6, 0.1)
    errors = [values(bs.solve(problem, module.scheme, n)) - exact(0, 0.1) for n in (24, 48)]
    assert np.log2(np.abs(errors[0] / errors[1])) == pytest.approx([order] * 2, abs=0.35)


def test_a_call_on_a_geometric_brownian_motion():
    stock = bs.Diffusion(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100)
    call = bs.BackwardProblem(V, 1, terminal=lambda w: fd.max_value(w[0] - 100, 0), state=stock)
    forward = 100 * math.exp(0.05) * norm.cdf(0.35)
    exact = forward - 100 * norm.cdf(0.15), 0.2 * forward
    assert values(bs.solve(call, trapezoid, 16)) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("state", "mean"),
    [
        (bs.Diffusion(bounds=(0, None)), math.sqrt(2 / math.pi)),
        (bs.Diffusion(lambda t, w: 1 - w, 0, 0.5), 1 - 0.5 / math.e),
        (bs.Diffusion(lambda t, w: -w * 2 * t, lambda t, w: 1 + t, 2), 2 / math.e),
        (bs.Diffusion(lambda t, w: -w, lambda t, w: fd.sqrt(w * (1 - w)), 1, (0, 1)), 1 / math.e),
    ],
)
def test_the_mean_of_a_state(state, mean):
    problem = bs.BackwardProblem(V, 1, terminal=lambda w: w[0], state=state)
    assert values(bs.solve(problem, trapezoid, 8))[0] == pytest.approx(mean, rel=1e-5)


def during(first, last, value, otherwise):
    return lambda t, w: fd.conditional(fd.And(t > first, t < last), value, otherwise)


@pytest.mark.parametrize(
    ("drift", "volatility", "mean", "variance"),
    [
        (0.5, during(0.33, 2, 1.5, 1), 0.5, 0.33 + 0.67 * 1.5**2),
        (during(0.41, 0.412, 400, 0), 1, 0.8, 1),
        (lambda t, w: 300 * fd.exp(-1e6 * (t - 0.4123) ** 2), 1, 0.3 * math.sqrt(math.pi), 1),
        (0.5, during(0.5, 0.504, 30, 1), 0.5, 0.996 + 0.004 * 30**2),
        (0.5, during(0.1, 0.6, 0, 1), 0.5, 0.5),
        (0.5, lambda t, w: 1 - t, 0.5, 1 / 3),
        (0.5, lambda t, w: fd.cos(math.pi * t), 0.5, 1 / 2),
    ],
)
def test_coefficients_that_jump_peak_or_vanish_in_time(drift, volatility, mean, variance):
    state = bs.Diffusion(drift, volatility)
    problem = bs.BackwardProblem(V, 1, terminal=lambda w: fd.cos(w[0]), state=state)
    exact = math.exp(-variance / 2) * np.array([math.cos(mean), -math.sin(mean)])
    assert values(bs.solve(problem, trapezoid, 4)) == pytest.approx(exact, rel=1e-5)


def test_a_drift_between_the_nodes_is_seen():
    state = bs.Diffusion(lambda t, w: 30 * fd.exp(-5000 * (w - 0.2) ** 2))
    problem = bs.BackwardProblem(V, 1, terminal=lambda w: w[0], state=state)
    with pytest.warns(bs.ResolutionWarning):
        assert values(bs.solve(problem, trapezoid, 4))[0] > 0.3


def test_a_drift_that_is_singular_at_a_bound_is_not_warned_of():
    bessel = bs.Diffusion(lambda t, w: 1 / w, 1, 1, (1e-3, None))
    problem = bs.BackwardProblem(V, 1, terminal=lambda w: w[0] ** 2, state=bessel)
    assert values(bs.solve(problem, trapezoid, 8)) == pytest.approx([4, 2], rel=1e-4)


def test_histories_and_starts_of_a_state(tmp_path):
    problem, exact = bond(1, 0.04, 0.6, 0.1)
    solution = bs.solve(problem, bdf3.scheme, 24, history=tmp_path / "run.h5", starts=(0, 0.3))
    stored = bs.open_history(tmp_path / "run.h5", problem)
    path = stored.along(seed=3)
    assert [f.w for f in path] == [f.w for f in solution.along(seed=3)]
    assert min(f.w[0] for f in path) >= 0 and np.ptp([f.w for f in path]) > 0.01
    for fields in (*path, solution.at(0, 0), solution.at(0, 0.29), stored.at(0.51, 0.123)):
        assert values(fields) == pytest.approx(exact(fields.t, fields.w[0]), abs=1e-4)
    with pytest.raises(bs.ProblemError, match="outside what was stored"):
        stored.at(0.5, -0.01)
    with pytest.raises(bs.ProblemError, match="give open_history the problem"):
        bs.open_history(tmp_path / "run.h5", V).along(seed=3)


def test_refusals():
    (x,) = fd.SpatialCoordinate(V.mesh())
    for make, message in [
        (lambda: bs.Diffusion(start=-1, bounds=(0, None)), "outside its bounds"),
        (lambda: bs.Diffusion(bounds=(1, 0)), "lower bound must be below"),
        (lambda: bs.Diffusion(lambda t, w: x * w), "position in space"),
        (lambda: bs.Diffusion(volatility=[1, 2]), "must be a scalar"),
        (lambda: bs.Diffusion(lambda t, w: fd.ln(w), 1, 1), "drift is NaN.*bounds="),
    ]:
        with pytest.raises(bs.ProblemError, match=message):
            problem = bs.BackwardProblem(V, 1, terminal=lambda w: w[0], state=make())
            bs.solve(problem, trapezoid, 2)
    with pytest.raises(bs.ProblemError, match="stays between 0 and inf"):
        bs.compile(bond(1, 0.04, 0.6, 0.1)[0], trapezoid, 2, starts=(-1, 1))


def test_states_and_a_jump_on_ranks_with_a_checkpoint_and_a_history(tmp_path):
    done = ranks.run(2, Path(__file__).with_name("state_program.py"), tmp_path)
    assert done.stdout.count("agrees") == 2
