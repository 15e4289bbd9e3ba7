"""The ξ-grid: its stencils, its split, its accuracy, and what it says when it is not enough."""

import math
import re

import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import logistic_front, sine_wave
from bspdefd.schemes import euler, theta_memoryless, theta_set3
from scipy.stats import norm

import bspdefd as bs
from bspdefd._backward.grid.stencil import folded, stencils

trapezoid = theta_set3.scheme
VARIANCES = [1e-6, 1e-3, 0.1, 0.5, 0.8, 0.81, 3.0, 200.0]


@pytest.mark.parametrize("variance", VARIANCES)
def test_stencils_have_the_gaussian_moments(variance):
    mean, moment = stencils(variance, 6)
    k = np.arange(len(mean)) - len(mean) // 2
    for power, factor in [(0, 1), (2, 1), (4, 3), (6, 15)]:
        expected = factor * variance ** (power // 2)
        assert mean @ k**power == pytest.approx(expected, rel=1e-9, abs=1e-13)
        assert not power or moment @ k ** (power - 1) == pytest.approx(
            expected, rel=1e-9, abs=1e-13
        )


@pytest.mark.parametrize("radius", range(1, 13))
def test_expectations_do_not_amplify_over_many_steps_edges_included(radius):
    for variance in VARIANCES:
        for extent in (3, 20):
            nodes = range(-extent, extent + 1)
            matrix = folded(stencils(variance, radius)[0], nodes, nodes)
            assert np.abs(np.linalg.eigvals(matrix)).max() < 1 + 1e-11
            assert np.linalg.norm(np.linalg.matrix_power(matrix, 10_000), np.inf) < 2
            np.testing.assert_allclose(matrix @ nodes, nodes, atol=1e-11)


def test_a_fine_lattice_has_the_rows_of_the_odd_reflection():
    weights, field = stencils(150.0, 6)[1], np.random.default_rng(0).standard_normal(601)
    padded = np.pad(field, len(weights) // 2, "reflect", reflect_type="odd")
    matrix = folded(weights, range(-297, 301), 300)
    np.testing.assert_allclose(matrix @ field, np.correlate(padded, weights)[3:], atol=1e-12)


def test_a_component_in_tiny_units_is_not_taken_for_rounding():
    W = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "CG", 1, dim=2)
    problem = bs.BackwardProblem(W, 1, terminal=lambda w: (1e6 + w[0], 1e-9 * fd.cos(4 * w[0])))
    y = bs.solve(problem, theta_set3.scheme, 32).y.dat.data_ro[0]
    assert y[1] * 1e9 == pytest.approx(math.exp(-8), rel=1e-4)


@pytest.mark.parametrize("steps", [8, 64])
@pytest.mark.parametrize("module", [euler, theta_set3, theta_memoryless])
@pytest.mark.parametrize(("example", "cells"), [(sine_wave, 80), (logistic_front, 8)])
def test_the_error_is_far_below_that_of_the_steps_and_below_its_estimate(
    example, cells, module, steps
):
    problem, fine = example.problem(cells=cells), bs.XiGrid(spacing=0.18, width=8, radius=10)
    solution = bs.solve(problem, module.scheme, steps)
    reference, halved = (bs.solve(problem, module.scheme, n, xi=fine) for n in (steps, 2 * steps))
    for name in "yz":
        ours, converged, in_time = (getattr(s, name) for s in (solution, reference, halved))
        error = fd.errornorm(converged, ours)
        assert error < 0.1 * fd.errornorm(converged, in_time)
        assert error < solution.xi_error * fd.norm(converged)


def without_space(terminal, T=1, **options):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    return bs.BackwardProblem(V, T, terminal=terminal, **options)


def values(solution):
    return solution.y.dat.data_ro[0], solution.z.dat.data_ro.ravel()[0]


@pytest.mark.parametrize("T", [0.01, 1, 9])
@pytest.mark.parametrize("strike", [0, 0.0817, 0.31, 1.0])
def test_a_call_payoff_is_resolved(strike, T):
    level = fd.Constant(strike * T**0.5)
    problem = without_space(lambda w: fd.max_value(w[0] - level, 0), T)
    exact = T**0.5 * (norm.pdf(strike) - strike * norm.sf(strike)), norm.sf(strike)
    assert values(bs.solve(problem, euler.scheme, steps=8)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("centre", "half_width"), [(0.2, 1e-4), (3.0, 2.9), (-0.7, 0.3), (-9, 3)])
def test_a_jump_is_integrated(centre, half_width):
    c, h = fd.Constant(centre), fd.Constant(half_width)
    problem = without_space(lambda w: fd.conditional(abs(w[0] - c) < h, 1, 0))
    ends = np.array([centre + half_width, centre - half_width])
    exact = -np.diff(norm.cdf(ends))[0], np.diff(norm.pdf(ends))[0]
    assert values(bs.solve(problem, trapezoid, steps=8)) == pytest.approx(exact, rel=1e-4)


def test_a_jump_across_the_axes_and_the_domain_in_a_small_component():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(3), "CG", 1, dim=2)
    (x,) = fd.SpatialCoordinate(V.mesh())
    problem = bs.BackwardProblem(
        V,
        1,
        terminal=lambda w: fd.as_vector([1e8, fd.conditional(w[0] + w[1] > x, 1, 0)]),
        operator=lambda t, y, v: 1e-12 * fd.inner(y, v) * fd.dx,
        noise_dim=2,
    )
    exact = norm.sf(V.mesh().coordinates.dat.data_ro / math.sqrt(2))
    np.testing.assert_allclose(bs.solve(problem, euler.scheme, 2).y.dat.data_ro[:, 1], exact, 1e-4)
    with pytest.warns(bs.ResolutionWarning):
        bs.solve(problem, euler.scheme, 2, xi=bs.XiGrid(spacing=1.5, radius=2))


def test_a_narrow_source_off_the_axes_and_before_T_is_seen():
    def driver(t, w, y, z):
        return (1 - t) * fd.exp(-((w[0] - 0.9) ** 2 + (w[1] + 0.7) ** 2) / 0.02)

    times = np.arange(4) / 4
    means = 0.01 / (0.01 + times) * np.exp(-1.3 / (0.02 + 2 * times))
    solution = bs.solve(without_space(0, driver=driver, noise_dim=2), euler.scheme, 4)
    assert values(solution)[0] == pytest.approx(np.mean((1 - times) * means), rel=1e-3)


def test_the_cost_does_not_depend_on_the_unit_of_time():
    counts = []
    for T in (1.0, 1e4):
        scale = fd.Constant(T**-0.5)
        loop = bs.compile(without_space(lambda w, k=scale: fd.cos(k * w[0]), T), trapezoid, 16)
        counts.append(re.search(r"up to (\d+) ξ nodes.* and (\d+) for", loop.plan).groups())
        assert values(loop.run())[0] == pytest.approx(math.exp(-0.5), rel=1e-5)
    assert counts[0] == counts[1] and 3 * int(counts[0][1]) <= int(counts[0][0])


@pytest.mark.parametrize(("kappa", "T", "steps"), [(1, 10, 120), (10, 1, 50)])
def test_a_pull_through_z_narrows_the_grid(kappa, T, steps):
    k = fd.Constant(kappa)
    bond = without_space(
        1, T, driver=lambda t, w, y, z: -(0.03 + 0.02 * w[0]) * y - k * w[0] * z[0]
    )
    B = (1 - math.exp(-kappa * T)) / kappa
    exact = math.exp(-0.03 * T + 2e-4 / kappa**2 * (T - B - kappa * B**2 / 2))
    assert values(bs.solve(bond, trapezoid, steps))[0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(("rate", "T"), [(3, 1), (1, 16), (5j, 0.2), (2j * np.pi / 0.4, 0.05)])
def test_fast_growth_and_oscillation_are_resolved(rate, T):
    a, b = fd.Constant(np.real(rate)), fd.Constant(np.imag(rate))
    problem = without_space(lambda w: fd.exp(a * w[0]) * fd.cos(b * w[0]), T)
    y, _ = values(bs.solve(problem, trapezoid, steps=8))
    assert y == pytest.approx(np.exp(rate**2 * T / 2).real, rel=1e-4)


def test_a_strong_drift_widens_the_grid():
    drift, steps = 5, 200
    problem = without_space(lambda w: fd.sin(w[0]), driver=lambda t, w, y, z: drift * z[0])
    factor = (1 + 1j * drift / steps) ** steps * np.exp(-0.5)
    solution = bs.solve(problem, euler.scheme, steps)
    assert values(solution)[0] == pytest.approx(factor.imag, rel=1e-4)
    assert solution.xi_grid.width > drift + 3


def test_a_fixed_grid_is_kept_and_warned_of():
    problem = without_space(lambda w: fd.max_value(w[0], 0))
    with pytest.warns(bs.ResolutionWarning, match="ξ-grid"):
        solution = bs.solve(problem, euler.scheme, steps=4, xi=bs.XiGrid(spacing=1.5))
    assert solution.xi_grid.spacing == 1.5
    assert solution.xi_error > abs(values(solution)[0] / norm.pdf(0) - 1) > 1e-3


def test_a_loop_that_is_advanced_by_hand_warns_at_its_end():
    problem = without_space(lambda w: fd.sin(w[0]), driver=lambda t, w, y, z: 5 * z[0])
    loop = bs.compile(problem, euler.scheme, steps=50, xi=bs.XiGrid(width=3))
    with pytest.warns(bs.ResolutionWarning, match="ξ-grid"):
        while not loop.finished:
            loop.advance()


def test_a_solution_that_vanishes_at_the_start_is_not_taken_for_unresolved():
    solution = bs.solve(without_space(lambda w: w[0] ** 3 - 3 * w[0]), trapezoid, steps=8)
    assert values(solution) == pytest.approx((0, 0), abs=1e-6)
