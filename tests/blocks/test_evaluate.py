"""The compiled loads and interpolants against Firedrake's own."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest

import bspdefd as bs
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.nodal_load import NodalLoad, has_nodal_values
from bspdefd._blocks.ranks.rows import Rows

MESHES = {
    "periodic interval": lambda: fd.PeriodicUnitIntervalMesh(5),
    "triangles": lambda: fd.UnitSquareMesh(3, 2),
    "quadrilaterals": lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(1, 2, 1),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 1), 3),
    "curved sphere": lambda: fd.UnitIcosahedralSphereMesh(0, degree=2),
}


def assert_paths_agree(kind, expression, V, w, y, members=11):
    rows, rng = Rows(V), np.random.default_rng(0)
    blocks = rng.uniform(-1, 1, (members, 2)), rng.uniform(-0.9, 0.9, (members, rows.size))
    fast, general = (kind("data", expression, rows, [w, y], f)(*blocks) for f in (True, False))
    assert np.ptp(general, axis=0).max() > 1e-3
    np.testing.assert_allclose(fast, general, rtol=0, atol=1e-12 * np.abs(general).max())


def unknowns(V):
    return fd.Constant([0.0, 0.0]), fd.Function(V), fd.TestFunction(V)


@pytest.mark.parametrize("name", MESHES)
def test_load_on_each_kind_of_mesh(name):
    mesh = MESHES[name]()
    V = fd.FunctionSpace(mesh, "CG", 2)
    w, y, v = unknowns(V)
    x = fd.SpatialCoordinate(mesh)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0])
    form = (k * y * y.dx(0) + fd.sin(w[0] + x[0])) * v * fd.dx(degree=4)
    if mesh.extruded:
        form += w[1] * y * v * (fd.ds_t + fd.ds_v(1))
    elif name in ("triangles", "quadrilaterals", "tetrahedra"):
        form += w[1] * fd.dot(x, fd.FacetNormal(mesh)) * y * v * fd.ds(2)
    assert_paths_agree(Load, form, V, w, y)


@pytest.mark.parametrize("members", [2, 8, 9])
def test_every_function_and_condition(members):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    w, y, v = unknowns(V)
    (x,) = fd.SpatialCoordinate(V.mesh())
    functions = [fd.sin, fd.cos, fd.tan, fd.exp, fd.sinh, fd.cosh, fd.tanh, fd.erf, fd.asin]
    functions += [fd.acos, fd.atan, abs, fd.sign]
    value = sum((i + 1) * f(y) for i, f in enumerate(functions))
    value += fd.ln(2 + y) + fd.sqrt(2 + y) + (2 + y) ** w[0] + (2 + y) ** -3 + 2**y + y**5
    value += fd.atan2(y, w[1]) + fd.max_value(y, 0) + fd.min_value(x, w[0])
    value += fd.sin(y * fd.exp(fd.cos(y + x))) * fd.tanh(fd.sin(w[0])) ** 2
    either = fd.Or(fd.And(y > 0, x < 0.5), fd.Not(w[0] <= y))
    value += fd.conditional(either, 1, y) + fd.conditional(x > 0.3, y, 2)
    assert_paths_agree(Load, value * v * fd.dx(degree=3), V, w, y, members)
    assert_paths_agree(Interpolant, value, V, w, y, members)


def test_vector_fields():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2, dim=3)
    w, y, v = unknowns(V)
    value = fd.cross(y, y.dx(1)) + w[0] * y
    assert_paths_agree(Load, fd.inner(value, v) * fd.dx, V, w, y)
    assert_paths_agree(Interpolant, y * y[1] * w[1], V, w, y)


def test_mixed_spaces():
    mesh = fd.UnitSquareMesh(2, 2)
    V = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, y, v = unknowns(V)
    given = fd.Function(V)
    given.sub(1).interpolate(fd.SpatialCoordinate(mesh)[0])
    value = fd.as_vector([y[2] * y[1], w[0] + given[2], y[0] * y[2]])
    assert_paths_agree(Load, fd.inner(value, v) * fd.dx + y[0] * v[2] * fd.ds(1), V, w, y)
    assert_paths_agree(Interpolant, value, V, w, y)
    assert_paths_agree(partial(Interpolant, where=np.array([3, 4, 51, 57])), value, V, w, y)


def test_what_the_fast_path_cannot_do_falls_back_and_says_why():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    w, y, v = unknowns(V)
    with pytest.warns(bs.PerformanceWarning, match="bessel"):
        assert_paths_agree(Load, fd.bessel_J(0, y + w[0]) * v * fd.dx(degree=2), V, w, y, 2)


@pytest.mark.parametrize("name", ["periodic interval", "triangles"])
def test_a_load_at_the_nodes_visits_one_cell_of_each(name):
    mesh = MESHES[name]()
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
    (w, y, v), rows, dx = unknowns(V), Rows(V), fd.dx(scheme="KMV", degree=1)
    value, weights = w[0] * fd.sin(y), fd.assemble(v * dx).dat.data_ro
    jumping = [y.dx(0), fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.CellVolume(mesh)]
    assert not any(has_nodal_values(value * factor, rows) for factor in jumping)
    assert has_nodal_values(value, rows)
    assert has_nodal_values(value * x, rows) == (name == "triangles")

    def kind(name, form, rows, placeholders, fast):
        given = (name, form, rows, placeholders)
        return NodalLoad(*given, value, weights) if fast else Load(*given, False)

    assert_paths_agree(kind, value * v * dx, V, w, y)
