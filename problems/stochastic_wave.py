"""A string with fixed ends under a random force, whose mean energy grows linearly in time."""

import firedrake as fd
from mpi4py import MPI

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable

observables = {"energy": lambda u: (u[0].dx(0) ** 2 + u[1] ** 2) / 2 * fd.dx}


def problem(
    cells: int = 64,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    modes: int = 8,
    T: float = 1.0,
) -> bs.ForwardProblem:
    """Return ``du = v dt``, ``dv = u_xx dt + dW`` on (0, 1), from u = sin(π x) at rest.

    The covariance Q of W has the eigenvalues 1/j² for the first ``modes`` sines. By the trace
    formula, the energy (|u_x|² + |v|²)/2 has the mean ``π²/4 + t Tr(Q)/2``.
    """
    require_buildable(cells, degree, comm, dimension=1, components=2)
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    (x,) = fd.SpatialCoordinate(mesh)
    V, W = (fd.FunctionSpace(mesh, "CG", degree, name=n) for n in ("displacement", "velocity"))
    return bs.ForwardProblem(
        V * W,
        T=T,
        # In the energy's inner product the operator is skew, which the step limits can see.
        mass=lambda u, v: (u[0].dx(0) * v[0].dx(0) + u[1] * v[1]) * fd.dx,
        operator=lambda t, u, v: (u[0].dx(0) * v[1].dx(0) - u[1].dx(0) * v[0].dx(0)) * fd.dx,
        noise=bs.QWiener(
            lambda j: j**-2, lambda j: 2**0.5 * fd.sin(j * fd.pi * x), terms=modes, shape=()
        ),
        diffusion=fd.as_vector([0, 1]),
        initial=(fd.sin(fd.pi * x), 0),
        dirichlet=[{"on_boundary": 0}, {"on_boundary": 0}],
    )
