"""Recorded blocks against NumPy's arrays, and recorded steps against those in Python."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, implicit_euler, theta_set3

import bspdefd as bs
from bspdefd._backward.steps.operations import Operations
from bspdefd._blocks.algebra import implicit
from bspdefd._blocks.replay.deferred import is_recorded
from bspdefd._blocks.replay.recording import Recording, deferred, kept_in_lanes
from bspdefd._blocks.replay.template import Passage, Template
from bspdefd._forward import stepper

ROWS, SOME = 7, np.array([0, 5])
FACTORS = np.linspace(1, 2, ROWS)


def in_place(a, b):
    a += b
    return a


def set_rows(a, b):
    a[:, SOME] = 3.0
    return a


def copy_rows(a, b):
    a[..., SOME] = b[:, SOME]
    return a.copy()


def set_member(a, b):
    a[0] = -b[-1]
    return a


def through_a_view(a, b):
    both = np.stack([a, b], axis=1)
    view = both[:, 1]
    view *= 0.5
    return [0.25, -1.0] @ both


def push(a, b):
    levels = np.concatenate([a[:, None], b[:, None], a[:, None]], axis=1)
    return levels[:, 1:][:, -1] - levels[:, 1]


RECORDED = [
    lambda a, b: 0.5 * a - b,
    lambda a, b: -(a + b + a + b + 1) / 4,
    lambda a, b: FACTORS * a / 2 + FACTORS,
    lambda a, b: np.ones((1, ROWS)) - a.copy(),
    lambda a, b: a[:, None][:, 0],
    lambda a, b: a + b[[-1, 0]][0],
    in_place,
    set_rows,
    through_a_view,
    push,
]
OTHERS = [lambda a, b: np.sin(a) * b, lambda a, b: np.asarray(a), copy_rows, set_member]


@pytest.mark.parametrize("members", [1, 5, 19])
def test_any_program_gives_what_arrays_give(members):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        arrays = list(rng.standard_normal((3, members, ROWS)))
        blocks = [array.copy() for array in arrays]
        choices = RECORDED + OTHERS * (seed % 2)
        for _ in range(3):
            with Recording(members, True):
                # Blocks that share their numbers must go on doing so, and so are not taken anew.
                blocks = [deferred(x) for x in blocks] if len(blocks) == 3 else blocks
                for _ in range(6):
                    action, (i, j) = rng.choice(choices), rng.choice(len(arrays), 2, replace=False)
                    arrays.append(action(arrays[i], arrays[j]))
                    blocks.append(action(blocks[i], blocks[j]))
                kept_in_lanes({"last": blocks[-1]})
        assert seed % 2 or all(map(is_recorded, blocks))
        np.testing.assert_allclose(np.array(blocks), arrays, rtol=1e-13, atol=1e-13)


V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
(x,) = fd.SpatialCoordinate(V.mesh())
GRID = bs.XiGrid(spacing=0.3, width=2, radius=1)
pytestmark = pytest.mark.filterwarnings("ignore::bspdefd.ResolutionWarning")


def wave(k, c, source, edge):
    """Return a problem whose operator, driver and boundary value have data that can change."""
    return bs.BackwardProblem(
        V,
        0.25,
        operator=k,
        driver=lambda t, w, y, z: c * fd.sin(y) + y * z[0] + t * source,
        terminal=lambda w: fd.sin(w[0] + x),
        dirichlet={1: lambda t, w: fd.sin(w[0]) * fd.sqrt(t + edge) / fd.sqrt(0.25 + edge), 2: 0},
    )


@pytest.fixture
def in_python(monkeypatch):
    """The times of the steps that were not run from a record."""
    times, take = [], Operations.take

    def counted(self, step, t, *rest):
        times.append(t)
        return take(self, step, t, *rest)

    monkeypatch.setattr(Operations, "take", counted)
    return times


@pytest.mark.parametrize("scheme", [theta_set3.scheme, bdf2.scheme])
def test_a_repeated_step_follows_the_time_and_changed_data(scheme, in_python, monkeypatch):
    def solve():
        k, c, source = fd.Constant(1), fd.Constant(1), fd.Function(V)
        problem = wave(k, c, source, fd.Constant(1))
        loop = bs.compile(problem, scheme, 16, xi=GRID, guard=False)
        # The last change makes the plain iteration too slow.
        changes = {5: (c, 2), 7: (source, 3), 9: (k, 0.01), 13: (c, -50)}
        for n in range(16):
            if n in changes:
                changes[n][0].assign(changes[n][1])
            loop.advance()
        return loop.solution.y.dat.data_ro, loop.solution.z.dat.data_ro

    found, repeated = solve(), 16 - sum(t * 64 % 1 == 0 for t in in_python)
    assert 7 <= repeated <= 11
    # The other run has no record, and iterates in Python.
    monkeypatch.setattr(implicit, "iterate_plainly", lambda *_: None)
    in_python.clear()
    np.testing.assert_allclose(found, solve(), rtol=0, atol=1e-9)
    assert len(in_python) >= 16


def test_a_repeated_step_names_the_datum_that_fails(in_python):
    problem = wave(fd.Constant(1), fd.Constant(1), fd.Function(V), fd.Constant(-0.1))
    with pytest.raises(bs.SolveError, match=r"Dirichlet value is NaN or infinite at t = 0\.09375"):
        bs.solve(problem, theta_set3.scheme, 16, xi=GRID, guard=False)
    assert in_python == [15 / 64, 6 / 64]


@pytest.mark.parametrize("scheme", [implicit_euler.scheme, bdf2.scheme])
def test_samples_in_lanes_are_those_of_the_general_path_in_any_block(scheme, monkeypatch):
    monkeypatch.setattr(stepper, "_WORTH_RECORDING", 0)
    problem = bs.ForwardProblem(
        V,
        0.1,
        drift=lambda t, u: t - fd.sin(u),
        noise=bs.MaternNoise(0.9),
        dirichlet={1: lambda t: t},
    )
    first, *others = (
        bs.solve(problem, scheme, 4, samples=19, seed=1, **options).variance.dat.data_ro
        for options in ({"fast": False}, {}, {"block": 5})
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-11, atol=1e-20)


@pytest.mark.parametrize("record", [Template, Passage])
def test_a_repeated_forward_step_follows_the_time_and_changed_data(record, monkeypatch):
    def solve(**options):
        k, c, source = fd.Constant(1), fd.Constant(1), fd.Function(V)
        drift, noise = (lambda t, u: c * t - fd.sin(u) + source), bs.MaternNoise(0.9)
        problem = bs.ForwardProblem(V, 1, operator=k, drift=drift, noise=noise, dirichlet={1: 0})
        loop = bs.compile(problem, implicit_euler.scheme, 12, samples=19, seed=1, **options)
        changes = {3: (c, 2), 5: (source, 3), 8: (k, 2)}
        for n in range(12):
            if n in changes:
                changes[n][0].assign(changes[n][1])
            loop.advance()
        return loop.statistics.mean.dat.data_ro, loop.statistics.variance.dat.data_ro

    def counted(*arguments):
        outputs.append(call(*arguments))
        return outputs[-1]

    expected, call, outputs = solve(fast=False), record.__call__, []
    monkeypatch.setattr(record, "__call__", counted)
    monkeypatch.setattr(stepper, "_WORTH_RECORDING", 0 if record is Passage else 10**9)
    np.testing.assert_allclose(solve(), expected, rtol=1e-11, atol=1e-20)
    assert sum(output is not None for output in outputs) >= 8
