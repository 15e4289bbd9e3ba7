"""Timing our solves and the baselines alike."""

import time
from collections.abc import Callable
from typing import Any

from benchmarks.suite import say


class Stopwatch:
    """Adds up the time spent inside ``with`` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self._started


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that ``action`` takes, and its result."""
    watch = Stopwatch()
    with watch:
        result = action()
    return watch.seconds, result


def warm(action: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median time of three calls that follow a first one, and the result."""
    action()
    runs = sorted((timed(action) for _ in range(3)), key=lambda run: run[0])
    return runs[1]


def compare(case: str, ours: float, baseline: float, target: float, note: str = "") -> bool:
    """Print a ratio beside its target, and return whether it is met."""
    met = baseline / ours >= target
    say(
        f"{case:<46} ours {ours:8.3f} s  baseline {baseline:8.2f} s  "
        f"{baseline / ours:7.1f}x  (target {target:g}x: {'met' if met else 'MISSED'})  {note}"
    )
    return met


def growth(case: str, small: float, large: float, most: float) -> bool:
    """Print how much a cost grows beside the most that it may, and return whether that holds."""
    met = large / small <= most
    verdict = "met" if met else "MISSED"
    say(
        f"{case:<46} {small:.3g} to {large:.3g}  {large / small:.2f}x  (at most {most:g}x: "
        f"{verdict})"
    )
    return met
