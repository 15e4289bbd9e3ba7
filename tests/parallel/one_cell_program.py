"""Solves on a mesh of one cell, which leaves a rank without rows, and on each rank alone."""

import firedrake as fd
import numpy as np
from bspdefd.schemes import euler, implicit_euler

import bspdefd as bs


def norms(comm):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=comm), "CG", 1)
    (x,) = fd.SpatialCoordinate(V.mesh())
    # The guard linearises these terms, and measures the correlation of the gradient of z.
    forward = bs.ForwardProblem(V, 0.1, drift=lambda t, u: -u * u, initial=x)
    backward = bs.BackwardProblem(
        V, 0.1, driver=lambda t, w, y, z: 0.3 * z[0].dx(0), terminal=lambda w: x * fd.sin(1 + w[0])
    )
    u, y = bs.solve(forward, implicit_euler.scheme, 3).mean, bs.solve(backward, euler.scheme, 3).y
    return fd.norm(u), fd.norm(y)


np.testing.assert_allclose(norms(fd.COMM_WORLD), norms(fd.COMM_SELF), rtol=1e-12)
