"""The Zakai equation of a linear filter whose signal and observation have correlated noise.

    dX = -rate X dt + sigma (rho dW + sqrt(1 - rho²) dB),    dY = gain X dt + dW

Given Y, the density of X is proportional to u, where

    du = (sigma² u_xx / 2 + rate (x u)_x) dt + (gain x u - rho sigma u_x) dY

Its mean m and variance P are those of Kalman and Bucy's filter, with g = rho sigma + gain P:

    dm = -rate m dt + g (dY - gain m dt),    dP/dt = sigma² - 2 rate P - g²

Samples take Y as a Brownian motion; `loop.path(increments=...)` filters a record of your own.
"""

import math

import firedrake as fd
from mpi4py import MPI
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def _moment(u: fd.Function, power: int) -> Expr:
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    return bs.integral(x**power * u) / bs.integral(u)


observables = {
    "likelihood": lambda u: u * fd.dx,
    "mean": lambda u: _moment(u, 1),
    "variance": lambda u: _moment(u, 2) - _moment(u, 1) ** 2,
}


def problem(
    cells: int = 200,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    rate: float = 1.0,
    sigma: float = 1.0,
    rho: float = 0.5,
    gain: float = 1.0,
    mean: float = 0.5,
    variance: float = 0.25,
    reach: float = 6.0,
    T: float = 0.5,
) -> bs.ForwardProblem:
    """Return the problem on (-reach, reach), from the normal density of this mean and variance."""
    require_buildable(cells, degree, comm, dimension=1)
    mesh = fd.IntervalMesh(cells, -reach, reach, comm=comm)
    (x,) = fd.SpatialCoordinate(mesh)
    return bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        T=T,
        operator=lambda t, u, v: (sigma**2 / 2 * u.dx(0) + rate * x * u) * v.dx(0) * fd.dx,
        diffusion=lambda t, u: gain * x * u - rho * sigma * u.dx(0),
        noise=bs.BrownianNoise(),
        initial=fd.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance),
        dirichlet={"on_boundary": 0},
    )
