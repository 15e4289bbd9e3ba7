"""The drift that a driver gives the state: the term b z moves W as the drift b would."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bspdefd._backward.survey.law import Law
from bspdefd._backward.survey.points import PointData, Points, scattered
from bspdefd._backward.survey.scalars import Scalar, Values, below
from bspdefd._blocks.kernels.native import Block


class DriftThroughZ:
    """The derivative of each component of the driver in its own z, at the terminal y and z."""

    def __init__(self, data: PointData, laws: Sequence[Law], axis: int) -> None:
        self._data, self._laws, self._axis = data, laws, axis
        self._width = math.prod(data.problem.y.ufl_shape)
        self.exists = any(x.kind == "z" and x.numbers[1] == axis for x in below(data.driver))

    def __call__(self, t: Block | float, w: Block, lines: int) -> Block:
        """Return it at the row ``w``, on lines that differ in the place and the other axes.

        Lines take turns in the component, and in the side, which matters for a driver like |z|.
        """
        data, axis = self._data, self._axis
        others = [law.at(t, 5 * scattered(lines, k) - 2.5) for k, law in enumerate(self._laws)]
        there = [w if k == axis else other for k, other in enumerate(others)]
        points, final = Points(lines, t, there), Values(Points(lines, data.problem.T, there))
        turn = np.arange(lines)[:, None]
        component, side = turn // 2 % self._width, 1 - 2 * (turn % 2)
        step = 1e-7 + sum(1e-4 * np.abs(np.nan_to_num(final(z))) for z in data.terminal_z[axis])

        def leaves(scalar: Scalar, shift: Block | float) -> Block | float:
            if scalar.kind in ("slope", "test slope"):
                return 0.0
            if scalar.kind not in ("y", "z", "v"):
                return points(scalar)
            place, *motion = map(int, scalar.numbers)
            if scalar.kind == "v":
                return 1.0 * (component == place)
            if scalar.kind == "y":
                return final(data.terminal[place])
            z = final(data.terminal_z[motion[0]][place])
            return z + shift * (component == place) * (motion[0] == axis)

        plain, shifted = (
            Values(lambda x: leaves(x, 0.0)),
            Values(lambda x: leaves(x, np.asarray(side * step, dtype=float))),
        )

        def change(scalar: Scalar) -> Block | float:
            """Leave out the terms without z, in whose rounding the change could drown."""
            moving = [x for x in scalar.operands if "z" in x.uses]
            if scalar.kind == "sum" or "z" not in scalar.uses:
                return sum(map(change, moving), 0.0)
            if scalar.kind == "product" and len(moving) == 1:
                return change(moving[0]) * plain(
                    next(x for x in scalar.operands if x not in moving)
                )
            return shifted(scalar) - plain(scalar)

        with np.errstate(all="ignore"):
            drift = sum(map(change, data.driver), np.zeros((lines, w.shape[-1]))) / (side * step)
        return np.where(np.isfinite(drift), drift, 0.0)

    def extremes(self, t: float, w: Block, sides: Block) -> Block:
        """Return its least values at ``w`` where ``sides`` is negative, and else its largest."""
        drift = self(t, w.reshape(1, -1), max(8, 2 * self._width)).reshape(-1, *w.shape)
        least, largest = drift.min(axis=0), drift.max(axis=0)
        return np.where(sides < 0, least, np.where(sides > 0, largest, (least + largest) / 2))
