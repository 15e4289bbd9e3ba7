import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import sine_wave, stochastic_heat
from bspdefd.schemes import bdf1, bdf3, implicit_euler, theta_set3
from stopping import signal_after

import bspdefd as bs


def heat(cells, comm=fd.COMM_WORLD):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)
    return bs.ForwardProblem(V, 0.1, noise=bs.WhiteNoise(), dirichlet={"on_boundary": 0})


def test_errors_in_time_against_exact_sums_in_both_norms(tmp_path):
    levels, fine = [4, 6, 16], 32
    study = bs.convergence(
        heat(64), implicit_euler.scheme, levels, reference=fine, samples=2000, seed=1
    )
    cosines = np.cos(np.pi * np.arange(1, 64) / 64)
    eigenvalues = 6 * 64**2 * (1 - cosines) / (2 + cosines)

    def response(steps):
        return (1 + 0.1 / steps * eigenvalues[:, None]) ** -(1.0 + np.arange(96) // (96 // steps))

    squares = np.array(
        [((response(n) - response(fine)) ** 2).sum(axis=1) * 0.1 / 96 for n in levels]
    )
    for norm, weights in {"L2": 1, "H-1": 1 / eigenvalues}.items():
        exact = np.sqrt((squares * weights).sum(axis=1))
        assert (np.abs(study.errors[norm] - exact) < np.ptp(study.intervals[norm], axis=1)).all()
        assert (np.ptp(study.intervals[norm], axis=1) < 0.08 * exact).all()
    assert study.predicted == {"L2": 0.25, "H-1": 0.75}
    assert "predicted" in study.table() and "95%" in study.table()
    assert study.plot(tmp_path / "study.png").axes[0].get_yscale() == "log"


def test_rates_in_space():
    study = bs.convergence(heat, implicit_euler.scheme, 2048, cells=[4, 8, 16], samples=200, seed=1)
    assert study.predicted == {"L2": 0.5, "H-1": 1.5}
    assert study.rates == pytest.approx(study.predicted, abs=0.15)


def test_runs_share_several_noises_and_random_inputs():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    problem = bs.ForwardProblem(
        V, 1, initial=bs.RandomNumber(V.mesh()), drift=lambda t, u: -u,
        noise=[bs.BrownianNoise(), bs.BrownianNoise()], diffusion=[0.3, 0.4],
    )  # fmt: skip
    study = bs.convergence(problem, bdf1.scheme, [2, 3], samples=4000, seed=1, implicit_drift=True)

    def response(steps):
        decay = (1 + 1 / steps) ** -(1.0 + np.arange(12) // (12 // steps))
        return np.append(decay * 0.5 / 12**0.5, decay[-1])

    exact = [np.linalg.norm(response(n) - response(2 * n)) for n in study.levels]
    assert (np.abs(study.errors["L2"] - exact) < np.ptp(study.intervals["L2"], axis=1)).all()
    assert study.errors["L2"] == pytest.approx(exact, rel=0.05)
    assert np.isnan(bs.convergence(problem, bdf1.scheme, [2, 4], samples=1).intervals["L2"]).all()


def test_a_forward_study_resumes_within_a_step_and_grows(tmp_path):
    def study(samples, cells=4, **options):
        return bs.convergence(heat, bdf3.scheme, [4, 8], cells=cells, samples=samples, **options)

    saved = {"checkpoint": bs.Checkpoint(tmp_path / "study.zip", 0.9), "resume": True}
    with signal_after(16 + 7), pytest.raises(bs.Interrupted):
        study(9, block=4, **saved)
    for samples in (9, 14):
        resumed = study(samples, block=3, **saved)
        whole = study(samples, seed=resumed.seed)
        np.testing.assert_allclose(resumed.intervals["L2"], whole.intervals["L2"], 1e-11)
    with pytest.raises(bs.StorageError, match="differs in its cells"):
        study(14, cells=5, **saved)


def test_a_backward_study_resumes_in_the_run_where_it_stopped(tmp_path):
    def study(printed=False, **options):
        problem = sine_wave.problem(cells=4, printed=printed)
        return bs.convergence(problem, theta_set3.scheme, [4, 6], reference=8, **options)

    saved = {"checkpoint": tmp_path / "study.zip", "resume": True}
    for steps in (6, 7):
        with signal_after(steps), pytest.raises(bs.Interrupted):
            study(**saved)
    resumed, whole = study(**saved), study()
    with signal_after(1):
        finished = study(**saved)
    for norm, errors in whole.errors.items():
        np.testing.assert_allclose(
            [resumed.errors[norm], finished.errors[norm]], [errors] * 2, 1e-9
        )
    with pytest.raises(bs.StorageError, match="driver"):
        study(printed=True, **saved)


def test_backward_in_time_and_in_space():
    in_time = bs.convergence(sine_wave.problem(cells=8), theta_set3.scheme, [16, 32], reference=256)
    assert in_time.rates["y_L2"] == pytest.approx(in_time.predicted["y_L2"], abs=0.2)
    in_space = bs.convergence(sine_wave.problem, bdf3.scheme, 128, cells=[4, 8], degree=1)
    assert in_space.rates == pytest.approx(in_space.predicted, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 4}, "must be a list"),
        ({"steps": [8, 4]}, "increasing"),
        ({"steps": 4, "cells": [2, 4]}, "need the function"),
        ({"steps": [2, 4], "reference": 4}, "at least 5"),
        ({"steps": [2, 4], "sample": 4}, "did you mean samples"),
    ],
)
def test_bad_studies(options, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.convergence(stochastic_heat.problem(4), implicit_euler.scheme, **options)
