"""Timing our solves and the baselines alike."""

import os
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from benchmarks.suite import say

FULL = bool(os.environ.get("FULL"))
"""Whether the baselines take all their steps, and the largest runs are made."""

Aim = tuple[str, float, float]
"""A name, a figure, and the least that it should be."""


class Stopwatch:
    """Adds up the time spent inside ``with`` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._laps: list[float] = []

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._laps.append(time.perf_counter() - self._started)
        self.seconds += self._laps[-1]

    def steady(self) -> float:
        """Return the seconds with the longest lap as any other, so that no one-off is scaled up."""
        return (self.seconds - max(self._laps)) * len(self._laps) / (len(self._laps) - 1)


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that ``action`` takes, and its result."""
    watch = Stopwatch()
    with watch:
        result = action()
    return watch.seconds, result


class Cost(NamedTuple):
    """The time of a solve, and the floating-point operations that PETSc's log counted in it."""

    seconds: float
    flops: float


class Rival:
    """Times ``action`` between the pieces of another job, so that a noisy machine slows both.

    ``result`` is that of a first call, which is not timed.
    """

    def __init__(self, action: Callable[[], Any]) -> None:
        self._action, self.result = action, action()
        self._costs: list[Cost] = []
        self._due = 0.0

    def turn(self) -> None:
        """Time one call, if the other job has run twice as long as the last call took."""
        if time.perf_counter() >= self._due:
            self.call()

    def call(self) -> None:
        """Time one call."""
        before, seconds = PETSc.Log.getFlops(), timed(self._action)[0]
        self._costs.append(Cost(seconds, PETSc.Log.getFlops() - before))
        self._due = time.perf_counter() + 2 * seconds

    def cost(self) -> Cost:
        """Return the mean over at least three calls."""
        while len(self._costs) < 3:
            self.call()
        return Cost(*np.mean(self._costs, axis=0))

    def between(self, piece: Callable[[], Any], count: int) -> tuple[float, list[Any]]:
        """Run ``piece`` that many times, and return its mean seconds and its results."""
        runs = []
        for _ in range(count):
            self.turn()
            runs.append(timed(piece))
        return statistics.mean(seconds for seconds, _ in runs), [result for _, result in runs]


def tenfold_costs(solve: Callable[[int], Any]) -> tuple[Cost, Cost]:
    """Return the costs of ``solve(1)`` and ``solve(10)``, which take turns."""
    small, large = Rival(lambda: solve(1)), Rival(lambda: solve(10))
    for _ in range(3):
        small.call()
        large.call()
    return small.cost(), large.cost()


_peaks: list[float] = []


def peak_flops() -> float:
    """Return the best rate yet of a large dense product, which is the most that a core can do."""
    matrix = np.ones((1000, 1000))
    _peaks.append(2 * 1000**3 / min(timed(lambda: matrix @ matrix)[0] for _ in range(5)))
    return max(_peaks)


def compare(case: str, ours: Cost, baseline: float, target: float, note: str = "") -> bool:
    """Print a ratio beside its target, and return whether it is met."""
    return ratio_to(case, ours, baseline, target, note) >= target


def ratio_to(case: str, ours: Cost, baseline: float, target: float, note: str = "") -> float:
    """Print the same, and return the ratio."""
    ratio, peak = baseline / ours.seconds, peak_flops()
    met = ratio >= target
    say(
        f"{case:<46} ours {ours.seconds:8.3f} s  baseline {baseline:8.2f} s  "
        f"{ratio:7.1f}x  (target {target:g}x: {'met' if met else 'MISSED'})\n"
        f"    {note}\n    {ours.flops / 1e9:.3g} Gflop, at {ours.flops / ours.seconds / peak:.0%} "
        f"of this core's {peak / 1e9:.0f} Gflop/s"
    )
    return ratio


def report(rows: list[Aim]) -> bool:
    """Print each figure beside its aim, and return whether all are met."""
    width = max(len(name) for name, _, _ in rows)
    for name, figure, aim in rows:
        say(f"{name:<{width}} {figure:6.2f}  (aim {aim:g}: {'met' if figure >= aim else 'MISSED'})")
    return all(figure >= aim for _, figure, aim in rows)


def growth(case: str, small: float, large: float, most: float) -> bool:
    """Print how much a cost grows beside the most that it may, and return whether that holds."""
    met = large / small <= most
    verdict = "met" if met else "MISSED"
    say(
        f"{case:<46} {small:.3g} to {large:.3g}  {large / small:.2f}x  (at most {most:g}x: "
        f"{verdict})"
    )
    return met
