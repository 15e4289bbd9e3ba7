"""Whether the bounds of Assumption 3.3 hold uniformly as the stage count grows.

For a family that cannot be proved, the three quantities that must stay bounded are sampled in ball
arithmetic, for stage counts up to 2^48 where the declaration can be evaluated there. Each sample
is a rigorous lower bound, but their trend proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from flint import acb, arb, ctx

from bspdefd._symbolic.algebra.budget import allowance
from bspdefd._symbolic.algebra.evaluation import BallFunction, Undecided
from bspdefd._symbolic.conditions.verdict import Condition, Witness

_PRECISION = 512
_SETTLED = 1e-2
_NONE = (arb(0), arb(0))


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


def _peaks(function: Callable[[arb], arb], points: list[arb]) -> list[tuple[arb, arb]]:
    """Return values with their points, after climbing the first and the highest peaks."""
    found = [(_accurate(function(point)), point) for point in points]
    values = [value.mid() for value, _ in found]
    peaks = [k for k in range(1, len(points) - 1) if values[k - 1] < values[k] >= values[k + 1]]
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
        found.append((_accurate(function(best)), best))
    return found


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


def measure(
    A: sp.Expr, B: sp.Expr, length: sp.Expr, stages: int, estimate: bool
) -> list[list[Sample]]:
    """Return the quantities of (25), (26) and (27): (1 + |z|) B^2, 1/(1 - |A|), Taylor growth.

    They are given for all of [-L, 0], for |z| >= sqrt(L) and for |z| >= L/2, since what grows
    further out may long be hidden by what is large near 0.
    """
    extra = 3 * stages if stages <= 1100 else 768
    with ctx.workprec(3 * _PRECISION + extra):
        growth = Sample(
            max(_taylor_growth(BallFunction(f, stages, estimate)) for f in (A, B)), 0.0, stages
        )
    with ctx.workprec(_PRECISION + extra):
        a, b = BallFunction(A, stages, estimate), BallFunction(B, stages, estimate)
        end = None if length == sp.oo else BallFunction(length, stages, estimate)(None)
        if end is not None and not end > 0:
            raise Undecided(f"L is not found to be positive at s = {_count(stages)}")
        points = _points(end)
        bounds = _peaks(lambda d: (1 + d) * b(-d) ** 2, points)
        # (26) is for each fixed δ, so it says nothing about an interval that shrinks to 0.
        heights = _peaks(lambda d: abs(a(-d)), [point for point in points if point > 2.0**-20])
        found = []
        for start in (0, min(points[-1].sqrt(), points[-1] / 2), points[-1] / 2):
            (bound, at_bound), (height, at_height) = (
                max((p for p in pairs if p[1] >= start), key=lambda p: p[0].mid(), default=_NONE)
                for pairs in (bounds, heights)
            )
            margin = math.inf if height >= 1 else min(float(1 / (1 - height.lower())), 1e300)
            smoothing = Sample(float(bound.lower()), -float(at_bound), stages)
            found.append([smoothing, Sample(margin, -float(at_height), stages), growth])
    return found


def past_the_end(A: sp.Expr, length: sp.Expr, counts: list[int]) -> Witness | None:
    """Return a member for which |A(-L)| > 1 is certain, as it is if L is a little too long."""
    # This is a search on the side, so it ends where it gets costly.
    with suppress(Undecided), allowance(0.5):
        for stages in counts if length != sp.oo else ():
            with ctx.workprec(_PRECISION + 3 * min(stages, 256)):
                end = BallFunction(length, stages)(None)
                if abs(BallFunction(A, stages)(-end)) > 1:
                    return Witness.at("|A| > 1", -float(end), stages)
    return None


def correlation(A: sp.Expr, B: sp.Expr, length: sp.Expr, stages: int) -> float:
    """Return an estimate of the largest ρ <= 1 with A^2 - 2 ρ^2 z B^2 <= 1."""
    with ctx.workprec(_PRECISION + 768):
        a, b, end = (
            BallFunction(part, stages, True) for part in (A, B, length if length != sp.oo else 0)
        )
        points = _points(None if length == sp.oo else end(None))
        peaks = _peaks(lambda d: 2 * d * b(-d) ** 2 / (1 - a(-d) ** 2), points)
        if any(value < 0 for value, _ in peaks):
            return 0.0
        return max(1.0, *(float(value) for value, _ in peaks)) ** -0.5


def _settles(samples: list[Sample]) -> bool:
    first, middle, last = (sample.value for sample in samples)
    if middle > first:
        return last - middle <= max(1e-6 * middle, 0.7 * (middle - first))
    return last - middle <= _SETTLED * middle


def _multiplies(samples: list[Sample]) -> bool:
    first, middle, last = (sample.value for sample in samples)
    return last > 2 * middle or last > 1.4 * middle > 1.4**2 * first


def judge_trend(
    condition: Condition, quantity: str, whole: list[Sample], *outer: list[Sample]
) -> Condition:
    """Return ``condition``, which holds for single stage counts, given its quantity as s grows."""
    for sample in whole:
        if sample.value == math.inf and "|A|" in quantity:
            witness = Witness.at("|A| >= 1", sample.point, sample.stages)
            return replace(condition, verdict="refuted", witness=witness)
    is_bounded = whole[-1].value < math.inf and _settles(whole)
    growing = next(filter(_multiplies, outer), None) if is_bounded else whole
    if growing is None:
        # The samples keep away from z = 0, where B is 1.
        value = max(whole[-1].value, float("B^2" in quantity))
        trend = f"{quantity} settles at {value:.3g} by s = {_count(whole[-1].stages)}"
        return replace(condition, witness=f"{condition.witness}; {trend}")
    values = ", ".join(f"{sample.value:.3g} at s = {_count(sample.stages)}" for sample in growing)
    place = "" if growing is whole else " away from 0"
    witness = Witness(f"it seems not uniform in s: {quantity} grows{place}, to {values}")
    witness.z, witness.s = growing[-1].point, growing[-1].stages
    return replace(condition, verdict="undecided", witness=witness)


def _count(stages: int) -> str:
    return str(stages) if stages < 1000 else f"2^{stages.bit_length() - 1}"
