from fractions import Fraction

import numpy as np
import pytest
import ranks
import sympy as sp
from bspdefd.schemes import (
    euler,
    theta_memoryless,
    theta_set1,
    theta_set2,
    theta_set3,
    theta_set4,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import bspdefd as bs

half = sp.Rational(1, 2)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
unit = st.fractions(0, 1, max_denominator=6) | st.just(Fraction(1, 2))


@pytest.mark.parametrize(
    ("module", "order"),
    [
        (euler, 1),
        (theta_set1, 1),
        (theta_set2, 1),
        (theta_set3, 2),
        (theta_set4, 2),
        (theta_memoryless, 2),
    ],
)
def test_catalogue_is_proved(module, order):
    report = bs.verify(module.scheme)
    assert (report.ok, report.order, report.step_limit) == (True, order, sp.oo)
    assert {c.verdict for c in report.conditions if c.required} == {"proved"}


def test_verifying_does_not_import_firedrake():
    program = (
        "import sys, bspdefd as bs; from bspdefd.schemes.euler import scheme; "
        "import bspdefd._generate.backward; print(bs.verify(scheme)); "
        "assert not {'firedrake', 'petsc4py', 'mpi4py', 'ufl'} & set(sys.modules)"
    )
    assert "ok, order 1" in ranks.run(1, "-c", program).stdout


@pytest.mark.parametrize(
    ("theta", "name", "witness"),
    [
        ((1.5, 1, 1, 1, 1, 0), "range of θ1", "3/2"),
        ((1, -0.25, 1, 1, 1, 0), "range of θ2", "-1/4"),
        ((1, 1, 1, 1 + Fraction(1, 10**30), 1, 0), "range of θ4", "θ4"),
        ((1, 1, 1, 1, 0, 0), "range of θ5", "0"),
        ((1, 1, 1, 1, 1, -0.5), "range of θ6", "-1/2"),
        ((1, 1, 1, 1, 0.5, 0.5), "damping of z", "1/2"),
        ((1, 1, 1, 1, 0.5, 0.75), "step limit of z", "3/2"),
    ],
)
def test_refutations_have_witnesses(theta, name, witness):
    report = bs.verify(bs.ThetaScheme(*theta))
    assert not report.ok
    assert report[name].verdict == "refuted"
    assert witness in report[name].witness


def test_an_undamped_z_loses_an_order():
    assert bs.verify(bs.ThetaScheme(*[half] * 6)).order == 1
    assert bs.verify(bs.ThetaScheme(*[1] * 6)).order == 0


@seeded
@given(st.tuples(*[unit] * 6), st.booleans(), st.sampled_from("yz"))
def test_order_and_verdict_agree_with_the_known_conditions(theta, in_family, stiff_term):
    th1, th2, th3, th4, th5, th6 = theta
    if in_family:
        th1, th2, th3, th4 = half, half, 1 - th5, 1 - th5
    report = bs.verify(bs.ThetaScheme(th1, th2, th3, th4, th5, th6, stiff_term=stiff_term))
    assert report.ok == (th6 < th5)
    if report.ok:
        assert report.order == (2 if th1 == th2 == half and th3 == th4 == 1 - th5 else 1)


@seeded
@given(st.tuples(*[unit] * 6).filter(lambda t: t[5] < t[4]), st.sampled_from("yz"))
def test_step_limit_is_where_the_amplification_matrix_passes_one(theta, stiff_term):
    th1, _, th3, _, th5, th6 = map(float, theta)

    def radius(mu, k=0.7j):
        printed = stiff_term == "z"
        matrix = [
            [(1 - (1 - th1) * mu) / (1 + th1 * mu), 0],
            [
                k * (th5 - th6 - (1 - th3) * mu * (not printed)) / th5,
                (th6 - (1 - th3) * mu * printed) / th5,
            ],
        ]
        return np.abs(np.linalg.eigvals(matrix)).max()

    limit = float(bs.verify(bs.ThetaScheme(*theta, stiff_term=stiff_term)).step_limit)
    assert all(radius(mu) <= 1 + 1e-9 for mu in min(limit, 1e6) * np.geomspace(1e-6, 1, 30))
    assert limit == np.inf or radius(1.001 * limit) > 1


def test_free_symbols_give_the_second_order_family_and_the_limits():
    t1, t2, t3, t4, t5, t6 = theta = sp.symbols("t1:7")
    report = bs.verify(bs.ThetaScheme(*theta, stiff_term="z"))
    assert (report.ok, report.order) == (False, 1)
    assert report["order 2"].verdict == "undecided"
    family = sp.Eq(t1, half) & sp.Eq(t2, half) & sp.Eq(t3, 1 - t5) & sp.Eq(t4, 1 - t5)
    assert report["order 2"].holds_if == family
    assert report.step_limit.subs({t1: sp.Rational(1, 4), t3: 1}) == 4
    assert sp.simplify(report.step_limit.subs({t1: 1, t3: half}) - 2 * (t5 + t6)) == 0


def test_a_family_can_have_order_two_for_all_its_parameters():
    a = sp.Symbol("a", positive=True)
    report = bs.verify(bs.ThetaScheme(half, half, 1 - a, 1 - a, a, a / 2))
    assert report.order == 2
    assert report["damping of z"].verdict == "proved"
    assert report["range of θ5"].holds_if.subs(a, 2) == sp.false


def test_irrational_parameters_are_exact():
    root = 1 / sp.sqrt(2)
    report = bs.verify(bs.ThetaScheme(half, half, 1 - root, 1 / (2 + sp.sqrt(2)), root, root / 2))
    assert (report.ok, report.order) == (True, 2)


def test_floats_are_read_as_the_fractions_that_they_round_from():
    scheme = bs.ThetaScheme(0.05, 1 / 3, np.float64(0.1), 0.1234567891, sp.Float(0.5), np.int64(0))
    assert scheme.theta == tuple(
        map(sp.Rational, ["1/20", "1/3", "1/10", "0.1234567891", "1/2", 0])
    )
    assert "1/20, 1/3" in str(bs.verify(scheme))


@pytest.mark.parametrize(
    "bad", ["1/2", None, 1j, sp.I, float("nan"), float("inf"), sp.oo, [1], True]
)
def test_a_parameter_must_be_real(bad):
    with pytest.raises(bs.SchemeError, match=r"θ3.*real number"):
        bs.ThetaScheme(1, 1, bad, 1, 1, 0)


def test_latex_is_balanced_and_escaped():
    latex = bs.verify(bs.ThetaScheme(sp.Symbol("a_%"), 1, 1, 1, 1, 0))._repr_latex_()
    assert latex.count("{") == latex.count("}")
    assert r"\_ \%" in latex
    assert latex.isascii()
