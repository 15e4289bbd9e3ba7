"""Deciding on the lattice: before a sweep from the data, and after it from its estimated error."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.lattice import WARNING_LEVEL, Lattice, XiGrid, choose
from bspdefd._backward.grid.probe import Probe
from bspdefd._errors import ProblemError, ResolutionWarning, warn
from bspdefd._numbers import TimeGrid, real_array

# Refinement stops at these sizes. They do not depend on the machine, so neither does a result.
_MOST_NODES = {1: 1_000, 2: 60_000, 3: 200_000}
_MOST_VALUES = 5 * 10**7
# A refinement that gains less than this meets rough data or rounding, where more would be wasted.
_WORTHWHILE_GAIN = 4


class Resolution:
    """``initial`` is the lattice that the steps call for, and ``tolerance`` bounds its error."""

    def __init__(
        self, of: Discretisation, time: TimeGrid, order: int, xi: Any, starts: Any, history: bool
    ) -> None:
        if not isinstance(xi, XiGrid | None):
            raise ProblemError(f"xi must be a bspdefd.XiGrid, not {xi!r}")
        self._of, self._settings, self._probe = of, xi or XiGrid(), Probe(of)
        self.adaptive = self._settings.spacing is None and self._settings.width is None
        lattice, self.tolerance = choose(self._settings, of.problem.T, time.largest, order)
        reach = 0.0
        if starts is not None:
            ends = real_array(starts, "starts")
            if ends.shape != (2,) or ends[0] > ends[1]:
                raise ProblemError(f"starts must be an interval (a, b), not {starts!r}")
            reach = float(np.abs(ends[:, None] - of.problem.start).max())
        self.initial = replace(lattice, reach=reach, lead=time.largest if history else 0.0)

    def _affordable(self, lattice: Lattice) -> bool:
        problem = self._of.problem
        nodes = lattice.nodes(problem.T, problem.noise_dim)
        most = min(_MOST_NODES[problem.noise_dim], _MOST_VALUES / self._of.rows.total)
        return self.adaptive and nodes <= most

    def first(self) -> tuple[Lattice, float]:
        """Return a lattice that sees the features of the data, and its terminal sampling error."""
        lattice = self.initial
        terminal, worst = self._probe.errors(lattice.spacing, not self.adaptive)
        while worst > WARNING_LEVEL / 2 and self._affordable(lattice.finer()):
            lattice = lattice.finer()
            terminal, worst = self._probe.errors(lattice.spacing)
        return lattice, terminal

    def following(
        self, lattice: Lattice, error: float, earlier_error: float
    ) -> tuple[Lattice, float] | None:
        """Return the same for a further sweep, or None if there is to be none."""
        finer = lattice.finer_and_wider()
        slow = error * _WORTHWHILE_GAIN > earlier_error and self._settings.tolerance is None
        if error <= (WARNING_LEVEL if slow else self.tolerance) or not self._affordable(finer):
            return None
        return finer, self._probe.errors(finer.spacing, terminal_only=True)[0]

    def settings_of(self, lattice: Lattice) -> XiGrid:
        """Return the settings that fix this lattice."""
        return XiGrid(lattice.spacing, lattice.width, lattice.radius, self.tolerance)

    def warn_if_unresolved(self, lattice: Lattice, error: float) -> None:
        """Warn if the final ``error`` is too large to pass in silence."""
        level = min(WARNING_LEVEL, self._settings.tolerance or WARNING_LEVEL)
        if not error <= level:
            warn(
                "the ξ-grid (xi grid) does not resolve this solution: its estimated relative "
                f"error is {error:.1e}, above {level:.0e}, with spacing {lattice.spacing:.3g} and "
                f"width {lattice.width:.3g}. Smooth the data in w, or pass "
                "xi=XiGrid(spacing=..., width=...) with a smaller spacing or a larger width.",
                ResolutionWarning,
            )
