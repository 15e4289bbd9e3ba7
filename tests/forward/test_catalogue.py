"""Cahn-Hilliard-Cook, the Zakai equation and lognormal heat flow, against what is known of them."""

import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import cahn_hilliard_cook, lognormal_heat, zakai
from bspdefd.schemes import bdf2, implicit_euler
from scipy.integrate import solve_ivp

import bspdefd as bs


def test_linear_cahn_hilliard_cook_has_its_exact_second_moment():
    cells, steps, T, width, strength = 16, 20, 0.01, 0.1, 0.2
    problem = cahn_hilliard_cook.problem(cells, dimension=1, width=width, cubic=0, mean=0, T=T)
    result = bs.solve(
        problem, implicit_euler.scheme, steps, samples=4000, seed=1,
        observables=cahn_hilliard_cook.observables,
    )  # fmt: skip
    # Each cosine is a scalar recursion, and the noise's load has the covariance dt K.
    cosine, dt = np.cos(np.pi * np.arange(1, cells + 1) / cells), T / steps
    rate = 6 * cells**2 * (1 - cosine) / (2 + cosine)
    damping = 1 / (1 + dt * (width * rate) ** 2)
    growth = (damping * (1 + dt * rate)) ** (2 * np.arange(steps)[:, None])
    exact = (strength**2 * dt * rate * damping**2 * growth).sum()
    error = result.observable_errors["separation"]
    assert abs(result.observable_means["separation"] - exact) < 3 * error < 0.05 * exact


@pytest.mark.parametrize("scheme, implicit", [(implicit_euler.scheme, False), (bdf2.scheme, True)])
def test_cahn_hilliard_cook_separates_and_keeps_its_mass(scheme, implicit):
    result = bs.solve(
        cahn_hilliard_cook.problem(cells=12, width=0.08, length=0.4, T=0.15), scheme, 60,
        samples=4, seed=1, observables=cahn_hilliard_cook.observables, implicit_drift=implicit,
    )  # fmt: skip
    assert result.observables["mass"] == pytest.approx(0.1, abs=1e-13)
    assert result.observable_means["separation"] > 0.3


def test_the_zakai_equation_is_the_kalman_filter():
    steps, T, rho = 2000, 0.5, 0.5
    path = bs.compile(zakai.problem(), implicit_euler.scheme, steps, seed=3).path()
    riccati = solve_ivp(
        lambda t, P: 1 - 2 * P - (rho + P) ** 2, (0, T), [0.25], t_eval=path.times, rtol=1e-10
    )
    mean, dt, variances = 0.5, T / steps, riccati.y[0]
    for dY, variance in zip(map(float, path.increments), variances[:-1], strict=True):
        mean += -mean * dt + (rho + variance) * (dY - mean * dt)
    u = path.u[-1]
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    mass, first, second = (fd.assemble(x**k * u * fd.dx) for k in range(3))
    assert first / mass == pytest.approx(mean, abs=0.01)
    assert second / mass - (first / mass) ** 2 == pytest.approx(variances[-1], abs=0.015)


def test_heat_with_a_lognormal_number_has_its_exact_mean():
    problem = lognormal_heat.problem(cells=6, degree=2, length=math.inf)
    result = bs.solve(
        problem, bdf2.scheme, 16, samples=2000, seed=1, observables=lognormal_heat.observables
    )
    k, weights = np.polynomial.hermite_e.hermegauss(60)
    exact = 4 / np.pi**2 * np.exp(-0.1 * np.pi**2 * np.exp(k / 2)) @ weights / weights.sum()
    error = result.observable_errors["heat"]
    assert abs(result.observable_means["heat"] - exact) < 3 * error < 0.04 * exact


def test_a_lognormal_field_dissipates_at_its_mean_conductivity():
    def loss(sigma, samples):
        problem = lognormal_heat.problem(cells=16, sigma=sigma, length=0.4, T=1e-7)
        options = {"seed": 1, "times": 0, "observables": {"energy": lambda u: u * u * fd.dx}}
        result = bs.solve(problem, implicit_euler.scheme, 1, samples=samples, **options)
        return result.at(0).observable_means["energy"] - result.observable_means["energy"]

    assert loss(0.5, 2000) / loss(0, 1) == pytest.approx(math.exp(0.5**2 / 2), rel=0.03)
