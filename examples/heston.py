"""A put in Heston's model, European and American, and the boundary of early exercise.

The stock's price is the position in space, as x = log(S / K). Its variance is the state w, on which
the operator depends, and the correlation of the two enters through the gradient of z.
"""

import firedrake as fd
import numpy as np
from bspdefd.problems.heston_put import european
from bspdefd.schemes.bdf2 import scheme

import bspdefd as bs

K, T, r, kappa, mean, sigma, rho = 10, 0.25, 0.1, 5, 0.16, 0.9, 0.1
spots = np.arange(8, 13)

mesh = fd.IntervalMesh(96, -3.4, 3.4)
mesh.coordinates.dat.data[:] = 0.14 * np.sinh(mesh.coordinates.dat.data)  # finest at the strike
V, (x,) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
payoff = K * fd.max_value(1 - fd.exp(x), 0)

variance = bs.Diffusion(
    drift=lambda t, v: kappa * (mean - v),
    volatility=lambda t, v: sigma * fd.sqrt(v),
    start=0.0625,
    bounds=(0, None),
)


def operator(t, w, y, v):
    """Return the operator of Black and Scholes for the variance w."""
    return (w[0] / 2 * y.dx(0) * v.dx(0) - (r - w[0] / 2) * y.dx(0) * v + r * y * v) * fd.dx


def put(in_the_money, obstacle=None):
    """Return the solution that has the value ``in_the_money`` at the lowest price."""
    problem = bs.BackwardProblem(
        V,
        T,
        state=variance,
        operator=operator,
        driver=lambda t, w, y, z: rho * fd.sqrt(w[0]) * z[0].dx(0),
        terminal=payoff,
        dirichlet={1: in_the_money, 2: 0},
        obstacle=obstacle,
    )
    return bs.solve(problem, scheme, steps=64)


held = put(lambda t, w: K * (fd.exp(-r * (T - t)) - fd.exp(x)))
american = put(payoff, obstacle=payoff)

at_spots = fd.PointEvaluator(mesh, np.log(spots / K)[:, None]).evaluate
print("   S  European   Fourier  American")
for row in zip(spots, at_spots(held.y), european(spots), at_spots(american.y), strict=True):
    print("{:4} {:9.5f} {:9.5f} {:9.5f}".format(*row))

prices = fd.Function(V).interpolate(K * fd.exp(x) * american.exercise)
print(f"Exercise now if S is at most {mesh.comm.allreduce(prices.dat.data.max(), max):.2f}")
