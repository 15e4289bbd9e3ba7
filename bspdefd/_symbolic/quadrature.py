"""Convolution quadrature from a multistep polynomial: its weights and starting corrections."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray


def power_series(coefficients: Sequence[float], power: float, count: int) -> NDArray[np.float64]:
    """Return the first Taylor coefficients of w = δ^power, from δ w' = power δ' w."""
    first, *rest = coefficients
    weights = [first**power]
    for n in range(1, count):
        terms = ((power * j - (n - j)) * d * weights[n - j] for j, d in enumerate(rest[:n], 1))
        weights.append(math.fsum(terms) / (n * first))
    return np.array(weights)


def _corrections(order: int, degree: int, includes_own_step: bool) -> dict[int, sp.Rational]:
    """Return what steps degree + 1 to order - 1 must add to the sequence p(n) = C(n, degree).

    The order is kept if the sum of the sequence times exp(-n x) matches the Laplace transform of p
    to O(x^(order - 1 - degree)) (Jin, Li and Zhou, 2017). Euler and Maclaurin's formula gives the
    difference. Corrections come after step ``degree``, by when the data that they need are known.
    """
    t = sp.Dummy("t")
    p = sp.Poly(sp.expand_func(sp.binomial(t, degree)), t)
    steps = range(degree + 1, order)

    def bernoulli(n: int) -> sp.Rational:
        return sp.Rational(-1, 2) if n == 1 else sp.bernoulli(n)

    moments = [
        sum(c * bernoulli(a + r + 1) / (a + r + 1) for (a,), c in p.terms())
        + (0 if includes_own_step else degree**r)
        for r in range(len(steps))
    ]
    powers = sp.Matrix([[j**r for j in steps] for r in range(len(steps))])
    return dict(zip(steps, powers.solve(sp.Matrix(moments)), strict=True))


def _on_samples(of_differences: Sequence[sp.Rational], count: int) -> list[sp.Rational]:
    """Return the weights on g_0, g_1, ... of a sum of forward differences of g_0."""
    return [
        sum(c * (-1) ** (d - m) * math.comb(d, m) for d, c in enumerate(of_differences) if d >= m)
        for m in range(count)
    ]


def extrapolation_weights(order: int) -> list[list[sp.Rational]]:
    """Return, for steps 1 to ``order``, the weights of the loads at the times before that step.

    The last row is plain extrapolation, and serves all later steps; the others are corrected.
    """
    corrections = [_corrections(order, degree, False) for degree in range(order - 1)] + [{}]
    return [
        _on_samples([math.comb(n, d) + corrections[d].get(n, 0) for d in range(n)], n)
        for n in range(1, order + 1)
    ]


def sampling_weights(order: int) -> list[list[sp.Rational]]:
    """Return, for steps 1 to ``order`` - 1, the corrected weights of data up to that step's end."""
    corrections = [_corrections(order, degree, degree > 0) for degree in range(order - 1)]
    return [
        [*_on_samples([corrections[d][n] for d in range(n)], n), sp.S.One] for n in range(1, order)
    ]
