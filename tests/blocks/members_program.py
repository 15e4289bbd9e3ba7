"""Checks of a matrix for each member against dense algebra, on any number of spatial ranks."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import pytest

from bspdefd._blocks.algebra.equation import Equation
from bspdefd._blocks.algebra.gathered_iteration import iterate_gathered
from bspdefd._blocks.algebra.implicit import MemberFailed, solve_implicit
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.member_form import MemberForm, MemberJacobian
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_operator import MemberError
from bspdefd._blocks.algebra.member_pattern import Pattern
from bspdefd._blocks.algebra.solver import ComplexSolver, Solver
from bspdefd._blocks.evaluate import Load, assign
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.symbols import Placeholder

MEMBERS = 11


def own(rows, whole):
    return whole[..., rows.start : rows.start + rows.size].copy()


def whole(rows, block):
    return np.concatenate(rows.comm.allgather(np.asarray(block)), axis=-1)


def dense(matrix):
    return np.vstack(matrix.rows.comm.allgather(matrix.csr.toarray()))


def stacked(rows, matrices):
    ours = own(rows, matrices.swapaxes(1, 2)).swapaxes(1, 2).reshape(len(matrices), -1)
    keys = np.flatnonzero(ours.any(axis=0))
    return MemberMatrix(Pattern.of(keys, rows, rows), ours[:, keys].copy(), rows)


def solved(matrices, rhs, held, values):
    rows = np.where(held[:, :, None], np.eye(held.shape[1]), matrices)
    return np.linalg.solve(rows, np.where(held, values, rhs)[..., None])[..., 0]


def setting(cells=4):
    rows = Rows(fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1))
    fixed = np.flatnonzero(own(rows, np.arange(rows.total) % 7 == 0))
    return rows, Solver(mass_matrix(rows), fixed, None), np.random.default_rng(1)


def matrices_of(kind, like, random):
    mass = dense(like.matrix)
    size = len(mass)
    entries = random.standard_normal((MEMBERS, size, size)) * (mass != 0)
    if kind == "unsymmetric":
        return entries + 6 * np.eye(size)
    if kind == "saddle point":
        constraint = np.arange(size) % 5 == 3
        return np.where(np.outer(constraint, constraint), 0, entries + 6 * np.eye(size))
    # No order of elimination serves all members: each has its own zero and tiny pivots.
    entries[:, range(size), range(size)] *= random.choice([0, 1e-13, 1e-7, 1], (MEMBERS, size))
    return entries


def check_solves(kind, parameters=None):
    rows, like, random = setting()
    like = Solver(like.matrix, like.fixed, parameters)
    matrices = matrices_of(kind, like, random)
    rhs, values = random.standard_normal((2, MEMBERS, rows.total))
    held = np.tile(np.arange(rows.total) % 7 == 0, (MEMBERS, 1))
    matrix = stacked(rows, matrices)
    assert whole(rows, matrix @ own(rows, rhs)) == pytest.approx(
        (matrices @ rhs[..., None])[..., 0]
    )

    solver, boundary = like.for_matrix(matrix), own(rows, values)[:, like.fixed]
    expected = solved(matrices, rhs, held, values)
    assert not solver.singular.any()
    assert whole(rows, solver.solve(own(rows, rhs), boundary)) == pytest.approx(expected, 1e-9)
    for some in ([9, 2, 3], [4, 4], []):
        some = np.array(some, dtype=int)
        found = solver.select(some).solve(own(rows, rhs)[some], boundary[some])
        assert whole(rows, found) == pytest.approx(expected[some], 1e-9)
    both = whole(rows, solver.solve(own(rows, np.stack([rhs, values], axis=1))))
    assert both[:, 1] == pytest.approx(solved(matrices, values, held, 0), 1e-9)
    if kind == "unsymmetric":
        pins = random.random(held.shape) < 0.3
        found = solver.pinning(own(rows, pins), own(rows, values)).solve(own(rows, rhs), boundary)
        assert whole(rows, found) == pytest.approx(solved(matrices, rhs, held | pins, values), 1e-9)
        weight = -2 + 1j
        found = ComplexSolver(like, like.matrix, weight, matrix).solve(own(rows, rhs + 1j * values))
        expected = solved(dense(like.matrix) + weight * matrices, rhs + 1j * values, held, 0)
        assert whole(rows, found) == pytest.approx(expected, 1e-9)


def check_bad_members():
    rows, like, random = setting()
    matrices = matrices_of("unsymmetric", like, random)
    held = np.tile(np.arange(rows.total) % 7 == 0, (MEMBERS, 1))
    matrices[0, 1, 1] = np.nan
    matrices[5] -= np.diag(matrices[5] @ ~held[5])  # the constants solve it
    rhs = random.standard_normal(held.shape)
    solver = like.for_matrix(stacked(rows, matrices))
    assert np.flatnonzero(solver.singular).tolist() == [0, 5]
    found, good = whole(rows, solver.solve(own(rows, rhs))), ~solver.singular
    assert np.isnan(found[~good]).all()
    assert found[good] == pytest.approx(solved(matrices[good], rhs[good], held[good], 0))


def check_assembly(mixed, fast):
    mesh = fd.UnitSquareMesh(3, 2)
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    rows, k, c = Rows(space if mixed else scalars), fd.Function(scalars), fd.Constant(0.0)
    u, v = fd.TrialFunction(rows.space), fd.TestFunction(rows.space)
    if mixed:
        form = (k * u[0].dx(0) * v[1] + c * u[2] * v[0]) * fd.dx + k * u[2]("+") * v[2]("-") * fd.dS
    else:
        form = fd.exp(k) * u.dx(0) * v * fd.dx + c * u * v * fd.ds(1)
    random = np.random.default_rng(2)
    blocks = own(Rows(scalars), random.random((5, scalars.dim()))), random.random((5, 1))
    found = MemberForm("a form", form, rows, [k, c], fast)(*blocks)
    for member in (0, 4):
        assign(k, blocks[0][member])
        assign(c, blocks[1][member])
        assert dense(found.member(member)) == pytest.approx(dense(Matrix.assemble(form, rows)))


def check_operator():
    """M + c K(t, w) for each w, against the same part with w as a plain Constant."""
    rows, t, w = setting()[0], Placeholder(0.0, name="t"), Placeholder([0.0], name="w")

    def operator(t, w, y, v):
        return (1 + t) * (fd.sqrt(w[0]) * y.dx(0) * v.dx(0) + w[0] * y.dx(1) * v) * fd.dx

    forms = SpatialForms(rows.space, {"t": t, "w": w}, operator, {1: 0}, None, None, None)
    linear, plain = LinearPart(forms, t, rows, None, [w]), LinearPart(forms, t, rows, None)
    nodes, rhs = np.array([[1.0], [-1.0], [3.0]]), np.ones((3, rows.size))
    with pytest.raises(MemberError, match="NaN") as failure:
        linear.of(nodes).solver(0.1, 0.5)
    assert failure.value.member == 1
    part = linear.of(nodes, strict=False)
    found = part.solver(0.1, 0.5).solve(rhs.copy())
    assert np.isnan(found[1]).all()
    w.assign([3.0])
    expected = plain.solver(0.1, 0.5).solve(rhs[:1].copy())[0]
    assert found[2] == pytest.approx(expected)
    for some in (part.select([2]), part.member(2)):
        assert some.solver(0.1, 0.5).solve(rhs[:1].copy())[0] == pytest.approx(expected)
    assert dense(part.stiffness(0).member(2)) == pytest.approx(dense(plain.stiffness(0)))


def check_iteration():
    """Weak and strong reactions, with a field and facets, solve their equation on any layout."""
    mesh = fd.UnitSquareMesh(4, 3)
    rows, x = Rows(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
    y, z, a = fd.Function(rows.space), fd.Function(rows.space), fd.Constant(0.0)
    k, v = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.TestFunction(rows.space)
    form = (z[1] - a * k * y[0] ** 3) * v[0] * fd.dx + 0.01 * x[1] * y[0] * v[1] * fd.ds(2)
    load, random = Load("a load", form, rows, [a, y, z], True), np.random.default_rng(4)
    solver = Solver(mass_matrix(rows), np.flatnonzero(own(rows, np.arange(40) % 9 == 0)), None)

    class Call(NamedTuple):
        a: np.ndarray
        z: np.ndarray

        def call(self):
            return load, [self.a, None, self.z]

        def __call__(self, values, members):
            return load(self.a[members], values, self.z[members])

        def jacobian(self, values, members):
            return MemberJacobian(load, y)(self.a[members], values, self.z[members])

    for sizes in ([0.01], [0.01, 0.02, 30, 0.001, 0.3]):
        k.interpolate(len(sizes) / 5 + x[0])
        exact, fields = own(rows, random.random((2, len(sizes), rows.total)))
        F = Call(np.array(sizes)[:, None], fields)
        expected = F(exact, np.arange(len(sizes)))
        given = solver.matrix @ exact - expected, 1, F, 0 * exact, exact[:, solver.fixed]
        scale = np.zeros((len(sizes), 2))
        found, loads = solve_implicit(solver, *given, scale, 1e-12)
        assert whole(rows, found) == pytest.approx(whole(rows, exact), abs=1e-9)
        assert whole(rows, loads) == pytest.approx(whole(rows, expected), abs=1e-9)
        if mesh.comm.size > 1:
            equation = Equation(solver, 1, F, np.arange(len(sizes)))
            assert iterate_gathered(equation, given[0], *given[3:], scale, 1e-12).done[0]


class Reaction:
    """The load of a - 300 y^3, on which a fixed point iteration diverges."""

    def __init__(self, rows, a):
        y, source = fd.Function(rows.space), fd.Constant(0.0)
        form = (source - 300 * y**3) * fd.TestFunction(rows.space) * fd.dx
        self._load, self._a = Load("a load", form, rows, [y, source], True), a
        self._jacobian, self.calls = MemberJacobian(self._load, y), []

    def __call__(self, y, members):
        return self._load(y, self._a[members])

    def jacobian(self, y, members):
        self.calls.append(len(members))
        return self._jacobian(y, self._a[members])


def check_newton():
    rows, like, _ = setting()
    solver = Solver(like.matrix, np.arange(0), None)
    roots = np.linspace(0.5, 2, MEMBERS)[:, None]
    sources, zero = roots + 300 * roots**3, np.zeros((MEMBERS, rows.size))

    def solve(load, **options):
        return solve_implicit(solver, zero, 1, load, zero, zero[:, :0], 0 * roots, 1e-12, **options)

    y, _ = solve(load := Reaction(rows, sources))
    assert whole(rows, y) == pytest.approx(np.tile(roots, rows.total), 1e-11)
    assert load.calls[0] == MEMBERS and len(load.calls) < 20
    sources[3] = np.nan
    with pytest.raises(MemberFailed) as failure:
        solve(load)
    assert failure.value.member == 3
    assert np.isnan(whole(rows, solve(load, on_failure="nan")[0])).any(axis=1).sum() == 1


if __name__ == "__main__":
    for each in ("unsymmetric", "saddle point", "pivoting"):
        check_solves(each)
    check_bad_members()
    check_assembly(mixed=True, fast=True)
    check_operator()
    check_iteration()
    check_newton()
