"""Samples that fail, runs that grow, and the sampling errors of statistics."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, implicit_euler
from stopping import signal_after

import bspdefd as bs

V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
OPTIONS = {"seed": 3, "observables": {"u": lambda u: u * fd.dx}, "block": 16}
TIMES = np.linspace(0, 1, 5)


def walk(fails):
    """Return Brownian motion; if it ``fails``, in the step after it has been below -1/2."""
    drift = (lambda t, u: 1e-30 * fd.sqrt(u + 0.5)) if fails else 0
    return bs.ForwardProblem(V, 1, noise=bs.BrownianNoise(), drift=drift)


def test_each_statistic_has_its_error():
    result = bs.solve(walk(False), implicit_euler.scheme, 1, samples=500, **OPTIONS)
    values = result.observables["u"]
    variance, fourth = values.var(ddof=1), ((values - values.mean()) ** 4).mean()
    errors = np.sqrt(np.array([variance, fourth - variance**2 * 497 / 499]) / 500)
    assert errors == pytest.approx([500**-0.5, 250**-0.5], rel=0.2)
    assert result.standard_error.dat.data_ro == pytest.approx(errors[0])
    assert result.variance_error.dat.data_ro == pytest.approx(errors[1])
    assert result.observable_means["u"] == pytest.approx(values.mean())
    assert result.observable_errors["u"] == pytest.approx(errors[0])
    assert result.observable_variances["u"] == pytest.approx(variance)
    assert result.observable_variance_errors["u"] == pytest.approx(errors[1])
    one = bs.solve(walk(False), implicit_euler.scheme, 1, **OPTIONS)
    assert np.isnan([one.observable_errors["u"], *one.standard_error.dat.data_ro]).all()


def test_failed_samples_are_listed_left_out_and_replayed():
    options = {**OPTIONS, "samples": 50, "times": TIMES}
    free = bs.solve(walk(False), implicit_euler.scheme, 4, **options)
    paths = np.array([free.at(t).observables["u"] for t in TIMES]).T
    below = paths[:, :-1] < -0.5
    expected = {i: TIMES[row.argmax() + 1] for i, row in enumerate(below) if row.any()}
    with pytest.raises(bs.SolveError, match='on_failure="skip"'):
        bs.solve(walk(True), implicit_euler.scheme, 4, **options)
    with pytest.warns(
        bs.SurvivalWarning, match=f"{len(expected)} of 50 .* conditional on survival"
    ):
        result = bs.solve(walk(True), implicit_euler.scheme, 4, on_failure="skip", **options)
    assert result.failed == expected and result.count == 50 - len(expected)
    for n, t in enumerate(TIMES):
        alive, statistics = ~below[:, :n].any(axis=1), result.at(t)
        assert statistics.mean.dat.data_ro == pytest.approx(paths[alive, n].mean())
        assert statistics.variance.dat.data_ro == pytest.approx(paths[alive, n].var(ddof=1))
        np.testing.assert_allclose(
            statistics.observables["u"], np.where(alive, paths[:, n], np.nan)
        )
    sample, t = max(expected.items())
    path = result.path(sample)
    assert f"sample {sample} blew up" in path.failure and path.times[-1] == t - 0.25
    assert [u.dat.data_ro[0] for u in path.u] == pytest.approx(paths[sample, : len(path.times)])


@pytest.mark.filterwarnings("ignore::bspdefd.SurvivalWarning")
def test_a_run_grows_to_what_a_longer_one_gives(tmp_path):
    def solve(samples, on_failure="skip", **more):
        options = {**OPTIONS, "samples": samples, "times": [0.5], "on_failure": on_failure}
        return bs.solve(walk(True), bdf2.scheme, 4, **options, **more)

    saved = {"checkpoint": tmp_path / "run.zip", "resume": True}
    solve(5, **saved)
    with signal_after(7), pytest.raises(bs.Interrupted):
        solve(30, **saved)
    grown, whole = solve(45, **saved), solve(45)
    assert grown.failed == whole.failed != {}
    for ours, theirs in (grown, whole), (grown.at(0.5), whole.at(0.5)):
        np.testing.assert_allclose(ours.observables["u"], theirs.observables["u"], 1e-13)
        for name in ("mean", "variance", "variance_error"):
            np.testing.assert_allclose(
                *(getattr(x, name).dat.data_ro for x in (ours, theirs)), 1e-12
            )
    with pytest.raises(bs.StorageError, match="can only grow"):
        solve(44, **saved)
    with pytest.raises(bs.SolveError, match='on_failure="skip"'):
        solve(50, "raise", **saved)
