"""Design a B with a smaller strong error than SK-ROCK's, verify it, and measure it.

Under white noise in 1D, a mode's stationary mean square error is proportional to

    B^2/(1 - A^2) - 2 B (e^z - 1)/(z (1 - A e^z)) - 1/(2 z),

and the modes are uniform in sqrt(-z). That is quadratic in B, so least squares gives the best one.
Usage: ``python design_a_scheme.py [SAMPLES]``. It writes output/designed-scheme.png.
"""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import sympy as sp
from bspdefd.schemes.sk_rock import scheme as sk_rock

import bspdefd as bs
from bspdefd.symbols import s, z

CELLS, T = 63, 0.1


def design(stages: int) -> bs.StabilityScheme:
    """Return Chebyshev's A with damping 1, and the best B of the same degree with B(0) = 1."""
    w0 = 1 + sp.Rational(1, stages**2)
    w1 = sp.chebyshevt(stages, w0) / (stages * sp.chebyshevu(stages - 1, w0))
    A = sp.chebyshevt(stages, w0 + w1 * z) / sp.chebyshevt(stages, w0)
    L = (1 + w0) / w1

    modes = -float(L) * np.linspace(0, 1, 4001)[1:] ** 2
    a = sp.lambdify(z, A)(modes)
    weight = 1 / np.sqrt(1 - a**2)
    best = (1 - a**2) * np.expm1(modes) / (modes * (1 - a * np.exp(modes)))
    basis = modes[:, None] * np.polynomial.chebyshev.chebvander(
        1 + 2 * modes / float(L), stages - 1
    )
    fitted = np.linalg.lstsq(weight[:, None] * basis, weight * (best - 1))[0]
    series = (
        sp.Rational(f"{c:.9e}") * sp.chebyshevt(k, 1 + 2 * z / L) for k, c in enumerate(fitted)
    )
    return bs.StabilityScheme(A, 1 + z * sum(series), L)


def exact_error(scheme: bs.StabilityScheme, stages: int, steps: int) -> float:
    """Return the strong error at T without sampling: each eigenmode is a scalar recursion."""
    cosines = np.cos(np.pi * np.arange(1, CELLS) / CELLS)
    x = -T / steps * 6 * CELLS**2 * (1 - cosines) / (2 + cosines)
    A, B = (sp.lambdify(z, f.subs(s, stages))(x) for f in (scheme.A, scheme.B))
    n = np.arange(steps)[:, None]
    ours, true = A**n * B, np.exp(n * x)
    squares = ours**2 - 2 * ours * true * np.expm1(x) / x + true**2 * np.expm1(2 * x) / (2 * x)
    return float(np.sqrt(T / steps * squares.sum()))


designed = design(stages=18)
report = bs.verify(designed)
print(report)
Path("output").mkdir(exist_ok=True)
report.plot("output/designed-scheme.png")

problem = bs.ForwardProblem(
    fd.FunctionSpace(fd.UnitIntervalMesh(CELLS), "CG", 1),
    T=T,
    noise=bs.WhiteNoise(),
    dirichlet={"on_boundary": 0},
)
samples, errors = int(sys.argv[1]) if len(sys.argv) > 1 else 400, []
# On this mesh each takes nearly the longest step that it can.
for name, scheme, stages, steps in [
    ("SK-ROCK", sk_rock, bs.compile(problem, sk_rock, 18).stages, 18),
    ("designed", designed, 18, 12),
]:
    # The reference has the same noise. A coarser one would share part of the error, and hide it.
    study = bs.convergence(
        problem, scheme, [steps, 2 * steps], reference=13824, samples=samples, seed=1
    )
    errors.append([study.errors["L2"][0], exact_error(scheme, stages, steps)])
    print(
        f"{name}: {steps * stages} operator products, strong error "
        f"{errors[-1][0]:.4f} sampled, {errors[-1][1]:.4f} exact"
    )
print("ratio: {:.3f} sampled, {:.3f} exact".format(*np.divide(errors[1], errors[0])))
