"""The Euler scheme on Example 6.2, against a loop over ξ nodes with Firedrake's solvers."""

from typing import Any

import firedrake as fd
import numpy as np
from bspdefd.problems import cubic_flow
from bspdefd.schemes.euler import scheme
from firedrake.assemble import get_assembler

import bspdefd as bs
from benchmarks.speed.backward import LU, NODES, expectations, own_error
from benchmarks.speed.timing import FULL, Rival, Stopwatch, compare

STEPS = 10
# The steps on which the baseline is timed: each costs it the same.
TAKEN = STEPS if FULL else 1
# PETSc's own LU cannot pivot. With a shift it works on this matrix, but is slower than MUMPS.
SADDLE_POINT = {**LU, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
SADDLE_POINT |= {"mat_type": "aij", "snes_rtol": 1e-8}


def by_hand(Z: Any, ours: Rival) -> tuple[float, float]:
    """Return the seconds spent in each node's two solves and one load, and the L2 error of u."""
    V = Z.sub(0).collapse()
    x, y = fd.SpatialCoordinate(Z.mesh())
    w, dt, dx = fd.Constant(0), fd.Constant(1 / STEPS), fd.dx(degree=6)
    sine, cosine = fd.sin(w + fd.pi / 4), fd.cos(w + fd.pi / 4)
    flow = fd.as_vector(
        [
            x + x**2 + x**3 - 2 * x * y - 3 * x * y**2 + x**2 * y,
            -y + y**2 + y**3 - 2 * x * y - 3 * x**2 * y - x * y**2,
        ]
    )
    both, z, Eu, Eu_dW = fd.Function(Z), fd.Function(V), fd.Function(V), fd.Function(V)
    (u, p), (v, q), test = fd.split(both), fd.TestFunctions(Z), fd.TestFunction(V)
    coupling = z * sine - u * cosine
    source = fd.grad(0.6 * (x**3 * y**2 + x * y + x + y)) - fd.div(fd.grad(flow))
    f = u / 2 + fd.as_vector([coupling[0], -coupling[1]]) + source * sine

    z_problem = fd.LinearVariationalProblem(
        fd.inner(fd.TrialFunction(V), test) * dx, fd.inner(Eu_dW / dt, test) * dx, z,
        fd.DirichletBC(V, flow * cosine, "on_boundary"), constant_jacobian=True,
    )  # fmt: skip
    z_solver = fd.LinearVariationalSolver(z_problem, solver_parameters=LU)
    residual = fd.inner(u - Eu - dt * f, v) + dt * (
        fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
    )
    u_solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(
            residual * dx, both, fd.DirichletBC(Z.sub(0), flow * sine, "on_boundary")
        ),
        solver_parameters=SADDLE_POINT,
        nullspace=fd.MixedVectorSpaceBasis(
            Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)]
        ),
    )
    driver, load = get_assembler(fd.inner(f, test) * dx), fd.Cofunction(V.dual())
    velocity = both.subfunctions[0]
    level = np.sin(NODES + np.pi / 4)[:, None] * Eu.interpolate(flow).dat.data_ro.ravel()
    (E, E_dW), watch = expectations(1 / STEPS), Stopwatch()
    for n in range(TAKEN):
        means, moments = E @ level, E_dW @ level
        ours.turn()
        # The first solve compiles, free of charge.
        for k, clock in [(32, Stopwatch())] * (n == 0) + [(k, watch) for k in range(len(NODES))]:
            w.assign(NODES[k])
            for field, values in ((velocity, means), (Eu, means), (Eu_dW, moments)):
                field.dat.data_wo[:] = values[k].reshape(-1, 2)
            with clock:
                z_solver.solve()
                u_solver.solve()
                driver.assemble(tensor=load)
            level[k] = velocity.dat.data_ro.ravel()
    w.assign(0)
    velocity.dat.data_wo[:] = level[32].reshape(-1, 2)
    return watch.steady(), fd.assemble((u - flow * sine) ** 2 * dx) ** 0.5


def main() -> bool:
    """Time both in the paper's form."""
    problem = cubic_flow.problem(cells=64, divergence_free_z=False)
    ours = Rival(lambda: bs.solve(problem, scheme, steps=STEPS))
    baseline, error = by_hand(problem.Z, ours)
    own, baseline = own_error(problem, scheme, STEPS, TAKEN, "u_L2"), baseline * STEPS / TAKEN
    note = f"error after {TAKEN} of the steps {own:.3e} against {error:.3e}"
    return compare(f"backward Stokes, 64 x 64, {STEPS} steps", ours.cost(), baseline, 25, note)
