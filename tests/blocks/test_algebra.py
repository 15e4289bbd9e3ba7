"""Block products, solves and eigenvalues against dense linear algebra."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import bspdefd as bs
from bspdefd._blocks.algebra.chebyshev import ChebyshevSum
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.algebra.spectrum import eigenvalue_range, is_symmetric
from bspdefd._blocks.ranks.rows import Rows


@pytest.fixture(scope="module")
def square():
    V = fd.FunctionSpace(fd.UnitSquareMesh(9, 11), "CG", 2)
    rows, u, v = Rows(V), fd.TrialFunction(V), fd.TestFunction(V)
    forms = [u * v, fd.inner(fd.grad(u), fd.grad(v)), u.dx(0) * v]
    return rows.of_nodes(V.boundary_nodes(1)), *(Matrix.assemble(f * fd.dx, rows) for f in forms)


@pytest.mark.parametrize(
    "parameters", [None, {"pc_type": "lu"}, {"ksp": {"type": "gmres"}, "pc_type": "ilu"}]
)
def test_solve_and_multiply(square, parameters):
    fixed, mass, stiffness, convection = square
    matrix = mass.plus(0.01, stiffness).plus(0.5, convection)
    rng = np.random.default_rng(1)
    x = rng.standard_normal((5, 2, matrix.rows.size))
    rhs = matrix @ x
    np.testing.assert_allclose(rhs, x @ matrix.csr.toarray().T, atol=1e-14)
    solved = Solver(matrix, fixed, parameters).solve(rhs, x[..., fixed])
    np.testing.assert_allclose(solved, x, atol=1e-9)


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 11])
@pytest.mark.parametrize("mesh", [fd.UnitIntervalMesh, lambda n: fd.UnitSquareMesh(n, 2)])
def test_chebyshev_series_of_each_length(mesh, cells):
    V = fd.FunctionSpace(mesh(cells), "CG", 1)
    rows, u, v = Rows(V), fd.TrialFunction(V), fd.TestFunction(V)
    mass = Matrix.of_diagonal(fd.assemble(v * fd.dx).dat.data_ro.copy(), rows)
    stiffness = Matrix.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, rows)
    fixed, rng = rows.of_nodes(V.boundary_nodes(1)), np.random.default_rng(cells)
    scale, x = 0.1 / (4 + cells**2), rng.standard_normal((2, 11, rows.size))
    X = np.eye(rows.size) - scale * np.linalg.solve(mass.csr.toarray(), stiffness.csr.toarray())
    X[fixed], x[..., fixed] = 0.0, 0.0
    T = [np.eye(rows.size), X]
    for _ in range(6):
        T.append(2 * X @ T[-1] - T[-2])
    chebyshev = ChebyshevSum(scale, stiffness, Solver(mass, fixed, None), fuse=True)
    for lengths in [(2,), (3,), (4,), (7,), (8,), (2, 5), (6, 3)]:
        series = [(rng.standard_normal(n), block) for n, block in zip(lengths, x, strict=False)]
        expected = sum(block @ np.tensordot(c, T[: len(c)], 1).T for c, block in series)
        np.testing.assert_allclose(chebyshev(*series), expected, atol=1e-12)


def test_a_failed_iteration_is_reported(square):
    fixed, mass, *_ = square
    solver = Solver(mass, fixed, {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(bs.SolveError, match="DIVERGED"):
        solver.solve(np.ones((2, mass.rows.size)))


@pytest.mark.parametrize("dense", [0, 10_000])
def test_the_eigenvalue_bound_is_safe_and_tight(square, dense, monkeypatch):
    monkeypatch.setattr("bspdefd._blocks.algebra.spectrum._DENSE", dense)
    fixed, mass, stiffness, convection = square
    solver = Solver(mass, fixed, None)
    free = np.setdiff1d(np.arange(mass.rows.size), fixed)
    exact = scipy.linalg.eigvalsh(*(m.csr.toarray()[np.ix_(free, free)] for m in (stiffness, mass)))
    least, bound = eigenvalue_range(stiffness, solver)
    assert exact[-1] <= bound <= 1.003 * exact[-1]
    assert least == pytest.approx(exact[0], rel=1e-3)
    assert is_symmetric(stiffness, solver)
    assert not is_symmetric(stiffness.plus(1e-3, convection), solver)
