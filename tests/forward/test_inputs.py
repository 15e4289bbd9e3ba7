"""Random inputs: each sample is the deterministic problem with that sample's values."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ranks
import sympy as sp
from bspdefd.schemes import bdf2, bdf3, explicit_euler, exponential_euler, implicit_euler, sk_rock
from firedrake import dx

import bspdefd as bs

RADAU = bs.StabilityScheme.from_tableau(sp.Matrix([[5, -1], [9, 3]]) / 12, [3 / 4, 1 / 4], L=sp.oo)


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)


def everywhere(V, a, alpha=1):
    (x,) = fd.SpatialCoordinate(V.mesh())
    return bs.ForwardProblem(
        V, 0.1, operator=fd.exp(a * x / 2), drift=lambda t, u: a - u**3, initial=a * (1 + x * x),
        dirichlet={1: lambda t: a * (1 + t)}, robin={2: (a * a, a)}, alpha=alpha,
    )  # fmt: skip


def observed(a):
    return {"a": lambda u: bs.integral(a), "u": lambda u: u * dx}


@pytest.mark.parametrize(
    "scheme, alpha, options",
    [
        (implicit_euler.scheme, 1, {}),
        (implicit_euler.scheme, 1, {"fast": False}),
        (RADAU, 1, {}),
        (exponential_euler.scheme, 1, {}),
        (sk_rock.scheme, 1, {"stages": 8}),
        (bdf3.scheme, 1, {"implicit_drift": True}),
        (bdf2.scheme, 0.6, {}),
    ],
)
def test_each_sample_solves_the_problem_with_its_own_data(V, scheme, alpha, options):
    a, known = bs.RandomNumber(V.mesh()), fd.Constant(1.0)
    options = {"guard": False, "seed": 1, **options}
    found = bs.solve(
        everywhere(V, a, alpha), scheme, 6, samples=11, block=9, observables=observed(a), **options
    ).observables
    for i in (3, 10):
        known.assign(found["a"][i])
        alone = bs.solve(everywhere(V, known, alpha), scheme, 6, **options)
        assert found["u"][i] == pytest.approx(fd.assemble(alone.mean * dx), rel=1e-9)


def decay(V, operator):
    (x,) = fd.SpatialCoordinate(V.mesh())
    return bs.ForwardProblem(
        V, 0.02, operator=operator, initial=fd.sin(fd.pi * x) + x * (1 - x) * fd.sin(20 * x),
        dirichlet={"on_boundary": 0},
    )  # fmt: skip


def test_a_stiff_sample_gets_more_stages_whatever_its_company(V):
    a = bs.RandomNumber(V.mesh())
    problem, options = decay(V, fd.exp(a)), {"seed": 1, "observables": observed(a)}
    many = bs.solve(problem, sk_rock.scheme, 8, samples=400, **options)
    k = np.exp(many.observables["a"])
    assert 0.02 / 8 * 680 * k.max() > 2 * many.stages**2
    reference = bs.solve(problem, exponential_euler.scheme, 1, samples=400, **options)
    assert many.observables["u"] == pytest.approx(reference.observables["u"], abs=0.03)
    few = bs.solve(problem, sk_rock.scheme, 8, samples=k.argmax() + 1, block=7, **options)
    assert few.observables["u"] == pytest.approx(many.observables["u"][: few.samples], rel=1e-12)


def test_a_sample_past_the_limit_is_refused_with_steps_that_serve_all(V):
    a = bs.RandomNumber(V.mesh())
    problem, options = decay(V, fd.exp(a)), {"seed": 1, "samples": 100, "on_failure": "skip"}
    with pytest.raises(bs.SchemeError, match="random operator of sample") as refusal:
        bs.solve(problem, explicit_euler.scheme, 20, **options)
    steps = int(re.search(r"\((\d+) equal steps", str(refusal.value))[1])
    assert bs.solve(problem, explicit_euler.scheme, steps, **options).variance.dat.data.max() < 1


def test_a_negative_conductivity_in_a_late_sample_is_warned_of(V):
    problem = decay(V, 2.3 + bs.RandomNumber(V.mesh()))
    bs.solve(problem, implicit_euler.scheme, 2, seed=1, samples=16, block=8)
    with pytest.warns(bs.StabilityWarning, match="operator"):
        bs.solve(problem, implicit_euler.scheme, 2, seed=1, samples=800, block=8)


@pytest.mark.parametrize("datum", ["operator", "initial", "drift"])
def test_samples_whose_data_are_undefined_fail_alone(V, datum):
    a = bs.RandomNumber(V.mesh())
    problem = bs.ForwardProblem(V, 1, **{"initial": 1, datum: fd.sqrt(1 + a)})
    options = {"seed": 1, "samples": 30, "observables": observed(a)}
    with pytest.raises(bs.SolveError, match=f"sample .*{datum}"):
        bs.solve(problem, bdf2.scheme, 3, **options)
    with pytest.warns(bs.SurvivalWarning):
        result = bs.solve(problem, bdf2.scheme, 3, on_failure="skip", **options)
    drawn = bs.solve(bs.ForwardProblem(V, 1, initial=a), bdf2.scheme, 1, **options).observables["a"]
    assert list(result.failed) == np.flatnonzero(drawn < -1).tolist()
    root = np.sqrt(1 + drawn[drawn > -1])
    exact = {"operator": 1, "initial": root, "drift": 1 + root}[datum]
    assert result.observables["u"][drawn > -1] == pytest.approx(exact, rel=0.05)
    assert f"sample {min(result.failed)}" in result.path(min(result.failed)).failure


def test_a_drift_that_is_too_stiff_in_a_few_samples_is_warned_of(V):
    a = bs.RandomNumber(V.mesh())
    problem = bs.ForwardProblem(V, 2, drift=lambda t, u: -fd.exp(a) * fd.sin(u), initial=1)
    options = {"seed": 1, "samples": 2000, "block": 50}
    with pytest.warns(bs.StabilityWarning, match="drift .* unstable.* implicit_drift=True"):
        bs.solve(problem, implicit_euler.scheme, 16, **options)
    bs.solve(problem, bdf2.scheme, 16, implicit_drift=True, seed=1, samples=2000)


def test_two_ranks_give_the_samples_of_one_and_resume_each_other(tmp_path):
    ranks.run(2, Path(__file__).with_name("layout_program.py"), tmp_path)
