"""Example 6.1 of Sun, Zhao and Zhao (2025): a Taylor-Green vortex that the Brownian motion shifts.

The pressure term of the driver's second component is the corrected one.
"""

import firedrake as fd
from firedrake import cos, exp, pi, sin
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 16,
    degree: int = 2,
    comm: MPI.Comm = fd.COMM_WORLD,
    T: float = 1,
    viscosity: float = 1,
    divergence_free_z: bool = True,
) -> bs.BackwardStokesProblem:
    """Return the problem on the unit square, with Taylor-Hood elements."""
    require_buildable(cells, degree, comm, dimension=2, components=2)
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right", comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    nu = fd.Constant(viscosity)

    def velocity(t: Expr, w: Expr) -> Expr:
        a, b = pi * x + w[0], pi * y + w[0]
        return exp(-2 * nu * t) * fd.as_vector([sin(a) * cos(b), -cos(a) * sin(b)])

    def pressure(t: Expr, w: Expr) -> Expr:
        return exp(-4 * nu * t) * (cos(2 * pi * x + w[0]) + sin(2 * pi * y + w[0])) / 4

    def driver(t: Expr, w: Expr, u: Expr, z: Expr) -> Expr:
        phase = pi * (x + y) + 2 * w[0]
        source = exp(-2 * nu * t) * (sin(phase) - cos(phase)) * fd.as_vector([1, -1])
        return 2 * nu * (1 + pi**2) * u + z[:, 0] + fd.grad(pressure(t, w)) + source

    return bs.BackwardStokesProblem(
        fd.VectorFunctionSpace(mesh, "CG", degree)
        * fd.FunctionSpace(mesh, "CG", max(degree - 1, 1)),
        T=T,
        viscosity=nu,
        driver=driver,
        terminal=lambda w: velocity(fd.Constant(T), w),
        dirichlet={"on_boundary": velocity},
        exact=lambda t, w: (velocity(t, w), pressure(t, w)),
        divergence_free_z=divergence_free_z,
    )
