"""Equations (47) and (48) of Abdulle, Bréhier and Vilmart: a heat equation with white noise."""

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 100,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    multiplicative: bool = False,
    lumped: bool = True,
    T: float = 0.1,
) -> bs.ForwardProblem:
    """Return the problem on (0, 1). The lumped mass gives the paper's finite differences."""
    require_buildable(cells, degree, comm, dimension=1)
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    (x,) = fd.SpatialCoordinate(mesh)
    return bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        T=T,
        drift=lambda t, u: -u - fd.sin(u),
        diffusion=(lambda t, u: u) if multiplicative else 1,
        noise=bs.WhiteNoise(),
        initial=fd.sin(2 * fd.pi * x),
        dirichlet={"on_boundary": 0},
        lumped=lumped,
    )
