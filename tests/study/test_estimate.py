"""`estimate` against closed forms and exact discrete moments."""

import json
import math
import shutil

import firedrake as fd
import numpy as np
import pytest
import ranks
from bspdefd.problems import sine_wave
from bspdefd.schemes import bdf2, explicit_euler, implicit_euler, sk_rock
from stopping import signal_after

import bspdefd as bs
from benchmarks.white_noise import EXACT, energy, moments
from benchmarks.white_noise import problem as heat

pytestmark = pytest.mark.filterwarnings("error::bspdefd.ToleranceWarning")
EULER = implicit_euler.scheme


def line(cells, degree=1):
    mesh = fd.UnitIntervalMesh(cells)
    return fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)[0]


def mean(u):
    return u * fd.dx


def test_white_noise_level_by_level(tmp_path, capsys):
    answer = bs.estimate(heat, EULER, energy, tolerance=4e-3, seed=1, progress=True)
    assert pytest.approx(0.076291, abs=1e-6) == EXACT
    assert answer.reached and abs(answer.value - EXACT) < 2 * answer.error < 8e-3
    assert answer.error == pytest.approx(math.hypot(answer.bias, answer.standard_error))
    assert answer.value == pytest.approx(sum(x.mean for x in answer.levels) + answer.remainder)
    exact = np.diff([0, *(moments(x.cells, x.steps)[0] for x in answer.levels)])
    for level, correction in zip(answer.levels, exact, strict=True):
        assert abs(level.mean - correction) < 4 * level.standard_error
    assert answer.levels[-1].variance < 0.01 * answer.levels[0].variance
    assert answer.levels[0].work == 5 * 4 * answer.levels[0].samples
    assert "reached" in answer.table() and "time left" in capsys.readouterr().err
    assert len(answer.plot(tmp_path / "levels.png").axes) == 3
    assert json.loads(json.dumps(answer.as_dict()))["levels"][1]["cells"] == 8


def test_only_the_direction_with_an_error_is_refined():
    def geometric(cells, degree):
        return bs.ForwardProblem(
            line(cells, degree)[0], 1, initial=1, noise=bs.BrownianNoise(),
            drift=lambda t, u: -u, diffusion=lambda t, u: u / 4,
        )  # fmt: skip

    both = {"mean": mean, "energy": energy}
    answer = bs.estimate(geometric, EULER, both, tolerance={"energy": 1e-3, "mean": 2e-3}, seed=1)
    assert answer.value["mean"] == pytest.approx(math.exp(-1), abs=4e-3)
    assert answer.value["energy"] == pytest.approx(math.exp(-2 + 1 / 16), abs=2e-3)
    assert answer.levels[-1].cells == 8 and answer.levels[-1].steps >= 64

    def steady(cells):
        V, _ = line(cells)
        return bs.ForwardProblem(V, 100, drift=1, dirichlet={"on_boundary": 0})

    answer = bs.estimate(steady, EULER, [mean], tolerance=1e-6)
    assert answer.value == pytest.approx([1 / 12], abs=1e-6) and answer.standard_error == [0]
    assert answer.levels[-1].steps == 16 and {x.samples for x in answer.levels} == {1}


@pytest.mark.parametrize(
    ("module", "steps", "options"),
    [(explicit_euler, 16, {}), (sk_rock, 4, {}), (bdf2, 4, {"implicit_drift": True})],
)
def test_every_kind_of_scheme_with_two_noises_and_a_random_start(module, steps, options):
    def problem(cells):
        V, x = line(cells)
        mode, a = fd.sin(fd.pi * x), bs.RandomNumber(V.mesh())
        return bs.ForwardProblem(
            V, 0.1, initial=(1 + a / 4) * mode, dirichlet={"on_boundary": 0},
            drift=lambda t, u: -u, noise=[bs.BrownianNoise(), bs.QWiener([1.0], [mode])],
            diffusion=[lambda t, u: u / 2, 0.5],
        )  # fmt: skip

    rate = 2 * np.pi**2 + 2 - 1 / 4
    exact = (17 / 16 * math.exp(-0.1 * rate) - math.expm1(-0.1 * rate) / (4 * rate)) / 2
    answer = bs.estimate(
        problem, module.scheme, energy, tolerance=1.5e-3, steps=steps, seed=2, **options
    )
    assert answer.value == pytest.approx(exact, abs=3e-3)
    assert answer.levels[2].variance < 0.01 * answer.levels[0].variance


def test_a_random_operator_on_a_mixed_space():
    def problem(cells):
        V, x = line(cells)
        k = fd.exp(bs.RandomNumber(V.mesh()) / 4)
        return bs.ForwardProblem(
            V * V, 0.1, initial=[fd.sin(fd.pi * x), 0], dirichlet=[{"on_boundary": 0}, {}],
            mass=lambda u, v: u[0] * v[0] * fd.dx,
            operator=lambda t, u, v: (k * u[0].dx(0) * v[0].dx(0) + (u[1] - u[0]) * v[1]) * fd.dx,
        )  # fmt: skip

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    exact = 2 / np.pi * np.exp(-0.1 * np.pi**2 * np.exp(nodes / 4)) @ weights / weights.sum()
    answer = bs.estimate(problem, EULER, lambda u: u[1] * fd.dx, tolerance=2e-3, seed=3)
    assert answer.value == pytest.approx(exact, abs=4e-3)


def test_what_the_first_levels_all_miss_is_found():
    def hidden(cells):
        V, x = line(cells)
        return bs.ForwardProblem(
            V, 1e-4, initial=fd.sin(16 * fd.pi * x), dirichlet={"on_boundary": 0}
        )

    answer = bs.estimate(hidden, EULER, energy, tolerance=5e-3)
    assert answer.value == pytest.approx(math.exp(-2e-4 * (16 * math.pi) ** 2) / 2, abs=5e-3)
    pulsed = bs.ForwardProblem(line(1)[0], 1, drift=lambda t, u: fd.sin(16 * fd.pi * t) ** 2)
    assert bs.estimate(pulsed, EULER, mean, tolerance=1e-2).value == pytest.approx(0.5, abs=1e-2)


def test_levels_that_all_give_next_to_nothing_are_not_believed():
    def lasting(T):
        V, _ = line(4)
        return bs.ForwardProblem(V, T, noise=bs.BrownianNoise(), operator=decay)

    def decay(t, u, v):
        return u * v * fd.dx

    # Ornstein and Uhlenbeck's variance is 1/2, and that of a step is 1/(2 + dt).
    with pytest.warns(bs.ToleranceWarning, match="does not fall .* more steps"):
        answer = bs.estimate(lasting(1e6), EULER, energy, tolerance=0.05, seed=1)
    assert answer.error == math.inf and "mesh is not counted" in answer.table()
    # These changes grow three times too, but ever less.
    answer = bs.estimate(lasting(200), EULER, energy, tolerance=0.15, steps=1, seed=1)
    assert answer.value == pytest.approx(0.5, abs=0.15)


def test_it_stops_and_says_what_it_reached():
    with pytest.warns(bs.ToleranceWarning, match="bias does not fall"):
        answer = bs.estimate(
            heat, EULER, lambda u: u.dx(0) ** 2 * fd.dx, tolerance=0.1, cells=2, steps=1, seed=1
        )
    assert not answer.reached and answer.error == math.inf and "Not reached" in answer.table()
    with pytest.warns(bs.ToleranceWarning, match=r"the budget is 1e\+06"):
        answer = bs.estimate(heat, EULER, energy, tolerance=1e-4, budget=1e6, seed=1)
    assert answer.work <= 1e6 and abs(answer.value - EXACT) < 2 * answer.error < 0.03


def test_it_resumes_to_the_same_answer_and_goes_on_to_a_smaller_tolerance(tmp_path):
    def estimate(problem=heat, tolerance=0.02, **options):
        return bs.estimate(problem, EULER, energy, tolerance=tolerance, block=512, **options)

    saved = {"checkpoint": bs.Checkpoint(tmp_path / "run.zip", 0.9), "resume": True}
    for meetings in (3, 12):
        with signal_after(meetings), pytest.raises(bs.Interrupted):
            estimate(**saved)
    resumed = estimate(**saved)
    assert resumed.as_dict() == estimate(seed=resumed.seed).as_dict()
    assert estimate(tolerance=0.01, **saved).error < 0.01

    def edited(cells):
        problem = heat(cells)
        return problem if cells == 4 else bs.ForwardProblem(problem.V, 0.1, noise=problem.noise)

    with pytest.raises(bs.StorageError, match="Dirichlet"):
        estimate(edited, **saved)
    with pytest.raises(bs.StorageError, match="kind of problem"):
        bs.solve(heat(4), EULER, 4, **saved)


def test_a_stored_checkpoint_resumes(tmp_path):
    file = shutil.copy(ranks.ROOT / "tests" / "stored" / "checkpoint-2-estimate.zip", tmp_path)
    resumed = bs.estimate(heat, EULER, energy, tolerance=0.02, checkpoint=file, resume=True)
    whole = bs.estimate(heat, EULER, energy, tolerance=0.02, seed=7)
    assert resumed.seed == 7 and resumed.value == pytest.approx(whole.value, rel=1e-10)


def test_one_seed_gives_one_answer_on_any_layout(tmp_path):
    ranks.run(2, ranks.ROOT / "tests/study/layout_program.py", tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"tolerance": [1, 2]}, "one for each observable"),
        ({"observables": {}}, "one or more"),
        ({"budget": 10}, "cannot pay"),
        ({"samples": 10}, "no option samples"),
        ({"problem": lambda n: heat(n)}, "cells="),
        ({"problem": lambda cells: heat(4)}, "finer mesh"),
        ({"problem": sine_wave.problem}, "needs a ForwardProblem"),
    ],
)
def test_bad_input(options, message):
    given = {"problem": heat, "scheme": EULER, "observables": energy, "tolerance": 0.1}
    with pytest.raises(bs.ProblemError, match=message):
        bs.estimate(**given | options)
