"""What step limits need to know about the operator, and how a step is refused."""

from __future__ import annotations

import math
from typing import Any

from bspdefd._blocks.linear import LinearPart
from bspdefd._blocks.team import Team
from bspdefd._errors import SchemeError
from bspdefd._numbers import TimeGrid


class Spectrum:
    """Facts about K(t), the same on every rank. Each operator is examined once."""

    def __init__(self, linear: LinearPart, team: Team) -> None:
        self._linear, self._team = linear, team
        self._symmetric: dict[bytes, bool] = {}
        self._ranges: dict[bytes, tuple[float, float]] = {}

    def is_symmetric(self, t: float) -> bool:
        """Return whether K(t) is symmetric."""
        state = self._linear.state(t)
        if state not in self._symmetric:
            self._symmetric[state] = self._team.everyone.bcast(self._linear.is_symmetric(t))
        return self._symmetric[state]

    def range(self, t: float) -> tuple[float, float]:
        """Return about the least eigenvalue, and a bound on the greatest."""
        state = self._linear.state(t)
        if state not in self._ranges:
            self._ranges[state] = self._team.everyone.bcast(self._linear.eigenvalue_range(t))
        return self._ranges[state]

    def stiffest(self, time: TimeGrid, indices: Any) -> tuple[float, int]:
        """Return the largest dt λ_max, and its step. The operator acts at a step's later end."""
        return max((float(time.steps[n]) * self.range(time.times[n + 1])[1], n) for n in indices)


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
    eigenvalue = max(spectrum.range(t)[1] for t in time.times[1:])
    # Rounded down, so that the step shown is itself allowed.
    unit = 10.0 ** (math.floor(math.log10(limit / eigenvalue)) - 3)
    allowed = math.floor(limit / eigenvalue / unit) * unit
    return SchemeError(
        f"the step dt = {time.steps[n]:.4g} is past the step limit of {scheme}, which needs "
        f"dt λ_max <= {shown}, and λ_max = {eigenvalue:.6g} here. The largest step allowed on this "
        f"mesh is {allowed:.4g} ({math.ceil(time.times[-1] / allowed)} equal steps)."
        + " Pass unsafe=True to run it anyway."
        * overridable
    )
