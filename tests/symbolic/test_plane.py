"""Tableaux, the complex plane, correlation limits, constants, and giving up in time."""

import json
import shutil
import subprocess
from importlib import import_module

import numpy as np
import pytest
import sympy as sp
from matplotlib import pyplot

import bspdefd as bs
from bspdefd._symbolic import scheme as verifier
from bspdefd._symbolic.algebra.fields import sign
from bspdefd.symbols import s, z, zeta

R, half, root = sp.Rational, sp.S.Half, sp.sqrt(3) / 6
k = sp.Symbol("k", integer=True)
tableau = bs.StabilityScheme.from_tableau


def catalogue(name):
    return import_module(f"bspdefd.schemes.{name}").scheme


def phi(A, L=None):
    return bs.StabilityScheme(A, (A - 1) / z, L)


def sdirk(g, stages, degree):
    x = sp.Dummy()
    top = sp.series((1 - x * z) ** stages * sp.exp(z), z, 0, degree + 1).removeO()
    return phi(top.subs(x, g) / (1 - g * z) ** stages)


@pytest.mark.parametrize(
    ("scheme", "order", "holds", "interval"),
    [
        (tableau([[], [half], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]), 3, "", sp.sqrt(3)),
        (phi(sp.Sum(z**k / sp.factorial(k), (k, 0, 4))), 4, "", sp.sqrt(8)),
        (tableau([[0, 0], [1, 0]], [half, half]), 2, "", 0),
        (tableau([[half]], [1]), 2, "Ai", sp.oo),
        (tableau([[0.25, R(1, 4) - root], [R(1, 4) + root, 0.25]], [half, half]), 4, "A", sp.oo),
        (tableau([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]), 3, "AL", sp.oo),
        (tableau([[half + root], [-2 * root, half + root]], [half, half]), 3, "A", sp.oo),
        (sdirk(sp.cos(sp.pi / 18) / sp.sqrt(3) + half, 3, 3), 4, "A", sp.oo),
        (sdirk(sp.CRootOf(6 * z**3 - 18 * z**2 + 9 * z - 1, 1), 3, 2), 3, "AL", sp.oo),
        (sdirk(sp.acosh(2), 2, 2), 2, "A", sp.oo),
        (sdirk(sp.log(2), 1, 1), 1, "A", sp.oo),
        (catalogue("exponential_euler"), sp.oo, "AL", sp.oo),
        # |A| <= 1 on the axis, but a pole is on its left.
        (
            phi((1 + z / 4) * (1 - z / 4) ** -1 / (1 - z / 2) * (1 - z / 9) / (1 + z / 9)),
            0,
            "",
            sp.oo,
        ),
    ],
)
def test_order_and_stability(scheme, order, holds, interval):
    report = bs.verify(scheme)
    assert (report.linear_order, report.imaginary_interval) == (order, interval)
    for name in ("A-stability", "L-stability", "invariant measure"):
        assert report[name].verdict == ("proved" if name[0] in holds else "refuted")
        assert not report[name].required


def test_touching_the_bound_on_the_axis_is_still_a_stable():
    # On the axis |D|^2 - |N|^2 is y^2 (y^2 - 1)^2.
    bottom = (1 - z) ** 3
    top = 1 + sp.sqrt(2 + 2 * sp.sqrt(5)) * z + sp.sqrt(5) * z**2
    assert (
        sp.expand(bottom * bottom.subs(z, -z) - top * top.subs(z, -z) + (z * (z**2 + 1)) ** 2) == 0
    )
    assert bs.verify(bs.StabilityScheme(top / bottom, 1))["A-stability"].verdict == "proved"


def test_a_tableau_says_what_it_gives_and_refuses_a_wrong_shape():
    assert "stability function only" in str(bs.verify(tableau([[1]], [1], B=1, L=5)))
    for a, b in [([[1, 0], [0, 1]], [1]), ([], []), (1, [1]), ([["x"]], [1]), ([[z]], [1])]:
        with pytest.raises(bs.SchemeError):
            tableau(a, b)


def test_hidden_zeros_are_seen_and_never_guessed():
    assert sign(sp.sqrt(2) + sp.sqrt(3) - sp.sqrt(5 + 2 * sp.sqrt(6))) == 0
    assert sign(8 * sp.cos(sp.pi / 9) ** 3 - 6 * sp.cos(sp.pi / 9) - 1) == 0
    assert sign(sp.cosh(3 * sp.acosh(R(3, 2))) - 9) == 0
    assert sign(sp.log(6) - sp.log(2) - sp.log(3) - R(1, 10**500)) == -1
    one = sp.sin(1) ** 2 + sp.cos(1) ** 2
    assert bs.verify(bs.StabilityScheme(1 + one * z, 1, 1))["24"].verdict == "undecided"


@pytest.mark.parametrize(
    ("scheme", "limit"),
    [
        *((catalogue(name), 1) for name in ("euler", "bdf2", "implicit_euler", "sk_rock")),
        (bs.ThetaScheme(1, 1, half, half, half, 0.25), 0.99),
        (catalogue("theta_set3"), 0.75),
        (catalogue("theta_memoryless"), 0.5),
        (catalogue("bdf3"), 0.927),
        (catalogue("bdf5"), 0.395),
        (catalogue("sk_rock_variant").subs({s: 10}), 0.241),
        (catalogue("explicit_euler"), 0.05**0.5),
    ],
)
def test_correlation_limits(scheme, limit):
    assert limit - 0.005 <= bs.verify(scheme).correlation_limit <= limit + 0.0005


@pytest.mark.parametrize(
    "theta",
    [(0.5, 0.5, 0.5, 0.5, 0.5, 0.2), (0.75, 0.75, 0.3, 0.3, 0.7, 0.1), (1, 0.6, 1, 1, 0.9, 0.4)],
)
def test_the_backward_limit_is_where_a_fourier_mode_starts_to_grow(theta):
    th1, th2, th3, th4, th5, th6 = theta
    a = np.geomspace(1e-3, 1e4, 300)[:, None]
    b = np.concatenate([side * np.geomspace(1e-4, 4, 150) for side in (1, -1)])
    mu, g = a**2 / 2, np.exp(-(b**2) / 2)

    def radius(rho):
        F, weighted = 1j * rho * a, 1j * b * g
        zy = (th5 - th6 - (1 - th3) * mu) * weighted / th5
        zz = (th6 * g + (1 - th4) * F * weighted) / th5
        yy = ((1 - (1 - th1) * mu) * g + th2 * F * zy) / (1 + th1 * mu)
        yz = ((1 - th2) * F * g + th2 * F * zz) / (1 + th1 * mu)
        return np.abs(np.linalg.eigvals(np.stack([yy, yz, zy, zz], -1).reshape(-1, 2, 2))).max()

    limit = bs.verify(bs.ThetaScheme(*theta)).correlation_limit
    assert radius(limit) <= 1 + 1e-12
    assert limit == 1 or radius(limit + 0.01) > 1


def test_the_limit_of_a_family_is_below_that_of_its_late_members():
    w0 = 1 + (R(1, 20) + 1 / s) / s**2
    w1 = sp.chebyshevt(s, w0) / (s * sp.chebyshevu(s - 1, w0))
    report = bs.verify(phi(sp.chebyshevt(s, w0 + w1 * z) / sp.chebyshevt(s, w0)))
    # A tends to cos(sqrt(2 s^2 w1 t - 2 η))/cosh(sqrt(2 η)), and ρ^2 is t (1 + A)/(2 (1 - A)).
    t, angle = np.linspace(1, 20, 10_000), 0.1**0.5
    A = np.cos(np.sqrt(2 * angle / np.tanh(angle) * t - 0.1)) / np.cosh(angle)
    limit = np.sqrt(t * (1 + A) / (2 * (1 - A))).min()
    assert limit - 0.01 <= report.correlation_limit <= limit


def test_too_much_work_is_undecided_and_says_why():
    report = bs.verify(bs.StabilityScheme((1 + z / 4000) ** 4000, 1, 7000))
    assert report["26"].verdict == "undecided" and "more work" in report["26"].witness


def test_the_clock_stops_what_cannot_be_metered(monkeypatch):
    monkeypatch.setattr(verifier, "_SECONDS", 0.2)
    # sympy takes long to multiply this out.
    A = (1 + sp.exp(z) + sp.exp(2 * z) + z * sp.exp(z / 3)) ** 25
    report = bs.verify(bs.StabilityScheme(A, 1, 1))
    assert report["24"].verdict == "undecided" and "stopped after" in report["24"].witness


REPORTED = [
    catalogue("sk_rock_variant"),
    catalogue("bdf3"),
    bs.ThetaScheme(sp.Symbol("θ_%"), 1, 1 - 0.55, 1, sp.Symbol("Ñ"), 0),
    bs.StabilityScheme(1 + z + sp.Symbol("α") * z**2, 1),
    tableau([[1 - 0.5**0.5], [0.5**0.5, 1 - 0.5**0.5]], [0.5**0.5, 1 - 0.5**0.5]),
    bs.MultistepScheme(sum((1 - zeta) ** j / j for j in range(1, 8))),
]


@pytest.mark.parametrize("scheme", REPORTED)
def test_json_and_latex_carry_the_whole_report(scheme, tmp_path):
    report = bs.verify(scheme)
    data = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert data["correlation_limit"] == report.correlation_limit
    assert data["holds_if"] == str(report.holds_if)
    assert [c["name"] for c in data["conditions"]] == [c.name for c in report.conditions]
    assert all(line in str(report) for line in [data["summary"], *data["remarks"]])
    latex = report.latex()
    assert latex.isascii() and "correlation limit" in latex
    assert latex.count("{") - latex.count(r"\{") == latex.count("}") - latex.count(r"\}")
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}\[{latex}\]"
        (tmp_path / "a.tex").write_text(page + r"\end{document}")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)


def test_the_region_is_drawn():
    # Explicit Euler's is the unit disc about -1.
    axes = bs.verify(catalogue("explicit_euler")).plot().axes[1]
    x, y = axes.collections[-1].get_paths()[0].vertices.T
    assert len(x) > 50 and np.hypot(x + 1, y) == pytest.approx(1, abs=1e-3)
    pyplot.close("all")
