"""The heat equation with white noise on (0, 1), u0 = 0 and T = 0.1, and its exact moments."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl import Form

import bspdefd as bs

T = 0.1
# The sum over k of (1 - exp(-2 λ T)) / (2 λ), with λ = (k π)², whose first part is 1/12.
_EIGENVALUES = (np.pi * np.arange(1, 20)) ** 2
EXACT = float(1 / 12 - (np.exp(-2 * T * _EIGENVALUES) / (2 * _EIGENVALUES)).sum())


def problem(cells: int, comm: MPI.Comm = fd.COMM_WORLD) -> bs.ForwardProblem:
    """Return the problem with linear elements."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)
    return bs.ForwardProblem(V, T, noise=bs.WhiteNoise(), dirichlet={"on_boundary": 0})


def energy(u: fd.Function) -> Form:
    """Return the squared L2 norm, whose expectation is ``EXACT``."""
    return u * u * fd.dx


def moments(cells: int, steps: int) -> tuple[float, float]:
    """Return the mean and the variance of that norm under implicit Euler, from its modes."""
    cosines = np.cos(np.pi * np.arange(1, cells) / cells)
    eigenvalues = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    x = T / steps * eigenvalues
    variances = -np.expm1(-2 * steps * np.log1p(x)) / (eigenvalues * (2 + x))
    return float(variances.sum()), float(2 * (variances**2).sum())
