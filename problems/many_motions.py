"""A logistic front, or a sine, in a weighted sum of many Brownian motions.

y is a function of r = t + 0.3 + a . w alone. The weights a fall as 1/j^decay; if they are equal,
their norm is 1. With ten equal ones the sine is beyond a sparse ξ-grid.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable
from bspdefd._numbers import whole_number


def problem(
    cells: int = 8,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    T: float = 1,
    motions: int = 20,
    decay: float = 2,
    sine: bool = False,
) -> bs.BackwardProblem:
    """Return the problem on (0, 1), with insulated ends."""
    require_buildable(cells, degree, comm, dimension=1)
    weights = np.arange(1.0, whole_number(motions, "motions") + 1) ** -decay
    weights /= 1 if decay else np.linalg.norm(weights)
    a, square = fd.Constant(weights), fd.Constant(weights @ weights)

    def phase(t: Expr, w: Expr) -> Expr:
        return t + 0.3 + fd.dot(a, w)

    def exact(t: Expr, w: Expr) -> Expr:
        return fd.sin(phase(t, w)) if sine else 1 / (1 + fd.exp(-phase(t, w)))

    def driver(t: Expr, w: Expr, y: Expr, z: Expr) -> Expr:
        if sine:
            return (y - 1) * fd.dot(a, z) / square + y * square / 2 - fd.sin(2 * phase(t, w)) / 2
        return fd.dot(a, z) * (y - 0.5 - 1 / square)

    return bs.BackwardProblem(
        fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", degree),
        T=T,
        noise_dim=motions,
        driver=driver,
        terminal=lambda w: exact(fd.Constant(T), w),
        exact=exact,
    )
