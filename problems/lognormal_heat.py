"""Heat flow with a lognormal conductivity: du/dt = div(exp(sigma k) grad u) on the unit square.

k is a Matérn field of variance 1. With length=inf it is one normal number for each sample, and then
u = exp(-2 π² exp(sigma k) t) sin(π x) sin(π y).
"""

import math

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable

observables = {"heat": lambda u: u * fd.dx}


def problem(
    cells: int = 32,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    sigma: float = 0.5,
    length: float = 0.2,
    T: float = 0.05,
) -> bs.ForwardProblem:
    """Return the problem, with u = 0 on the boundary."""
    require_buildable(cells, degree, comm, dimension=2)
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", degree)
    k = bs.RandomNumber(mesh) if length == math.inf else bs.RandomField(V, bs.MaternNoise(length))
    return bs.ForwardProblem(
        V,
        T=T,
        operator=fd.exp(sigma * k),
        initial=fd.sin(fd.pi * x) * fd.sin(fd.pi * y),
        dirichlet={"on_boundary": 0},
    )
