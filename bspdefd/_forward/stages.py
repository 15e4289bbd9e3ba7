"""Fitting a scheme to a forward problem: the stage count, the step limit, and the sector angle."""

from __future__ import annotations

import bisect
import math
from typing import Any

import sympy as sp

from bspdefd._blocks.limits import Spectrum, past_the_limit
from bspdefd._errors import SchemeError
from bspdefd._generate.rational import recipe
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.evaluation import Undecided
from bspdefd._symbolic.multistep import MultistepReport
from bspdefd._symbolic.stability import MOST_STAGES, StabilityScheme
from bspdefd._symbolic.stage import Stage

_UNSAFE = "Pass unsafe=True to run it anyway."


def _require_symmetric(scheme: Any, spectrum: Spectrum, time: TimeGrid, indices: range) -> None:
    for n in indices:
        t = time.times[n + 1]
        least, largest = spectrum.range(t)
        fault = None if spectrum.is_symmetric(t) else "is not symmetric"
        if fault is None and least < -1e-10 * largest:
            fault = f"has a negative eigenvalue, {least:.4g} or below"
        if fault:
            raise SchemeError(
                f"{scheme} needs a symmetric non-negative operator, and this one {fault}. Move "
                "that "
                f"part to the drift, or use an A-stable scheme such as implicit Euler. {_UNSAFE}"
            )


class StageGuard:
    """Chooses the ``stage`` of a `StabilityScheme` for the steps, and holds them to it."""

    def __init__(
        self,
        scheme: StabilityScheme,
        spectrum: Spectrum,
        time: TimeGrid,
        stages: int | None,
        unsafe: bool,
    ) -> None:
        self._scheme, self._spectrum, self._time, self._unsafe = scheme, spectrum, time, unsafe
        if stages is not None and not scheme._is_family:
            raise SchemeError(f"stages={stages} was given, but {scheme} does not depend on s")
        try:
            self.stage: Stage = scheme._stage(stages or self._fewest())
            self.functions, self.length = self.stage.functions, self.stage.length
        except (Undecided, ZeroDivisionError) as reason:
            raise SchemeError(
                f"{scheme} cannot be applied: {reason or 'it is not defined'}"
            ) from None
        self._reach = scheme._length(self.stage.count)
        if not unsafe and (failed := [c for c in self.stage.conditions if not c.holds]):
            raise SchemeError(f"with {self.stage.count} stages, {failed[0]}. {_UNSAFE}")
        self.check(range(len(time.steps)))
        self.recipe = recipe(self.functions[0], self.functions[1], self.length)

    def _fewest(self) -> int:
        scheme, time = self._scheme, self._time
        count = scheme.min_stages
        if not scheme._is_family or scheme._length(count) == math.inf:
            return count
        needed, n = self._spectrum.stiffest(time, range(len(time.steps)))
        least = count
        while scheme._length(count) < needed:
            if count == MOST_STAGES:
                limit = scheme._length(count)
                raise past_the_limit(
                    scheme,
                    f"{limit:.6g} (at the limit of {count} stages)",
                    limit,
                    self._spectrum,
                    time,
                    n,
                    False,
                )
            least, count = count, min(2 * count, MOST_STAGES)
        return least + bisect.bisect_left(range(least, count), needed, key=scheme._length)

    def check(self, indices: range) -> None:
        """Raise if one of these steps is outside what was verified."""
        if self._unsafe or (self.length == sp.oo and self.stage.is_a_stable):
            return
        _require_symmetric(self._scheme, self._spectrum, self._time, indices)
        needed, n = self._spectrum.stiffest(self._time, indices)
        length = self._reach
        if needed > length:
            stages = f" with {self.stage.count} stages" * self._scheme._is_family
            raise past_the_limit(
                self._scheme, f"L = {length:.6g}{stages}", length, self._spectrum, self._time, n
            )


class SectorGuard:
    """Holds a `MultistepScheme` to what makes its convolution quadrature of order alpha stable.

    A mode grows if δ(ζ)^alpha = -dt^alpha λ has a root in the unit disc. For λ >= 0 it has none if
    alpha max |arg δ| < 180 degrees; for Re λ >= 0, if that is at most 90 degrees.
    """

    def __init__(
        self,
        report: MultistepReport,
        alpha: float,
        spectrum: Spectrum,
        time: TimeGrid,
        unsafe: bool,
    ) -> None:
        self._report, self._spectrum, self._time = report, spectrum, time
        self._argument = 0.0 if unsafe else alpha * (180 - (report.sector_angle or 0.0))
        if self._argument >= 180 and alpha < 1:
            raise SchemeError(
                f"the sector angle of {report.scheme} is {report.sector_angle:.2f} degrees, and "
                "alpha = "
                f"{alpha:g} needs one above 180 - 180/alpha = {180 - 180 / alpha:.2f}. {_UNSAFE}"
            )
        self.check(range(len(time.steps)))

    def check(self, indices: range) -> None:
        """Raise if one of these steps is outside what was verified."""
        if self._argument <= 90:
            return
        report = self._report
        _require_symmetric(report.scheme, self._spectrum, self._time, indices)
        needed, n = self._spectrum.stiffest(self._time, indices)
        if self._argument >= 180 and needed > report.step_limit:
            limit = float(report.step_limit)
            raise past_the_limit(
                report.scheme, f"{limit:.6g}", limit, self._spectrum, self._time, n
            )
