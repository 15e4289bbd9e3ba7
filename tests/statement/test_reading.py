"""A change of the data takes effect or is refused, and a result keeps its own."""

import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, euler, implicit_euler

import bspdefd as bs

IMPLICIT = implicit_euler.scheme


@pytest.fixture
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)


def value(function):
    return float(function.dat.data_ro.mean())


def variables(V):
    """Return a Constant, a Function, and a component of a Function, all 1."""
    pair = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)).assign(1)
    return [fd.Constant(1), fd.Function(V).assign(1), pair.sub(1)]


@pytest.mark.parametrize("which", range(3))
def test_each_call_reads_the_data(V, which):
    c = variables(V)[which]
    forward = bs.compile(bs.ForwardProblem(V, 1, drift=c, initial=c), IMPLICIT, 2)
    backward = bs.compile(bs.BackwardProblem(V, 1, driver=c, terminal=c), euler.scheme, 2)
    assert value(forward.statistics.mean) == value(backward.solution.y) == pytest.approx(1)
    c.assign(2)
    for loop in (forward, backward):
        loop.advance()
    c.assign(10)
    assert value(forward.run().mean) == pytest.approx(2 + 1 + 5)
    assert value(backward.run().y) == pytest.approx(2 + 1 + 5)
    with pytest.raises(bs.ProblemError, match="between the steps"):
        forward.run().path()
    assert value(forward.path().u[-1]) == pytest.approx(20)
    c.assign(3)
    for loop in (forward, backward):
        with pytest.raises(bs.ProblemError, match=r"changed.*compile again"):
            loop.run()


def test_a_loop_driven_by_hand_gives_its_result_whatever_changes_after(V):
    c = fd.Constant(0)
    loop = bs.compile(bs.ForwardProblem(V, 1, drift=c), IMPLICIT, 2)
    while not loop.finished:
        loop.advance()
        c.assign(loop.t)
    assert value(loop.run().mean) == value(loop.statistics.mean) == pytest.approx(0.25)


def test_results_keep_their_data(V):
    c = fd.Constant(1)
    result = bs.solve(bs.ForwardProblem(V, 1, drift=c, operator=c, initial=c), bdf2.scheme, 4)
    problem = bs.BackwardProblem(V, 1, terminal=c, exact=lambda t, w: c)
    solution, loop = bs.solve(problem, euler.scheme, 2), bs.compile(problem, euler.scheme, 2)
    loop.advance()
    halfway = loop.solution
    c.assign(3)
    with pytest.warns(bs.StatementWarning, match="terminal value changed"):
        loop.advance()
    assert value(result.path().u[-1]) == pytest.approx(2)
    assert solution.errors()["y_L2"] < 1e-12 and halfway.errors()["y_L2"] < 1e-12


def test_plain_parameters_follow_their_constants_until_the_first_step(V):
    T, start = fd.Constant(1), fd.Constant(0)
    problem = bs.BackwardProblem(V, T, start=start, terminal=lambda w: w[0] ** 2)
    loop = bs.compile(problem, euler.scheme, 2)
    T.assign(2)
    start.assign(3)
    assert (problem.T, problem.start) == (2, [3])
    loop.advance()
    for constant, name, was in ((T, "T", 2), (start, "start", 3)):
        constant.assign(4)
        with pytest.raises(bs.ProblemError, match=rf"\({name}\) changed"):
            loop.advance()
        constant.assign(was)
    assert value(loop.run().y) == pytest.approx(11)


@pytest.mark.parametrize(
    "noise",
    [
        lambda s: bs.MaternNoise(0.5, sigma=s),
        lambda s: bs.QWiener(lambda j: s**2 / j**2, lambda j: j),
        lambda s: bs.QWiener([1], [s]),
    ],
)
def test_noise_parameters(V, noise):
    sigma = fd.Constant(1)
    problem = bs.ForwardProblem(V, 1, noise=noise(sigma))
    first, loop = bs.solve(problem, IMPLICIT, 2, seed=1), bs.compile(problem, IMPLICIT, 2, seed=1)
    sigma.assign(3)
    loop.advance()
    sigma.assign(4)
    with pytest.raises(bs.ProblemError, match=r"\(noise\) changed"):
        loop.advance()
    sigma.assign(3)
    np.testing.assert_allclose(loop.run().mean.dat.data_ro, 3 * first.path().u[-1].dat.data_ro)


def test_the_order_in_time_follows_its_constant(V):
    alpha = fd.Constant(1)
    problem = bs.ForwardProblem(
        V, 1, alpha=alpha, initial=1, operator=lambda t, u, v: u * v * fd.dx
    )
    alpha.assign(0.5)
    right = math.e * math.erfc(1)
    assert value(bs.solve(problem, bdf2.scheme, 100).mean) == pytest.approx(right, rel=1e-3)


def test_a_moved_mesh_is_refused(V):
    problem = bs.ForwardProblem(V, 1, drift=1)
    result, loop = bs.solve(problem, IMPLICIT, 2), bs.compile(problem, IMPLICIT, 2)
    solution = bs.solve(bs.BackwardProblem(V, 1, terminal=1, exact=1), euler.scheme, 1)
    V.mesh().coordinates.assign(3 * V.mesh().coordinates)
    for call in (loop.advance, loop.run, loop.path, result.path, solution.errors):
        with pytest.raises(bs.ProblemError, match="coordinates changed"):
            call()
    assert value(bs.solve(problem, IMPLICIT, 2).mean) == pytest.approx(1)


def test_two_loops_of_one_problem_share_nothing(V):
    problem = bs.ForwardProblem(V, 1, drift=lambda t, u: t - u, initial=1)
    one, other = (bs.compile(problem, IMPLICIT, steps) for steps in (2, 4))
    for _ in range(2):
        one.advance()
        other.advance()
    assert value(one.statistics.mean) == pytest.approx(0.5)
    assert value(other.statistics.mean) == pytest.approx(0.625)
