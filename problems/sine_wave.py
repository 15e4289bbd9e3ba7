"""Example 1 of Sun, Zhao and Zhao (2024), with the driver that gives their tables.

On (0, 1), y = sin(t + w + x).
"""

import firedrake as fd
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 160,
    degree: int = 2,
    comm: MPI.Comm = fd.COMM_WORLD,
    T: float = 1,
    printed: bool = False,
) -> bs.BackwardProblem:
    """Return the problem. ``printed`` takes the paper's -grad y for -z, for the same y."""
    require_buildable(cells, degree, comm, dimension=1)
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    (x,) = fd.SpatialCoordinate(mesh)

    def wave(t: Expr, w: Expr) -> Expr:
        return fd.sin(t + w[0] + x)

    def driver(t: Expr, w: Expr, y: Expr, z: Expr) -> Expr:
        source = wave(t, w) * (2 + fd.cos(t + w[0] + x))
        return y * z[0] - (y.dx(0) if printed else z[0]) + 3.5 * y - source

    return bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        T=T,
        driver=driver,
        terminal=lambda w: wave(fd.Constant(T), w),
        dirichlet={"on_boundary": wave},
        exact=wave,
    )
