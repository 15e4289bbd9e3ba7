"""The results of a forward solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._errors import ProblemError
from bspdefd._numbers import TimeGrid


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics at time ``t``, on every ensemble member.

    ``mean`` and ``variance`` are Functions of the values at the nodes. The variance is the unbiased
    one, and zero for one sample. Each of the ``observables`` has a value for each sample, in order.
    """

    t: float
    mean: Any
    variance: Any
    observables: dict[str, NDArray[np.float64]]


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One sample: a Function ``u`` for each of the ``times``, and the noise's ``increments``.

    The path of a sample that was skipped ends at its last good step, and ``failure`` says why.
    """

    times: NDArray[np.float64]
    u: list[Any]
    increments: list[Any]
    failure: str | None = None


class ForwardResult(Statistics):
    """The `Statistics` at T, and the ``samples``, ``seed`` and ``stages`` that gave them."""

    def __init__(
        self,
        recorded: dict[int, Statistics],
        time: TimeGrid,
        samples: int,
        seed: int,
        stages: int | None,
        path: Callable[..., SamplePath],
    ) -> None:
        super().__init__(**vars(recorded[len(time.steps)]))
        self._recorded, self._time, self._path = recorded, time, path
        self.times = [statistics.t for statistics in recorded.values()]
        self.samples, self.seed, self.stages = samples, seed, stages

    def at(self, t: float) -> Statistics:
        """Return the statistics at one of the ``times`` that were asked for."""
        index = self._time.index(t, "t")
        if index not in self._recorded:
            known = ", ".join(f"{time:g}" for time in self.times)
            raise ProblemError(
                f"there are no statistics at t = {t:g}, only at {known}: pass times="
            )
        return self._recorded[index]

    def path(self, sample: int = 0) -> SamplePath:
        """Compute one sample again, and return all its steps. Call it on every rank."""
        return self._path(sample)

    def __repr__(self) -> str:
        return f"<ForwardResult of {self.samples} samples at t = {self.t:g}, seed {self.seed}>"
