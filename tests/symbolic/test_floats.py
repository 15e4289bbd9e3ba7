"""Floats are read as they were meant, and only within their rounding."""

import math

import numpy as np
import pytest
import sympy as sp

import bspdefd as bs
from bspdefd.symbols import s, z, zeta

g = 1 - 0.5**0.5


def printed(x):
    return float(f"{float(x):.15g}")


def phi(A, L=None):
    return bs.StabilityScheme(A, (A - 1) / z, L)


def sdirk3(g):
    top = 1 + (1 - 3 * g) * z + (0.5 - 3 * g + 3 * g * g) * z**2
    return (top + (1 / 6 - 1.5 * g + 3 * g * g - g**3) * z**3) / (1 - g * z) ** 3


def pade(m, n):
    def weight(m, n, k):
        return printed(math.comb(m, k) / math.perm(m + n, k))

    top = sum(weight(m, n, k) * z**k for k in range(m + 1))
    return top / sum(weight(n, m, k) * (-z) ** k for k in range(n + 1))


@pytest.mark.parametrize(
    ("A", "order", "stability"),
    [
        ((1 + (1 - 2 * g) * z) / (1 - g * z) ** 2, 2, "AL"),
        ((1 + (1 - 2 * g) * z) / sp.expand((1 - g * z) ** 2), 2, "AL"),
        (sdirk3(0.435866521508459), 3, "AL"),
        (sdirk3(math.cos(math.pi / 18) / 3**0.5 + 0.5), 4, "A"),
        (pade(3, 3), 6, "A"),
        (pade(7, 8), 15, "AL"),
        (sum(printed(1 / math.factorial(k)) * z**k for k in range(13)), 12, ""),
    ],
)
def test_published_functions_keep_their_order_and_stability(A, order, stability):
    report = bs.verify(phi(A, 2))
    assert (report.ok, report.linear_order) == (True, order)
    assert "".join(kind for kind in "AL" if report[f"{kind}-stability"].holds) == stability
    assert "moved" in str(report) and report.as_dict()["notes"]
    for point in (-0.3, -5, 2j):
        assert complex(report.scheme.A.subs(z, point)) == pytest.approx(
            complex(A.subs(z, point)), abs=1e-12
        )


def test_a_repeated_pole_stays_one_pole():
    scheme = bs.StabilityScheme((1 + (1 - 2 * g) * z) / (1 - g * z) ** 2, 1 / (1 - g * z))
    exact = 1 - sp.sqrt(2) / 2
    assert sp.simplify(scheme.A - (1 + (1 - 2 * exact) * z) / (1 - exact * z) ** 2) == 0
    assert sp.simplify(scheme.B - 1 / (1 - exact * z)) == 0


def test_what_is_not_rational_is_rescaled():
    assert bs.verify(bs.StabilityScheme(sp.exp(z), (sp.exp(g * z) - 1) * (1 / g) / z)).ok
    family = bs.StabilityScheme(1 + g * (1 / g + 4e-16) * z + z**2 / (9 * s), 1, 1)
    assert bs.verify(family).ok


@pytest.mark.parametrize(
    "A",
    [
        1 + (1 + 1e-9) * z,
        1 + (1 + 1e-11) * z,
        (1 + (1 - 2 * g + 1e-9) * z) / (1 - g * z) ** 2,
        1 + (1 + sp.Rational(1, 10**20)) * z + g * z**2,
    ],
)
def test_a_miss_stays_a_miss(A):
    report = bs.verify(bs.StabilityScheme(A, 1, 1))
    assert report["24"].verdict == "refuted" and not report.notes


def test_theta_schemes():
    for theta in [(1 - 0.55, 1 - 0.55, 0.55), (g, printed(g), 0.5**0.5), (g, g, 1 / sp.sqrt(2))]:
        scheme = bs.ThetaScheme(0.7 - 0.2, 0.5, *theta, 0)
        assert bs.verify(scheme).order == 2 and scheme.theta[2] == 1 - scheme.theta[4]
    assert scheme.theta[4] == 1 / sp.sqrt(2)
    assert bs.verify(bs.ThetaScheme(0.5, 0.5, g + 1e-9, g, 0.5**0.5, 0)).order == 1
    assert not bs.verify(bs.ThetaScheme(1, 1, 1, 1, 0.1 + 0.2, 0.3)).ok


@pytest.mark.parametrize("order", range(2, 7))
def test_multistep_tables(order):
    delta = sum((1 - zeta) ** j / j for j in range(1, order + 1))
    for extra in (0, sp.sqrt(2) / 100 * (1 - zeta) ** (order + 1)):
        weights = sp.Poly(delta - extra, zeta).all_coeffs()[::-1]
        report = bs.verify(
            bs.MultistepScheme(sum(printed(d) * zeta**j for j, d in enumerate(weights)))
        )
        assert (report.ok, report.order) == (True, order)
    nine_digits = 1.833333333 - 3 * zeta + 1.5 * zeta**2 - 0.333333333 * zeta**3
    assert not bs.verify(bs.MultistepScheme(nine_digits)).ok


def test_a_tableau_in_fifteen_digits_is_the_exact_one():
    r = 6**0.5
    a = np.vectorize(printed)(
        [
            [(88 - 7 * r) / 360, (296 - 169 * r) / 1800, (-2 + 3 * r) / 225],
            [(296 + 169 * r) / 1800, (88 + 7 * r) / 360, (-2 - 3 * r) / 225],
            [(16 - r) / 36, (16 + r) / 36, 1 / 9],
        ]
    )
    radau = (60 + 24 * z + 3 * z**2) / (60 - 36 * z + 9 * z**2 - z**3)
    assert sp.cancel(bs.StabilityScheme.from_tableau(a, a[-1]).A - radau) == 0


def test_checkpoints_know_a_scheme_as_it_was_typed():
    scheme = bs.ThetaScheme(1, 1, 1 - 0.55, 1, 1, 0)
    assert repr(scheme) == "ThetaScheme(1, 1, 11249999999999999/25000000000000000, 1, 1, 0)"
    assert str(scheme) == "ThetaScheme(1, 1, 9/20, 1, 1, 0)"
