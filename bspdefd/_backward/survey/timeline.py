"""The times that cut a state's coefficients into pieces on which they are smooth in t."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from bspdefd._backward.survey.scalars import Scalar, Values, below
from bspdefd._blocks.kernels.native import Block

_SAMPLES, _PIECES, _MOST_CUTS, _HALVINGS = 4096, 64, 2048, 24
# The ends are just inside, so that a jump on one does not count.
_POINTS = np.array([-1, *legendre.Legendre.basis(8).deriv().roots(), 1]) * (1 - 1e-7)
_MOMENTS = np.linalg.inv(legendre.legvander(_POINTS, 8))
# By degree, how much of a coefficient's whole integral one piece may have in that moment.
_ALLOWED = np.array([np.inf, np.inf, *[1e-3] * 5, 1e-7, 1e-7])


def cuts_of(coefficients: Sequence[Scalar], T: float, w: Block) -> Block:
    """Return the increasing times inside (0, T). The pieces are judged at the row ``w``."""
    in_time = [x for x in below(coefficients) if "t" in x.uses and x.operands]
    marks = np.zeros(0)
    # Inner functions come first: their marks lead to the narrow features of those around them.
    for scalar in sorted(in_time, key=lambda x: sum(1 for _ in below([x]))):
        if not scalar.axes and not scalar.is_bilinear:
            marks = np.union1d(marks, _landmarks(scalar, T, marks))
    if not any(x.is_switch and x.axes for x in in_time):
        marks = np.union1d(marks, _halvings(coefficients, T, w, marks))
    apart = np.diff(marks, prepend=0) > 1e-12 * T
    return marks[apart & (marks < T * (1 - 1e-12))]


def _landmarks(scalar: Scalar, T: float, known: Block) -> Block:
    """Return where a switch acts; or the extremes of a function's argument, where it may peak."""

    def argument(t: Block) -> Block:
        first, *rest = map(Values(lambda _: t), scalar.operands[: 1 + scalar.is_switch])
        return first - sum(rest) + 0 * t

    def slope(t: Block) -> Block:
        return argument(t + 1e-8 * T) - argument(t - 1e-8 * T)

    samples = np.union1d(np.linspace(0, T, _SAMPLES + 1), known)
    with np.errstate(all="ignore"):
        extremes = _changes_of_sign(slope, samples)
        if scalar.is_switch:
            return _changes_of_sign(argument, np.union1d(samples, extremes))
    # Those of an argument that is constant but for rounding are too many to be features.
    return extremes[: len(extremes) * (len(extremes) <= _MOST_CUTS // 4)]


def _changes_of_sign(function: Callable[[Block], Block], samples: Block) -> Block:
    signs = np.sign(function(samples))
    left = np.flatnonzero(np.abs(np.diff(signs)) > 0)
    low, high = samples[left], samples[left + 1]
    for _ in range(42):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == signs[left]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _halvings(coefficients: Sequence[Scalar], T: float, w: Block, marks: Block) -> Block:
    """Return the ends of the pieces that come of halving those on which a coefficient is curved."""
    edges, found = np.union1d(np.linspace(0, T, _PIECES + 1), marks), np.zeros(0)
    for _ in range(_HALVINGS):
        lengths = np.diff(edges)[:, None, None]
        t = edges[:-1, None, None] + lengths * (1 + _POINTS[:, None]) / 2
        values = Values(lambda x, t=t: t if x.kind == "t" else w)  # type: ignore[misc]
        sampled = np.concatenate([values(x) + 0 * t * w for x in coefficients], axis=-1)
        sampled = lengths * np.where(np.isfinite(sampled), sampled, 0.0)
        whole = np.median(np.abs(sampled), axis=1).sum(axis=0) + 1e-300
        curved = (np.abs(_MOMENTS @ sampled) > _ALLOWED[:, None] * whole).any(axis=(1, 2))
        low, high = edges[:-1][curved], edges[1:][curved]
        if not len(low) or len(found) + len(low) > _MOST_CUTS:
            break
        found = np.union1d(found, [low, (low + high) / 2, high])
        edges = np.union1d(edges, found)
    return found
