"""A put in Heston's (1993) model of stochastic volatility, European or American.

x = log(S / strike) is the position in space, and the variance v is the state:

    dv = kappa (mean - v) dt + sigma sqrt(v) dW,    v(0) = start.

The stock's own noise has the correlation rho with W. The defaults are the test case of Clarke and
Parrott, whose American values at S = 8 to 12 are 2.00000, 1.10762, 0.52003, 0.21368 and 0.08204.
"""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.integrate import quad_vec
from ufl import Form
from ufl.classes import Expr

import bspdefd as bs
from bspdefd._job.mesh_size import require_buildable


def problem(
    cells: int = 96,
    degree: int = 2,
    comm: MPI.Comm = fd.COMM_WORLD,
    american: bool = False,
    strike: float = 10,
    T: float = 0.25,
    r: float = 0.1,
    kappa: float = 5,
    mean: float = 0.16,
    sigma: float = 0.9,
    rho: float = 0.1,
    start: float = 0.0625,
) -> bs.BackwardProblem:
    """Return the problem, on a mesh that is finest at the strike and has a vertex there."""
    require_buildable(cells, degree, comm, dimension=1)
    if not (T > 0 and strike > 0 and max(mean, start) > 0 and abs(rho) <= 1):
        raise bs.ProblemError("T, strike and mean or start must be positive, and |rho| at most 1")
    mesh, spread = fd.UnitIntervalMesh(cells, comm=comm), math.sqrt(max(mean, start) * T)
    at = mesh.coordinates.dat.data_with_halos
    at[:] = 0.7 * spread * np.sinh(3.4 * (2 * at - 2 * (cells // 2) / cells))
    (x,) = fd.SpatialCoordinate(mesh)
    # As Constants, so that other values need no new kernels.
    K, end, rate, speed, level, size, correlation = map(
        fd.Constant, (strike, T, r, kappa, mean, sigma, rho)
    )
    payoff = K * fd.max_value(1 - fd.exp(x), 0)

    def operator(t: Expr, w: Expr, y: Expr, v: Expr) -> Form:
        slope = y.dx(0)
        return (w[0] / 2 * slope * v.dx(0) - (rate - w[0] / 2) * slope * v + rate * y * v) * fd.dx

    def in_the_money(t: Expr, w: Expr) -> Expr:
        held = K * (fd.exp(-rate * (end - t)) - fd.exp(x))
        return fd.max_value(held, payoff) if american else held

    return bs.BackwardProblem(
        fd.FunctionSpace(mesh, "CG", degree),
        T=T,
        state=bs.Diffusion(
            drift=lambda t, v: speed * (level - v),
            volatility=lambda t, v: size * fd.sqrt(v),
            start=start,
            bounds=(0, None),
        ),
        operator=operator,
        driver=lambda t, w, y, z: correlation * fd.sqrt(w[0]) * z[0].dx(0),
        terminal=payoff,
        dirichlet={1: in_the_money, 2: 0},
        obstacle=payoff if american else None,
    )


def values(y: fd.Function, spots: Sequence[float], strike: float = 10) -> np.ndarray:
    """Return the solution ``y`` at these prices of the stock."""
    points = np.log(np.divide(spots, strike))[:, None]
    return np.asarray(fd.PointEvaluator(y.function_space().mesh(), points).evaluate(y))


def european(
    spots: Sequence[float],
    strike: float = 10,
    T: float = 0.25,
    r: float = 0.1,
    kappa: float = 5,
    mean: float = 0.16,
    sigma: float = 0.9,
    rho: float = 0.1,
    start: float = 0.0625,
) -> np.ndarray:
    """Return the European values by a Fourier integral of the characteristic function of x."""
    forward = np.log(np.divide(spots, strike)) + r * T

    def integrand(u: float) -> np.ndarray:
        s, square = 0.5 + 1j * u, u**2 + 0.25
        b = kappa - rho * sigma * s
        d = np.sqrt(b**2 + sigma**2 * square)
        g, decay = (b - d) / (b + d), np.exp(-d * T)
        of_mean = (b - d) * T - 2 * np.log((1 - g * decay) / (1 - g))
        of_start = (b - d) * (1 - decay) / (1 - g * decay)
        exponent = s * forward + (kappa * mean * of_mean + start * of_start) / sigma**2
        return np.asarray(np.exp(exponent).real / square)

    return strike * math.exp(-r * T) * (1 - quad_vec(integrand, 0, np.inf)[0] / math.pi)
