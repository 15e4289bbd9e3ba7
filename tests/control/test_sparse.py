"""Many Brownian motions, against closed forms."""

import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import cubic_flow, many_motions
from bspdefd.schemes import bdf2, bdf3, euler, theta_set3

import bspdefd as bs


def means(terminal, noise_dim=5, steps=2, **options):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    problem = bs.BackwardProblem(V, 1, noise_dim=noise_dim, terminal=terminal)
    return bs.solve(problem, euler.scheme, steps, **options)


@pytest.mark.parametrize(("motions", "decay", "error"), [(10, 0, 1e-3), (20, 2, 1e-4)])
def test_the_logistic_front(motions, decay, error):
    problem = many_motions.problem(1, 1, motions=motions, decay=decay)
    assert bs.solve(problem, theta_set3.scheme, 32).errors()["y_L2"] < error


def test_the_sine_with_ten_motions_warns():
    problem = many_motions.problem(1, 1, motions=10, decay=0, sine=True)
    with pytest.warns(bs.ResolutionWarning, match="sparse"):
        solution = bs.solve(problem, theta_set3.scheme, 4)
    assert solution.xi_error > 1e-2


def test_the_order_of_bdf3():
    problem = many_motions.problem(1, 1, motions=4, decay=2)
    rates = bs.convergence(problem, bdf3.scheme, steps=[16, 32]).rates
    assert [rates["y_L2"], rates["z_L2"]] == pytest.approx([3, 3], abs=0.3)


@pytest.mark.parametrize(
    ("terminal", "mean"),
    [
        (lambda w: (w[0] * w[2] * w[4]) ** 2 + w[1], 1),
        (lambda w: (w[1] ** 3 - 3 * w[1]) ** 2, 6),
        (lambda w: fd.cos(4 * w[0]) + w[1] ** 2, 1 + math.exp(-8)),
    ],
)
def test_what_the_first_grids_cannot_see_is_found(terminal, mean):
    assert means(terminal).y.dat.data_ro == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    ("terminal", "driver"),
    [
        (0, lambda t, w, y, z: 1 + y * fd.sin(w[0]) * fd.sin(w[1])),
        (1, lambda t, w, y, z: fd.sin(w[0]) * y + fd.sin(w[1]) * z[0]),
    ],
)
def test_interactions_that_the_terminal_value_does_not_show_are_found(terminal, driver):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    problem = bs.BackwardProblem(V, 1, noise_dim=3, terminal=terminal, driver=driver)
    sparse, dense = (
        bs.solve(problem, euler.scheme, 4, guard=False, xi=bs.XiGrid(sparse=kind)).y.dat.data_ro
        for kind in (True, False)
    )
    assert sparse == pytest.approx(dense, rel=1e-3)


def test_a_corner_of_two_tails_is_found():
    with pytest.warns(bs.ResolutionWarning, match="sparse"):
        y = means(lambda w: fd.conditional(fd.min_value(w[0], w[1]) > 1.9, 1, 0), steps=1).y
    assert np.log10(y.dat.data_ro) == pytest.approx(math.log10(0.0287**2), abs=0.5)


def test_a_jump_in_the_tail_warns():
    with pytest.warns(bs.ResolutionWarning, match="sparse"):
        y = means(lambda w: fd.conditional(w[3] > 2.2, 1, 0), steps=1).y
    assert y.dat.data_ro == pytest.approx(math.erfc(2.2 / 2**0.5) / 2, rel=0.1)


def test_a_drift_through_z_that_leaves_the_grid_warns():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    problem = bs.BackwardProblem(
        V,
        1,
        noise_dim=4,
        terminal=lambda w: fd.tanh(w[0] - 12),
        driver=lambda t, w, y, z: 12 * z[0],
    )
    with pytest.warns(bs.ResolutionWarning, match="sparse"):
        bs.solve(problem, euler.scheme, 16, guard=False, xi=bs.XiGrid(nodes=300))


def test_kernels_that_differ_only_in_their_length():
    for count in (5, 24):
        ones = fd.Constant(np.ones(count))
        solution = means(lambda w, ones=ones: fd.dot(ones, w) + fd.dot(w, w), count, steps=1)
        assert solution.y.dat.data_ro == pytest.approx(count)
        assert solution.z.dat.data_ro == pytest.approx(1)


def test_a_history_along_a_path_and_steps_by_hand(tmp_path):
    problem, weights = many_motions.problem(1, 1, motions=4, decay=2), 1 / np.arange(1, 5) ** 2
    history = bs.History(tmp_path / "run.h5", paths=[3])
    solution = bs.solve(problem, bdf2.scheme, 16, history=history)
    for fields in bs.open_history(history.file, problem).along(seed=3):
        y = 1 / (1 + math.exp(-fields.t - 0.3 - weights @ fields.w))
        assert fields.y.dat.data_ro == pytest.approx(y, abs=1e-3)
        assert fields.z.dat.data_ro[0] == pytest.approx(y * (1 - y) * weights, abs=2e-3)
    with pytest.raises(bs.ProblemError, match="outside what was stored"):
        solution.along(seed=4)
    loop = bs.compile(problem, bdf2.scheme, 16)
    while not loop.finished:
        loop.advance()
    assert loop.solution.y.dat.data_ro == pytest.approx(solution.y.dat.data_ro, abs=1e-4)


def test_an_operator_in_w_and_an_obstacle_are_those_with_the_sum_of_the_motions():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    (x,) = fd.SpatialCoordinate(V.mesh())

    def solve(count):
        a = fd.Constant(np.full(count, 0.3 / count**0.5))
        problem = bs.BackwardProblem(
            V,
            1,
            noise_dim=count,
            operator=lambda t, w, y, v: fd.exp(fd.dot(a, w)) * y.dx(0) * v.dx(0) * fd.dx,
            terminal=0,
            obstacle=lambda t, w: fd.conditional(x < 0.1, (2 - t) * fd.exp(fd.dot(a, w)), -1),
        )
        return bs.solve(problem, bdf2.scheme, 4)

    one, four = solve(1), solve(4)
    assert four.y.dat.data_ro == pytest.approx(one.y.dat.data_ro, abs=1e-3)
    assert four.exercise.dat.data_ro.tolist() == one.exercise.dat.data_ro.tolist()


def test_stokes_with_four_motions_is_that_with_their_sum():
    Z = cubic_flow.problem(2).Z
    x = fd.SpatialCoordinate(Z.mesh())

    def solve(count):
        def flow(t, w):
            return fd.as_vector([x[1] ** 2, x[0] ** 2]) * fd.exp(0.3 * sum(w) / count**0.5 - t)

        problem = bs.BackwardStokesProblem(
            Z, 1, noise_dim=count, terminal=lambda w: flow(1, w), dirichlet={"on_boundary": flow}
        )
        return bs.solve(problem, bdf2.scheme, 4)

    one, four = solve(1), solve(4)
    assert four.u.dat.data_ro == pytest.approx(one.u.dat.data_ro, abs=1e-4)
    assert four.p.dat.data_ro == pytest.approx(one.p.dat.data_ro, abs=1e-3)
    assert four.z.dat.data_ro[..., 3] == pytest.approx(one.z.dat.data_ro[..., 0] / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"starts": (0, 1)}, "starts cannot be combined with a sparse"),
        ({"history": "unwritten.h5"}, "only along paths"),
        ({"xi": bs.XiGrid(spacing=0.5)}, "has no spacing"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(bs.ProblemError, match=cause):
        means(0, **options)
