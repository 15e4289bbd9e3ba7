"""Sparing the guard a look, where the ranges of the unknowns show that it would find nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from flint import arb
from ufl.classes import Expr

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._guard.slopes import Ranges, Slopes, ball
from bspdefd._guard.watch import Watch

# Bounds that have failed so often in a row are not tried again.
_MOST_MISSES = 4


class Clearance:
    """For the term of ``watch``, whose ``value`` is in the time ``t`` and the ``unknowns``.

    Those are u, or y and then z. Its other Constants must be the same for all members.
    """

    def __init__(
        self,
        watch: Watch,
        linear: LinearPart,
        value: Expr,
        unknowns: Sequence[fd.Function],
        t: fd.Constant,
    ) -> None:
        self._watch, self._linear, self._misses = watch, linear, 0
        self._value, self._unknowns, self._t = value, unknowns, t

    @cached_property
    def _bounding(self) -> tuple[Slopes, Ranges] | None:
        """What bounds the term's derivatives, if it is of a kind that allows that."""
        term, ranges = self._watch.term, Ranges(self._linear.rows)
        if term is None or not (term.is_pointwise and ranges.are_known) or self._linear.by_member:
            return None
        slopes, point = Slopes(self._value, self._unknowns[0], self._unknowns[1:]), ball(0.3, 0.3)
        return (slopes, ranges) if np.isfinite(slopes.bounds(point, point, {})).all() else None

    def covers(
        self, times: tuple[float, float], dt: float, values: Callable[[Ranges], Sequence[arb]]
    ) -> bool:
        """Return whether a step between the ``times`` needs no look. All spatial ranks must ask.

        ``values`` gives a ball with those of u or y at both ends, and then one for any z.
        """
        if self._misses >= _MOST_MISSES or self._bounding is None:
            return False
        slopes, ranges = self._bounding
        with np.errstate(all="ignore"):
            balls = values(ranges)
            bounds = slopes.bounds(balls[0], balls[-1], {self._t: ball(*times)})
            is_clear = self._watch.clears(bounds * (dt, math.sqrt(dt)), max(times))
        self._misses = 0 if is_clear else self._misses + 1
        return is_clear
