"""Assumption 3.3 for every stage count."""

import random
import re

import mpmath
import numpy as np
import pytest
import sympy as sp
from bspdefd.schemes.sk_rock import scheme as sk_rock
from flint import ctx
from hypothesis import given, settings
from hypothesis import strategies as st

import bspdefd as bs
from bspdefd._symbolic.algebra.intervals import Interval
from bspdefd._symbolic.families.family import Family
from bspdefd._symbolic.families.forms import Failure, Forms
from bspdefd._symbolic.families.halves import Half
from bspdefd._symbolic.scheme import certify
from bspdefd.symbols import s, z

R, T, U = sp.Rational, sp.chebyshevt, sp.chebyshevu
k = sp.Symbol("k", integer=True)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=10)


def rock(damping):
    """Return A, the ratio of the U, w0 and w1."""
    w0 = 1 + damping / s**2
    w1 = T(s, w0) / (s * U(s - 1, w0))
    return T(s, w0 + w1 * z) / T(s, w0), U(s - 1, w0 + w1 * z) / U(s - 1, w0), w0, w1


def phi(A, L=None, **more):
    return bs.StabilityScheme(A, (A - 1) / z, L, **more)


def verdicts(scheme):
    report = bs.verify(scheme)
    return "".join(report[number].verdict[0] for number in ("24", "25", "26", "27"))


def in_floats(expression, count, points):
    """Evaluate a member by the cosine formulas, which the verifier does not share."""
    angle = lambda x: np.arccos(x + 0j)  # noqa: E731
    first = lambda n, x: np.cos(n * angle(x)).real  # noqa: E731
    second = lambda n, x: (np.sin((n + 1) * angle(x)) / np.sin(angle(x))).real  # noqa: E731
    function = sp.lambdify(
        (s, z), expression, [{"chebyshevt": first, "chebyshevu": second}, "numpy"]
    )
    return function(float(count), points) + 0 * points


def assert_the_bounds_hold(report, counts):
    bound = float(re.search(r"at most (\S+)", report["25"].witness)[1])
    margin = float(re.search(r"1 - (\S+) min", report["26"].witness)[1])
    for count in counts:
        length = min(in_floats(report.L, count, np.zeros(1))[0], 1e12)
        t = length * np.sin(np.linspace(1e-3, np.pi / 2, 20_001)) ** 2
        t = np.concatenate([t, np.linspace(1e-3, min(length, 50), 2000)])
        A, B = (in_floats(f, count, -t) for f in (report.scheme.A, report.scheme.B))
        assert ((1 + t) * B**2).max() <= bound
        assert (np.abs(A) <= 1 - margin * np.minimum(1, t) + 1e-7).all()


@pytest.mark.parametrize("damping", [R(1, 20), R(1, 500), R(7), R(1, 20) + 1 / s, s], ids=str)
@pytest.mark.parametrize("is_variant", [False, True])
def test_sk_rock_is_proved_at_any_damping_and_the_bounds_hold(damping, is_variant):
    A, ratio, _, w1 = rock(damping)
    B = (A - 1) / z if is_variant else ratio * (1 + w1 * z / 2)
    report = bs.verify(bs.StabilityScheme(A, B))
    assert verdicts(report.scheme) == verdicts(bs.StabilityScheme(A, B, 2 / w1)) == "pppp"
    assert 2 / w1 == report.L and str(report.L) in report._summary()
    assert_the_bounds_hold(report, [1, 2, 3, 10, 47, 500, 3001])


def test_a_margin_of_any_size_is_proved():
    A, _, _, w1 = rock(R(1, 10**30))
    assert re.search(r"1 - 9\.\d\de-31 min", bs.verify(phi(A, 2 / w1))["26"].witness)


def test_other_chebyshev_families_are_proved():
    x, w0 = sp.Symbol("x"), 1 + R(2, 13) / s**2
    first, second = (T(s, x).diff(x, n).subs(x, w0) for n in (1, 2))
    rkc2 = 1 + second / first**2 * (T(s, w0 + first / second * z) - T(s, w0))
    A, _, _, w1 = rock(R(1, 20))
    for scheme in [
        phi(rkc2, min_stages=2),
        phi(U(s, 1 + 3 * z / (s * (s + 2))) / (s + 1), s**2 / 2),
        phi(A.subs(z, z / 2) ** 2, 4 / w1),
        phi(A.subs(z, z / 2) / (1 - z / 2), 4 / w1),
        phi(A.subs(s, 2 * s + 1), 6 * s**2),
    ]:
        assert verdicts(scheme) == "pppp"
        assert_the_bounds_hold(bs.verify(scheme), [2, 3, 20, 301])


def limits():
    A, ratio, w0, w1 = rock(R(1, 500))
    theta = R(1, 2) + 1 / (2 * s)
    return [
        (bs.StabilityScheme(A, 1), "25", "grows like s^2"),
        (bs.StabilityScheme(A, ratio * (1 + z / (2 * s**2))), "25", "at z = -L"),
        (phi(rock(1 / (20 * s))[0]), "26", "tends to 1"),
        (phi(A, 2 * w0 / w1 - 1 / (1000 * s)), "26", "at z = -L"),
        (bs.StabilityScheme(1 + z, 1, 2 - 1 / s), "26", "at z = -L"),
        (phi((1 + (1 - theta) * z) / (1 - theta * z)), "26", "tends to 1"),
        (bs.StabilityScheme(1 + z + (R(1, 8) + 1 / (100 * s)) * z**2, 1, 7), "26", "z = -4"),
        (bs.StabilityScheme(1 / (1 - z), 1 / (1 - z / s)), "25", "grows like s"),
        (bs.StabilityScheme(1 + z, 1 / (1 - s * z), 1), "27", "a pole of B tends to 0"),
    ]


@pytest.mark.parametrize(("scheme", "name", "text"), limits())
def test_a_limit_in_s_refutes_though_each_member_passes(scheme, name, text):
    assert all(c.holds for count in (1, 5, 20) for c in scheme._stage(count).conditions)
    condition = bs.verify(scheme)[name]
    assert condition.verdict == "refuted"
    assert "not uniform" in condition.witness and text in condition.witness


@pytest.mark.parametrize("count", [100, 10**6])
def test_one_bad_member_is_found(count):
    near = 1 / (1 + 10**6 * (s - count) ** 2)
    too_long = bs.StabilityScheme(sk_rock.A, sk_rock.B, sk_rock.L + near)
    with_a_pole = bs.StabilityScheme(sk_rock.A, sk_rock.B / (1 + z * (near - R(1, 2))), sk_rock.L)
    for scheme, name in [(too_long, "26"), (with_a_pole, "25")]:
        condition = bs.verify(scheme)[name]
        assert (condition.verdict, condition.witness.s) == ("refuted", count)
    undefined = bs.verify(bs.StabilityScheme(1 + z, 1 + z / (s - count), 1))
    assert "not defined" in undefined["24"].witness and undefined["24"].witness.s == count


def test_a_member_that_no_formula_points_to_is_found():
    # The interval passes that of the polynomial from some 200 stages on.
    report = bs.verify(bs.StabilityScheme(sk_rock.A, sk_rock.B, R(19, 10) * s**2 + s**3 / 5000))
    witness = report["26"].witness
    assert report["26"].verdict == "refuted" and witness.s > 150
    assert abs(in_floats(sk_rock.A, witness.s, np.array([witness.z]))[0]) > 1


@pytest.mark.parametrize("damping", [R(1, 20), R(30), 1 / s, s, s**3], ids=str)
def test_the_enclosures_hold_the_polynomials(damping):
    A, ratio, _, w1 = rock(damping)
    draw, checked = random.Random(1), 0
    with ctx.workprec(320), mpmath.workdps(80):
        forms = Forms(Family(A, ratio, 2 / w1))
        for is_far in (False, True):
            half = Half(forms, is_far, [forms.family.A, forms.family.B])
            for _ in range(150):
                first = draw.choice([1, 2, 3, 10, 100, 10**4])
                last = draw.choice([first, first + 1, 2 * first, None])
                count = draw.randint(first, last or 100 * first)
                w = 1 + mpmath.mpf(sp.sympify(damping).subs(s, count) / count**2)
                theta = mpmath.acosh(w)
                slope = mpmath.sinh(theta) / (count * mpmath.tanh(count * theta))
                t = mpmath.exp(draw.uniform(-4, 0) + draw.random() * mpmath.log(1 / slope))
                x = w - slope * (2 / slope - t if is_far else t)
                angle = mpmath.acosh(mpmath.mpc(x))
                truth = [
                    mpmath.cosh(count * angle) / mpmath.cosh(count * theta),
                    mpmath.sinh(count * angle)
                    / mpmath.sinh(angle)
                    * mpmath.sinh(theta)
                    / mpmath.sinh(count * theta),
                ]
                try:
                    span = forms.span(first, last)
                except Failure:
                    continue
                for whole in half._cells(span, Interval.of(0).low):
                    v = float(t / count ** float(whole.chart.slope))
                    inside = float(whole.v.low) < v < float(whole.v.high)
                    if not inside or v > count ** float(whole.chart.above or 30):
                        continue
                    if whole.chart.below and v < count ** -float(whole.chart.below):
                        continue
                    width = draw.choice([1.0001, 1.1, 4])
                    cell = type(whole)(span.counts, whole.chart, Interval.of(v / width, v * width))
                    unknowns = half.unknowns(span, cell)[0]
                    for part, value in zip(half.parts, truth, strict=True):
                        factor, a, b = part.value(span, cell, unknowns)
                        scaled = float(value.real / mpmath.mpf(count) ** a / t**b)
                        slack = 1e-12 * abs(scaled)
                        assert float(factor.low) - slack <= scaled <= float(factor.high) + slack
                        checked += factor.is_finite
    assert checked > 300


@seeded
@given(st.integers(0, 3), st.integers(-6, 30).filter(bool), st.integers(1, 40), st.booleans())
def test_the_verdict_on_a_random_family_agrees_with_its_members(kind, p, q, chebyshev):
    wobble = R(p, 10) * [1 / s, 1 / (s + q), s / (s + q), 1 / (1 + (s - q) ** 2)][kind]
    if chebyshev:
        A, _, _, w1 = rock(R(q, 20))
        scheme = phi(A, 2 / w1 + wobble)
    else:
        scheme = bs.StabilityScheme(1 + z + (2 + wobble / 4) * z**2 / 14, 1 / (1 - z / q), 6)
    report = bs.verify(scheme)
    assert "u" not in verdicts(scheme) or "r" in verdicts(scheme)
    if report.ok:
        assert verdicts(scheme) == "pppp"
        assert all(bs.verify(scheme.subs({s: n})).ok for n in {1, 2, 13, q, q + 1, 57})
        assert_the_bounds_hold(report, [1, q, 1000])
    for witness in (c.witness for c in report.failures if c.verdict == "refuted"):
        if witness.s < 200:
            with pytest.raises(bs.SchemeError):
                certify(scheme.subs({s: witness.s}), unsafe=False)
        elif not chebyshev:
            assert abs(in_floats(scheme.A, witness.s, np.array([witness.z]))[0]) > 1 - 1e-9


legendre = sp.legendre(s, 1 + 2 * z / (s**2 + s))
gegenbauer = 2 * sp.gegenbauer(s, R(3, 2), 1 + 4 * z / (s * (s + 3))) / ((s + 1) * (s + 2))


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (phi(legendre, s**2), "cccc"),
        (phi(gegenbauer), "cccc"),
        (phi(sp.jacobi(s, 1, 0, 1 + 4 * z / (s * (s + 2))) / (s + 1), s**2 / 2), "cccc"),
        (phi((1 - z / s) ** -s), "cccc"),
        (phi(sp.Sum(z**k / sp.factorial(k), (k, 0, s)), 1.5), "cccc"),
        (bs.StabilityScheme(legendre, 1, s**2), "cucc"),
        # These go wrong only far beyond the members that are decided.
        (bs.StabilityScheme(legendre, (legendre - 1) / z + z / (10**4 * s**2), s**2), "cucc"),
        (bs.StabilityScheme(legendre, (legendre - 1) / z + z / (10**4 * s**2)), "cucc"),
        (phi(legendre, s**2 + s**2 / 10**4), "cuuc"),
        (bs.StabilityScheme(1 + z, 1, sp.Piecewise((3, sp.Eq(s, 1000)), (1, True))), "ccrc"),
    ],
)
def test_other_families_are_only_checked(scheme, expected):
    assert verdicts(scheme) == expected


def test_held_polynomials_are_sympys():
    for A in (legendre, gegenbauer):
        top = phi(A)._stage(7).functions[0]
        ours = sum(c * z**n for n, c in enumerate(top.numerator.coefficients()))
        assert sp.expand(ours / top.denominator.taylor(0) - A.subs(s, 7)) == 0


def test_a_solve_keeps_each_members_own_length_and_shares_the_verdict():
    scheme = bs.StabilityScheme(sk_rock.A, sk_rock.B)
    assert repr(scheme) == f"StabilityScheme(A={sk_rock.A}, B={sk_rock.B})"
    assert scheme._length(7) == pytest.approx(sk_rock._length(7) * (1 + 1 / 980) - 1e-3, abs=1e-6)
    first, second = certify(scheme, False), certify(bs.StabilityScheme(scheme.A, scheme.B), False)
    assert first["26"].verdict == "proved" and first["26"] is second["26"]


def test_a_length_that_is_too_long_only_between_the_counts_that_are_checked():
    A = (1 + z / s) ** s
    report = bs.verify(bs.StabilityScheme(A, (A - 1) / z, s * (1 + 202 * s / (s**2 + 10000))))
    witness = report["(26)"].witness
    assert not report.ok and abs(A.subs({s: witness.s, z: witness.z})) > 1
