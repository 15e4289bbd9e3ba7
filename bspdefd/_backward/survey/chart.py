"""Laying the nodes of a diffusion where it goes, about evenly in units of its volatility."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bspdefd._backward.grid.coordinate import Coordinate
from bspdefd._backward.grid.line import Line
from bspdefd._backward.survey.law import Interval, Law
from bspdefd._backward.survey.points import Coefficients, PointData, middles

_MARGIN, _LARGEST_RADIUS = 2, 6


def bounds_of(data: PointData, axis: int) -> Interval:
    """Return a state's bounds, with 0 for one if it cannot cross that, as a price cannot."""
    assert data.problem.state is not None
    coefficients, start = data.coefficients(axis), data.problem.start[axis]
    lower, upper = data.problem.state[axis].bounds
    given = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
    times = middles(coefficients.times(9))
    drift, volatility = coefficients(times, 0.0)
    side = np.sign(start or drift[0, 0])
    if not given[0] < 0 < given[1] or volatility.any() or not side or not (side * drift >= 0).all():
        return given
    if not coefficients(times, start + side)[1].any():
        return given
    return (0.0, given[1]) if side > 0 else (given[0], 0.0)


class Chart:
    """The ``coordinate`` in which the volatility varies least, and a ``deviation`` in it."""

    def __init__(self, coefficients: Coefficients, law: Law, T: float, bounds: Interval) -> None:
        self._volatility, self._bounds = coefficients.usual_volatility, bounds
        low, high = map(float, law.reached(T, 4.0))
        self._usable = np.array(law.reached(T, 12.0))
        likely = law.at(T * np.array([[0.1], [0.5], [1.0]]), np.linspace(-3.5, 3.5, 15)).ravel()
        self._likely = likely[(bounds[0] < likely) & (likely < bounds[1])]
        self.coordinate = coordinate = min(self._candidates(high - low), key=self._unevenness)
        spreads = np.diff(coordinate.xi(law.at(law.times[:, None], np.array([-2.0, 2.0]))))
        way = float(np.diff(coordinate.xi(np.array([low, high])))[0])
        # A state that drifts much further than it spreads begins with a bounded number of nodes.
        deviation = max(float(spreads.max()) / 4, way / 24)
        deviation = deviation or 1e-2 * (abs(float(coordinate.xi(low))) or 1.0)
        most = 0.8 if coordinate.shape in ("exp", "sinh", "logistic") else math.inf
        self.deviation = min(
            deviation, most, float(np.diff(coordinate.xi(np.array(bounds)))[0]) / 6
        )

    def _candidates(self, length: float) -> Iterator[Coordinate]:
        lower, upper = self._bounds
        usual = np.nan_to_num(self._volatility(self._likely)).max(initial=0.0)
        still = [
            math.isfinite(end) and self._volatility(np.array([end]))[0] <= 1e-7 * usual
            for end in self._bounds
        ]
        if all(still):
            yield from (Coordinate(x, lower, upper - lower) for x in ("sine squared", "logistic"))
        elif any(still):
            anchor, sign = (lower, 1.0) if still[0] else (upper, -1.0)
            yield from (Coordinate(shape, anchor, sign) for shape in ("square", "exp"))
        else:
            yield Coordinate()
            if length and usual:
                calmest = self._likely[np.nanargmin(self._volatility(self._likely))]
                for share in (0.3, 0.1, 0.03, 0.01, 1e-3):
                    yield Coordinate("sinh", float(calmest), share * length)

    def _unevenness(self, coordinate: Coordinate) -> float:
        if not np.isfinite(coordinate.xi(self._usable)).all():
            return math.inf
        xi = coordinate.xi(self._likely)
        nudge = 1e-5 * (np.abs(xi).max(initial=0.0) or 1.0)
        with np.errstate(all="ignore"):
            slope = coordinate.w(xi + nudge) - coordinate.w(xi - nudge)
            logarithms = np.log(self._volatility(self._likely) / slope)
        known = logarithms[np.isfinite(logarithms)]
        return (float(known.std()) if len(known) else 0.0) + 0.1 * (coordinate.shape == "sinh")

    def line(self, start: float, ends: Interval, spacing: float, radius: int) -> Line:
        """Return nodes about ``spacing`` apart in ξ that hold the ``ends``, or stop on a bound."""
        coordinate = self.coordinate
        bounds = coordinate.xi(np.array(self._bounds))
        ends_xi = (
            coordinate.xi(np.clip(ends, *self._usable))
            if coordinate.shape in ("exp", "logistic")
            else coordinate.xi(np.array(ends))
        )
        low, high = ends_xi + _MARGIN * spacing * np.array([-1, 1])
        walls = bool(low - spacing <= bounds[0]), bool(high + spacing >= bounds[1])
        low, high = np.where(walls, bounds, (low, high))
        origin = low if walls[0] else high if walls[1] else float(coordinate.xi(start))
        if all(walls):
            spacing = (high - low) / max(math.ceil((high - low) / spacing), 2)
        first, last = (
            math.floor((low - origin) / spacing + 1e-9),
            math.ceil((high - origin) / spacing - 1e-9),
        )
        lower, upper = (end if math.isfinite(end) else None for end in self._bounds)
        radius, windows = min(radius, _LARGEST_RADIUS), ((0.0, first, last),)
        return Line(
            coordinate, float(origin), float(spacing), radius, windows, (lower, upper), walls
        )
