"""Operators that are not symmetric, or that make the solution grow, against dense algebra."""

import re

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from bspdefd.schemes import (
    bdf2,
    bdf3,
    bdf6,
    explicit_euler,
    exponential_euler,
    implicit_euler,
    sk_rock,
)

import bspdefd as bs
from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._forms.reading import Reading
from bspdefd.symbols import z

trapezoid = (1 + z / 2) / (1 - z / 2)


class Transport:
    """u_t + speed u_x = k u_xx + rate u, from a bump, on a ring or with u = 0 at the inflow."""

    def __init__(self, k, speed=1.0, rate=0.0, T=1.0, cells=50, ring=True, degree=1, **more):
        mesh = (fd.PeriodicUnitIntervalMesh if ring else fd.UnitIntervalMesh)(cells)
        self.V = V = fd.FunctionSpace(mesh, "CG", degree)
        self.speed, self.T = fd.Constant(speed), T
        (x,) = fd.SpatialCoordinate(mesh)
        self.u0 = fd.Function(V).interpolate(fd.sin(fd.pi * x) ** 8)
        self.form = lambda t, u, v: (
            (k * u.dx(0) * v.dx(0) + self.speed * u.dx(0) * v - rate * u * v) * fd.dx
        )
        self.problem = bs.ForwardProblem(
            V, T, operator=self.form, initial=self.u0, dirichlet=None if ring else {1: 0}, **more
        )
        self.free = np.setdiff1d(np.arange(V.dim()), [] if ring else V.boundary_nodes(1))

    def matrices(self):
        u, v = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        forms = (u * v * fd.dx, self.form(0, u, v))
        return [fd.assemble(f).petscmat[:, :][np.ix_(self.free, self.free)] for f in forms]

    def error(self, scheme, steps, function=scipy.linalg.expm, **options):
        """Return the relative distance from ``function`` of -T M^-1 K."""
        got = bs.solve(self.problem, scheme, steps, **options).mean.dat.data_ro[self.free]
        right = function(-self.T * np.linalg.solve(*self.matrices())) @ self.u0.dat.data[self.free]
        return np.abs(got - right).max() / np.abs(right).max()


def named_steps(message):
    return int(re.search(r"\((\d+) equal steps\)", str(message))[1])


@pytest.mark.parametrize("case", [{}, {"ring": False}, {"rate": 3, "ring": False, "degree": 2}])
def test_the_regions_hold_the_numerical_range_closely(case):
    line = Transport(0.01, **case)
    own = Reading(line.problem).own
    linear = LinearPart(own.forms, own.t, Rows(line.V), None)
    box, polygon = Spectrum(linear, Team(line.V, None)).regions([(1.0, 1.0)], 1.0)
    M, K = line.matrices()
    edge = []
    for angle in np.pi / 2 + np.arctan(np.sinh(np.linspace(-7, 7, 120))):
        turned = -np.exp(-1j * angle) * K
        v = scipy.linalg.eigh(turned + turned.conj().T, M)[1][:, -1]
        edge.append(-v.conj() @ K @ v)
    edge = np.array(edge) - 1e-9
    assert box.contains(edge).all() and polygon.contains(edge).all()
    high = edge[edge.imag > 0.3 * edge.imag.max()]
    assert (polygon.top(high.real) < 1.15 * high.imag).all()


@pytest.mark.parametrize("substeps", [1, 30])
@pytest.mark.parametrize("case", [{"k": 0}, {"k": 0.01, "ring": False}, {"k": 0.01, "rate": 2}])
def test_an_a_stable_scheme_with_a_finite_interval_takes_any_operator(case, substeps):
    A = trapezoid.subs(z, z / substeps) ** substeps

    def substepped(Z):
        one, count = np.eye(len(Z)), 2 * substeps
        return np.linalg.matrix_power(
            np.linalg.solve(one - Z / (2 * count), one + Z / (2 * count)), count
        )

    scheme = bs.StabilityScheme(A, (A - 1) / z, 1000)
    assert Transport(**case).error(scheme, 2, substepped) < 1e-10


@pytest.mark.parametrize(
    "case",
    [
        {"k": 0},
        {"k": 1e-3},
        {"k": 0.05, "ring": False},
        {"k": 1, "speed": 0, "rate": 12},
        {"k": 1, "speed": 0, "rate": 12, "cells": 400, "degree": 2},
    ],
)
def test_exponential_euler_is_exact_off_the_axis(case):
    assert Transport(**case).error(exponential_euler.scheme, 2) < 1e-8


def test_a_fit_that_fails_names_steps_for_which_it_holds():
    line = Transport(0, T=3)
    with pytest.raises(bs.SchemeError, match="where the generated step computes") as refusal:
        bs.compile(line.problem, exponential_euler.scheme, 1)
    assert line.error(exponential_euler.scheme, named_steps(refusal.value)) < 1e-8


def test_a_fit_is_not_used_for_an_operator_that_has_changed():
    line = Transport(1e-3, speed=0)
    loop = bs.compile(line.problem, exponential_euler.scheme, 4)
    loop.advance()
    line.speed.assign(1)
    with pytest.raises(bs.SchemeError, match="compile it again"):
        loop.advance()
    assert line.error(exponential_euler.scheme, 4) < 1e-9


@pytest.mark.parametrize(
    ("module", "case", "accuracy"),
    [
        (sk_rock, {"k": 2e-3}, 0.2),
        (sk_rock, {"k": 0.05, "ring": False, "T": 0.5}, 0.2),
        (sk_rock, {"k": 1, "speed": 0, "rate": 5}, 0.5),
        (explicit_euler, {"k": 2e-3}, 0.2),
        (bdf3, {"k": 0}, 0.01),
        (bdf6, {"k": 2e-3}, 0.01),
    ],
)
def test_other_schemes_name_a_step_that_would_do(module, case, accuracy):
    line = Transport(**case)
    with pytest.raises(bs.SchemeError, match="outside the stability region") as refusal:
        bs.compile(line.problem, module.scheme, 3)
    assert "drift" not in str(refusal.value)
    assert line.error(module.scheme, named_steps(refusal.value)) < accuracy


def test_a_small_unstable_patch_is_seen_in_a_large_range():
    # BDF3 amplifies only for |dt λ| < 2 on the imaginary axis, and this reaches to 10^5.
    with pytest.raises(bs.SchemeError, match="outside the stability region"):
        bs.compile(Transport(0, speed=1e5).problem, bdf3.scheme, 100)


def test_a_gust_between_calm_times_is_seen():
    V = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(20), "CG", 1)

    def problem(gust):
        def operator(t, u, v):
            speed = 0.1 + gust * fd.exp(-1e4 * (t - 0.35) ** 2)
            return (0.01 * u.dx(0) * v.dx(0) + speed * u.dx(0) * v) * fd.dx

        return bs.ForwardProblem(V, 1, operator=operator)

    bs.compile(problem(0.1), bdf3.scheme, 20)
    with pytest.raises(bs.SchemeError, match="outside the stability region"):
        bs.compile(problem(2), bdf3.scheme, 20)


def test_the_step_that_is_named_is_near_the_true_limit():
    # On a ring the operator is normal, and explicit Euler needs dt <= 2 k / speed^2.
    line = Transport(2e-3)
    with pytest.raises(bs.SchemeError) as refusal:
        bs.compile(line.problem, explicit_euler.scheme, 100)
    assert 250 <= named_steps(refusal.value) <= 320


@pytest.mark.parametrize("module", [sk_rock, bdf3])
def test_mild_advection_needs_no_short_steps(module):
    assert Transport(0.1, speed=0.3).error(module.scheme, 40) < 0.02


def test_a_fractional_equation_is_held_to_its_own_region():
    line = Transport(0, alpha=0.95)
    with pytest.raises(bs.SchemeError, match="not symmetric") as refusal:
        bs.compile(line.problem, bdf6.scheme, 20)
    got = bs.solve(line.problem, bdf6.scheme, named_steps(refusal.value)).mean
    assert fd.errornorm(bs.solve(line.problem, bdf2.scheme, 1000).mean, got) < 1e-3


def test_the_step_that_is_named_suits_an_operator_that_fades():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    problem = bs.ForwardProblem(
        V, 1, operator=lambda t, u, v: fd.exp(-9 * t) * u.dx(0) * v.dx(0) * fd.dx
    )
    with pytest.raises(bs.SchemeError, match="largest step") as refusal:
        bs.compile(problem, explicit_euler.scheme, 4)
    bs.compile(problem, explicit_euler.scheme, named_steps(refusal.value))


@pytest.mark.parametrize("module", [implicit_euler, bdf2])
def test_growth_passes_under_an_a_stable_scheme(module):
    assert Transport(1, speed=0, rate=1).error(module.scheme, 100) < 0.01


def test_unsafe_does_not_hide_a_fit_that_fails():
    line = Transport(0, T=4, cells=20)
    with pytest.warns(bs.StabilityWarning, match="where the generated step computes"):
        bs.compile(line.problem, exponential_euler.scheme, 1, unsafe=True)
