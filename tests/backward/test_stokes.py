import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import cavity, cubic_flow, taylor_green
from bspdefd.schemes import bdf3, euler, theta_set3

import bspdefd as bs
from benchmarks.papers import stokes_published as published


def taylor_hood(mesh):
    return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)


def held_exactly(mesh, viscosity=1, outflow=False, T=1, stiffness=0.5):
    """Return a problem whose solution Taylor-Hood holds exactly in space."""
    x, nu, n = fd.SpatialCoordinate(mesh), fd.Constant(viscosity), fd.FacetNormal(mesh)
    flow = fd.as_vector([x[0] ** 2 + x[1] ** 2, -2 * x[0] * x[1], x[0] * x[1]][: len(x)])

    def u(t, w):
        return fd.sin(t + w[0]) * flow

    def p(t, w):
        return fd.cos(2 * t - w[0]) * (x[0] - 2 * x[1] + 3)

    def reaction(velocity, z):
        return (
            z * fd.cos(velocity[0]) / 2
            - fd.Constant(stiffness) * fd.dot(velocity, velocity) * velocity
        )

    def driver(t, w, velocity, z):
        dot = fd.cos(t + w[0]) * flow
        source = u(t, w) / 2 - dot - nu * fd.div(fd.grad(u(t, w))) + fd.grad(p(t, w))
        return source + reaction(velocity, z[:, 0]) - reaction(u(t, w), dot)

    return bs.BackwardStokesProblem(
        taylor_hood(mesh), T, viscosity=nu, driver=driver, terminal=lambda w: u(fd.Constant(T), w),
        dirichlet={(1, 3, 4) if outflow else "on_boundary": u},
        flux={2: lambda t, w: nu * fd.dot(fd.grad(u(t, w)), n) - p(t, w) * n} if outflow else None,
        exact=lambda t, w: (u(t, w), p(t, w)),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("example", "constrained", "expected"),
    [
        (taylor_green, False, (4.4290e-03, 3.5591e-02, 5.5070e-02, 3.1869e-01, 1.7791e-01, 2.8814)),
        (
            cubic_flow,
            False,
            (1.6620e-04, 2.4359e-03, 5.7181e-03, 5.3706e-02, 3.0150e-02, 6.1977e-01),
        ),
        (
            cubic_flow,
            True,
            (1.7208e-05, 2.0632e-03, 2.0664e-03, 4.8248e-02, 2.5203e-03, 6.5331e-02),
        ),
    ],
)
def test_quick_cases_against_an_independent_code(example, constrained, expected):
    errors = bs.solve(example.problem(16, divergence_free_z=constrained), euler.scheme, 20).errors()
    assert [errors[key] for key in published.KEYS] == pytest.approx(expected, rel=2e-4)


def test_a_row_of_table_4_at_a_tiny_step():
    errors = bs.solve(
        cubic_flow.problem(4, T=1e-3, divergence_free_z=False), euler.scheme, 1000
    ).errors()
    printed = dict(zip(published.KEYS, published.TABLE_4[4], strict=True))
    assert all(
        errors[key] == pytest.approx(printed[key], rel=0.01) for key in printed if key[0] != "p"
    )


@pytest.mark.parametrize(
    ("module", "options", "orders"),
    [
        (theta_set3, {}, (2, 2, 1)),
        (bdf3, {}, (3, 3, 3)),
        (bdf3, {"outflow": True}, (3, 3, 3)),
        (theta_set3, {"viscosity": 1e-3}, (2, 2, 1)),
    ],
)
def test_orders(module, options, orders):
    rates = bs.convergence(
        held_exactly(fd.UnitSquareMesh(3, 3), **options), module.scheme, [48, 96]
    ).rates
    assert [rates[f"{name}_L2"] for name in "uzp"] == pytest.approx(orders, abs=0.2)


def test_three_dimensions_converge():
    rates = bs.convergence(held_exactly(fd.UnitCubeMesh(2, 2, 2)), euler.scheme, [16, 32]).rates
    assert [rates[f"{name}_L2"] for name in "uzp"] == pytest.approx([1, 1, 1], abs=0.2)


@pytest.mark.filterwarnings("ignore::bspdefd.ResolutionWarning")
def test_newton_keeps_the_constraint():
    problem = held_exactly(fd.UnitSquareMesh(3, 3), stiffness=1e4)
    solution = bs.solve(problem, euler.scheme, 1, xi=bs.XiGrid(1, 1, 1))
    q = fd.TestFunction(solution.p.function_space())
    for field in (solution.u, solution.z[:, 0]):
        assert np.abs(fd.assemble(fd.div(field) * q * fd.dx).dat.data_ro).max() < 1e-12
    assert abs(fd.assemble(solution.p * fd.dx)) < 1e-10


def test_z_vanishes_under_a_deterministic_lid():
    solution = bs.solve(cavity.problem(6, alpha=1, beta=0), euler.scheme, 5)
    assert fd.norm(solution.z) < 1e-12 and fd.norm(solution.u) > 0.1


def test_bad_input():
    mesh = fd.UnitSquareMesh(2, 2)
    P1, Z = fd.FunctionSpace(mesh, "CG", 1), taylor_hood(mesh)
    for space, viscosity, message in [
        (fd.VectorFunctionSpace(mesh, "CG", 1) * P1, 1, "equal-order"),
        (Z.sub(0).collapse(), 1, "mixed space"),
        (P1 * P1, 1, "vector velocity"),
        (Z, 0, "viscosity must be positive"),
        (Z, fd.Constant(-1), "viscosity must be positive"),
    ]:
        with pytest.raises(bs.ProblemError, match=message):
            bs.BackwardStokesProblem(space, 1, viscosity=viscosity, terminal=0)

    def solve(dirichlet):
        return bs.solve(
            bs.BackwardStokesProblem(Z, 1, terminal=0, dirichlet=dirichlet), euler.scheme, 1
        )

    with pytest.raises(bs.ProblemError, match="net flux of -1 "):
        solve({"on_boundary": 0, 1: (1, 0)})
    assert fd.norm(solve({"on_boundary": (1, 0), (3, 4): (2, 0)}).u) > 0.5
