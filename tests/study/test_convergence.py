import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import sine_wave, stochastic_heat
from bspdefd.schemes import bdf3, implicit_euler, theta_set3

import bspdefd as bs
from bspdefd._study.forward import _CoupledRuns
from bspdefd._study.plan import Plan


def heat(cells, comm=fd.COMM_WORLD, lumped=False):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)
    return bs.ForwardProblem(
        V, 0.1, noise=bs.WhiteNoise(), dirichlet={"on_boundary": 0}, lumped=lumped
    )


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


@pytest.mark.parametrize("lumped", [False, True])
def test_a_coarse_mesh_gets_exactly_its_own_white_noise(lumped):
    plan = Plan(heat, 1, [2, 3], None, {"lumped": lumped})
    runs = _CoupledRuns(plan, implicit_euler.scheme, None, 0, {})
    fine = runs.source._root @ np.eye(runs.source.rows.size)
    for run, stepper in runs.steppers.items():
        fields, own = runs._coarsenings[run](fine), stepper.sampler._root.csr.toarray()
        np.testing.assert_allclose(fields.T @ fields, own @ own, atol=1e-9)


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
    ],
)
def test_bad_studies(options, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.convergence(stochastic_heat.problem(4), implicit_euler.scheme, **options)
