"""An operator that depends on w: its orders, and its limits at every node."""

import re

import firedrake as fd
import pytest
from bspdefd.schemes import bdf2, bdf3, euler, theta_set3

import bspdefd as bs

EXPLICIT = bs.ThetaScheme(0, 0, 1, 1, 1, 0)


def line(cells, degree=1):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", degree)
    return V, fd.SpatialCoordinate(V.mesh())[0]


def wave():
    V, x = line(2, 2)

    def exact(t, w):
        return x * (1 - x) * fd.cos(t + w[0])

    def k(t, w):
        return 0.2 + 0.1 * fd.sin(w[0] - t)

    return bs.BackwardProblem(
        V,
        1,
        operator=lambda t, w, y, v: k(t, w) * y.dx(0) * v.dx(0) * fd.dx,
        driver=lambda t, w, y, z: 2 * k(t, w) * fd.cos(t + w[0]) + y / 2 - z[0],
        terminal=lambda w: exact(1, w),
        dirichlet={"on_boundary": 0},
        exact=exact,
    )


@pytest.mark.parametrize(("scheme", "order"), [(euler, 1), (theta_set3, 2), (bdf3, 3)])
def test_orders(scheme, order):
    rates = bs.convergence(wave(), scheme.scheme, steps=[32, 64]).rates
    assert [rates["y_L2"], rates["z_L2"]] == pytest.approx([order] * 2, abs=0.25)


def test_the_fast_path_agrees_with_firedrake():
    fast, slow = (bs.solve(wave(), euler.scheme, 2, fast=fast).y for fast in (True, False))
    assert fast.dat.data_ro == pytest.approx(slow.dat.data_ro, abs=1e-12)


@pytest.mark.parametrize(
    "k",
    [
        lambda w, x: 1 + 9 * fd.exp(-((w[0] - 0.5) ** 2)),
        lambda w, x: 1 + 9 * fd.exp(-((w[0] - 1) ** 2) - (x - 0.5 * fd.sin(w[0])) ** 2),
    ],
)
def test_the_step_limit_holds_at_the_stiffest_node(k):
    V, x = line(4)
    problem = bs.BackwardProblem(
        V,
        0.1,
        start=-1,
        operator=lambda t, w, y, v: k(w, x) * y.dx(0) * v.dx(0) * fd.dx,
        terminal=fd.cos(fd.pi * x),
    )
    # At the start λ_max is 192 k, with k below 2.
    with pytest.raises(bs.SchemeError, match="stiffest at w") as refusal:
        bs.solve(problem, EXPLICIT, 25)
    steps = int(re.search(r"(\d+) equal steps", str(refusal.value))[1])
    assert 40 < steps < 110
    ours, implicit = (bs.solve(problem, s, steps).y.dat.data_ro for s in (EXPLICIT, bdf2.scheme))
    assert ours == pytest.approx(implicit, abs=1e-2)


def correlated(rho):
    V, x = line(64)
    return bs.BackwardProblem(
        V,
        1,
        operator=0.5,
        driver=lambda t, w, y, z: fd.Constant(rho) * z[0].dx(0),
        terminal=lambda w: fd.sin(fd.pi * x) * fd.cos(w[0]),
        dirichlet={"on_boundary": 0},
    )


def test_the_correlation_limit_is_named_with_a_scheme_that_will_do():
    with pytest.warns(Warning) as caught:
        bs.solve(correlated(0.9), theta_set3.scheme, 32)
    told = r"about 0\.(8[5-9]|9), which is past the correlation limit, 0\.7[45].*BDF2"
    assert any(re.search(told, str(each.message)) for each in caught)
    bs.solve(correlated(0.9), bdf2.scheme, 32)


def test_the_warning_begins_at_the_correlation_limit():
    bs.compile(correlated(0.745), theta_set3.scheme, 32).advance()
    with pytest.warns(bs.StabilityWarning, match=r"about 0\.77, .* limit, 0\.75.*BDF2"):
        bs.compile(correlated(0.772), theta_set3.scheme, 32).advance()
