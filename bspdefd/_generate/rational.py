"""Stability functions in the form in which they are applied: resolvents, and a Chebyshev series."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import sympy as sp
from flint import acb, acb_poly, arb, ctx
from numpy.typing import NDArray

from bspdefd._errors import SchemeError
from bspdefd._symbolic.ratio import Ratio

Reals = NDArray[np.float64]
WORST_ACCURACY = 1e-10


@dataclass(frozen=True)
class Resolvent:
    """The stage ``v <- Re[(carry v + sum_i weights[i] x_i) / (1 - z / pole)]``.

    If ``carry`` is None, the result is added to v instead.
    """

    pole: complex
    weights: tuple[complex, ...]
    carry: complex | None


@dataclass(frozen=True)
class Recipe:
    """How to compute A x_0 + B x_1 + C x_2, where C = (A - A(0)) / z.

    From v = 0 come the ``resolvents``; then each input's Chebyshev ``series`` on [-length, 0] is
    added. ``accuracy`` is None if that is an identity, else the largest error found by sampling.
    """

    resolvents: tuple[Resolvent, ...]
    series: tuple[tuple[float, ...], ...]
    length: float
    accuracy: float | None = None


def recipe(A: Ratio, B: Ratio, length: sp.Expr) -> Recipe:
    """Return the recipe for two stability functions on [-length, 0]."""
    if A.near_zero() is None or B.near_zero() is None:
        raise SchemeError("this scheme has a pole at z = 0, so it cannot be applied")
    if A.is_rational:
        return _exact(A, B, 2.0 if length == sp.oo else float(length))
    return _approximate(A, B, float(length))


def _exact(A: Ratio, B: Ratio, length: float) -> Recipe:
    """Divide out one pole after another. Unlike partial fractions, this suits close poles too."""
    like = A.denominator.like
    denominator = A.denominator * B.denominator // A.denominator.gcd(B.denominator)
    a, b = (f.numerator * (denominator // f.denominator) for f in (A, B))
    c = (a - denominator * like([a.taylor(0) / denominator.taylor(0)])) // like([0, 1])
    with ctx.workprec(max(a.precision, b.precision, denominator.precision) + 128):
        numerators = [acb_poly(p.balls()) * (1 / denominator.balls()[0]) for p in (a, b, c)]
        resolvents = []
        for pole, count in denominator.roots():
            if pole.imag < 0:
                continue
            factor, carry = acb_poly([1, -1 / pole]), acb(1)
            if pole.imag != 0:
                # A conjugate pair costs one complex solve.
                factor *= acb_poly([1, -1 / pole.conjugate()])
                carry = 2 / (1 - pole / pole.conjugate())
            for _ in range(count):
                weights = tuple(complex(carry * numerator(pole)) for numerator in numerators)
                resolvents.append(Resolvent(complex(pole), weights, complex(carry)))
                numerators = [numerator // factor for numerator in numerators]
        series = tuple(_chebyshev_series(numerator, length) for numerator in numerators)
    return Recipe(tuple(resolvents), series, length)


def _chebyshev_series(polynomial: acb_poly, length: float) -> tuple[float, ...]:
    """Return the coefficients from values at Chebyshev points, never from monomials in floats."""
    count = polynomial.length()
    if count == 0:
        return ()
    points = [-length * (arb(2 * k + 1) / (4 * count)).sin_pi() ** 2 for k in range(count)]
    coefficients = scipy.fft.dct([float(polynomial(point).real) for point in points]) / count
    coefficients[0] /= 2
    return tuple(map(float, coefficients))


def _approximate(A: Ratio, B: Ratio, length: float) -> Recipe:
    """Fit both functions by partial fractions, and measure the error at other points."""
    far = min(length, 1e18)
    # Uniform in the image of the half-line under a Möbius map, and logarithmic at both ends.
    angles = np.linspace(0, np.pi / 2, 1203)[1:-1]
    points = -np.unique([*(6 * np.tan(angles) ** 2), *np.geomspace(1e-8, far, 400)])
    points = points[points >= -far]
    with ctx.workprec(512):
        values = np.array([[float(f(arb(x))) for x in points] for f in (A.balls(), B.balls())])
    fit = np.inf
    # Shared poles halve the solves, and suit functions as alike as exp(z) and (exp(z) - 1)/z.
    for groups in ([[0, 1]], [[0], [1]]) if np.isfinite(values).all() else ():
        constants = np.zeros(2)
        terms: list[Any] = []
        for group in groups:
            poles, constants[group], weights = partial_fractions(
                points[::2], values[group, ::2], 3e-14
            )
            terms += zip(poles, (np.eye(2)[:, group] @ weights).T, strict=True)
        constants[np.abs(constants) < 1e-13] = 0.0  # not worth a solve with the mass matrix
        fitted = sum((w[:, None] / (1 - points / pole)).real for pole, w in terms)
        fit = float(np.abs(constants[:, None] + fitted - values).max())
        if fit <= WORST_ACCURACY / 100:
            break
    if not fit <= WORST_ACCURACY:
        raise SchemeError(
            f"A and B could not be approximated to {WORST_ACCURACY:g} on [-L, 0]; try a smaller L"
        )
    resolvents = tuple(
        Resolvent(complex(pole), (complex(a), complex(b), complex(a / pole)), None)
        for pole, (a, b) in terms
    )
    return Recipe(resolvents, ((float(constants[0]),), (float(constants[1]),), ()), 2.0, fit)


def partial_fractions(
    points: Reals, values: Reals, tolerance: float
) -> tuple[NDArray[np.complex128], Reals, NDArray[np.complex128]]:
    """Return p, c and w such that ``values[i]`` is about c_i + Re sum_k w_ik / (1 - z / p_k).

    ``points`` are values of z below 0. The poles come from the AAA algorithm (Nakatsukasa, Sète and
    Trefethen, 2018) for a mixture of the rows.
    """
    from scipy.interpolate import AAA

    mixture = np.sqrt(2) ** np.arange(len(values)) @ values
    with warnings.catch_warnings(action="ignore"):
        mapped = AAA((6 + points) / (6 - points), mixture, rtol=tolerance, max_terms=60).poles()
    poles = 6 * (mapped - 1) / (mapped + 1)
    poles = np.where(np.abs(poles.imag) < 1e-12 * np.abs(poles), poles.real, poles)
    among_points = (poles.imag == 0) & (points.min() <= poles.real) & (poles.real <= 0)
    poles = poles[(poles.imag >= 0) & ~among_points & (np.abs(poles) < 1e13)]
    fractions = 1 / (1 - points[:, None] / poles)
    basis = np.column_stack([np.ones(len(points)), fractions.real, -fractions.imag])
    solved: Any = np.linalg.lstsq(basis, values.T, rcond=1e-15)[0].T
    weights = solved[:, 1 : len(poles) + 1] + 1j * solved[:, len(poles) + 1 :] * (poles.imag != 0)
    return poles, solved[:, 0], weights
