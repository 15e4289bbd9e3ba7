"""Holding a backward solve to the step limit that the verifier derived."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import sympy as sp

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.node_spectrum import NodeSpectrum
from bspdefd._backward.steps.checks import shown
from bspdefd._blocks.algebra.limits import Steps, past_the_limit, would_do
from bspdefd._blocks.algebra.pencil import require_suited, spectrum_of
from bspdefd._blocks.algebra.region import Complexes, Reals, is_stable, root_growth
from bspdefd._errors import SchemeError, StabilityWarning
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.conditions.amplification import level_weights, mu
from bspdefd._symbolic.reports.report import Report

# Other steps get other nodes, which may come closer to a peak of the operator.
_ROOM = 1.1


class StepGuard:
    """Checks steps against a ``report`` that is ok."""

    def __init__(self, report: Report, of: Discretisation, time: TimeGrid) -> None:
        self._report, self._time = report, time
        self._linear = linear = of.linear
        self._spectrum = (
            NodeSpectrum(of, time.largest)
            if linear.by_member
            else spectrum_of(linear, of.team, time.largest)
        )
        self._watch_range = not report["A-stability"].holds
        self._passed: set[tuple[bytes, float]] = set()
        self._resolved = False
        self._to_fix_it = ""

    def cover(self, grid: Grid) -> None:
        """From now on check the operator at every node of ``grid``, if it depends on w."""
        limited = self._watch_range or self._report.step_limit != sp.oo
        if limited and isinstance(self._spectrum, NodeSpectrum):
            self._spectrum.cover({float(t): grid.nodes(float(t)).w for t in self._time.times})
            self._to_fix_it = " More steps get a wider grid; an A-stable scheme has no limit."
            if lattice := grid.describe().get("lattice"):
                kept = ", ".join(f"{k}={lattice[k]:.6g}" for k in ("spacing", "width", "radius"))
                self._to_fix_it += f" To keep this grid, pass xi=XiGrid({kept})."

    def allows(self, indices: range) -> bool:
        """Return whether the steps with these ``indices`` are within the limit."""
        limit = self._report.step_limit
        return limit == sp.oo or self._spectrum.stiffest(self._time, indices)[0] <= float(limit)

    def check(self, indices: range) -> None:
        """Raise if one of them is not, and warn once if an unsymmetric operator is not covered.

        That is a warning as the numerical range can reach far beyond the eigenvalues.
        """
        report, spectrum, time = self._report, self._spectrum, self._time
        if not self._resolved:
            stiffest = float(self._amplification(np.array([-1e12 + 0j]))[0])
            require_suited(self._linear, report.scheme, report.step_limit != sp.oo, stiffest)
            spectrum.require_resolved(time)
            self._resolved = True
        outside = self._watch_range and not self._covers(indices)
        if not outside and self.allows(indices):
            return
        steps = spectrum.distinct(time, indices)
        if all(spectrum.is_symmetric(t) for t, _ in steps):
            limit, (_, n) = report.step_limit, spectrum.stiffest(time, indices)
            scheme, shown_limit = report.scheme, str(limit)
            if not isinstance(spectrum, NodeSpectrum):
                raise past_the_limit(scheme, shown_limit, float(limit), spectrum, time, n)
            error = past_the_limit(scheme, shown_limit, float(limit) / _ROOM, spectrum, time, n)
            raise SchemeError(
                f"{error} The limit holds at every node of the ξ-grid, and the operator is "
                f"stiffest at {shown(spectrum.stiffest_node(time.times[n + 1]))}.{self._to_fix_it}"
            )
        message = (
            f"the operator is not symmetric, and the step dt = {time.largest:.4g} takes its "
            f"numerical range outside the stability region of {report.scheme}. "
            f"{would_do(time, spectrum.enough_steps(time, self._works))} "
            "An A-stable scheme, such as BDF2, takes any step."
        )
        if not self.allows(indices):
            raise SchemeError(f"{message} Pass unsafe=True to run it anyway.")
        self._watch_range = False
        warnings.warn(message, StabilityWarning, stacklevel=2)

    def _covers(self, indices: range) -> bool:
        spectrum, time = self._spectrum, self._time
        steps = [
            (t, dt)
            for t, dt in spectrum.distinct(time, indices)
            if not spectrum.is_symmetric(t) and (spectrum.key(t), dt) not in self._passed
        ]
        if steps and not self._works(steps, time.times[-1] / time.largest):
            return False
        self._passed.update((spectrum.key(t), dt) for t, dt in steps)
        return True

    def _works(self, steps: Steps, count: float) -> bool:
        regions = self._spectrum.regions(steps, self._time.times[-1])
        return self._spectrum.within(steps, float(self._report.step_limit)) and any(
            is_stable(region, self._amplification, count) for region in regions
        )

    @cached_property
    def _recurrences(self) -> list[Reals]:
        """For y and for z, the weights of the levels at dt λ = 0, and their slopes in dt λ."""
        return [
            np.array([(c.subs(mu, 0), c.diff(mu)) for c in level_weights(equation)], dtype=float).T
            for equation in self._report.scheme._step()
        ]

    def _amplification(self, z: Complexes) -> Reals:
        growths = [root_growth(rest - z[:, None] * slope) for rest, slope in self._recurrences]
        return np.max(growths, axis=0)
