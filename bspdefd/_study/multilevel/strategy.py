"""What to do next: add a level, add samples, or stop. It depends on the records alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._study.multilevel.errors import guarded_variances, tail_of
from bspdefd._study.multilevel.rungs import CORRECTION, FACTORS, SPACE, Reals, Rung

MOST_WORK = 1e13
"""Without a budget, an estimate that would take more is not attempted."""

# Shares of the tolerance. The error is itself an estimate, so it is kept well inside.
_ACCEPTED, _AIM, _BIAS, _DOUBT = 0.85, 0.8, 0.6, 0.12
_FEWEST_LEVELS = 3
# A new level gets this much work, within these numbers of samples; the first ones get more.
_PILOT_WORK, _FEWEST, _MOST, _FIRST = 2**20, 8, 1024, 64
_MOST_GROWTH = 32
# A look ahead costs at most this many times the run that it starts from.
_FURTHEST = 64


@dataclass(frozen=True)
class Goal:
    """The ``tolerance`` of each observable, and the ``budget`` of work.

    ``fastest`` has, for each direction that can be refined, the most that a refinement can divide
    the error by.
    """

    tolerance: Reals
    budget: float | None
    fastest: Mapping[str, float]
    dimension: int
    is_random: bool

    def growth(self, direction: str) -> float:
        """Return about what one refinement multiplies the work by."""
        return float(FACTORS[direction] ** (self.dimension if direction == SPACE else 1))

    def pilot(self, level: int, cost: float, spent: float) -> int:
        """Return the first samples of a new level, or 0 if the budget cannot pay for it."""
        left = (math.inf if self.budget is None else self.budget - spent) / cost
        if not self.is_random:
            return int(left >= 1)
        wanted = min(max(_PILOT_WORK / cost, _FIRST >> level), _MOST, left / 8)
        return max(int(wanted) // _FEWEST, 1) * _FEWEST if left >= _FEWEST else 0

    def scouting(self, direction: str, cost: float, spent: float) -> tuple[int, int]:
        """Return the refinements and samples of a cheap look ahead from a run of this ``cost``."""
        samples = _FEWEST if self.is_random else 1
        work = min(_PILOT_WORK, ((self.budget or math.inf) - spent) / 8)
        factor = min(max(work / (samples * cost), 1), _FURTHEST)
        return int(math.log2(factor) / math.log2(self.growth(direction))), samples


@dataclass(frozen=True)
class Move:
    """The directions to ``refine``, or the ``samples`` that each level is to have; or neither.

    ``work`` is what the whole estimate is then expected to take.
    """

    work: float
    refine: tuple[str, ...] = ()
    samples: list[int] = field(default_factory=list)


class Standing:
    """The ``value`` of each observable so far, with its ``bias`` and ``standard_error``."""

    def __init__(self, rungs: Sequence[Rung], scouts: Mapping[str, Rung], goal: Goal) -> None:
        self._rungs, self._goal = rungs, goal
        corrections = [rung.sums[CORRECTION] for rung in rungs]
        self.variances = guarded_variances(corrections)
        self._counts = np.array([rung.samples for rung in rungs])
        self._costs = np.array([*(x.cost for x in rungs[:-1]), rungs[-1].probing_cost], dtype=float)
        self.standard_error = np.sqrt((self.variances / self._counts[:, None]).sum(axis=0))
        self.tails = {
            direction: tail_of(rungs, direction, fastest, goal.tolerance, scouts.get(direction))
            for direction, fastest in goal.fastest.items()
            if len(rungs) > 1
        }
        nothing = np.zeros_like(goal.tolerance)
        self.remainder = sum((tail.remainder for tail in self.tails.values()), nothing)
        self.value = sum((sums.mean for sums in corrections), self.remainder)
        unknown = [nothing + np.inf]
        self.bias = np.sum([tail.bias for tail in self.tails.values()] or unknown, axis=0)
        self.error = np.hypot(self.bias, self.standard_error)
        self.work = sum(rung.work for rung in (*rungs, *scouts.values()))
        self.stalled = [name for name, tail in self.tails.items() if tail.stalled.any()]

    def next_move(self, can_refine: bool) -> Move:
        """Return the move towards the tolerance, or towards the least one that can be afforded."""
        goal, stop = self._goal, Move(self.work)
        if self.stalled:
            return stop
        if goal.budget is None and can_refine:
            move = self.towards(goal.tolerance)
            return move if move.work <= MOST_WORK else stop
        for relaxed in 2 ** np.arange(0, 64, 1 / 8):
            move = self.towards(relaxed * goal.tolerance)
            if move.work <= (goal.budget or MOST_WORK) and (can_refine or not move.refine):
                return move
        return stop

    def towards(self, tolerance: Reals) -> Move:
        """Return the move towards ``tolerance``, whatever it costs."""
        allowed = _BIAS * tolerance
        if len(self._rungs) >= _FEWEST_LEVELS and (self.bias <= allowed).all():
            if (self.error <= _ACCEPTED * tolerance).all():
                return Move(self.work)
            return self._sampling(self._best_counts((_AIM * tolerance) ** 2 - self.bias**2))
        best = self._best_counts((_AIM**2 - _BIAS**2) * tolerance**2)
        if (needed := self._to_see_the_bias(tolerance)) > self._counts[-1]:
            move = self._sampling(np.append(self._counts[:-1], needed))
            return Move(move.work + self._added_work(best), samples=move.samples)
        levels = self._levels_needed(allowed)
        cost = self._costs[-1] * math.prod(self._goal.growth(x) ** n for x, n in levels.items())
        pilot = cost * (_FEWEST if self._goal.is_random else 1)
        # Before the bias can be told at all, nothing is gained by saving for samples.
        sampling = self._added_work(best) if len(self._rungs) >= _FEWEST_LEVELS else 0
        return Move(self.work + pilot + sampling, refine=tuple(levels))

    def _best_counts(self, variance: Reals) -> Reals:
        """Return Giles's numbers of samples, which give each ``variance`` at the least work."""
        costs = self._costs[:, None]
        with np.errstate(all="ignore"):
            total = np.sqrt(self.variances * costs).sum(axis=0)
            counts = np.sqrt(self.variances / costs) * total / variance
        return np.maximum(np.nan_to_num(counts, posinf=np.inf).max(axis=1), self._counts)

    def _added_work(self, counts: Reals) -> float:
        if counts.max() > MOST_SAMPLES:
            return math.inf
        return float((counts - self._counts) @ self._costs)

    def _sampling(self, counts: Reals) -> Move:
        """Return the move to these ``counts``. Variances are measured again before a long one."""
        if counts.max() > MOST_SAMPLES / 2:
            return Move(math.inf)
        whole = np.where(counts > self._counts, list(map(_rounded_up, counts)), self._counts)
        samples = np.minimum(whole, _MOST_GROWTH * self._counts)
        return Move(self.work + self._added_work(whole), samples=samples.tolist())

    def _to_see_the_bias(self, tolerance: Reals) -> float:
        """Return the finest level's samples at which sampling alone cannot call for a new level."""
        count, factor, allowed = self._counts[-1], 1.0, _BIAS * tolerance
        excess = self.bias / allowed
        for tail in self.tails.values():
            size, error = tail.last.size(), tail.last.error
            enough = np.maximum(size / 4, _DOUBT * tolerance * (tail.ratio - 1))
            # Near the goal, a few more samples may save a level, which would cost more.
            enough = np.where((excess < 2) & (count < 4 * _FEWEST), size / 20, enough)
            matters = (excess > 1) & np.isfinite(excess) & (tail.bias > allowed / 4)
            if (doubted := matters & (error > enough)).any():
                with np.errstate(divide="ignore"):
                    factor = max(factor, 2, ((error[doubted] / enough[doubted]) ** 2).max())
        return float(count * min(factor, 4))

    def _levels_needed(self, allowed: Reals) -> dict[str, int]:
        """Return the directions to refine, with the fewest refinements that each may need.

        One is left as it is if its bias is small, or the other gains far more for the same work.
        """
        tails, goal = self.tails, self._goal
        if not tails:
            return dict.fromkeys(goal.fastest, 1)
        known = {name: np.where(np.isfinite(x.bias), x.bias, 0) for name, x in tails.items()}
        over = sum(known.values()) > allowed
        gains = {
            name: (over & (bias > allowed / 4))
            * (bias - bias / tails[name].ratio)
            / math.log(goal.growth(name))
            for name, bias in known.items()
        }
        best, levels = np.max(list(gains.values()), axis=0), {}
        for name, tail in tails.items():
            if (needed := np.isinf(tail.bias) | (gains[name] > best / 4)).any():
                left = np.maximum(tail.last.size() / (tail.hope - 1) / (2 * allowed), 1)
                levels[name] = int(np.clip((np.log(left) / np.log(tail.hope))[needed].max(), 1, 99))
        # If none needs it, there are too few levels to believe that the bias is small.
        return levels or {max(tails, key=lambda name: (tails[name].bias / allowed).max()): 1}


def _rounded_up(count: float) -> int:
    """Round up to four binary digits, so that rounding errors in the samples change no count."""
    unit = max(2 ** (int(count).bit_length() - 4), _FEWEST)
    return unit * math.ceil(count / unit)
