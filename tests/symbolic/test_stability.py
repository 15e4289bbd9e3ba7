from importlib import import_module

import mpmath
import numpy as np
import pytest
import sympy as sp
from bspdefd.schemes.sk_rock import scheme as sk_rock
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import bspdefd as bs
from bspdefd._symbolic.algebra.evaluation import at_stage
from bspdefd.symbols import s, z

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
small = st.fractions(-1, 1, max_denominator=12).map(sp.Rational)
crank_nicolson = {"A": (1 + z / 2) / (1 - z / 2), "B": 1 / (1 - z / 2)}


def chebyshev(damping, B=None):
    w0 = 1 + damping / s**2
    w1 = sp.chebyshevt(s, w0) / (s * sp.chebyshevu(s - 1, w0))
    A = sp.chebyshevt(s, w0 + w1 * z) / sp.chebyshevt(s, w0)
    return bs.StabilityScheme(A, (A - 1) / z if B is None else B, 2 / w1)


def failures(report):
    return [(c.name[:4], c.verdict) for c in report.failures]


@pytest.mark.parametrize(
    "name", ["sk_rock", "sk_rock_variant", "implicit_euler", "explicit_euler", "exponential_euler"]
)
def test_the_catalogue_is_proved(name):
    report = bs.verify(import_module(f"bspdefd.schemes.{name}").scheme)
    assert (report.ok, report.order, report.holds_if) == (True, 1, sp.true)
    assert {report[number].verdict for number in ("24", "25", "26", "27", "30")} == {"proved"}


def test_sk_rock_lengths():
    expected = [1.904762, 7.711990, 94.827179, 4839.708917, 77435.81893]
    assert [sk_rock._length(n) for n in (1, 2, 7, 50, 200)] == pytest.approx(expected, rel=1e-6)


def test_explicit_euler_fails_at_the_end_of_a_closed_interval():
    report = bs.verify(bs.StabilityScheme(1 + z, 1, 2))
    assert failures(report) == [("(26)", "refuted")]
    assert report["26"].witness.z == -2
    assert bs.verify(bs.StabilityScheme(1 + z, 1, 2 - sp.Rational(1, 10**60))).ok


def test_crank_nicolson_fails_at_infinity_only():
    for length in (None, sp.oo):
        report = bs.verify(bs.StabilityScheme(**crank_nicolson, L=length))
        assert failures(report) == [("(26)", "refuted")]
        assert report["26"].witness.z == -np.inf
        assert "finite L" in str(report)
    assert bs.verify(bs.StabilityScheme(**crank_nicolson, L=10**9)).ok


def test_undamped_chebyshev_fails_at_the_end_and_at_each_extremum():
    undamped = chebyshev(0)
    assert (bs.verify(undamped)["26"].witness.z, bs.verify(undamped)["26"].witness.s) == (-2, 1)
    witness = bs.verify(bs.StabilityScheme(at_stage(undamped.A, 30), 1, 1000))["26"].witness
    assert witness.z == pytest.approx(900 * (np.cos(np.pi / 30) - 1), rel=1e-12)


@pytest.mark.parametrize(
    ("scheme", "condition"),
    [
        (bs.StabilityScheme(sk_rock.A, 1, sk_rock.L), "25"),
        (chebyshev(1 / (20 * s)), "26"),
        (bs.StabilityScheme((1 + z / s**2 + z) / (1 + z / s**2), 1, 1 / (2 * s**2)), None),
        (bs.StabilityScheme(1 + z, 1 / (1 - s * z), 1), "27"),
    ],
)
def test_a_family_can_fail_though_each_member_passes(scheme, condition):
    assert all(c.holds for count in (1, 5, 40) for c in scheme._stage(count).conditions)
    report = bs.verify(scheme)
    assert [c.name[1:3] for c in report.failures] == ([condition] if condition else [])
    assert condition is None or (
        report[condition].verdict == "refuted" and "not uniform" in report[condition].witness
    )


def test_slow_drift_and_late_failure_are_not_ok():
    assert not bs.verify(bs.StabilityScheme(1 + z, 1, 2 - 1 / (1 + sp.log(s)))).ok
    assert bs.verify(bs.StabilityScheme(1 + z, 1, 1 + s / 10**5))["26"].verdict == "refuted"


@pytest.mark.parametrize("digits", [3, 30, 200])
@pytest.mark.parametrize("unit", [1, sp.sqrt(2)])
def test_a_bump_is_found_however_small(digits, unit):
    # 1 + z + z^2/8 touches -1 at z = -4.
    def verdict(sign):
        A = 1 + z + (sp.Rational(1, 8) + sign * unit / sp.Integer(10) ** digits) * z**2
        return bs.verify(bs.StabilityScheme(A, 1, 7))["26"]

    assert verdict(+1).verdict == "proved"
    assert verdict(-1).verdict == "refuted"
    assert verdict(-1).witness.z == pytest.approx(-4, abs=0.5)


@seeded
@given(
    st.lists(small, min_size=1, max_size=3),
    st.lists(small, max_size=2),
    st.integers(1, 12),
    st.booleans(),
)
def test_damping_agrees_with_high_precision_evaluation(top, bottom, length, exponential):
    denominator = 1 + sum(c * z ** (k + 1) for k, c in enumerate(bottom))
    A = (sp.exp(z) if exponential else 1 + z) + z**2 * sum(
        c * z**k for k, c in enumerate(top)
    ) / 4 / denominator
    condition = bs.verify(bs.StabilityScheme(A, 1, length))["26"]
    value, pole = (sp.lambdify(z, f, "mpmath") for f in (A, denominator))
    with mpmath.workdps(60):
        points = [-mpmath.mpf(length) * k / 397 for k in range(1, 398)]
        if condition.verdict == "proved":
            assert all(pole(x) == 0 or abs(value(x)) < 1 for x in points)
        else:
            assert condition.verdict == "refuted"
            x = mpmath.mpf(condition.witness.z)
            assert -length <= x < 0
            assert abs(pole(x)) < 1e-10 or abs(value(x)) > 1 - 1e-10


@pytest.mark.parametrize("stages", [25, 120])
def test_the_fast_certificate_of_high_degree_is_sharp(stages):
    A, w0 = at_stage(sk_rock.A, stages), 1 + sp.Rational(1, 20 * stages**2)
    crossing = at_stage(sk_rock.L, stages) * w0  # where A = ±1
    assert bs.verify(bs.StabilityScheme(A, 1, crossing - sp.Rational(1, 1000))).ok
    if stages < 100:
        assert not bs.verify(bs.StabilityScheme(A, 1, crossing)).ok


def test_a_length_that_is_left_out_is_computed():
    assert sp.oo == bs.verify(bs.StabilityScheme(1 / (1 - z), 1 / (1 - z))).L
    report = bs.verify(bs.StabilityScheme(sum(z**k / sp.factorial(k) for k in range(5)), 1))
    assert report.ok and report.L.is_Rational and 2.78 < report.L < 2.785293
    assert str(report.L) in str(report)
    assert bs.verify(bs.StabilityScheme(sk_rock.A, sk_rock.B)).ok


@pytest.mark.parametrize(
    ("A", "B", "name", "text"),
    [
        (1 + 2 * z, 1, "24", "A' = 2"),
        (1 + z, 1 / z, "27", "pole"),
        (1 + z, 1 / (1 + 2 * z), "25", "pole at z = -0.5"),
        (1 / (1 - z), 1, "25", "-oo"),
        (sp.exp(z), 1 / (2 * sp.exp(z) - 1), "25", "pole at z = -0.693147"),
    ],
)
def test_other_refutations(A, B, name, text):
    condition = bs.verify(bs.StabilityScheme(A, B))[name]
    assert condition.verdict == "refuted" and text in condition.witness


@pytest.mark.parametrize(
    "A", [sp.cos(z) + z, sp.exp(z - z**2), 1 / sp.sqrt(1 - 2 * z), sp.Function("f")(z)]
)
def test_what_cannot_be_decided_is_never_guessed(A):
    report = bs.verify(bs.StabilityScheme(A, 1, 1))
    assert not report.ok and report["26"].verdict == "undecided"


def test_bad_declarations():
    with pytest.raises(bs.SchemeError, match="A has the stray symbol x"):
        bs.StabilityScheme(1 + sp.Symbol("x"), 1)
    with pytest.raises(bs.SchemeError, match="L has the stray symbol z"):
        bs.StabilityScheme(1 + z, 1, z)
    with pytest.raises(bs.SchemeError, match="two symbols called a"):
        bs.StabilityScheme(1 + sp.Symbol("a") * z, sp.Symbol("a", real=True))
    with pytest.raises(bs.SchemeError, match="L must be positive"):
        bs.StabilityScheme(1 + z, 1, -1)
    with pytest.raises(bs.SchemeError, match="limit"):
        bs.verify(bs.StabilityScheme((1 + z / 10**6) ** 10**6, 1, 1))


def test_the_plot_marks_the_witness(tmp_path):
    axes = bs.verify(bs.StabilityScheme(1 + z, 1, 3)).plot(tmp_path / "plot.png").axes[0]
    lines = {line.get_label(): line for line in axes.lines}
    np.testing.assert_allclose(lines["A(z)"].get_ydata(), 1 + lines["A(z)"].get_xdata())
    assert lines["(26) damping fails at z = -2"].get_xdata()[0] == -2
    assert (tmp_path / "plot.png").stat().st_size > 1000
    pyplot.close("all")
