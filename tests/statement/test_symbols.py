"""Nothing that a callable computes is frozen at zero."""

import contextlib
import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, implicit_euler, theta_set3
from firedrake import assemble, ds, dx

import bspdefd as bs

mesh = fd.UnitIntervalMesh(8)
(x,) = fd.SpatialCoordinate(mesh)
V = fd.FunctionSpace(mesh, "CG", 1)
IMPLICIT = implicit_euler.scheme


def swallowing(f):
    with contextlib.suppress(Exception):
        return assemble(f * dx(domain=mesh))
    return 0


EAGER = {
    "assemble": lambda f: assemble(f * dx(domain=mesh)),
    "norm": lambda f: fd.norm(f * x),
    "project": lambda f: fd.project(f * x, V),
    "interpolate": lambda f: fd.Function(V).interpolate(f),
    "assign": lambda f: fd.Function(V).assign(f),
    "dat": lambda f: f.dat.data_ro.max(),
    "copy": lambda f: f.copy(deepcopy=True),
    "float": float,
    "Constant": fd.Constant,
    "point": lambda f: f([0.5]),
    "swallowed": swallowing,
}


@pytest.mark.parametrize("use", EAGER)
def test_computing_with_a_symbol_is_refused(use):
    work = EAGER[use]
    for pick in range(4):
        with pytest.raises(bs.ProblemError, match=r"driver.*bs\.integral"):
            bs.BackwardProblem(
                V, 1, terminal=0, driver=lambda t, w, y, z, i=pick: work([t, w[0], y, z[0]][i])
            )
    for name in ("drift", "diffusion"):
        with pytest.raises(bs.ProblemError, match=rf"{name}.*bs\.integral"):
            bs.ForwardProblem(V, 1, noise=bs.WhiteNoise(), **{name: lambda t, u: work(u)})
    with pytest.raises(bs.ProblemError, match=r"dirichlet.*UFL symbols"):
        bs.ForwardProblem(V, 1, dirichlet={1: work})


def test_eager_work_on_data_alone_is_right():
    problem = bs.ForwardProblem(V, 1, drift=lambda t, u: fd.Function(V).interpolate(x) * 0 + 2)
    assert bs.solve(problem, IMPLICIT, 2).mean.dat.data_ro == pytest.approx(2)


def test_components_by_sub():
    W = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    turning = bs.ForwardProblem(W, 1, initial=[1, 0], drift=lambda t, u: [-u.sub(1), u.sub(0)])
    u = bs.solve(turning, bdf2.scheme, 200).mean.dat.data_ro
    np.testing.assert_allclose(u, [[math.cos(1), math.sin(1)]] * 9, rtol=1e-4)


@pytest.mark.parametrize("fast", [True, False])
def test_reductions_in_a_drift_against_dense_algebra(fast):
    def drift(t, u):
        spread = bs.integral((u - bs.integral(u)) ** 2)
        return spread + t * bs.maximum(u) - bs.minimum(u.dx(0)) + bs.integral(u, ds(2))

    problem = bs.ForwardProblem(V, 1, operator=0, drift=drift, noise=bs.WhiteNoise(), initial=x)
    loop = bs.compile(problem, IMPLICIT, 3, samples=3, seed=1, fast=fast, guard=False)
    finals = []
    for sample in range(3):
        path = loop.path(sample)
        for n in range(3):
            f, u = path.u[n], path.u[n].dat.data_ro
            slopes = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(f.dx(0)).dat.data_ro
            rate = assemble((f - assemble(f * dx)) ** 2 * dx) + n / 3 * u.max() - slopes.min()
            noise = fd.project(path.increments[n], V, solver_parameters={"ksp_rtol": 1e-14})
            right = u + (rate + assemble(f * ds(2))) / 3 + noise.dat.data_ro
            np.testing.assert_allclose(path.u[n + 1].dat.data_ro, right, rtol=1e-9)
        finals.append(path.u[-1].dat.data_ro)
    np.testing.assert_allclose(loop.run().mean.dat.data_ro, np.mean(finals, axis=0), rtol=1e-12)


@pytest.mark.parametrize("lumped", [False, True])
def test_conserving_allen_cahn_keeps_its_mass_to_rounding(lumped):
    space = fd.FunctionSpace(fd.IntervalMesh(8, 3), "CG", 1)
    start = fd.cos(fd.SpatialCoordinate(space.mesh())[0]) / 2

    def drift(t, u):
        return fd.sin(3 * u) - bs.integral(fd.sin(3 * u)) / bs.integral(1)

    problem = bs.ForwardProblem(space, 1, drift=drift, initial=start, lumped=lumped)
    result = bs.solve(problem, IMPLICIT, 20, times=[0], observables={"mass": bs.integral})
    assert result.observables["mass"] == pytest.approx(result.at(0).observables["mass"], abs=1e-14)


def test_mean_field_driver_and_a_terminal_value_with_an_integral_of_w():
    problem = bs.BackwardProblem(
        V,
        1,
        operator=0,
        terminal=lambda w: x + bs.integral(2 * x * fd.sin(w[0])) ** 2,
        driver=lambda t, w, y, z: bs.integral(y) - y,
        start=0.3,
    )
    solution = bs.solve(problem, theta_set3.scheme, 32)
    nodes = mesh.coordinates.dat.data_ro
    y = (nodes - 0.5) / math.e + 0.5 + (1 - math.cos(0.6) * math.exp(-2)) / 2
    np.testing.assert_allclose(solution.y.dat.data_ro, y, atol=1e-4)
    np.testing.assert_allclose(solution.z.dat.data_ro, math.sin(0.6) * math.exp(-2), atol=1e-4)


def test_reductions_in_the_operator_and_in_vectors():
    W = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    problem = bs.ForwardProblem(
        W,
        1,
        operator=lambda t, u, v: bs.integral(4 * x * t) * fd.inner(u, v) * dx,
        drift=lambda t, u: bs.integral(u),
        initial=[1, 2],
    )
    # u' = (1 - 2 t) u comes back to its start.
    np.testing.assert_allclose(
        bs.solve(problem, bdf2.scheme, 200).mean.dat.data_ro[0], [1, 2], 1e-3
    )


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"driver": lambda t, w, y, z: bs.maximum(z)}, "needs a scalar"),
        ({"driver": lambda t, w, y, z: fd.diff(bs.integral(t * y), t)}, "differentiates"),
        ({"driver": lambda t, w, y, z, v: bs.integral(y * v)}, "test or trial"),
        ({"driver": lambda t, w, y, z: bs.integral(y, ds(7))}, "unknown subdomain 7"),
        ({"terminal": lambda w: bs.maximum(x * w[0])}, "take w out"),
    ],
)
def test_reductions_that_would_be_wrong_are_refused(stated, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.BackwardProblem(V, 1, **{"terminal": 0, **stated})


def test_each_kind_of_observable():
    problem = bs.ForwardProblem(V, 1, operator=0, initial=1 + x)
    wanted = {
        "ratio": (lambda u: float(assemble(x * u * dx)) / float(assemble(u * dx)), 5 / 9),
        "fast ratio": (lambda u: bs.integral(x * u) / bs.integral(u), 5 / 9),
        "inner": (lambda u: (u - assemble(u * dx)) ** 2 * dx, 1 / 12),
        "fast inner": (lambda u: (u - bs.integral(u)) ** 2 * dx, 1 / 12),
        "projected": (lambda u: fd.Function(V).interpolate(u * u) * ds(2), 4),
        "range": (lambda u: bs.maximum(u) - bs.minimum(u), 1),
        "float": (lambda u: math.log(float(bs.maximum(u))), math.log(2)),
        "steepest": (lambda u: bs.maximum((u * abs(x - 0.5)).dx(0)), 2.5),
        "event": (lambda u: u.dat.data_ro.max() > 1.5, 1),
        "guarded": (swallowing, 1.5),
        "number": (lambda u: 3, 3),
    }
    found = bs.solve(problem, IMPLICIT, 1, observables={k: f for k, (f, _) in wanted.items()})
    assert {k: v[0] for k, v in found.observables.items()} == pytest.approx(
        {name: value for name, (_, value) in wanted.items()}
    )


def test_an_extreme_does_not_hide_a_nan():
    problem = bs.ForwardProblem(V, 1, operator=0, initial=x - 0.3)
    result = bs.solve(problem, IMPLICIT, 1, observables={"root": lambda u: bs.maximum(fd.sqrt(u))})
    assert np.isnan(result.observables["root"][0])


@pytest.mark.parametrize("wrong", [lambda u: u, lambda u: u.nothing, lambda u: fd.norm(u) * x])
def test_an_observable_that_is_no_number_is_named(wrong):
    with pytest.raises(bs.ProblemError, match="observable 'odd'"):
        bs.solve(bs.ForwardProblem(V, 1, initial=1), IMPLICIT, 1, observables={"odd": wrong})


def test_a_reduction_outside_a_problem_is_never_stale():
    f = fd.Function(V).assign(1)
    total = bs.integral(f * bs.maximum(f))
    form = total * fd.TestFunction(V) * dx
    assert assemble(form).dat.data_ro.sum() == pytest.approx(1)
    f.assign(2)
    with pytest.raises(bs.ProblemError, match="make the form anew"):
        assemble(form)
    assert float(total) == pytest.approx(4)


def test_replace_reaches_into_a_reduction():
    g = fd.Function(V)
    problem = bs.ForwardProblem(
        V, 1, initial=1, drift=lambda t, u: fd.replace(-bs.integral(g), {g: u})
    )
    assert bs.solve(problem, IMPLICIT, 4).mean.dat.data_ro == pytest.approx(0.75**4)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, u: np.mean(u) - u,
        lambda t, u: np.max(u**2),
        lambda t, u: 1 if t == 0 else 0,
        lambda t, u: 1 if t != 0 else 0,
        lambda t, u: 0 if t else 1,
    ],
)
def test_python_and_numpy_that_would_ignore_a_symbol_are_refused(drift):
    with pytest.raises(bs.ProblemError, match=r"bs\.integral"):
        bs.ForwardProblem(V, 1, drift=drift)


def test_numpy_on_components_still_works():
    W = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)

    def drift(t, u):
        return np.dot(np.array([[0, 1], [2, 0]]), [u[0], u[1]]) + np.sum([t, u[0]])

    problem = bs.ForwardProblem(W, 1, initial=[1, 2], drift=drift)
    assert bs.solve(problem, IMPLICIT, 1, guard=False).mean.dat.data_ro[0] == pytest.approx([4, 5])
