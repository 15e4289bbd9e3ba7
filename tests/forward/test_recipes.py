"""Generated steps of rational schemes against the exact A and B, on every eigenmode."""

import re

import firedrake as fd
import mpmath
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from bspdefd.schemes import sk_rock

import bspdefd as bs
from bspdefd._symbolic.algebra.evaluation import at_stage
from bspdefd.symbols import s, z

R = sp.Rational
CELLS = 24
V = fd.FunctionSpace(fd.UnitIntervalMesh(CELLS), "CG", 1)
NODES = np.argsort(V.mesh().coordinates.dat.data_ro)
ONE, BESIDE = np.eye(CELLS - 1), np.eye(CELLS - 1, k=1) + np.eye(CELLS - 1, k=-1)
M, K = (4 * ONE + BESIDE) / (6 * CELLS), CELLS * (2 * ONE - BESIDE)
VALUES, MODES = scipy.linalg.eigh(K, M)


def pade(m, n):
    def part(k, x):
        return sum(sp.binomial(k, j) / sp.ff(m + n, j) * x**j for j in range(k + 1))

    return part(m, z) / part(n, -z)


def exactly(expression, points):
    function = sp.lambdify(z, expression, "mpmath", cse=True)
    with mpmath.workdps(150):
        return np.array([float(function(mpmath.mpf(x))) for x in points])


def errors_on_eigenmodes(scheme, stiffest, stages=None):
    """Return the measured error of one step from, and with noise of, all modes; and the stated."""
    dt, line = stiffest / VALUES[-1], fd.SpatialCoordinate(V.mesh())[0]
    u, dW = fd.Function(V), fd.Function(V)
    u.dat.data[NODES[1:-1]] = MODES.sum(axis=1)
    dW.dat.data[NODES[1:-1]] = MODES @ np.cos(np.arange(CELLS - 1))
    # The steady state x is added, which brings in the boundary data's function (A - 1)/z.
    problem = bs.ForwardProblem(
        V, dt, noise=bs.WhiteNoise(), initial=u + line, dirichlet={"on_boundary": line}
    )
    loop = bs.compile(problem, scheme, 1, **({"stages": stages} if stages else {}))
    after = loop.path(increments=[dW]).u[-1].dat.data_ro[NODES] - np.linspace(0, 1, CELLS + 1)
    A, B = (exactly(f.subs(s, stages or 1), -dt * VALUES) for f in (scheme.A, scheme.B))
    error = np.abs(MODES.T @ M @ after[1:-1] - A - B * np.cos(np.arange(CELLS - 1))).max()
    return error, float(re.search(r"error in A and B is (\S+),", loop.source)[1])


def with_its_own_b(A, L=None):
    return bs.StabilityScheme(A, (A - 1) / z, L)


def smoothed(stages, share):
    """Return SK-ROCK's A with z/(1 - share z/L) for z, and the reach that this gives it."""
    L = at_stage(sk_rock.scheme.L, stages)
    w0, x = 1 + R(1, 20 * stages**2), z / (1 - share * z / L)
    chebyshev = sp.chebyshevt(stages, w0 + 2 * x / L, evaluate=False) / sp.chebyshevt(stages, w0)
    return with_its_own_b(chebyshev, L / (1 - share) if share < 1 else sp.oo)


gamma = 1 - 1 / sp.sqrt(2)
HARD = {
    "40 trapezoids": lambda: with_its_own_b(pade(1, 1).subs(z, z / 40) ** 40, 1600),
    "12 TR-BDF2": lambda: with_its_own_b(
        ((1 + (1 - 2 * gamma) * z / 12) / (1 - gamma * z / 12) ** 2) ** 12
    ),
    "10 Radau": lambda: with_its_own_b(pade(2, 3).subs(z, z / 10) ** 10),
    "a cluster": lambda: with_its_own_b(
        sp.Mul(*(pade(1, 1).subs(z, z * (R(1, 20) + R(k, 10**9))) for k in range(-19, 20, 2))), 1000
    ),
    "nearly real pairs": lambda: with_its_own_b(
        ((1 + z / 8) ** 2 / ((1 - z / 8) ** 2 + z**2 / 10**20)) ** 2, 1000
    ),
    "far poles": lambda: with_its_own_b(((1 + z / 8) / (1 + z**2 / 10**10)) ** 8, 15),
    "full smoothing": lambda: smoothed(30, 1),
    "half smoothing": lambda: smoothed(30, R(1, 2)),
    "slight smoothing": lambda: smoothed(30, R(1, 1000)),
    "Padé 20/20": lambda: with_its_own_b(pade(20, 20), 10**4),
    "Padé 19/20": lambda: with_its_own_b(pade(19, 20)),
    "Padé 5/20": lambda: with_its_own_b(pade(5, 20)),
    "Padé 20/12": lambda: with_its_own_b(pade(20, 12), 20),
}


@pytest.mark.parametrize("name", HARD)
def test_many_poles(name):
    scheme = HARD[name]()
    reach = min(float(bs.verify(scheme).L), 1e4)
    measured, stated = errors_on_eigenmodes(scheme, 0.99 * reach)
    assert measured < 1e-10
    assert stated <= 1e-10


def random_scheme(rng):
    """Return substeps of a few Padé approximants, with lengths that repeat or nearly do."""
    factors = []
    for _ in range(rng.integers(1, 4)):
        n = int(rng.integers(1, 5))
        approximant, length = pade(int(rng.integers(0, n + 1)), n), int(rng.integers(1, 30))
        spread = R(int(rng.integers(0, 2)), 10 ** int(rng.integers(1, 12)))
        factors += [(approximant, length * (1 + k * spread)) for k in range(rng.integers(1, 7))]
    total = sum(length for _, length in factors)
    A = sp.Mul(*(f.subs(z, z * length / total) for f, length in factors))
    B = [(A - 1) / z, (1 + A) / 2 / (1 - z / 3), 1 / (1 - z / 5) ** 5][rng.integers(3)]
    return bs.StabilityScheme(A, B, 10 ** int(rng.integers(1, 6)))


@pytest.mark.parametrize("seed", range(12))
def test_random_verified_schemes(seed):
    scheme = random_scheme(np.random.default_rng(seed))
    assert bs.verify(scheme).ok
    measured, stated = errors_on_eigenmodes(scheme, 0.99 * float(scheme.L))
    assert measured < 1e-10
    assert stated <= 1e-10


def test_what_floats_cannot_compute_is_refused_and_a_smaller_interval_helps():
    # B is 1 at z = 0, and so large at -L that its series cannot resolve that.
    problem = bs.ForwardProblem(V, 1e-3)
    with pytest.raises(bs.SchemeError, match=r"cannot be applied to 1e-10 .* smaller L"):
        bs.compile(problem, bs.StabilityScheme(1 / (1 - z), 1 + z**4, 10**4), 1)
    assert errors_on_eigenmodes(bs.StabilityScheme(1 / (1 - z), 1 + z**4, 5), 4)[0] < 1e-10
