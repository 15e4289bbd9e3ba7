"""What the samples so far say of the variance of each level, and of the bias that is left."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bspdefd._study.multilevel.rungs import CORRECTION, Reals, Rung, Sums

# What a refinement is taken to divide a difference by, while the samples do not say otherwise.
_SLOW = 2**0.5
# Up to this factor, a difference has not fallen.
_LEVEL = 1.05
# Ratios in a row that are believed to show what all further refinements will do.
_TRUSTED = 3
# Shares of the tolerance: a difference that may grow and do no harm, and one that needs no rate.
_HARMLESS, _SMALL = 0.01, 0.05
# A change that is this share of the value is never harmless, short of this share of the tolerance.
_UNSETTLED, _ROUNDING = 0.15, 1e-6
# Changes whose growth drops by this factor are about to fall.
_SLOWING = 1.2
# Ratios are extrapolated if both are this large, and within this factor. This share stays in doubt.
_STEADY, _AGREEING, _DISTRUST = 1.3, 1.5, 0.5


def guarded_variances(sequence: Sequence[Sums]) -> Reals:
    """Return the variances of ever finer differences, as rows.

    A few samples can miss what is rare. So none is put below a mean of its own variance and of what
    the coarser ones predict, in which the prediction counts for as many samples as their kurtosis.
    """
    found, kurtosis = [sequence[0].variance], sequence[0].kurtosis
    for sums in sequence[1:]:
        decay = np.clip(_ratio(found[-1], found[-2]), 1 / 16, 1) if len(found) > 1 else 1 / 4
        worth = np.maximum(kurtosis, 4)
        weight = worth / (worth + sums.count)
        found.append(sums.variance + weight * np.maximum(decay * found[-1] - sums.variance, 0))
        kurtosis = np.maximum(sums.kurtosis, 2 * weight * worth)
    return np.array(found)


def _ratio(above: Reals, below: Reals) -> Reals:
    """Return the quotient of two sizes, which is infinite wherever ``below`` is not positive."""
    with np.errstate(over="ignore"):
        return np.where(below > 0, above / np.where(below > 0, below, 1), np.inf)


@dataclass(frozen=True)
class Change:
    """What one refinement does to each observable: the ``mean``, with its standard ``error``.

    ``spread`` is the root mean square of what it does to a sample.
    """

    mean: Reals
    error: Reals
    spread: Reals

    def size(self, errors: float = 0) -> Reals:
        """Return the size of the mean, plus that many standard errors."""
        return np.abs(self.mean) + errors * self.error

    def ratio_to(self, finer: Change, earlier: Reals | float) -> Reals:
        """Return a cautious estimate of the factor by which a ``finer`` change is smaller.

        The ``earlier`` one, up to 2, holds unless the samples say otherwise.
        """
        # In a sample the changes fall no faster than in the mean, and are far easier to measure.
        guess = np.maximum(_ratio(self.spread, finer.spread), np.minimum(earlier, 2))
        least, most = _ratio(self.size(-1), finer.size(1)), _ratio(self.size(2), finer.size(-2))
        return np.clip(guess, least, most)


@dataclass(frozen=True)
class Tail:
    """What all further refinements in one direction would change, for each observable.

    The ``last`` one made its change, and each next one is taken to do ``ratio`` less. Their sum is
    the ``remainder``, give or take the ``bias``. That is infinite unless they are known to fall.
    """

    last: Change
    ratio: Reals
    remainder: Reals
    bias: Reals
    hope: Reals
    """The best ratio that further refinements can be expected to have."""
    stalled: NDArray[np.bool_]
    """Where several refinements in a row have failed to make the changes smaller."""


def _measured(rungs: Sequence[Rung], direction: str) -> tuple[Change, list[tuple[Change, Change]]]:
    """Return the last change, and those that were measured just before and after each refinement.

    The other direction has a say in a change, so only neighbouring levels give a ratio.
    """
    probed = [rung for rung in rungs if direction in rung.sums]
    history = [rung.sums[direction] for rung in probed]
    changes = [
        Change(sums.mean, np.sqrt(variance / sums.count), np.sqrt(sums.mean**2 + variance))
        for sums, variance in zip(history, guarded_variances(history), strict=True)
    ]
    sizes = itertools.pairwise(rung.grid.along(direction) for rung in probed)
    pairs = zip(itertools.pairwise(changes), sizes, strict=True)
    return changes[-1], [pair for pair, (coarse, fine) in pairs if fine > coarse]


def _spread(sums: Sums) -> Reals:
    return np.sqrt(sums.mean**2 + sums.variance)


def is_silent(rungs: Sequence[Rung], direction: str, tolerance: Reals) -> NDArray[np.bool_]:
    """Return the observables that no refinement in this direction has yet changed notably."""
    spreads = [_spread(rung.sums[direction]) for rung in rungs if direction in rung.sums]
    return np.asarray(np.max(spreads, axis=0) <= _SMALL * tolerance)


def tail_of(
    rungs: Sequence[Rung], direction: str, fastest: float, tolerance: Reals, scout: Rung | None
) -> Tail:
    """Return the tail. No refinement is believed to gain more than the factor ``fastest``.

    A ``scout`` has looked several refinements ahead, for what all levels so far may have missed.
    """
    last, pairs = _measured(rungs, direction)
    ratios: list[Reals] = []
    for before, after in pairs:
        ratios.append(np.minimum(before.ratio_to(after, ratios[-1] if ratios else _SLOW), fastest))
    # A mean that passes through zero looks like a sudden gain.
    size = np.zeros_like(tolerance)
    for before, _ in pairs[-2:]:
        size = np.maximum(size, before.size(-1)) / fastest
    cancels = last.size(1) < size / 3
    size = np.maximum(size, last.size())
    # Levels that are far too coarse can all give next to nothing, but not the same next to nothing.
    value = np.abs(np.sum([rung.sums[CORRECTION].mean for rung in rungs], axis=0))
    unsettled = (last.size(-3) > _ROUNDING * tolerance) & (last.size() > _UNSETTLED * value)
    matters = unsettled | (last.size() > _HARMLESS * tolerance)
    if ratios:
        ratio = np.minimum(ratios[-1], np.maximum(ratios[-2], 2) if len(ratios) > 1 else 2)
        ratio = np.where(cancels, 2, ratio)
        unknown = (ratio <= _LEVEL) & matters
    else:
        ratio, unknown = np.full_like(size, _SLOW), unsettled | (last.spread > _SMALL * tolerance)
    if scout is not None and scout.grid.along(direction) > rungs[-1].grid.along(direction):
        ahead = _spread(scout.sums[CORRECTION]) > 4 * _SMALL * tolerance
        unknown |= ahead & is_silent(rungs, direction, tolerance)
    hope, stalled = np.full_like(size, fastest), np.zeros(len(size), dtype=bool)
    if len(pairs) >= _TRUSTED:
        cresting = _is_cresting(*pairs[-2:])
        hope = np.where(cresting, fastest, np.max(ratios[-_TRUSTED:], axis=0))
        first = pairs[-_TRUSTED][0]
        level = (_ratio(first.size(2), last.size(-2)) <= _SLOW) & (ratios[-1] < _STEADY)
        notable = unsettled | (first.spread > _HARMLESS * tolerance)
        stalled = level & matters & notable & ~cresting
    ratio = np.maximum(ratio, _LEVEL)
    # What the last change may be, to judge by its own samples or by the one before.
    foreseen = pairs[-1][0].size(1) / ratio if pairs else np.inf
    most = np.maximum(size, np.minimum(last.size(1), foreseen))
    bias = np.where(unknown | stalled, np.inf, most / (ratio - 1))
    remainder, doubt = _extrapolated(last, pairs, fastest)
    remainder = np.where((doubt < bias) & np.isfinite(bias), remainder, 0.0)
    bias = np.where(remainder != 0, doubt, bias)
    return Tail(last, ratio, remainder, bias, np.maximum(hope, _LEVEL), stalled)


def _is_cresting(earlier: tuple[Change, Change], later: tuple[Change, Change]) -> NDArray[np.bool_]:
    """Return where changes grew, but now clearly less: the levels begin to resolve the solution."""
    least = _ratio(earlier[1].size(-1), earlier[0].size(1))
    most = _ratio(later[1].size(1), later[0].size(-1))
    return np.asarray(np.isfinite(least) & (least > _SLOWING * np.maximum(most, 1)))


def _extrapolated(
    last: Change, pairs: Sequence[tuple[Change, Change]], fastest: float
) -> tuple[Reals, Reals]:
    """Return the sum of the geometric series and its doubt; or 0 and infinity, if it is none.

    That needs changes of one clear sign, whose last two ratios agree.
    """
    if len(pairs) < 2:
        return np.zeros_like(last.mean), np.full_like(last.mean, np.inf)
    (a, b), (c, d) = pairs[-2:]
    clear = [(x.size(-3) > 0) & (np.sign(x.mean) == np.sign(last.mean)) for x in (a, b, c, d, last)]
    with np.errstate(all="ignore"):
        slow, fast = np.sort([a.mean / b.mean, c.mean / d.mean], axis=0)
        steady = np.all(clear, axis=0) & (slow >= _STEADY) & (fast <= _AGREEING * slow)
        ratio = np.minimum(np.sqrt(slow * fast), fastest)
        of_ratio = np.hypot(a.error / a.mean, d.error / d.mean) * ratio / (2 * (ratio - 1))
        doubt = (last.size() * np.hypot(_DISTRUST, of_ratio) + last.error) / (ratio - 1)
        return np.where(steady, last.mean / (ratio - 1), 0.0), np.where(steady, doubt, np.inf)
