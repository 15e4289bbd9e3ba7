"""Where each axis of a lattice has to reach, from the law of the state and the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import fields

import numpy as np

from bspdefd._backward.grid.axes import BrownianAxis
from bspdefd._backward.grid.coordinate import Coordinate
from bspdefd._backward.grid.generator import StateAxis
from bspdefd._backward.grid.lattice import COVERED, Lattice
from bspdefd._backward.grid.line import Line, windows_of
from bspdefd._backward.survey.chart import Chart, bounds_of
from bspdefd._backward.survey.drift import DriftThroughZ
from bspdefd._backward.survey.law import LEVELS, Interval, Law, brownian_law, pushed_law
from bspdefd._backward.survey.points import PointData, middles, scattered
from bspdefd._blocks.kernels.native import Block

# The margin of a lattice holds a shift of this many deviations, and none is followed further.
_SLIGHT, _FURTHEST = 2.25, 100.0
# The state is never fenced in closer than this many deviations.
_LEAST_FENCE = 5.0


class Survey:
    """One component of the state, which starts between the ``ends``.

    ``own`` is its law, and ``law`` says where the solution is needed, which a driver can change.
    ``further`` counts the deviations that the data add to that, below and above.
    """

    def __init__(self, data: PointData, axis: int, ends: Interval, times: Block) -> None:
        problem = data.problem
        self._T, self._start, self._ends = problem.T, float(problem.start[axis]), ends
        self._times, self._coefficients = times, data.coefficients(axis)
        self.is_brownian, self.further = problem.state is None, np.zeros(2)
        self.fence: float | None = None
        """How far a lattice may reach beyond its width, where a drift makes the steps unstable."""
        self.bounds: Interval = (-math.inf, math.inf)
        self._chart: Chart | None = None
        if problem.state is None:
            self.own = self.law = brownian_law(self._T, self._start, ends)
            return
        self.bounds = bounds_of(data, axis)
        self.own = self.law = self._pushed(self._coefficients)
        self._chart = Chart(self._coefficients, self.law, self._T, self.bounds)

    def _pushed(self, motion: Callable[[float, Block], tuple[Block, Block]]) -> Law:
        coefficients, where = self._coefficients, (self._start, self._ends, self.bounds)
        times = coefficients.times(96 if coefficients.vary_in_time else 32)
        law = pushed_law(motion, times, *where, np.ones(len(times) - 1))
        if not coefficients.volatility_varies:
            return law
        w = law.at(self._T, np.arange(-2.0, 3.0))
        squares = np.nan_to_num(coefficients(middles(times), w)[1], posinf=0.0, neginf=0.0) ** 2
        rhythm = np.sqrt((squares / (np.diff(times) @ squares + 1e-300)).mean(axis=1))
        return pushed_law(motion, times, *where, rhythm) if rhythm.any() else law

    def follow(
        self, drift: DriftThroughZ, dt: float, width: float, limit: Callable[[], float]
    ) -> None:
        """Take in a drift through z. The steps bear one of ``limit()`` over sqrt(dt)."""
        if not drift.exists:
            return
        T, t = self._T, self._T * scattered(64, 700)
        size = np.abs(drift(t, self.own.at(t, np.arange(-5.0, 6.0)), len(t))).max()
        if size * math.sqrt(T) <= _SLIGHT:
            return
        most = _FURTHEST / math.sqrt(T)

        def motion(t: float, w: Block) -> tuple[Block, Block]:
            own, volatility = self._coefficients(t, w)
            extra = drift.extremes(t, w, LEVELS * np.sign(volatility))
            # A pull toward the start is never too strong to follow.
            extra = np.where(
                volatility * extra * (w - self._start) < 0, extra, extra.clip(-most, most)
            )
            return own + volatility * extra, volatility

        carried = self._pushed(motion)
        lengths = [float(np.diff(law.reached(T, COVERED))[0]) for law in (carried, self.own)]
        # The margin of a lattice reaches about half as far again as the drift was sampled.
        if lengths[0] < 0.8 * lengths[1] and 1.5 * size * math.sqrt(dt) > limit():
            self.law, levels = carried, np.arange(_LEAST_FENCE, 12, 0.25)
            there = np.abs(drift(t, carried.at(t, np.append(-levels, levels)), len(t)))
            stable = there.reshape(-1, len(levels)).max(axis=0) * math.sqrt(dt) <= limit()
            self.fence = float(levels[max(int(np.cumprod(stable).sum()) - 1, 0)]) - width
        else:
            self.law = carried.around(self.own)
        if self._chart is not None and self.fence is not None:
            self._chart = Chart(self._coefficients, self.law, T, self.bounds)

    @property
    def narrowing(self) -> float:
        """The factor by which a Brownian motion's nodes must be closer than sqrt(T) suggests."""
        if self.fence is None or not self.is_brownian:
            return 1.0
        spread = np.diff(self.law.at(self.law.times[:, None], np.array([-3.0, 3.0])))
        return min(float(spread[len(spread) // 4 :].max()) / (6 * math.sqrt(self._T)), 1.0)

    @property
    def is_plain(self) -> bool:
        """Whether it is a Brownian motion whose nodes nothing has moved."""
        return self.is_brownian and self.law is self.own and not self.further.any()

    def reached(self, lattice: Lattice, t: Block | float) -> tuple[Block, Block]:
        """Return how far the ``lattice`` has to reach at time ``t``, without its margin."""
        (below, above), t = lattice.deviations + self.further, t + lattice.lead
        return self.law.reached(t, below)[0], self.law.reached(t, above)[1]

    def covered(self, lattice: Lattice, t: Block | float) -> Block:
        """Return the interval in which the fields are accurate at time ``t``, on a last axis."""
        t = t * bool(lattice.lead)
        law, level = self.own, COVERED
        if self.fence is not None:
            law, level = self.law, min(self.fence + lattice.width - 1, COVERED)
        ends = np.stack(law.reached(t, level), axis=-1)
        if self._chart is None or not lattice.lead:
            return ends
        # A path may touch a bound that the law only comes close to.
        xi, bounds = self._chart.coordinate.xi, np.array(self.bounds)
        return np.where(np.abs(xi(ends) - xi(bounds)) < self._chart.deviation, bounds, ends)

    def axis(self, lattice: Lattice) -> BrownianAxis | StateAxis:
        """Return the axis for ``lattice``."""
        fence: tuple[Block | float, Block | float] = (
            self.law.reached(self._T, self.fence + lattice.width)
            if self.fence is not None
            else (-np.inf, np.inf)
        )
        if self._chart is not None:
            ends = np.clip(self.reached(lattice, self._T), *fence)
            spacing = lattice.spacing * self._chart.deviation / math.sqrt(self._T)
            return self.remade(self._chart.line(self._start, tuple(ends), spacing, lattice.radius))
        counts = [
            np.minimum(
                lattice.beyond(abs(end - self._start), np.abs(far - end), self._times),
                np.ceil(np.abs(limit - self._start) / lattice.spacing),
            )
            for end, far, limit in zip(
                self._ends, self.reached(lattice, self._times), fence, strict=True
            )
        ]
        windows = windows_of(self._times, -counts[0], counts[1])
        return BrownianAxis(Coordinate(), self._start, lattice.spacing, lattice.radius, windows)

    def remade(self, line: Line) -> BrownianAxis | StateAxis:
        """Return the axis that has the nodes of ``line``."""
        parts = {each.name: getattr(line, each.name) for each in fields(Line)}
        if self.is_brownian:
            return BrownianAxis(**parts)
        return StateAxis(**parts, coefficients=self._coefficients, longest=self._T / 64)

    def ends_in_a_pause(self, line: Line) -> bool:
        """Return whether the state does not diffuse at T, so that z there tells nothing of y."""
        return self._coefficients.pauses(self._T, line.points(0))

    def reflects(self, line: Line) -> bool:
        """Return whether the state diffuses against a wall of ``line``, where y has no slope."""
        walls: Sequence[float] = [
            x for x, wall in zip(self.bounds, line.walls, strict=True) if wall
        ]
        return any(
            self._coefficients(self._T, x)[1]
            > 1e-7 * self._coefficients(self._T, line.points(0))[1].max()
            for x in walls
        )
