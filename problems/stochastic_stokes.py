"""Stokes flow in a closed square, stirred by a random force, on Taylor-Hood elements."""

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable

observables = {
    "energy": lambda w: fd.inner(w.sub(0), w.sub(0)) / 2 * fd.dx,
    "enstrophy": lambda w: fd.curl(w.sub(0)) ** 2 / 2 * fd.dx,
}


def problem(
    cells: int = 16,
    degree: int = 2,
    comm: MPI.Comm = fd.COMM_WORLD,
    viscosity: float = 0.1,
    strength: float = 1.0,
    T: float = 0.5,
) -> bs.ForwardProblem:
    """Return ``du + (-viscosity Δu + grad p) dt = strength (g_1 dW_1 + g_2 dW_2)``, ``div u = 0``.

    The walls hold u at 0. The force g_1 is one vortex, and g_2 a shear that is not free of
    divergence, so the pressure takes a part of it. ``degree`` is the velocity's.
    """
    require_buildable(cells, degree, comm, dimension=2, components=2)
    if degree < 2:
        raise bs.ProblemError(
            "degree is that of the velocity, which Taylor-Hood needs 2 or more of"
        )
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    nu, sigma = fd.Constant(viscosity), fd.Constant(strength)
    vortex = fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2) / fd.pi
    shear = fd.as_vector([x * fd.cos(fd.pi * y), 0])

    def operator(t: fd.Constant, trial: fd.Argument, test: fd.Argument) -> fd.Form:
        (u, p), (v, q) = fd.split(trial), fd.split(test)
        return (nu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx

    return bs.ForwardProblem(
        fd.VectorFunctionSpace(mesh, "CG", degree, name="velocity")
        * fd.FunctionSpace(mesh, "CG", degree - 1, name="pressure"),
        T=T,
        mass=lambda u, v: fd.inner(u.sub(0), v.sub(0)) * fd.dx,
        operator=operator,
        noise=bs.BrownianNoise(dim=2),
        diffusion=sigma * fd.as_matrix([[vortex[0], shear[0]], [vortex[1], shear[1]], [0, 0]]),
        initial=(vortex, 0),
        dirichlet=[{"on_boundary": 0}, {}],
    )
