from importlib import import_module

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bspdefd as bs
from bspdefd._symbolic.quadrature import power_series, sampling_weights
from bspdefd.symbols import z, zeta


@pytest.mark.parametrize(("k", "angle"), list(enumerate([90, 90, 86.03, 73.35, 51.84, 17.84], 1)))
def test_bdf(k, angle):
    report = bs.verify(import_module(f"bspdefd.schemes.bdf{k}").scheme)
    assert (report.ok, report.order, report.step_limit) == (True, k, sp.oo)
    assert report.sector_angle == pytest.approx(angle, abs=0.005)
    assert report["A-stability"].holds == (k <= 2)


def test_bdf7_is_refuted_with_its_root():
    report = bs.verify(bs.MultistepScheme(sum((1 - zeta) ** j / j for j in range(1, 8))))
    assert not report.ok
    assert 1 / abs(report["root condition"].witness.z) == pytest.approx(1.0222, abs=5e-5)


@pytest.mark.parametrize(
    ("factor", "holds"),
    [
        (1 + zeta, True),
        (1 + zeta + zeta**2, True),
        (1 + sp.sqrt(2) * zeta + zeta**2, True),
        ((1 + zeta) ** 2, False),
        (1 + zeta * (1 + sp.Rational(1, 10**80)), False),
        (1 + zeta * (1 - sp.Rational(1, 10**80)), True),
        ((2 + zeta) * (1 + 2 * zeta), False),
        (zeta, False),
    ],
)
def test_roots_on_and_near_the_circle_are_decided_exactly(factor, holds):
    report = bs.verify(bs.MultistepScheme((1 - zeta) * factor / factor.subs(zeta, 1)))
    assert report["root condition"].verdict == ("proved" if holds else "refuted")


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.lists(st.integers(-9, 9).map(lambda k: sp.Rational(k, 10)), min_size=1, max_size=4))
def test_limit_and_angle_agree_with_floating_point_roots(inverse_roots):
    delta = (1 - zeta) * sp.prod((1 - r * zeta) / (1 - r) for r in inverse_roots)
    scheme = bs.MultistepScheme(delta)
    report, polynomial = (
        bs.verify(scheme),
        np.polynomial.Polynomial(list(map(float, scheme.coefficients))),
    )
    assert report.ok
    limit = float(report.step_limit)
    assert all(
        np.abs((polynomial + mu).roots()).min() > 1
        for mu in min(limit, 1e7) * np.geomspace(1e-4, 0.999, 30)
    )
    assert limit == np.inf or np.abs((polynomial + 1.001 * limit).roots()).min() < 1
    argument = np.unwrap(np.angle(polynomial(np.exp(1j * np.linspace(1e-6, np.pi, 20_000)))))
    assert report.sector_angle == pytest.approx(180 - np.degrees(np.abs(argument).max()), abs=0.01)


def test_inconsistent_and_ill_formed_polynomials():
    assert "δ'(1) = -2" in bs.verify(bs.MultistepScheme(2 - 2 * zeta))["consistency"].witness
    for bad, message in [(1 - z, "stray symbol z"), (1 / zeta, "polynomial"), (1, "polynomial")]:
        with pytest.raises(bs.SchemeError, match=message):
            bs.MultistepScheme(bad)


def test_weights_and_corrections():
    series = sp.series(sp.sqrt(sp.Rational(3, 2) - 2 * zeta + zeta**2 / 2), zeta, 0, 6).removeO()
    expected = [float(series.coeff(zeta, k)) for k in range(6)]
    assert power_series([1.5, -2, 0.5], 0.5, 6) == pytest.approx(expected, rel=1e-13)
    # What constant data gain is Table 1 of Jin, Li and Zhou (2017).
    assert [sum(row) - 1 for row in sampling_weights(4)] == list(
        map(sp.Rational, ["31/24", "-7/6", "3/8"])
    )
