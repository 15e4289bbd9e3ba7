"""The adjoint equation of a linear-quadratic control problem, against its closed form.

Minimise E[g |X_T|² + integral of |X|² + |a|²] / 2 over controls a, where on (0, 1)

    dX = (κ ΔX + a) dt + σ X dW,    X_0 = sin πx,    X = 0 on the boundary.

The adjoint state solves -dy = (κ Δy + σ z + X) dt - z dW with y_T = g X_T, and the optimal control
is a = -y. In closed form y = P X, where P' = P² + (2κπ² - σ²) P - 1 and P(T) = g. With P = -φ'/φ
that equation is linear, and X = sin πx exp(σ W - (σ²/2 + κπ²) t) φ(t)/φ(0).
"""

import firedrake as fd
import numpy as np
from bspdefd.schemes.bdf3 import scheme

import bspdefd as bs

T, kappa, sigma, g = 1.0, 0.1, 0.5, 2.0
mesh = fd.UnitIntervalMesh(64)
(x,) = fd.SpatialCoordinate(mesh)

rates = np.roots([1, sigma**2 - 2 * kappa * np.pi**2, -1])
amplitudes = np.linalg.solve([[1, 1], rates], [1, -g])


def phi(t, derivative=0):
    """Return φ or φ'."""
    return sum(
        c * r**derivative * fd.exp(r * (t - T)) for c, r in zip(amplitudes, rates, strict=True)
    )


def state(t, w):
    """Return the optimal X."""
    growth = fd.exp(sigma * w[0] - (sigma**2 / 2 + kappa * fd.pi**2) * t)
    return fd.sin(fd.pi * x) * growth * phi(t) / phi(0)


problem = bs.BackwardProblem(
    fd.FunctionSpace(mesh, "CG", 3),
    T,
    operator=kappa,
    driver=lambda t, w, y, z: sigma * z[0] + state(t, w),
    terminal=lambda w: g * state(T, w),
    dirichlet={"on_boundary": 0},
    exact=lambda t, w: -phi(t, 1) / phi(t) * state(t, w),
)
print(bs.convergence(problem, scheme, steps=[16, 32, 64]))

cost = fd.assemble(bs.solve(problem, scheme, steps=64).y * fd.sin(fd.pi * x) * fd.dx) / 2
print(f"The optimal cost is {cost:.6f}; the closed form gives {-phi(0, 1) / phi(0) / 4:.6f}")
