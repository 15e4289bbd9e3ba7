"""Linear solves that must be right or refused, on any number of spatial ranks."""

import firedrake as fd
import pytest
from bspdefd.schemes import euler, exponential_euler, implicit_euler

import bspdefd as bs

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}


def insulated(length, k, T):
    mesh = fd.IntervalMesh(100, length)
    (x,) = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    return bs.ForwardProblem(V, T, operator=k, initial=1 + fd.cos(fd.pi * x / length))


def long_runs_lose_mass_in_any_units(parameters):
    for length, k in [(1e-6, 1e-4), (1e6, 1e20)]:
        for steps in (100, 10**6):
            with pytest.raises(bs.SolveError, match=r"singular|linear solve failed"):
                problem = insulated(length, k, 1e4)
                bs.compile(problem, implicit_euler.scheme, steps, solver_parameters=parameters)
        problem = insulated(length, k, 1e-3)
        mean = bs.solve(problem, implicit_euler.scheme, 5, solver_parameters=parameters).mean
        assert fd.assemble(mean * fd.dx) / length == pytest.approx(1, abs=1e-4)


def a_step_that_hits_the_growth_rate_is_singular(parameters):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(16), "CG", 1)
    for k in (0, 1):
        problem = bs.ForwardProblem(
            V,
            0.3,
            operator=lambda t, u, v, k=k: (k * u.dx(0) * v.dx(0) - 10 * u * v) * fd.dx,
            initial=1,
        )
        with pytest.raises(bs.SolveError, match=r"singular|linear solve failed"):
            bs.solve(problem, implicit_euler.scheme, 3, solver_parameters=parameters)


def bad_scaling_is_no_fault(parameters):
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    for data in (
        {"dirichlet": {1: 1}},
        {"robin": {1: (1e30, 1e30)}},
        {"dirichlet": {1: 1}, "operator": fd.conditional(x < 0.5, 1e15, 1)},
    ):
        problem = bs.ForwardProblem(V, 1e20, **data)
        mean = bs.solve(problem, implicit_euler.scheme, 2, solver_parameters=parameters).mean
        assert fd.errornorm(fd.Constant(1) + 0 * x, mean) < 1e-9


def components_may_have_any_units(parameters):
    mesh = fd.UnitSquareMesh(12, 12)
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)

    def second(unit, coupling, options):
        def operator(t, u, v):
            heat = fd.inner(fd.grad(u[0]), fd.grad(v[0])) + 9 * fd.inner(
                fd.grad(u[1]), fd.grad(v[1])
            )
            return (heat - coupling / unit * u[0] * v[1]) * fd.dx

        initial = fd.as_vector([unit * (1 + x), x * y])
        problem = bs.ForwardProblem(V, 0.1, operator=operator, initial=initial)
        return bs.solve(problem, implicit_euler.scheme, 2, solver_parameters=options).mean[1]

    for coupling in (0, 1):
        right = second(1.0, coupling, None)
        for unit in (1e9, 1e20, 1e-20):
            assert fd.norm(second(unit, coupling, parameters) - right) < 1e-9


def exponential_euler_takes_any_solver(parameters):
    mesh = fd.UnitCubeMesh(6, 6, 6)
    x, y, z = fd.SpatialCoordinate(mesh)
    problem = bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", 1), 0.1, initial=x * y + z, drift=1, dirichlet={1: y}
    )
    right, got = (
        bs.solve(problem, exponential_euler.scheme, 1, solver_parameters=options).mean
        for options in (None, parameters)
    )
    assert fd.errornorm(right, got) < 1e-9


def one_cube_does_not_fix_the_pressure(parameters):
    def stokes(cells, length):
        mesh = fd.CubeMesh(cells, cells, cells, length)
        Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        flow = fd.as_vector([fd.SpatialCoordinate(mesh)[1] / length, 0, 0])
        problem = bs.BackwardStokesProblem(Z, 1, terminal=flow, dirichlet={"on_boundary": flow})
        return fd.norm(bs.solve(problem, euler.scheme, 2, solver_parameters=parameters).u - flow)

    for length in (1, 1e-4):
        with pytest.raises(bs.SolveError, match="too coarse to fix the pressure"):
            stokes(1, length)
        assert stokes(2, length) < 1e-9 * length**1.5


DIRECT = [
    long_runs_lose_mass_in_any_units,
    a_step_that_hits_the_growth_rate_is_singular,
    bad_scaling_is_no_fault,
    components_may_have_any_units,
    one_cube_does_not_fix_the_pressure,
]
ITERATIVE = [*DIRECT[:-1], exponential_euler_takes_any_solver]

if __name__ == "__main__":
    for check in DIRECT:
        check(None)
    for check in ITERATIVE:
        check(MULTIGRID)
