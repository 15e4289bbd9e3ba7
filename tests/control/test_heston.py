"""Heston's put, against its Fourier integral and published American values."""

import numpy as np
import pytest
from bspdefd.problems import heston_put
from bspdefd.schemes import bdf2, theta_set3

import bspdefd as bs

NAMES = ("strike", "T", "r", "kappa", "mean", "sigma", "rho", "start")
SETS = {
    (10, 0.25, 0.1, 5, 0.16, 0.9, 0.1, 0.0625): [1.83886808, 0.50146569, 0.08042850],
    (100, 1, 0.025, 1.5, 0.04, 0.3, -0.9, 0.04): [17.96003416, 6.42586056, 2.42040631],
    (100, 1, 0, 1.5768, 0.0398, 0.5751, -0.5711, 0.0175): [20.20969885, 5.78515543, 1.93612292],
}


@pytest.mark.parametrize("numbers", SETS)
def test_european(numbers):
    model, strike = dict(zip(NAMES, numbers, strict=True)), numbers[0]
    spots = strike * np.array([0.8, 1, 1.2])
    assert heston_put.european(spots, **model) == pytest.approx(SETS[numbers], abs=1e-7)
    y = bs.solve(heston_put.problem(**model), bdf2.scheme, 64).y
    assert heston_put.values(y, spots, strike) == pytest.approx(SETS[numbers], abs=5e-5 * strike)


def test_american_with_its_history(tmp_path):
    problem = heston_put.problem(american=True)
    solution = bs.solve(problem, bdf2.scheme, 64, history=tmp_path / "put.h5")
    published = [2.00000, 1.10762, 0.52003, 0.21368, 0.08204]
    assert heston_put.values(solution.y, range(8, 13)) == pytest.approx(published, abs=2e-4)
    assert heston_put.values(solution.exercise, [7, 9]) == pytest.approx([1, 0])
    # More variance makes it worth waiting.
    calm, wild = (solution.at(0.125, v).exercise.dat.data_ro.sum() for v in (0.03, 0.3))
    assert calm > wild > 0


def test_the_trapezoid_is_told_of_its_correlation_limit():
    problem = heston_put.problem(**dict(zip(NAMES, list(SETS)[1], strict=True)))
    with pytest.warns(Warning) as caught:
        bs.solve(problem, theta_set3.scheme, 16)
    assert any("correlation limit" in str(w.message) and "BDF2" in str(w.message) for w in caught)
