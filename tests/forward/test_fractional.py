from importlib import import_module
from math import gamma

import firedrake as fd
import mpmath
import numpy as np
import pytest
from bspdefd.schemes import implicit_euler

import bspdefd as bs
from bspdefd._blocks.algebra.history import TOLERANCE, HistorySum
from bspdefd._symbolic.quadrature import power_series
from bspdefd.symbols import zeta

bdf = {k: import_module(f"bspdefd.schemes.bdf{k}").scheme for k in range(1, 7)}
NORM = {"norm": lambda u: u * u * fd.dx}


def linear(indices, cells, comm=fd.COMM_WORLD, side=0.5, T=0.5, beta=1, **options):
    alpha, space, time = indices
    V = fd.FunctionSpace(fd.IntervalMesh(cells, side, comm=comm), "CG", 1)
    return bs.ForwardProblem(
        V,
        T,
        alpha=alpha,
        diffusion=beta,
        noise=bs.FractionalSheet(space, time),
        dirichlet={"on_boundary": 0},
        **options,
    )


@pytest.mark.parametrize(
    ("indices", "moment"), [((0.3, 0.2, 0.2), 2.22070e-03), ((0.7, 0.4, 0.5), 3.52183e-03)]
)
def test_exact_second_moments(indices, moment):
    values = bs.solve(
        linear(indices, 32), bdf[1], 32, samples=4000, seed=1, observables=NORM
    ).observables["norm"]
    assert abs(values.mean() - moment) < 4 * values.std() / 4000**0.5 < 0.1 * moment


def assert_within_four_standard_errors(study, expected):
    standard_errors = np.ptp(study.intervals["L2"], axis=1) / (2 * 1.96)
    assert (np.abs(study.errors["L2"] - expected) < 4 * standard_errors).all()
    assert (4 * standard_errors < 0.2 * np.array(expected)).all()


@pytest.mark.parametrize(
    ("indices", "expected"),
    [
        ((0.3, 0.3, 0.5), [2.5598e-03, 2.1614e-03, 1.8136e-03, 1.5109e-03]),
        ((0.7, 0.4, 0.5), [1.7362e-02, 1.5350e-02, 1.2961e-02, 1.0688e-02]),
    ],
)
def test_exact_errors_in_time(indices, expected):
    study = bs.convergence(linear(indices, 512), bdf[1], [16, 32, 64, 128], samples=300, seed=1)
    assert_within_four_standard_errors(study, expected)
    assert study.predicted["L2"] == pytest.approx({0.3: 0.395, 0.7: 0.29}[indices[0]])


@pytest.mark.parametrize(
    ("indices", "expected"),
    [
        ((0.3, 0.2, 0.5), [3.1896e-03, 2.0763e-03, 1.3149e-03, 8.2104e-04]),
        ((0.5, 0.5, 0.4), [4.8563e-03, 2.4801e-03, 1.2528e-03, 6.2954e-04]),
    ],
)
def test_exact_errors_in_space(indices, expected):
    def problem(cells, comm):
        return linear(indices, cells, comm, side=0.1, T=0.01, beta=10)

    assert_within_four_standard_errors(
        bs.convergence(problem, bdf[1], 2048, cells=[8, 16, 32, 64], samples=144, seed=1), expected
    )


mesh = fd.UnitIntervalMesh(8)
V, (x,) = fd.FunctionSpace(mesh, "CG", 6), fd.SpatialCoordinate(mesh)


def mittag_leffler(alpha, beta, argument):
    with mpmath.workdps(60):
        return float(
            mpmath.nsum(
                lambda k: mpmath.mpf(argument) ** k / mpmath.gamma(alpha * k + beta), [0, 400]
            )
        )


@pytest.mark.parametrize("alpha", [0.4, 1])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_mittag_leffler_with_initial_data_and_a_source(order, alpha):
    mode = fd.sin(fd.pi * x)
    amplitude = sum(c * mittag_leffler(alpha, b, -2) for c, b in [(1, 1), (0.5, 2), (-3, 3)])
    problem = bs.ForwardProblem(
        V,
        1,
        alpha=alpha,
        operator=2 / np.pi**2,
        initial=mode,
        drift=lambda t, u: (0.5 - 3 * t) * mode,
        dirichlet={"on_boundary": 0},
        exact=fd.Constant(amplitude) * mode,
    )
    assert bs.convergence(problem, bdf[order], [48, 96]).rates["L2"] == pytest.approx(
        order, abs=0.15
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_nonlinear_drift_and_boundary_data_keep_the_order(order):
    def exact(t):
        return t**3 * (1 + x * x)

    def drift(t, u):
        memory = gamma(4) / gamma(3.6) * t**2.6
        return 3 * t**2 * (1 + x * x) - 2 * memory + fd.cos(u) - fd.cos(exact(t))

    problem = bs.ForwardProblem(
        V, 1, alpha=0.6, drift=drift, dirichlet={"on_boundary": exact}, exact=exact
    )
    assert bs.convergence(problem, bdf[order], [64, 128]).rates["L2"] == pytest.approx(
        order, abs=0.15
    )


@pytest.mark.parametrize(
    ("order", "alpha", "steps"),
    [(1, 0.3, 10_000), (1, 1, 500), (2, 0.7, 1000), (6, 0.05, 1500), (3, 0.99, 100)],
)
def test_the_fast_history_sum_against_the_direct_one(order, alpha, steps):
    weights = power_series(list(map(float, bdf[order].coefficients)), -alpha, steps)
    history, terms = HistorySum(weights), np.random.default_rng(0).standard_normal((steps, 1, 1))
    assert steps < 500 or history.depth < 0.3 * steps
    state, totals = history.empty(1, 1), []
    for n, term in enumerate(terms):
        totals.append(history.total(state, n).item())
        state = history.record(state, n, term)
    direct, bound = (
        np.convolve([0, *weights[1:]], t.ravel())[:steps] for t in (terms, np.abs(terms))
    )
    assert (np.abs(totals - direct) <= TOLERANCE * np.abs(bound) + 1e-14).all()


def test_alpha_one_is_the_heat_equation_and_the_sheet_suits_a_stability_scheme():
    problem = linear((1, 0.4, 0.45), 8, drift=lambda t, u: fd.sin(u), initial=0.1)
    runs = [(bdf[1], True), (bdf[1], False), (implicit_euler.scheme, True)]
    fast, *others = (
        bs.solve(problem, scheme, 70, seed=1, fast=f).mean.dat.data_ro for scheme, f in runs
    )
    np.testing.assert_allclose(others, [fast, fast], rtol=0, atol=1e-9)


def test_blocks_keep_to_the_memory_budget():
    loop = bs.compile(linear((0.5, 0.4, 0.4), 16), bdf[1], 1000, samples=1000, memory=4e6)
    assert 0 < loop._block * 8 * 16 * 2000 < 4e6


def test_bad_input():
    for alpha in (0, 1.2):
        with pytest.raises(bs.ProblemError, match=r"alpha must be in \(0, 1\]"):
            bs.ForwardProblem(V, 1, alpha=alpha)
    with pytest.raises(bs.ProblemError, match=r"Hurst index in space must be in \(0, 1/2\]"):
        bs.FractionalSheet(0.6, 0.5)
    with pytest.raises(bs.ProblemError, match=r"Hurst index in time must be in \(0, 1\)"):
        bs.FractionalSheet(0.5, 1)
    with pytest.raises(bs.ProblemError, match=r"2 \* 0.1 \+ \(0.2 - 1\) \* 0.9 = -0.52"):
        bs.compile(linear((0.9, 0.2, 0.1), 4), bdf[1], 4)
    for other in (fd.UnitSquareMesh(1, 1), fd.PeriodicUnitIntervalMesh(3)):
        with pytest.raises(bs.ProblemError, match="1D mesh"):
            bs.ForwardProblem(fd.FunctionSpace(other, "CG", 1), 1, noise=bs.FractionalSheet())
    problem = linear((0.9, 0.5, 0.5), 4)
    with pytest.raises(bs.ProblemError, match="equal steps"):
        bs.compile(problem, bdf[1], [0, 0.1, 0.5])
    with pytest.raises(bs.SchemeError, match="needs a MultistepScheme"):
        bs.compile(problem, implicit_euler.scheme, 4)
    wide = bs.MultistepScheme((1 - zeta) * (5 - 4 * zeta) ** 3)
    with pytest.raises(bs.SchemeError, match="sector angle"):
        bs.compile(problem, wide, 4)
    bs.compile(linear((0.7, 0.5, 0.5), 4), wide, 4)
