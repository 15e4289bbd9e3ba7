"""Holding a backward solve to the step limit that the verifier derived."""

from __future__ import annotations

import warnings

import sympy as sp

from bspdefd._blocks.limits import Spectrum, past_the_limit
from bspdefd._errors import StabilityWarning
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.report import Report


class StepGuard:
    """Checks steps against a ``report`` that is ok."""

    def __init__(self, report: Report, spectrum: Spectrum, time: TimeGrid) -> None:
        self._report, self._spectrum, self._time = report, spectrum, time
        self._watch_symmetry = not report["A-stability"].holds

    def allows(self, indices: range) -> bool:
        """Return whether the steps with these ``indices`` are within the limit."""
        limit = self._report.step_limit
        return limit == sp.oo or self._spectrum.stiffest(self._time, indices)[0] <= float(limit)

    def check(self, indices: range) -> None:
        """Raise if one of them is not, and warn once if the limit does not cover the operator."""
        report, spectrum, time = self._report, self._spectrum, self._time
        if self._watch_symmetry and not all(
            spectrum.is_symmetric(time.times[n + 1]) for n in indices
        ):
            self._watch_symmetry = False
            warnings.warn(
                f"the operator is not symmetric and {report.scheme} is not A-stable, so its step "
                "limit does not apply: only the operator's symmetric part is held to it",
                StabilityWarning,
                stacklevel=2,
            )
        if not self.allows(indices):
            limit, (_, n) = report.step_limit, spectrum.stiffest(time, indices)
            raise past_the_limit(report.scheme, str(limit), float(limit), spectrum, time, n)
