"""Example 6.2 of Sun, Zhao and Zhao (2025): a cubic flow whose amplitude is sin(w + π/4)."""

import firedrake as fd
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
    flow = fd.as_vector(
        [
            x + x**2 + x**3 - 2 * x * y - 3 * x * y**2 + x**2 * y,
            -y + y**2 + y**3 - 2 * x * y - 3 * x**2 * y - x * y**2,
        ]
    )
    pressure = 0.6 * (x**3 * y**2 + x * y + x + y - 4 / 3)

    def amplitude(w: Expr) -> Expr:
        return fd.sin(w[0] + fd.pi / 4)

    def driver(t: Expr, w: Expr, u: Expr, z: Expr) -> Expr:
        coupling = z[:, 0] * amplitude(w) - u * fd.cos(w[0] + fd.pi / 4)
        source = (fd.grad(pressure) - nu * fd.div(fd.grad(flow))) * amplitude(w)
        return u / 2 + fd.as_vector([coupling[0], -coupling[1]]) + source

    return bs.BackwardStokesProblem(
        fd.VectorFunctionSpace(mesh, "CG", degree)
        * fd.FunctionSpace(mesh, "CG", max(degree - 1, 1)),
        T=T,
        viscosity=nu,
        driver=driver,
        terminal=lambda w: flow * amplitude(w),
        dirichlet={"on_boundary": lambda t, w: flow * amplitude(w)},
        exact=lambda t, w: (flow * amplitude(w), pressure * amplitude(w)),
        divergence_free_z=divergence_free_z,
    )
