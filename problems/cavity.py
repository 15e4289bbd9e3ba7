"""Example 6.3 of Sun, Zhao and Zhao (2025): a cavity whose lid has the speed α + β sin w.

The paper leaves the terminal value open. Here the fluid is at rest at T, but for the lid.
"""

import firedrake as fd
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 56,
    degree: int = 2,
    comm: MPI.Comm = fd.COMM_WORLD,
    alpha: float = 0,
    beta: float = 1,
    viscosity: float = 0.1,
) -> bs.BackwardStokesProblem:
    """Return the problem on the unit square. 56 cells give about the paper's 6,312 triangles."""
    require_buildable(cells, degree, comm, dimension=2, components=2)
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right", comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    on_lid = fd.And(y > 1 - 1e-10, abs(x - 0.5) < 0.5 - 1e-10)

    def lid(t: Expr, w: Expr) -> Expr:
        return fd.as_vector([fd.Constant(alpha) + fd.Constant(beta) * fd.sin(w[0]), 0])

    return bs.BackwardStokesProblem(
        fd.VectorFunctionSpace(mesh, "CG", degree)
        * fd.FunctionSpace(mesh, "CG", max(degree - 1, 1)),
        T=1,
        viscosity=viscosity,
        terminal=lambda w: fd.conditional(on_lid, 1, 0) * lid(1, w),
        # The walls come last, so the corners are theirs.
        dirichlet={4: lid, (1, 2, 3): 0},
    )
