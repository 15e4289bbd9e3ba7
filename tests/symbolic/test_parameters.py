"""Free parameters: the set where a scheme is ok is exactly that of its members."""

import itertools

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bspdefd as bs
from bspdefd._symbolic.scheme import certify
from bspdefd.symbols import s, z, zeta

R, half = sp.Rational, sp.S.Half
a, b = sp.symbols("a b", real=True)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)
affine = st.tuples(st.integers(-2, 2), st.integers(-2, 2)).map(lambda p: R(p[0], 4) + p[1] * a)
theta_method = (1 + (1 - a) * z) / (1 - a * z)


def agrees_with_members(scheme, points):
    report = bs.verify(scheme)
    for point in points:
        try:
            member = bs.verify(scheme.subs(point))
        except bs.SchemeError:
            assert report.holds_if.subs(point) == sp.false
            continue
        assert report.holds_if.subs(point) == member.ok, point
        assert not member.ok or sp.sympify(report.step_limit).subs(point) == member.step_limit


def on_and_between_the_bounds(scheme):
    relations = bs.verify(scheme).holds_if.atoms(sp.Rel)
    bounds = [root for r in relations for root in sp.solve(r.lhs - r.rhs, a)]
    near = [R(str(x.n(12))) + step for x in bounds for step in (R(1, 10**6), R(-1, 10**6))]
    return [{a: value} for value in [*bounds, *near, *(R(n, 4) for n in range(-6, 7))]]


def test_the_theta_method():
    report = bs.verify(bs.StabilityScheme(theta_method, 1 / (1 - a * z), L=sp.oo))
    assert not report.ok and report.holds_if == (a > half)
    assert (report["24"].verdict, report["25"].holds_if) == ("proved", a > 0)
    assert report["A-stability"].holds_if == (a >= half)
    assert report["L-stability"].holds_if == sp.Eq(a, 1)
    assert report["invariant measure"].holds_if == sp.Eq(a, half)
    assert report.linear_order == 1 and "ok if a > 1/2" in str(report)
    assert bs.verify(bs.StabilityScheme(theta_method, 1 / (1 - a * z))).holds_if == sp.Ne(a, half)


def test_sdirk_has_the_published_ranges():
    """Hairer and Wanner's ranges for two stages of order 2, and for three of order 3."""
    two = bs.verify(bs.StabilityScheme.from_tableau([[a], [1 - 2 * a, a]], [half, half], L=sp.oo))
    assert two["A-stability"].holds_if == (a >= R(1, 4))
    assert set(two["L-stability"].holds_if.as_set()) == {1 - sp.sqrt(2) / 2, 1 + sp.sqrt(2) / 2}
    top = sp.series((1 - a * z) ** 3 * sp.exp(z), z, 0, 4).removeO()
    three = bs.verify(bs.StabilityScheme(top / (1 - a * z) ** 3, 1 / (1 - z), sp.oo))
    bounds = sorted(float(r.rhs) for r in three["A-stability"].holds_if.args)
    assert bounds == pytest.approx([1 / 3, 1.06857902], abs=1e-8)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (bs.StabilityScheme(1 + z + a * z**2, 1, 6), (a > R(1, 8)) & (a < R(1, 6))),
        (bs.StabilityScheme(1 + z, 1, a), (a > 0) & (a < 2)),
        (bs.StabilityScheme(1 + a**2 * z / 2, 1, 1), sp.Eq(a, sp.sqrt(2)) | sp.Eq(a, -sp.sqrt(2))),
        (bs.StabilityScheme(theta_method.subs(a, 1 / a), 1 / (1 - z), sp.oo), (a > 0) & (a < 2)),
        (
            bs.StabilityScheme(theta_method.subs(a, a * sp.sqrt(2)), 1 / (1 - z), sp.oo),
            a > sp.sqrt(2) / 4,
        ),
        (bs.StabilityScheme(theta_method, 1 / (1 - b * z), sp.oo), (a > half) & (b > 0)),
        (bs.StabilityScheme(sp.exp(z), a + (1 - a) * (sp.exp(z) - 1) / z), sp.Eq(a, 0)),
        (bs.MultistepScheme(1 - zeta + a * (1 - zeta) ** 2), a >= -half),
        (bs.ThetaScheme(a, 1, 1, 1, a - 1, 0), sp.false),
        (bs.ThetaScheme(1 / (1 + a**2), 1, 1, 1, 1, 0), sp.true),
    ],
)
def test_known_sets(scheme, expected):
    report = bs.verify(scheme)
    assert report.holds_if == expected and report.ok == (expected == sp.true)


def test_the_sign_that_a_symbol_is_declared_with_counts():
    p = sp.Symbol("p", positive=True)
    assert bs.verify(bs.StabilityScheme(theta_method.subs(a, half + p), 1 / (1 - z), sp.oo)).ok


@seeded
@given(affine, affine, affine, st.sampled_from([None, 3, sp.oo]))
def test_random_stability_functions_agree_with_their_members(p, q, r, length):
    bottom = 1 - (p + a) * z + r * z**2
    scheme = bs.StabilityScheme(1 + (z + q * z**2) / bottom, 1 / bottom, length)
    if scheme._free_symbols():
        agrees_with_members(scheme, on_and_between_the_bounds(scheme))


@seeded
@given(affine, affine, st.booleans())
def test_random_multistep_schemes_agree_with_their_members(p, q, mirrored):
    delta = 1 - zeta + p * (1 - zeta) ** 2 + (q + a / 2) * (1 - zeta) ** 3
    if mirrored:
        delta = (1 - zeta) * (1 + (p + a / 2) * zeta + zeta**2) / (2 + p + a / 2)
    scheme = bs.MultistepScheme(delta)
    agrees_with_members(scheme, on_and_between_the_bounds(scheme))


@seeded
@given(st.tuples(affine, affine, affine), st.sampled_from("yz"))
def test_random_theta_schemes_agree_with_their_members(given, stiff_term):
    p, q, r = (half + x / 3 for x in given)
    scheme = bs.ThetaScheme(p, 1, q, a, r, R(1, 4), stiff_term=stiff_term)
    agrees_with_members(scheme, on_and_between_the_bounds(scheme))


@pytest.mark.parametrize(
    "scheme",
    [
        bs.StabilityScheme(1 + z + a * z**2 / 4, 1, 4 * b),
        bs.MultistepScheme(1 - zeta + a * (1 - zeta) ** 2 + b * (1 - zeta) ** 3),
        bs.ThetaScheme(a, 1, b, 1, 1, 0, stiff_term="z"),
    ],
)
def test_two_parameters_agree_with_their_members(scheme):
    values = [R(n, 4) for n in (-6, -4, -2, 0, 1, 2, 4, 5, 8)]
    agrees_with_members(scheme, [{a: x, b: y} for x, y in itertools.product(values, repeat=2)])


def test_a_step_limit_that_all_members_share_is_a_number():
    assert bs.verify(bs.ThetaScheme(half, half, 1 - a, 1 - a, a, 0, stiff_term="z")).step_limit == 1


@pytest.mark.parametrize(
    "scheme",
    [
        bs.StabilityScheme(1 + z + a * z**2 + b * z**3, 1, 5),
        bs.StabilityScheme(1 + z + a * z**2 / s, 1, 1),
        bs.StabilityScheme(1 + z + a * z**2, 1 / (1 + z / 3)),
        bs.StabilityScheme(sp.exp(a * z) / (1 - (1 - a) * z), 1 / (1 - z)),
    ],
)
def test_a_set_that_is_not_decided_is_not_guessed(scheme):
    report = bs.verify(scheme)
    assert (report.ok, report.holds_if, report["26"].verdict) == (False, None, "undecided")


@pytest.mark.parametrize(
    "scheme",
    [
        bs.StabilityScheme(1 + z, 1 + a * z, 1),
        bs.MultistepScheme(1 - zeta + a * (1 - zeta) ** 2),
        bs.ThetaScheme(a, 1, 1, 1, 1, 0),
    ],
)
@pytest.mark.parametrize("unsafe", [False, True])
def test_it_runs_only_with_values(scheme, unsafe):
    with pytest.raises(bs.SchemeError, match="free symbols a: give them values"):
        certify(scheme, unsafe)
    assert certify(scheme.subs({"a": 0.5}), unsafe).ok
    with pytest.raises(bs.SchemeError, match="no parameter b"):
        scheme.subs({b: 1})
