"""Generated forward steps against dense linear algebra and the paper's recurrences."""

import re

import firedrake as fd
import mpmath
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from bspdefd.schemes import (
    bdf3,
    explicit_euler,
    exponential_euler,
    implicit_euler,
    sk_rock,
    sk_rock_variant,
    theta_set3,
)

import bspdefd as bs
from bspdefd._symbolic.algebra.evaluation import at_stage
from bspdefd.symbols import z

gamma = 1 - 1 / sp.sqrt(2)
close = 1 / ((1 - z / 2) * (1 - z * (sp.Rational(1, 2) + sp.Rational(1, 10**12))))
pade = (1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6)
SCHEMES = {
    "implicit": implicit_euler.scheme,
    "exponential": exponential_euler.scheme,
    "repeated algebraic pole": bs.StabilityScheme(
        (1 + (1 - 2 * gamma) * z) / (1 - gamma * z) ** 2, 1 / (1 - gamma * z)
    ),
    "complex poles": bs.StabilityScheme(pade, (pade - 1) / z),
    "repeated complex poles": bs.StabilityScheme(pade.subs(z, z / 2) ** 2, 1 / (1 - z)),
    "close poles": bs.StabilityScheme(1 / (1 - z), close),
    "poles and a polynomial": bs.StabilityScheme(
        (1 + z / 2) / (1 - z / 2), (1 + z**3 / 10**6) / (1 - z), 1000
    ),
    "exp and a pole": bs.StabilityScheme(sp.exp(z / 2) / (1 - z / 2), sp.exp(z / 3)),
}


class Line:
    """One step of du = Δu dt + dW from a rough u, for a rough increment."""

    def __init__(self, cells, T, lumped=False):
        self.V = V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        self.free = np.argsort(V.mesh().coordinates.dat.data_ro)[1:-1]
        rng = np.random.default_rng(0)
        self.u, self.dW = fd.Function(V), fd.Function(V)
        for field in (self.u, self.dW):
            field.dat.data[self.free] = rng.standard_normal(cells - 1)
        self.problem = bs.ForwardProblem(
            V, T, noise=bs.WhiteNoise(), initial=self.u, dirichlet={"on_boundary": 0}, lumped=lumped
        )
        one = np.eye(cells - 1)
        beside = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
        self.M, self.K = (
            (one if lumped else (4 * one + beside) / 6) / cells,
            cells * (2 * one - beside),
        )
        self.inputs = self.u.dat.data_ro[self.free], self.dW.dat.data_ro[self.free]

    def step(self, scheme, **options):
        loop = bs.compile(self.problem, scheme, steps=1, **options)
        return loop.path(increments=[self.dW]).u[-1].dat.data_ro[self.free], loop.stages

    def by_eigenmodes(self, A, B):
        values, vectors = scipy.linalg.eigh(self.K, self.M)
        points = -self.problem.T * values
        return sum(
            vectors @ (f(points) * (vectors.T @ self.M @ x))
            for f, x in zip((A, B), self.inputs, strict=True)
        )


def in_high_precision(expression):
    function = sp.lambdify(z, expression, "mpmath")

    def evaluate(points):
        with mpmath.workdps(50):
            return np.array([float(function(mpmath.mpf(x))) for x in points])

    return evaluate


@pytest.mark.parametrize("name", SCHEMES)
def test_rational_and_exponential_steps(name):
    line, scheme = Line(30, 0.05), SCHEMES[name]
    expected = line.by_eigenmodes(*map(in_high_precision, (scheme.A, scheme.B)))
    np.testing.assert_allclose(line.step(scheme)[0], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("variant", [False, True])
def test_sk_rock_is_recurrence_20_and_its_variant_23(variant, lumped):
    line = Line(30, 0.05, lumped)
    ours, s = line.step((sk_rock_variant if variant else sk_rock).scheme)
    (u, G), operator = line.inputs, -0.05 * np.linalg.solve(line.M, line.K)
    w0 = 1 + 0.05 / s**2
    T = np.cosh(np.arange(s + 1) * np.arccosh(w0))
    w1 = T[s] / np.polynomial.Chebyshev.basis(s).deriv()(w0)
    first = operator @ u + G if variant else operator @ (u + s * w1 / 2 * G) + s * G
    stages = [u, u + w1 / w0 * first]
    for i in range(2, s + 1):
        ratio = 2 * T[i - 1] / T[i]
        stages.append(
            w1 * ratio * (operator @ stages[-1] + variant * G)
            + w0 * ratio * stages[-1]
            + (1 - w0 * ratio) * stages[-2]
        )
    np.testing.assert_allclose(ours, stages[-1], rtol=0, atol=1e-11)
    assert (
        sk_rock.scheme._length(s - 1)
        < np.abs(np.linalg.eigvals(operator)).max()
        < sk_rock.scheme._length(s)
    )


def test_five_hundred_stages():
    line = Line(100, 12, lumped=True)
    ours, s = line.step(sk_rock_variant.scheme, stages=500)
    w1 = 2 / at_stage(sk_rock.scheme.L, s)

    def A(points):
        with mpmath.workdps(60):
            w0, slope = 1 + mpmath.mpf(1) / (20 * s * s), mpmath.mpf(w1.p) / w1.q
            return np.array(
                [
                    float(
                        mpmath.cos(s * mpmath.acos(w0 + slope * x)).real
                        / mpmath.cosh(s * mpmath.acosh(w0))
                    )
                    for x in points
                ]
            )

    np.testing.assert_allclose(
        ours, line.by_eigenmodes(A, lambda x: (A(x) - 1) / x), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("module", [sk_rock, implicit_euler, exponential_euler, bdf3])
def test_moving_boundary_data_and_operator_keep_the_order(module):
    mesh = fd.UnitIntervalMesh(12)
    (x,) = fd.SpatialCoordinate(mesh)

    def exact(t):
        return fd.cos(2 * t) + fd.sin(t) * x + fd.exp(t) * x * x

    def drift(t, u):
        return fd.diff(exact(t), t) - 2 * (1 + t) * fd.exp(t) + fd.sin(u) - fd.sin(exact(t))

    problem = bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", 2),
        0.5,
        operator=lambda t, u, v: (1 + t) * u.dx(0) * v.dx(0) * fd.dx,
        drift=drift,
        initial=1 + x * x,
        dirichlet={1: exact},
        flux={2: lambda t: (1 + t) * exact(t).dx(0)},
        exact=exact,
    )
    options = {"stages": 16} if module is sk_rock else {}
    study = bs.convergence(problem, module.scheme, [32, 64], **options)
    assert study.rates["L2"] == pytest.approx(study.predicted["L2"], abs=0.15)
    assert study.errors["L2"][-1] < 0.02


def test_explicit_stages_keep_a_steady_state_of_the_boundary_data():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    steady = 1 + 2 * fd.SpatialCoordinate(V.mesh())[0]
    problem = bs.ForwardProblem(V, 1, initial=steady, dirichlet={1: fd.Constant(1)}, flux={2: 2})
    assert fd.errornorm(steady, bs.solve(problem, sk_rock.scheme, 3).mean) < 1e-11


V = fd.FunctionSpace(fd.UnitIntervalMesh(10), "CG", 1)
heat = bs.ForwardProblem(V, 1, noise=bs.WhiteNoise(), lumped=True)


def test_a_step_outside_the_interval_is_refused_with_the_largest_allowed():
    with pytest.raises(bs.SchemeError, match="largest step") as refusal:
        bs.compile(heat, explicit_euler.scheme, 100)
    allowed, steps = re.search(r"is (\S+) \((\d+) equal", str(refusal.value)).groups()
    assert 0.995 * 1.9 / 400 < float(allowed) <= 1.9 / 400
    assert (
        bs.solve(
            heat, explicit_euler.scheme, int(steps), samples=2, seed=0
        ).variance.dat.data_ro.max()
        < 100
    )
    with pytest.raises(bs.SolveError, match=r"sample 0 blew up .* t = 0\.\d+"):
        bs.solve(
            bs.ForwardProblem(V, 1, operator=100, noise=bs.WhiteNoise()),
            explicit_euler.scheme,
            100,
            unsafe=True,
            seed=0,
        )


def test_the_stage_count_is_never_clamped():
    with pytest.raises(bs.SchemeError, match="with 2 stages"):
        bs.compile(heat, sk_rock.scheme, 2, stages=2)
    with pytest.raises(bs.SchemeError, match="limit of 2000 stages"):
        bs.compile(bs.ForwardProblem(V, 1e6), sk_rock.scheme, 1)


@pytest.mark.parametrize("module", [sk_rock, exponential_euler])
def test_a_zero_operator_and_a_square_root_are_fine(module):
    problem = bs.ForwardProblem(V, 1, operator=0, drift=lambda t, u: fd.sqrt(u), initial=1)
    expected = 1.0
    for _ in range(5):
        expected += 0.2 * expected**0.5
    np.testing.assert_allclose(
        bs.solve(problem, module.scheme, 5).mean.dat.data_ro, expected, 1e-11
    )


def test_schemes_of_the_wrong_kind_name_the_right_ones():
    with pytest.raises(bs.SchemeError, match="StabilityScheme or a MultistepScheme"):
        bs.compile(heat, theta_set3.scheme, 2)
    with pytest.raises(bs.SchemeError, match="ThetaScheme or a MultistepScheme"):
        bs.compile(bs.BackwardProblem(V, 1, terminal=0), sk_rock.scheme, 2)
