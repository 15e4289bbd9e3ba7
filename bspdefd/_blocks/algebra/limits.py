"""What step limits need to know about the operator, and how a step is refused."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.probes import diagonal_sizes, random_block
from bspdefd._blocks.algebra.region import DRIFT, Region, turning_points
from bspdefd._blocks.algebra.spectrum import enclosing_box, enclosing_polygon, least_eigenvalue
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import SchemeError
from bspdefd._numbers import MOST_STEPS, TimeGrid

Steps = list[tuple[float, float]]
"""For each step, the time at which the operator acts and the factor, dt, that it has."""
_Fact = TypeVar("_Fact")


class Spectrum:
    """Facts about K(t), the same on every rank. Each operator is examined once."""

    def __init__(self, linear: LinearPart, team: Team) -> None:
        self._linear, self._team = linear, team
        self._facts: dict[tuple[str, bytes], Any] = {}
        self._vectors: Block | None = None
        self.varies_in_time = linear.varies_in_time

    def _fact(self, name: str, t: float, find: Callable[[], _Fact]) -> _Fact:
        key = (name, self._linear.state(t))
        if key not in self._facts:
            self._facts[key] = self._team.everyone.bcast(find())
        return self._facts[key]

    def is_symmetric(self, t: float) -> bool:
        """Return whether K(t) is symmetric."""
        return self._fact("symmetric", t, lambda: self._linear.is_symmetric(t))

    def range(self, t: float) -> tuple[float, float]:
        """Return about the least eigenvalue, and a bound on the greatest, of the symmetric part."""
        return self._fact("range", t, lambda: self._linear.eigenvalue_range(t))

    def least(self, t: float, span: float) -> float:
        """Return a lower bound for the symmetric part, sharp enough for a run of this ``span``."""
        linear, known = self._linear, self.range(t)

        def find() -> float:
            resolution = DRIFT / 10 / span
            return least_eigenvalue(linear.parts(t)[0], linear.mass_solver, known, resolution)

        return self._fact(f"least {span}", t, find)

    def is_plain(self, t: float, span: float | None = None) -> bool:
        """Return whether K(t) is symmetric and non-negative.

        Slow growth beside a stiff operator is found only if the ``span`` of the run is given.
        """
        if not self.is_symmetric(t):
            return False
        least, largest = self.range(t)
        if least < -1e-10 * largest:
            return False
        return span is None or self.least(t, span) >= -max(DRIFT / 10 / span, 1e-12 * largest)

    def _enclosure(self, t: float, span: float, tight: bool) -> Region:
        linear, solver = self._linear, self._linear.mass_solver

        def find() -> Region:
            symmetric, skew = linear.parts(t)
            if not tight:
                return enclosing_box(skew, solver, self.least(t, span), self.range(t)[1])
            box = self._enclosure(t, span, False)
            if skew is None:
                return box
            return enclosing_polygon(symmetric, skew, solver, box, DRIFT / 3 / span)

        return self._fact(f"enclosure {span} {tight}", t, find)

    def _sketch(self, t: float, span: float) -> Block:
        """Return a few numbers u.K(t)v, for the same random u and v at all times."""
        linear = self._linear
        if self._vectors is None:
            sizes = diagonal_sizes((1 / span, linear.plain_mass), (1.0, linear.stiffness(t)))
            self._vectors = random_block(linear.rows, 4, linear.fixed) / np.sqrt(sizes)
        u = self._vectors
        return self._fact(
            "sketch",
            t,
            lambda: linear.rows.dot(u[:, None], (linear.stiffness(t) @ u)[None]).ravel(),
        )

    def regions(self, steps: Steps, span: float) -> Iterator[Region]:
        """Yield a cheap, then a tight, region that holds the numerical range of each -dt M^-1 K."""
        if len(steps) > 2:
            # The range of a weighted mean of operators is within the hull of their ranges.
            sketches = np.array([dt * self._sketch(t, span) for t, dt in steps])
            steps = [steps[n] for n in turning_points(sketches)]
        for tight in (False, True):
            yield Region(
                z for t, dt in steps for z in -dt * self._enclosure(t, span, tight).corners
            )

    def key(self, t: float) -> bytes:
        """Return what changes when K(t) may have."""
        return self._linear.state(t)

    def distinct(self, time: TimeGrid, indices: Iterable[int], alpha: float = 1.0) -> Steps:
        """Return those of the steps that differ. The operator acts at a step's later end."""
        if not self.varies_in_time:
            lengths = {float(time.steps[n]) for n in indices}
            return [(float(time.times[-1]), dt**alpha) for dt in sorted(lengths)]
        return [(float(time.times[n + 1]), float(time.steps[n]) ** alpha) for n in indices]

    def within(self, steps: Steps, limit: float) -> bool:
        """Return whether dt λ_max <= ``limit`` in all steps, for the symmetric part."""
        return limit == math.inf or all(dt * self.range(t)[1] <= limit for t, dt in steps)

    def stiffest(self, time: TimeGrid, indices: Any) -> tuple[float, int]:
        """Return the largest dt λ_max, and its step. The operator acts at a step's later end."""
        return max((float(time.steps[n]) * self.range(time.times[n + 1])[1], n) for n in indices)

    def require_resolved(self, time: TimeGrid, alpha: float = 1.0) -> None:
        """Raise if the rounding of the operator adds up, over the run, to a wrong answer."""
        last = len(time.steps)
        with self._team.together():
            for n in sorted({1, (last + 1) // 2, last}) if self.varies_in_time else [last]:
                self._linear.require_resolved(time.times[-1] ** alpha, time.times[n])

    def enough_steps(
        self, time: TimeGrid, works: Callable[[Steps, int], bool], alpha: float = 1.0
    ) -> int | None:
        """Return a number of equal steps that ``works``, and is near the least; None if none is."""
        T, times = (
            float(time.times[-1]),
            [t for t, _ in self.distinct(time, range(len(time.steps)))],
        )
        # An operator that varies may be a little worse between the times that are looked at.
        margin = 1.02 if self.varies_in_time else 1.0

        def enough(count: int) -> bool:
            return works([(t, margin * (T / count) ** alpha) for t in times], count)

        low = high = max(int(T / time.largest), 1)
        for _ in range(4 if self.varies_in_time else 1):
            while not enough(high):
                if high == MOST_STEPS:
                    return None
                low, high = high, min(2 * high, MOST_STEPS)
            while high - low > max(1, high // 100):
                middle = (low + high) // 2
                low, high = (low, middle) if enough(middle) else (middle, high)
            if not self.varies_in_time:
                break
            times = sorted({*times, *_some_times(T, high)})
            if enough(high):
                break
        return high


def _some_times(T: float, count: int) -> list[float]:
    return list(T / count * np.unique(np.linspace(1, count, 33).round()))


def would_do(time: TimeGrid, count: int | None) -> str:
    """Return the sentence that names the steps from `Spectrum.enough_steps`."""
    if count is None:
        return f"No number of steps up to {MOST_STEPS:,} would do."
    step = _rounded_down(time.times[-1] / count)
    return f"The largest step found that would do is {step:.4g} ({count} equal steps)."


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.floor(value / unit) * unit


def past_the_limit(
    scheme: Any,
    shown: str,
    limit: float,
    spectrum: Spectrum,
    time: TimeGrid,
    n: int,
    overridable: bool = True,
) -> SchemeError:
    """Return the error for step ``n``, with the largest step that is allowed."""
    T = float(time.times[-1])
    eigenvalue = bound = max(spectrum.range(t)[1] for t in time.times[1:])
    # Shorter steps meet an operator that varies at other times.
    for _ in range(10 * spectrum.varies_in_time):
        times = _some_times(T, math.ceil(T * bound / limit))
        if (found := max(spectrum.range(t)[1] for t in times)) <= bound / 1.01:
            break
        eigenvalue = max(eigenvalue, found)
        bound = 1.02 * eigenvalue
    # Rounded down, so that the step shown is itself allowed.
    allowed = _rounded_down(limit / bound)
    count = math.ceil(T / allowed)
    return SchemeError(
        f"the step dt = {time.steps[n]:.4g} is past the step limit of {scheme}, which needs "
        f"dt λ_max <= {shown}, and λ_max = {eigenvalue:.6g} here. The largest step allowed on this "
        f"mesh is {allowed:.4g} ({count} equal steps)."
        + " A run cannot have so many: use an A-stable scheme." * (count > MOST_STEPS)
        + " Pass unsafe=True to run it anyway." * overridable
    )
