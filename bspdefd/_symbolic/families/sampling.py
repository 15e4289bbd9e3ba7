"""Whether the bounds of Assumption 3.3 hold uniformly as the stage count grows.

No finite computation proves that. The three quantities that must stay bounded are sampled in ball
arithmetic, for stage counts up to 2^48 where the declaration can be evaluated there. Each sample
is a rigorous lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from flint import acb, arb, ctx

from bspdefd._symbolic.evaluation import BallFunction, Undecided
from bspdefd._symbolic.report import Condition, Witness

_PRECISION = 512
_SETTLED = 1e-2
# A quantity that is still growing at this size is taken as unbounded.
_UNBOUNDED = 1e6


@dataclass(frozen=True)
class Sample:
    """The largest ``value`` found, at ``point``; infinite if a bound is broken outright."""

    value: float
    point: float
    stages: int


def _points(length: arb | None) -> list[arb]:
    """Return increasing distances from 0, dense near both ends, where the limits in s are taken."""
    end = length or arb(2) ** 200
    nearest = min(arb(1) / 8, end.mid() / 8)
    steps = [nearest * (1 + k * k) for k in range(24)]
    ratio = (end / nearest).log() / 40
    steps += [nearest * (ratio * k).exp() for k in range(1, 40)]
    points = [d for step in steps if step < end for d in (step, end - step) if d >= nearest]
    return [*sorted((point.mid() for point in points), key=arb.mid), end.lower()]


def _largest(function: Callable[[arb], arb], points: list[arb]) -> tuple[arb, arb]:
    """Return the largest value and its point, after climbing the first and the highest peaks."""
    values = [_accurate(function(point)).mid() for point in points]
    peaks = [k for k in range(1, len(points) - 1) if values[k - 1] < values[k] >= values[k + 1]]
    found = list(zip(values, points, strict=True))
    golden = (3 - arb(5).sqrt()) / 2
    for k in {*peaks[:2], *sorted(peaks, key=values.__getitem__)[-1:]}:
        left, best, right, value = points[k - 1], points[k], points[k + 1], values[k]
        for _ in range(60):
            far = left if best - left > right - best else right
            trial = (best + golden * (far - best)).mid()
            if (at_trial := function(trial).mid()) > value:
                left, right = (left, best) if trial < best else (best, right)
                best, value = trial, at_trial
            else:
                left, right = (trial, right) if trial < best else (left, trial)
        found.append((value, best))
    point = max(found, key=lambda pair: pair[0])[1]
    return _accurate(function(point)), point


def _accurate(value: Any) -> Any:
    if not value.rad() < 2.0**-100 * (1 + abs(value).mid()):
        raise Undecided("ball arithmetic loses its accuracy")
    return value


def _taylor_growth(function: BallFunction) -> float:
    """Return max |a_k|^(1/k) over the first Taylor coefficients: 1 over the radius of a disc."""
    count, radius = 8, arb(2) ** -110
    values = [function(radius * acb(arb(2 * k) / count).exp_pi_i()) for k in range(count)]
    coefficients = acb.dft(list(map(acb, values)))
    sizes = {k: _accurate(abs(coefficients[k]) / count / radius**k).mid() for k in range(1, 6)}
    return max(float(size) ** (1 / k) for k, size in sizes.items())


def measure(A: sp.Expr, B: sp.Expr, length: sp.Expr, stages: int) -> list[Sample]:
    """Return the quantities of (25), (26) and (27): (1 + |z|) B^2, 1/(1 - |A|), Taylor growth."""
    with ctx.workprec(_PRECISION + 3 * min(stages, 256)):
        a, b = BallFunction(A, stages), BallFunction(B, stages)
        points = _points(None if length == sp.oo else BallFunction(length, stages)(None))
        bound, at_bound = _largest(lambda d: (1 + d) * b(-d) ** 2, points)
        # (26) is for each fixed δ, so it says nothing about an interval that shrinks to 0.
        away = [point for point in points if point > 2.0**-20]
        height, at_height = _largest(lambda d: abs(a(-d)), away) if away else (arb(0), arb(0))
        margin = math.inf if height >= 1 else float(1 / (1 - height.lower()))
    with ctx.workprec(3 * _PRECISION):
        growth = max(_taylor_growth(BallFunction(f, stages)) for f in (A, B))
    return [
        Sample(float(bound.lower()), -float(at_bound), stages),
        Sample(margin, -float(at_height), stages),
        Sample(growth, 0.0, stages),
    ]


def judge_trend(condition: Condition, quantity: str, samples: list[Sample]) -> Condition:
    """Return ``condition``, which holds for single stage counts, given its quantity as s grows."""
    for sample in samples:
        if sample.value == math.inf:
            witness = Witness.at(
                f"{quantity} is not finite and positive", sample.point, sample.stages
            )
            return replace(condition, verdict="refuted", witness=witness)
    first, middle, last = (sample.value for sample in samples[-3:])
    if last - middle <= max(_SETTLED * middle, 0.7 * (middle - first)):
        trend = f"{quantity} settles at {last:.3g} by s = {_count(samples[-1].stages)}"
        return replace(condition, witness=f"{condition.witness}; {trend}")
    values = ", ".join(
        f"{sample.value:.3g} at s = {_count(sample.stages)}" for sample in samples[-3:]
    )
    witness = Witness(f"not uniform in s: {quantity} grows, to {values}")
    witness.z, witness.s = samples[-1].point, samples[-1].stages
    return replace(
        condition, verdict="refuted" if last > _UNBOUNDED else "undecided", witness=witness
    )


def _count(stages: int) -> str:
    return str(stages) if stages < 1000 else f"2^{stages.bit_length() - 1}"
