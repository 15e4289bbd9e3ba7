"""The results of a forward solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from bspdefd._errors import ProblemError
from bspdefd._numbers import TimeGrid


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics of ``count`` samples at time ``t``, on every ensemble member.

    ``mean`` and ``variance`` are Functions of the values at the nodes. The variance s² is the
    unbiased one, and zero for one sample. Each of the ``observables`` has a value for each sample,
    in order, and these have the ``observable_means`` and ``observable_variances``.

    The sampling errors are one standard deviation, and NaN for a single sample. With m4 the fourth
    central moment of the n samples::

        standard_error, observable_errors             sqrt(s² / n)
        variance_error, observable_variance_errors    sqrt((m4 - s⁴ (n - 3) / (n - 1)) / n)

    ``failed`` gives the time of each sample that was skipped up to ``t``. Those are left out of all
    statistics, and their observables are NaN.
    """

    t: float
    mean: fd.Function
    variance: fd.Function
    observables: dict[str, NDArray[np.float64]]
    standard_error: fd.Function
    variance_error: fd.Function
    observable_means: dict[str, float]
    observable_errors: dict[str, float]
    observable_variances: dict[str, float]
    observable_variance_errors: dict[str, float]
    count: int
    failed: dict[int, float]


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One sample: a Function ``u`` for each of the ``times``, and the noise's ``increments``.

    The path of a sample that was skipped ends at its last good step, and ``failure`` says why.
    """

    times: NDArray[np.float64]
    u: list[fd.Function]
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
        path: Callable[[int], SamplePath],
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
        samples = f"{self.samples} samples" + f" ({len(self.failed)} failed)" * bool(self.failed)
        return f"<ForwardResult of {samples} at t = {self.t:g}, seed {self.seed}>"
