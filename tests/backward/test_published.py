"""A quick part of the tables that `make papers` prints whole."""

import pytest
from bspdefd.problems import logistic_front, sine_wave

import bspdefd as bs
from benchmarks.papers import theta_published as published
from benchmarks.papers.theta import SETS


def errors(problem, which, steps):
    found = bs.solve(problem, SETS[which], steps=steps).errors()
    return tuple(found[key] for key in published.KEYS)


@pytest.mark.parametrize("which", SETS)
def test_table_1(which):
    assert errors(sine_wave.problem(), which, 32) == pytest.approx(
        published.TABLE_1[which][32], 1e-3
    )


def test_table_2():
    problem = sine_wave.problem(cells=32, T=0.1)
    expected = (1.4967e-07, 9.1692e-08, *published.TABLE_2[2][32][2:])
    assert errors(problem, 3, 1000) == pytest.approx(expected, rel=1e-3)


def test_table_3():
    assert errors(logistic_front.problem(), 4, 10) == pytest.approx(published.TABLE_3[4][10], 2e-3)


def test_table_4():
    problem = logistic_front.problem(cells=4, T=0.1)
    assert errors(problem, 3, 1000) == pytest.approx(published.TABLE_4[2][4], rel=2e-3)


@pytest.mark.parametrize(
    ("which", "expected"),
    [
        (1, (7.7548e-03, 6.0578e-02, 2.6197e-02, 1.8359)),
        (3, (4.0189e-05, 3.5150e-04, 1.3904e-04, 1.9761e-02)),
    ],
)
def test_the_printed_driver_against_an_independent_code(which, expected):
    assert errors(sine_wave.problem(printed=True), which, 32) == pytest.approx(expected, rel=1e-3)
