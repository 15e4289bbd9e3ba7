"""Example 2 of Sun, Zhao and Zhao (2024), with the κ = 1 that gives their tables.

On the unit square, y = e / (1 + e) with e = exp(t/4 + w + x1 + x2).
"""

import firedrake as fd
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 64, degree: int = 2, comm: MPI.Comm = fd.COMM_WORLD, T: float = 1, kappa: float = 1
) -> bs.BackwardProblem:
    """Return the problem on ``cells`` by ``cells`` squares, each cut in two."""
    require_buildable(cells, degree, comm, dimension=2)
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right", comm=comm)
    x = fd.SpatialCoordinate(mesh)
    k = fd.Constant(kappa)

    def growth(t: Expr, w: Expr) -> Expr:
        return fd.exp(t / 4 + w[0] + x[0] + x[1])

    def front(t: Expr, w: Expr) -> Expr:
        return growth(t, w) / (1 + growth(t, w))

    def driver(t: Expr, w: Expr, y: Expr, z: Expr) -> Expr:
        source = 2 * k * growth(t, w) / (1 + growth(t, w)) ** 3
        return (1 + 2 * k) * y * z[0] - 0.75 * z[0] - source

    return bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        T=T,
        operator=k,
        driver=driver,
        terminal=lambda w: front(fd.Constant(T), w),
        dirichlet={"on_boundary": front},
        exact=front,
    )
