"""Cahn-Hilliard-Cook: phase separation with conserved noise, which keeps the mass.

    dc = Δμ dt + strength div dW,    μ = cubic c³ - quench c - width² Δc

Nothing flows through the boundary. W is white noise in 1D, and else a Matérn field of this length.
"""

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable

observables = {"mass": lambda u: u[0] * fd.dx, "separation": lambda u: u[0] ** 2 * fd.dx}


def problem(
    cells: int = 32,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    dimension: int = 2,
    width: float = 0.05,
    quench: float = 1.0,
    cubic: float = 1.0,
    strength: float = 0.2,
    length: float = 0.15,
    mean: float = 0.1,
    T: float = 0.05,
) -> bs.ForwardProblem:
    """Return the problem for u = (c, μ) on the unit interval or square, from c = ``mean``."""
    if dimension not in (1, 2):
        raise bs.ProblemError(f"dimension must be 1 or 2, not {dimension}")
    require_buildable(cells, degree, comm, dimension=dimension)
    noise: bs.Noise
    if dimension == 1:
        mesh, noise = fd.UnitIntervalMesh(cells, comm=comm), bs.WhiteNoise(shape=(1,))
    else:
        mesh, noise = fd.UnitSquareMesh(cells, cells, comm=comm), bs.MaternNoise(length, shape=(2,))
    V, W = (fd.FunctionSpace(mesh, "CG", degree, name=n) for n in ("concentration", "potential"))
    return bs.ForwardProblem(
        V * W,
        T=T,
        mass=lambda u, v: u[0] * v[0] * fd.dx,
        operator=lambda t, u, v: (
            fd.inner(fd.grad(u[1]), fd.grad(v[0])) * fd.dx
            + (u[1] * v[1] - width**2 * fd.inner(fd.grad(u[0]), fd.grad(v[1]))) * fd.dx
        ),
        drift=lambda t, u: fd.as_vector([0, cubic * u[0] ** 3 - quench * u[0]]),
        diffusion=lambda t, u, dW, v: -strength * fd.inner(dW, fd.grad(v[0])) * fd.dx,
        noise=noise,
        initial=[mean, 0],
    )
