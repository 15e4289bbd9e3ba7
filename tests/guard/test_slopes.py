"""The bounds that spare the guard its loads do bound, and hide no unstable step."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import implicit_euler

import bspdefd as bs
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._guard.slopes import Ranges, Slopes, ball
from bspdefd._guard.watch import Watch

mesh = fd.UnitIntervalMesh(4)
V = fd.FunctionSpace(mesh, "CG", 2)
y, z, other = (fd.Function(V) for _ in range(3))
rate = fd.Constant(3)


@pytest.mark.parametrize(
    "driver",
    [
        lambda f, k, y, z: k * y * z - y**3 + f.sin(y * z),
        lambda f, k, y, z: f.exp(-y) / (4 + z) + f.cos(k * z) * f.tanh(y),
        lambda f, k, y, z: abs(y - z) * y + k**z,
    ],
)
def test_slopes_are_bounded_and_not_wildly(driver):
    a, b, h = *np.meshgrid(np.linspace(-1, 2, 61), np.linspace(-0.5, 1, 61)), 1e-7
    moved = [driver(np, 3, a + h, b), driver(np, 3, a, b + h)]
    true = np.abs(moved - driver(np, 3, a, b)).max(axis=(1, 2)) / h
    slopes = Slopes(driver(fd, rate, y, z) + other, y, [z])
    bounds = slopes.bounds(ball(-1, 2), ball(-0.5, 1), {})
    assert (true <= bounds + 1e-5).all() and (bounds < 5 * true).all()


@pytest.mark.parametrize(
    "driver", [other * y, 1 / y, y.dx(0), fd.sin(fd.conditional(y > 0, y, 0)), abs(y) ** 0.5]
)
def test_slopes_that_are_not_known(driver):
    assert Slopes(driver, y, [z]).bounds(ball(-1, 1), ball(0, 1), {})[0] == np.inf


@pytest.mark.parametrize("by_cell", [False, True])
def test_a_range_holds_between_the_nodes(by_cell):
    (x,), ranges = fd.SpatialCoordinate(mesh), Ranges(Rows(V))
    step = fd.Function(V).interpolate(fd.conditional(x > 0.3, 1, 0)).dat.data_ro[None]
    # The parabola through 0, 1 and 1 rises to 9/8.
    assert ranges.of([step], by_cell).contains(ball(0, 1.125))
    assert ranges.within(1).contains(ball(-1.25, 1.25))
    assert not ranges.of([step, np.nan * step], by_cell).is_finite()
    assert not Ranges(Rows(fd.FunctionSpace(mesh, "CG", 3))).are_known


def test_a_driver_that_becomes_stiff_after_harmless_steps():
    explicit = bs.ThetaScheme(1, 0, 1, 1, 1, 0)
    in_time = bs.BackwardProblem(V, 1, terminal=1, driver=lambda t, w, y, z: -150 * (1 - t) * y)
    in_state = bs.BackwardProblem(V, 1, terminal=0, driver=lambda t, w, y, z: 2 * (27 - y**3))
    for problem, steps in ((in_time, 40), (in_state, 20)):
        with pytest.warns(bs.StabilityWarning, match="the driver makes the step"):
            bs.solve(problem, explicit, steps)


def test_a_mild_drift_needs_no_look_and_a_stiff_one_gets_it(monkeypatch):
    def solve(drift, steps, **data):
        problem = bs.ForwardProblem(V, 1, drift=drift, noise=bs.MaternNoise(0.5), **data)
        bs.solve(problem, implicit_euler.scheme, steps, samples=4, seed=0)

    looks, examine = [], Watch._examine
    monkeypatch.setattr(Watch, "_examine", lambda *x, **y: looks.append(1) or examine(*x, **y))
    solve(lambda t, u: -fd.sin(u), 40)
    assert not looks
    for drift, steps in ((lambda t, u: -150 * t * u, 40), (lambda t, u: 2 * (27 - u**3), 20)):
        with pytest.warns(bs.StabilityWarning, match="the drift makes the step"):
            solve(drift, steps, diffusion=0.01)
