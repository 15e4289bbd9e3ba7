"""Monte Carlo against exact moments, and what a result offers."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import stochastic_heat
from bspdefd.schemes import exponential_euler, implicit_euler, sk_rock, sk_rock_variant

import bspdefd as bs

V = fd.FunctionSpace(fd.UnitIntervalMesh(100), "CG", 1)
NORM = {"norm": lambda u: fd.inner(u, u) * fd.dx}
EXACT = [
    (sk_rock, 16, 20, 7.27409e-02, 1.1625e-01),
    (sk_rock, 64, 10, 7.39965e-02, 7.7683e-02),
    (sk_rock_variant, 16, 20, 1.01546e-01, 1.7021e-01),
    (implicit_euler, 16, None, 6.28435e-02, 8.3025e-02),
    (implicit_euler, 64, None, 6.93531e-02, 5.5825e-02),
]


def heat(diffusion=1):
    return bs.ForwardProblem(
        V, 0.1, noise=bs.WhiteNoise(), diffusion=diffusion, dirichlet={"on_boundary": 0}
    )


def standard_errors_off(values, expected):
    return abs(values.mean() - expected) / (values.std() / len(values) ** 0.5)


@pytest.mark.parametrize(("module", "steps", "stages", "moment", "_"), EXACT)
def test_second_moments_and_a_wrongly_scaled_noise(module, steps, stages, moment, _):
    right, wrong = (
        bs.solve(heat(g), module.scheme, steps, samples=3000, seed=1, observables=NORM)
        for g in (1, 1.1)
    )
    assert right.stages == stages
    assert standard_errors_off(right.observables["norm"], moment) < 4
    assert standard_errors_off(wrong.observables["norm"], moment) > 4


@pytest.mark.parametrize(("module", "steps", "_", "__", "error"), EXACT)
def test_strong_errors_to_the_semi_discrete_solution(module, steps, _, __, error):
    """The semi-discrete solution is exponential Euler's plus what the increments leave open."""
    cosines = np.cos(np.pi * np.arange(1, 100) / 100)
    eigenvalues = 6e4 * (1 - cosines) / (2 + cosines)
    x = 0.1 / steps * eigenvalues
    explained = 2 * np.tanh(x / 2) / x
    rest = ((1 - explained) * -np.expm1(-0.2 * eigenvalues) / (2 * eigenvalues)).sum()
    finals = []
    for scheme in (module.scheme, exponential_euler.scheme):
        finals.append([])

        def keep(u):
            finals[-1].append(
                u.copy(deepcopy=True).dat.data_ro[np.argsort(V.mesh().coordinates.dat.data_ro)]
            )
            return 0.0

        bs.solve(heat(), scheme, steps, samples=300, seed=2, observables={"kept": keep})
    d = np.subtract(*finals)[1:]
    squares = (d[:, 1:] ** 2 + d[:, 1:] * d[:, :-1] + d[:, :-1] ** 2).sum(axis=1) / 300 + rest
    assert standard_errors_off(squares, error**2) < 4
    assert standard_errors_off(1.1**2 * squares, error**2) > 4


def test_a_sample_depends_on_the_seed_and_its_number_alone():
    problem = stochastic_heat.problem(cells=9, multiplicative=True)

    def norms(samples, seed=5, **options):
        return bs.solve(
            problem, sk_rock.scheme, 4, samples=samples, seed=seed, observables=NORM, **options
        ).observables["norm"]

    many = norms(21)
    assert len(set(many)) == 21
    np.testing.assert_allclose(norms(21, block=3), many, 1e-13)
    np.testing.assert_allclose(norms(5), many[:5], 1e-13)
    np.testing.assert_allclose(norms(3, fast=False), many[:3], 1e-11)
    assert not np.isin(norms(21, seed=6), many).any()
    first, second = (bs.solve(problem, sk_rock.scheme, 4, observables=NORM) for _ in range(2))
    assert first.seed != second.seed
    assert norms(1, seed=first.seed) == first.observables["norm"]


def test_statistics_paths_and_advancing_agree():
    problem = stochastic_heat.problem(cells=9)
    options = {"samples": 7, "seed": 1, "block": 3, "observables": NORM}
    steps = [0, 0.02, 0.05, 0.1]
    result = bs.solve(problem, implicit_euler.scheme, steps, times=[0, 0.05], **options)
    paths = [result.path(i) for i in range(7)]
    loop = bs.compile(problem, implicit_euler.scheme, steps, **options)
    loop.advance()
    loop.advance()
    assert loop.t == 0.05
    for n, statistics in [
        (0, result.at(0)),
        (2, result.at(0.05)),
        (2, loop.statistics),
        (3, result),
        (3, loop.run()),
    ]:
        values = np.array([path.u[n].dat.data_ro for path in paths])
        np.testing.assert_allclose(statistics.mean.dat.data_ro, values.mean(axis=0), atol=1e-14)
        np.testing.assert_allclose(
            statistics.variance.dat.data_ro, values.var(axis=0, ddof=1), atol=1e-14
        )
        np.testing.assert_allclose(
            statistics.observables["norm"], [fd.norm(path.u[n]) ** 2 for path in paths]
        )
    replayed = loop.path(increments=paths[4].increments)
    assert fd.errornorm(replayed.u[-1], paths[4].u[-1]) < 1e-14
    with pytest.raises(bs.ProblemError, match="times="):
        result.at(0.02)


def test_multiplicative_noise_is_itos_and_a_matrix_mixes_components():
    W = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "CG", 1, dim=2)
    noise = bs.QWiener([1.0], [1.0])

    def moments(diffusion):
        problem = bs.ForwardProblem(W, 1, noise=noise, initial=(1, 2), diffusion=diffusion)
        result = bs.solve(problem, implicit_euler.scheme, 8, samples=40_000, seed=1)
        return [*result.mean.dat.data_ro[0], *result.variance.dat.data_ro[0]]

    growth = (1 + 0.25 / 8) ** 8 - 1
    assert moments(lambda t, u: u / 2) == pytest.approx([1, 2, growth, 4 * growth], rel=0.05)
    assert moments([[1, 1], [0, 0.5]]) == pytest.approx([1, 2, 2, 0.25], rel=0.05)


def test_memory_does_not_grow_with_the_samples():
    peaks = []
    for samples in (2000, 2000, 20_000):
        tracemalloc.start()
        bs.solve(heat(), implicit_euler.scheme, 2, samples=samples, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be from 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"times": [0.03]}, "nearest to 0.03 is 0.05"),
        ({"observables": {"a": lambda u: u * u}}, "observable 'a'"),
        ({"memory": 10}, "budget"),
        ({"xi": None}, "no option xi"),
        ({"stages": 3}, "does not depend on s"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((bs.ProblemError, bs.SchemeError), match=message):
        bs.compile(heat(), implicit_euler.scheme, 2, **options)


def test_the_sample_that_blows_up_is_named():
    small = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    noise = bs.QWiener([1.0], [1.0])
    free = bs.solve(
        bs.ForwardProblem(small, 1, noise=noise),
        implicit_euler.scheme,
        2,
        samples=50,
        seed=3,
        times=[0.5],
        observables={"u": lambda u: u * fd.dx},
    )
    first = np.flatnonzero(free.at(0.5).observables["u"] < -1)[0]
    problem = bs.ForwardProblem(small, 1, noise=noise, drift=lambda t, u: fd.sqrt(1 + u) - 1)
    with pytest.raises(bs.SolveError, match=f"sample {first} blew up .* t = 1,"):
        bs.solve(problem, implicit_euler.scheme, 2, samples=50, seed=3)
