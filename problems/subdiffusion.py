"""Example 1 of Nie, Sun and Deng: subdiffusion driven by a fractional Brownian sheet.

The paper uses it for the rates in time.
"""

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 512,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    alpha: float = 0.7,
    space: float = 0.4,
    time: float = 0.5,
) -> bs.ForwardProblem:
    """Return the problem on (0, 0.5), with the Hurst indices ``space`` and ``time``."""
    require_buildable(cells, degree, comm, dimension=1)
    return bs.ForwardProblem(
        fd.FunctionSpace(fd.IntervalMesh(cells, 0.5, comm=comm), "CG", degree),
        T=0.5,
        alpha=alpha,
        drift=lambda t, u: fd.sin(u),
        diffusion=1,
        noise=bs.FractionalSheet(space=space, time=time),
        dirichlet={"on_boundary": 0},
    )
