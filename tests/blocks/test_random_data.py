"""Random UFL on random meshes: the fast path against Firedrake's assemble and interpolate."""

import firedrake as fd
import numpy as np
import pytest

import bspdefd as bs
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.ranks.rows import Rows

MESHES = [
    lambda: fd.IntervalMesh(3, 2),
    lambda: fd.PeriodicUnitIntervalMesh(4),
    lambda: fd.UnitSquareMesh(2, 1),
    lambda: fd.UnitSquareMesh(1, 2, quadrilateral=True),
    lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 3),
    lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 2),
]
UNARY = [
    fd.sin,
    fd.cos,
    fd.tanh,
    lambda a: fd.erf(a + 0.1),
    fd.atan,
    lambda a: abs(a - 0.1),
    lambda a: a**3,
    lambda a: fd.exp(-(a**2)),
    lambda a: fd.sqrt(1 + a**2),
    lambda a: fd.ln(0.1 + a**2),
    lambda a: fd.min_value(0.2345, a),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b / 2,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: (1 + a**2) ** fd.sin(b),
    lambda a, b: fd.conditional(fd.Or(a > b + 0.123, fd.Not(a > -0.456)), a, b),
    fd.max_value,
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_scalar(rng, leaves, depth):
    if not depth:
        return pick(rng, leaves)
    if rng.random() < 0.35:
        return pick(rng, UNARY)(random_scalar(rng, leaves, depth - 1))
    return pick(rng, BINARY)(*(random_scalar(rng, leaves, depth - 1) for _ in range(2)))


@pytest.mark.parametrize("seed", range(8))
def test_random_data(seed):
    rng, mesh = np.random.default_rng(seed), MESHES[seed % len(MESHES)]()
    element = pick(rng, [("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1)])
    V = pick(rng, [fd.FunctionSpace, fd.VectorFunctionSpace])(mesh, *element)
    w, y, v = fd.Constant([0.0, 0.0]), fd.Function(V), fd.TestFunction(V)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 1))
    k.dat.data[:] = rng.uniform(-1, 1, k.dat.data.shape)
    first, test = (y[0], v[len(v) - 1]) if y.ufl_shape else (y, v)
    leaves = [first, first, w[0], w[1], fd.Constant(0.7), fd.SpatialCoordinate(mesh)[0]]
    mean, peak = fd.Constant(0.0), fd.Constant(0.0)
    leaves += [mean, peak]

    def data(*more):
        return first * w[1] + random_scalar(rng, [*leaves, *more], 3)

    outer = [fd.ds_t, fd.ds_b, fd.ds_v] if mesh.extruded else [fd.ds]
    form = data(k, first.dx(0) + k) * (test + test.dx(0)) * fd.dx(degree=3)
    form += data(k) * test * pick(rng, outer)(degree=2)
    for inner in [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]:
        form += data(k)("+") * data()("-") * fd.jump(test * k) * inner(degree=2)
    # At a shared node, which cell's value is kept is not defined, so these data are continuous.
    nodal = data() if seed % len(MESHES) != 1 else first * fd.sin(w[0] + peak)
    nodal = fd.as_vector([nodal] * len(y)) if y.ufl_shape else nodal
    reductions = {mean: bs.integral(first * w[0]), peak: bs.maximum(first)}

    rows, members = Rows(V), 5
    blocks = rng.uniform(-1, 1, (members, 2)), rng.uniform(-1, 1, (members, rows.size))
    loads = Load("data", fd.replace(form, reductions), rows, [w, y], True)(*blocks)
    values = Interpolant("data", fd.replace(nodal, reductions), rows, [w, y], True)(*blocks)
    for member in range(members):
        w.assign(blocks[0][member])
        y.dat.data[...] = blocks[1][member].reshape(y.dat.data.shape)
        mean.assign(fd.assemble(first * w[0] * fd.dx))
        peak.assign(blocks[1][member][:: rows.width].max())
        theirs = fd.assemble(form), fd.Function(V).interpolate(nodal)
        for ours, function in zip((loads, values), theirs, strict=True):
            right = function.dat.data_ro.ravel()
            assert np.isfinite(right).all()
            np.testing.assert_allclose(ours[member], right, 0, 1e-11 * np.abs(right).max())
