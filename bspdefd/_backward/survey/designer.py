"""Designing lattices for a problem: their axes, their checks, and the first one to try."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bspdefd._backward.grid.axes import BrownianAxis, HermiteAxis
from bspdefd._backward.grid.coordinate import Coordinate
from bspdefd._backward.grid.cubature import Rough
from bspdefd._backward.grid.lattice import WARNING_LEVEL, Lattice
from bspdefd._backward.grid.line import Line, windows_of
from bspdefd._backward.grid.tensor import Design, LatticeAxis
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.survey.drift import DriftThroughZ
from bspdefd._backward.survey.points import PointData, middles
from bspdefd._backward.survey.probe import Probe
from bspdefd._backward.survey.survey import Survey
from bspdefd._blocks.kernels.native import Block
from bspdefd._numbers import TimeGrid

Check = Literal["cheap", "lattice", "none"]

# Refinement stops at these sizes. They do not depend on the machine, so neither does a result.
_MOST_NODES = {1: 6_000, 2: 60_000, 3: 200_000}
_MOST_VALUES = 5 * 10**7
# On one axis: for data with jumps or kinks, which gain little; and for a state's dense matrices.
_MOST_IF_ROUGH, _MOST_OF_A_STATE, _MOST_IF_IT_VARIES = 1_000, 600, 200


class Designer:
    """``times`` are those of all levels, in order, and the state starts between the ``ends``."""

    def __init__(
        self, problem: BackwardStatement, rows: int, time: TimeGrid, times: Block, ends: Block
    ) -> None:
        self._problem, self._rows, self._time, self._times = problem, rows, time, times
        self._data = data = PointData(problem)
        self.surveys = [Survey(data, k, (a, b), times) for k, (a, b) in enumerate(ends)]
        self._residuals: dict[Lattice, tuple[Block, float]] = {}
        self._make_probes()

    def _make_probes(self) -> None:
        laws, times = [survey.law for survey in self.surveys], self._time.times
        self._terminal = Probe(self._data.terminal, times[-1:], laws)
        self._in_steps = Probe(self._data.in_steps, times, laws)
        # A state's coefficients act at all times, also between the steps.
        ends = np.unique(np.concatenate([law.times for law in laws]))
        self._of_states = Probe(self._data.of_states, middles(ends).ravel(), laws, walls=False)
        self._residuals.clear()

    def follow(self, tolerance: float, width: float, limit: Callable[[], float]) -> None:
        """Let the axes reach where a drift through z, or the data themselves, put the answer."""
        laws = [survey.own for survey in self.surveys]
        for k, survey in enumerate(self.surveys):
            survey.follow(DriftThroughZ(self._data, laws, k), self._time.largest, width, limit)
        if any(survey.law is not survey.own for survey in self.surveys):
            self._make_probes()
        for k, survey in enumerate(self.surveys):
            survey.further = np.maximum(
                *(x.further(k, tolerance) for x in (self._terminal, self._in_steps))
            )

    @property
    def is_fenced(self) -> bool:
        """Whether an axis has been narrowed to where the steps are stable."""
        return any(survey.fence is not None for survey in self.surveys)

    def axes(self, lattice: Lattice) -> list[LatticeAxis]:
        """Return the axes of ``lattice``."""
        return [survey.axis(lattice) for survey in self.surveys]

    def _size(self, lattice: Lattice) -> int:
        return math.prod(axis.count(math.inf) for axis in self.axes(lattice))

    def affords(self, lattice: Lattice) -> bool:
        """Return whether refinement may go as far as ``lattice``."""
        axes = self.axes(lattice)
        for axis, survey in zip(axes, self.surveys, strict=True):
            most = _MOST_IF_IT_VARIES if axis.varies_in_time else _MOST_OF_A_STATE
            if survey.is_brownian:
                rough = self._in_steps.switches or self._problem.obstacle is not None
                most = _MOST_IF_ROUGH if rough else _MOST_NODES[1]
            if axis.count(math.inf) > most:
                return False
        most = min(_MOST_NODES.get(len(axes), _MOST_NODES[3]), _MOST_VALUES // self._rows)
        return math.prod(axis.count(math.inf) for axis in axes) <= most

    def _residual(self, lattice: Lattice) -> tuple[Block, float]:
        """Return the errors of sampling the terminal value along each axis, and the other data."""
        if lattice not in self._residuals:
            # A lattice that could never be held is about to be refused.
            axes = list(enumerate(self.axes(lattice))) if self._size(lattice) < 1e8 else []
            probes = self._in_steps, self._of_states
            self._residuals[lattice] = (
                np.array([self._terminal.residual(*each) for each in axes]),
                max((x.residual(*each) for x in probes for each in axes), default=0.0),
            )
        return self._residuals[lattice]

    def fitted(self, usual: Lattice, tolerance: float) -> Lattice:
        """Return the ``usual`` lattice with the spacing that the data call for."""
        narrowing = min(survey.narrowing for survey in self.surveys)
        lattice = replace(usual, spacing=usual.spacing * narrowing)
        terminal, others = self._residual(lattice)
        smooth = not (self._terminal.switches or self._in_steps.switches)
        if smooth and all(survey.is_plain for survey in self.surveys):
            wide = replace(usual, spacing=max(0.8 * math.sqrt(self._problem.T), usual.spacing))
            growth = (wide.spacing / usual.spacing) ** (2 * usual.radius + 1)
            if max([*terminal, others, 1e-16]) * growth < 1e-2 * tolerance:
                lattice = wide
        while self._residual(lattice)[1] > WARNING_LEVEL / 2 and self.affords(lattice.finer()):
            lattice = lattice.finer()
        if lattice.lead and self.rough_axes(lattice):
            # A history is read within the last step, where a kink has spread but little.
            most, enough = 10 * self._size(usual), 0.25 * math.sqrt(self._time.steps[-1])
            while (
                lattice.spacing > enough
                and self._size(lattice.finer()) <= most
                and self.affords(lattice.finer())
            ):
                lattice = lattice.finer()
        return lattice

    def rough_axes(self, lattice: Lattice) -> list[int]:
        """Return the axes along which the terminal value cannot simply be sampled."""
        residuals, data = self._residual(lattice)[0], self._data.terminal
        switches = [switch.axes for switch in self._terminal.switches]
        rough = {int(k) for k in np.flatnonzero(residuals > WARNING_LEVEL)}.union(*switches)
        if len(rough) > 2 and len(residuals):
            # A surface is integrated well enough along one axis that crosses it.
            rough.difference_update(*switches)
            for axes in sorted(switches, key=len):
                if rough.isdisjoint(axes) or len(rough) < 2 <= len(switches):
                    rough.add(max(sorted(axes - rough or axes), key=lambda k: residuals[k]))
        for k, survey in enumerate(self.surveys):
            used = not survey.is_brownian and any(k in scalar.axes for scalar in data)
            if used and (survey.reflects(x := survey.axis(lattice)) or survey.ends_in_a_pause(x)):
                rough.add(k)
        return sorted(rough)

    def rough(self, values: Callable[[Block], Block], axes: Sequence[int]) -> Rough:
        """Return what the cubature needs of the terminal value, given its nodal ``values``."""
        moves = any("x" in switch.uses for switch in self._terminal.switches)
        return Rough(values, axes, self._terminal.landmarks, moves, self._problem.start)

    def design(self, lattice: Lattice, check: Check) -> Design:
        """Return the design of ``lattice``. A cheap ``check`` is made only where it can succeed."""
        axes, rough, unseen = (
            self.axes(lattice),
            self.rough_axes(lattice),
            self._residual(lattice)[1],
        )
        # The errors of sampling smooth data all but cancel, once the nodes see every feature.
        switches = self._in_steps.switches or self._of_states.switches
        counts = unseen > (WARNING_LEVEL / 10 if switches else 10 * WARNING_LEVEL)
        design = Design(lattice, axes, (), rough, unseen * counts)
        simple = not (rough or lattice.reach or lattice.lead or self._in_steps.switches)
        simple &= all(survey.is_plain for survey in self.surveys) and self._problem.obstacle is None
        if check == "cheap" and simple and lattice.spacing > 0.2 * math.sqrt(self._problem.T):
            return replace(design, check=[self._hermite(axis, len(axes)) for axis in axes])
        # Behind a fence a wider lattice can be the worse one, so each needs its own estimate.
        if check != "none" or self.is_fenced:
            return replace(design, check=self.axes(lattice.companion()))
        return design

    def witness(self, design: Design) -> Design:
        """Return the design that checks a sweep of ``design`` afterwards."""
        return Design(design.lattice, self.axes(design.lattice.companion()), witness=True)

    def _hermite(self, axis: Line, dimension: int) -> HermiteAxis:
        """Return nodes that change only when those of ``axis`` do."""
        following = np.searchsorted(self._times, [window[0] for window in axis.windows[1:]])
        variances = tuple(map(float, self._times[np.append(following, 0) - 1]))
        size = min(axis.count(math.inf) // (3 if dimension == 1 else 2), 14)
        return HermiteAxis(axis.origin, size, variances)

    def described(self, description: dict[str, Any]) -> Design:
        """Undo `Design.describe`."""

        def axes(parts: list[dict[str, Any]]) -> Any:
            return [
                HermiteAxis(part["start"], part["size"], tuple(part["variances"]))
                if "variances" in part
                else survey.remade(Line(**Line.parts_from(part)))
                for part, survey in zip(parts, self.surveys, strict=False)
            ]

        lattice = Lattice(**description["lattice"])
        if "axes" not in description:
            return self._released(lattice, description["sampling error"])
        rest = [description[name] for name in ("rough", "unseen", "witness")]
        return Design(lattice, axes(description["axes"]), axes(description["check"]), *rest)

    def _released(self, lattice: Lattice, sampling_error: float) -> Design:
        """Return the nodes that a checkpoint of version 1 has."""

        def axes(each: Lattice) -> list[BrownianAxis]:
            extents = np.array([each.extent(t) for t in self._times])
            windows = windows_of(self._times, -extents, extents)
            return [
                BrownianAxis(Coordinate(), float(start), each.spacing, each.radius, windows)
                for start in self._problem.start
            ]

        unseen = sampling_error * (sampling_error > WARNING_LEVEL / 10)
        return Design(lattice, axes(lattice), axes(lattice.companion()), unseen=unseen)
