"""Holding a backward solve to the step limit that the verifier derived."""

from __future__ import annotations

import math
import warnings

import sympy as sp

from bspdefd._blocks.linear import LinearPart
from bspdefd._blocks.team import Team
from bspdefd._errors import SchemeError, StabilityWarning
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.report import Report


def rounded_down(value: float, digits: int = 4) -> float:
    """Return ``value`` cut to this many significant digits, so that it is itself allowed."""
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return math.floor(value / unit) * unit


class StepGuard:
    """Checks steps against ``report``. An operator that has not changed is not examined again."""

    def __init__(self, report: Report, linear: LinearPart, time: TimeGrid, team: Team) -> None:
        self._report, self._linear, self._time, self._team = report, linear, time, team
        self._eigenvalues: dict[bytes, float] = {}
        self._watch_symmetry = not report["A-stability"].holds

    def check(self, indices: range) -> None:
        """Raise if one of the steps with these ``indices`` is past the limit."""
        limit = self._report.step_limit
        if limit == sp.oo and not self._watch_symmetry:
            return
        times, steps = self._time.times, self._time.steps
        # The later end of a step is where the operator is applied explicitly.
        eigenvalues = {n: self._largest_eigenvalue(times[n + 1]) for n in indices}
        past = [n for n in indices if steps[n] * eigenvalues[n] > float(limit)]
        if not past:
            return
        n = max(past, key=eigenvalues.__getitem__)
        allowed = rounded_down(float(limit) / eigenvalues[n])
        raise SchemeError(
            f"the step dt = {steps[n]:.4g} is past the step limit of {self._report.scheme}, which "
            f"needs dt λ_max <= {limit}, and λ_max = {eigenvalues[n]:.6g} here. The largest step "
            f"allowed on this mesh is {allowed:.4g} ({math.ceil(times[-1] / allowed)} equal "
            "steps). Pass unsafe=True to run it anyway."
        )

    def _largest_eigenvalue(self, t: float) -> float:
        state = self._linear.state(t)
        if state in self._eigenvalues:
            return self._eigenvalues[state]
        if self._watch_symmetry and not self._linear.is_symmetric(t):
            self._watch_symmetry = False
            warnings.warn(
                f"the operator is not symmetric and {self._report.scheme} is not A-stable, so its "
                "step limit does not apply: only the operator's symmetric part is held to it",
                StabilityWarning,
                stacklevel=2,
            )
        limited = self._report.step_limit != sp.oo
        largest = self._linear.eigenvalue_range(t)[1] if limited else 0.0
        self._eigenvalues[state] = self._team.everyone.bcast(largest)
        return self._eigenvalues[state]
