"""Diffusions on the sparse ξ-grid, against closed forms and the dense grid."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, bdf3, theta_set3

import bspdefd as bs

# By factor: the speed, the mean, the volatility and the start. The first two are of Cox, Ingersoll
# and Ross, and both meet their bound; the others are of Vasicek.
FACTORS = [(1, 0.04, 0.6, 0.1), (2, 0.05, 0.1, 0), (0.5, 0.03, 0.02, 0.01), (2, 0.05, 0.1, 0.2)]


def bond(rates, T):
    """Return y and z for the sum of the factors."""
    logarithm, z = 0, []
    for n, ((k, mean, s, _), r) in enumerate(zip(FACTORS, rates, strict=True)):
        if n < 2:
            g = np.sqrt(k**2 + 2 * s**2)
            below = (g + k) * np.expm1(g * T) + 2 * g
            B = 2 * np.expm1(g * T) / below
            A = 2 * k * mean / s**2 * (np.log(2 * g / below) + (k + g) * T / 2)
        else:
            B = -np.expm1(-k * T) / k
            A = (mean - s**2 / (2 * k**2)) * (B - T) - s**2 * B**2 / (4 * k)
        logarithm += A - B * r
        z.append(-B * s * (r**0.5 if n < 2 else 1))
    return np.exp(logarithm), np.exp(logarithm) * np.array(z)


def bond_problem(comm=fd.COMM_WORLD):
    state = [
        bs.Diffusion(
            lambda t, r, k=k, mean=mean: k * (mean - r),
            (lambda t, r, s=s: s * fd.sqrt(r)) if n < 2 else s,
            start,
            (0, None) if n < 2 else None,
        )
        for n, (k, mean, s, start) in enumerate(FACTORS)
    ]
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=comm), "CG", 1)
    return bs.BackwardProblem(V, 1, state=state, terminal=1, driver=lambda t, w, y, z: -sum(w) * y)


@pytest.mark.parametrize(("scheme", "order"), [(theta_set3, 2), (bdf3, 3)])
def test_a_bond_with_four_factors_has_the_order_of_the_scheme(scheme, order):
    y, z = bond([each[3] for each in FACTORS], 1)
    solutions = [bs.solve(bond_problem(), scheme.scheme, steps) for steps in (10, 20)]
    errors = np.array(
        [[abs(s.y.dat.data_ro - y).max(), abs(s.z.dat.data_ro - z).max()] for s in solutions]
    )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


def test_the_bond_along_a_path(tmp_path):
    def path(t):
        return [0.1 * (1 - t), 0.03 * t, 0.01 + 0.02 * t, 0.2 - 0.2 * t]

    history = bs.History(tmp_path / "run.h5", paths=[path])
    for fields in bs.solve(bond_problem(), bdf2.scheme, 16, history=history).along(path):
        y, z = bond(fields.w, 1 - fields.t)
        assert fields.y.dat.data_ro == pytest.approx(y, abs=1e-3)
        assert fields.z.dat.data_ro[0] == pytest.approx(z, abs=1e-3)


@pytest.mark.parametrize(
    "state",
    [
        bs.Diffusion(lambda t, x: 0.05 * x, lambda t, x: 0.4 * x, 100),
        bs.Diffusion(0.5, 1, -0.2, (None, 0)),
        bs.Diffusion(lambda t, x: 0.3 - x, lambda t, x: fd.sqrt(x * (1 - x)), 0.3, (0, 1)),
        bs.Diffusion(lambda t, x: x - x**3 + fd.sin(3 * t), lambda t, x: 1 + t, 0.3),
    ],
    ids=["geometric", "reflected", "Jacobi", "double well"],
)
def test_each_kind_of_state_agrees_with_the_dense_grid(state):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    problem = bs.BackwardProblem(V, 1, state=state, terminal=lambda w: w[0] ** 2)
    sparse, dense = (
        bs.solve(problem, bdf2.scheme, 4, xi=bs.XiGrid(sparse=kind)) for kind in (True, False)
    )
    assert sparse.y.dat.data_ro == pytest.approx(dense.y.dat.data_ro, rel=3e-4)
    assert sparse.z.dat.data_ro == pytest.approx(dense.z.dat.data_ro, rel=1e-3)


def test_a_volatility_that_ends_at_zero_needs_a_scheme_that_does_not_carry_z():
    V, xi = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1), bs.XiGrid(sparse=True)
    state = bs.Diffusion(0, lambda t, x: 1 - t, 0.3)
    problem = bs.BackwardProblem(V, 1, state=state, terminal=lambda w: w[0] ** 2)
    with pytest.raises(bs.ProblemError, match="not 0 at T: use euler or bdf2"):
        bs.solve(problem, theta_set3.scheme, 4, xi=xi)
    solution = bs.solve(problem, bdf2.scheme, 4, xi=xi)
    assert solution.y.dat.data_ro == pytest.approx(0.09 + 1 / 3)
    assert solution.z.dat.data_ro == pytest.approx(0.6)
