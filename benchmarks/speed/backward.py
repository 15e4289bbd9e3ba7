"""The trapezoid θ-scheme, against a loop over ξ nodes with Firedrake's solvers.

Each step costs that loop the same, so unless $FULL is set it is timed on the first few, and scaled.
"""

from typing import Any

import firedrake as fd
import numpy as np
from bspdefd.problems import logistic_front, sine_wave
from bspdefd.schemes.theta_set3 import scheme
from firedrake.assemble import get_assembler

import bspdefd as bs
from benchmarks.speed.peers import lattice
from benchmarks.speed.timing import FULL, Aim, Rival, Stopwatch, ratio_to

NODES = 0.22 * np.arange(-32, 32)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
LAGGED = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}


def expectations(dt: float) -> list[np.ndarray]:
    """Return the matrices of E and E[. dW] on the 64 nodes. Baselines are not charged for them."""
    return [matrix.T for matrix in lattice.expectations(len(NODES), NODES[1] - NODES[0], dt)]


def sine_wave_data(t: Any, w: Any, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Return the exact y and z, and the driver, of Example 1."""
    r = t + w + x[0]
    return fd.sin(r), fd.cos(r), y * z - z + 3.5 * y - fd.sin(r) * (2 + fd.cos(r))


def logistic_front_data(t: Any, w: Any, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Return the exact y and z, and the driver, of Example 2."""
    e = fd.exp(t / 4 + w + x[0] + x[1])
    return e / (1 + e), e / (1 + e) ** 2, 3 * y * z - 0.75 * z - 2 * e / (1 + e) ** 3


def by_hand(
    V: Any, data: Any, steps: int, taken: int, lagged: bool, ours: Rival
) -> tuple[float, float]:
    """Return the seconds of each node's two solves and load in ``taken`` steps, and y's error."""
    t, w, dt, dx = fd.Constant(1), fd.Constant(0), fd.Constant(1 / steps), fd.dx(degree=6)
    y, z, Ey, Ez, Ey_dW = (fd.Function(V) for _ in range(5))
    F, EF, EF_dW = (fd.Cofunction(V.dual()) for _ in range(3))
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    exact_y, exact_z, f = data(t, w, fd.SpatialCoordinate(V.mesh()), y, z)

    def stiffness(a: Any) -> Any:
        return fd.inner(fd.grad(a), fd.grad(v))

    z_load = ((Ez + Ey_dW / dt) / 2 * v - stiffness(Ey_dW)) * dx + EF_dW
    z_bc, y_bc = (fd.DirichletBC(V, g, "on_boundary") for g in (exact_z, exact_y))
    z_problem = fd.LinearVariationalProblem(u * v * dx, z_load, z, z_bc, constant_jacobian=True)
    z_solver = fd.LinearVariationalSolver(z_problem, solver_parameters=LU)
    residual = ((y - Ey) * v + dt / 2 * (stiffness(y + Ey) - f * v)) * dx - EF
    y_solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, y, y_bc),
        solver_parameters={**LU, "snes_rtol": 1e-8, **(LAGGED if lagged else {})},
    )
    driver = get_assembler(f * v * dx)

    def node(fields: list[Any], rows: np.ndarray, watch: Stopwatch) -> None:
        for field, values in zip(fields, rows, strict=True):
            field.dat.data_wo[:] = values
        with watch:
            z_solver.solve()
            y_solver.solve()
            driver.assemble(tensor=F)

    level = np.empty((3, len(NODES), V.dim()))
    for k, value in enumerate(NODES):
        w.assign(value)
        y.interpolate(exact_y)
        z.interpolate(exact_z)
        level[:, k] = y.dat.data_ro, z.dat.data_ro, driver.assemble(tensor=F).dat.data_ro
    E, E_dW = expectations(1 / steps)
    fields, watch = [y, Ey, Ez, EF, Ey_dW, EF_dW], Stopwatch()
    for n in reversed(range(steps - taken, steps)):
        t.assign(n / steps)
        means, moments = E @ level, E_dW @ level[[0, 2]]
        known = np.stack([means[0], means[0], means[1], means[2] / (2 * steps), *moments], axis=1)
        if n == steps - 1:
            w.assign(0)
            node(fields, known[32], Stopwatch())  # compiles, free of charge
        ours.turn()
        for k, value in enumerate(NODES):
            w.assign(value)
            node(fields, known[k], watch)
            level[:, k] = y.dat.data_ro, z.dat.data_ro, F.dat.data_ro
    w.assign(0)
    y.dat.data_wo[:] = level[0, 32]
    return watch.steady(), fd.assemble((y - exact_y) ** 2 * fd.dx(degree=10)) ** 0.5


def own_error(problem: Any, method: bs.Scheme, steps: int, taken: int, key: str) -> float:
    """Return one of our errors after ``taken`` of the steps."""
    loop = bs.compile(problem, method, steps)
    for _ in range(taken):
        loop.advance()
    return loop.solution.errors()[key]


def case(
    name: str, problem: Any, data: Any, steps: int, few: int, lagged: bool, target: float
) -> Aim:
    """Compare with the baseline, whose Jacobian may be ``lagged``."""
    ours, taken = Rival(lambda: bs.solve(problem, scheme, steps=steps)), steps if FULL else few
    seconds, error = by_hand(problem.V, data, steps, taken, lagged, ours)
    own = own_error(problem, scheme, steps, taken, "y_L2")
    note = f"error after {taken} steps {own:.3e} against {error:.3e}"
    ratio = ratio_to(name + ", lagged" * lagged, ours.cost(), seconds * steps / taken, target, note)
    return f"{name}: against the Firedrake loop", ratio, target


def square(lagged: bool, target: float) -> Aim:
    """Time the paper's second example."""
    name, problem = "backward 2D, P2, 64 x 64, 10 steps", logistic_front.problem()
    return case(name, problem, logistic_front_data, 10, 3, lagged, target)


def aims() -> list[Aim]:
    """Return the row of the table of aims."""
    return [square(False, 50)]


def main() -> bool:
    """Time the other cases."""
    name, line = "backward 1D, P2, 160 cells, 256 steps", sine_wave.problem()
    rows = [case(name, line, sine_wave_data, 256, 16, False, 200), square(True, 8)]
    return all(ratio >= target for _, ratio, target in rows)
