"""Which nodes a history holds at each time, and where its fields can be trusted."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.grid.axes import BrownianAxis
from bspdefd._backward.grid.coordinate import Coordinate
from bspdefd._backward.grid.lattice import Lattice
from bspdefd._backward.grid.line import Line, windows_of
from bspdefd._backward.grid.tensor import Design
from bspdefd._blocks.kernels.native import Block


@dataclass(frozen=True, eq=False)
class Layout:
    """The stored ``lines`` of a ``lattice``, and the interval ``covered`` by time and axis.

    The terminal value was integrated if it is ``rough``.
    """

    lattice: dict[str, Any]
    lines: Sequence[Line]
    times: Block
    covered: Block
    rough: bool

    @staticmethod
    def of(design: Design, times: Block, covered: Block) -> Layout:
        """Return the part of a design that interpolation within ``covered`` may need."""
        lines = []
        for k, axis in enumerate(design.axes):
            parts = Line.parts_from(axis.describe())
            if isinstance(axis, BrownianAxis):
                # A level also serves the times up to the next one.
                ends = axis.position(
                    covered[np.minimum(np.arange(len(times)) + 1, len(times) - 1), k]
                )
                whole = np.array([(axis.window(t)[0], axis.window(t)[-1]) for t in times])
                first = np.maximum(np.floor(ends[:, 0]) - axis.radius - 1, whole[:, 0])
                last = np.minimum(np.ceil(ends[:, 1]) + axis.radius + 1, whole[:, 1])
                if design.rough:
                    first[-1], last[-1] = whole[-1]
                parts["windows"] = windows_of(times, first, last)
            lines.append(Line(**parts))
        return Layout(asdict(design.lattice), lines, times, covered, bool(design.rough))

    def write(self, file: h5py.File) -> None:
        """Put it into a new file."""
        file.attrs.update(lattice=json.dumps(self.lattice), rough=self.rough)
        file.attrs["axes"] = json.dumps([line.describe() for line in self.lines])
        file["covered"] = self.covered

    @staticmethod
    def read(file: h5py.File) -> Layout | None:
        """Return that of a file, or None if it has paths only and no lattice."""
        lattice, times = json.loads(file.attrs["lattice"]), file["times"][...]
        if lattice is None:
            return None
        if file.attrs["version"] == 1:
            return Layout._of_version_1(Lattice(**lattice), times, file.attrs["start"])
        lines = [Line(**Line.parts_from(each)) for each in json.loads(file.attrs["axes"])]
        return Layout(lattice, lines, times, file["covered"][...], bool(file.attrs["rough"]))

    @staticmethod
    def _of_version_1(lattice: Lattice, times: Block, start: Block) -> Layout:
        spacing, radius = lattice.spacing, lattice.radius
        wanted = [math.ceil(lattice.covered(t + lattice.lead) / spacing) + radius for t in times]
        extents = np.minimum(wanted, [lattice.extent(t) for t in times])
        windows = windows_of(times, -extents, extents)
        lines = [Line(Coordinate(), float(each), spacing, radius, windows) for each in start]
        distances = np.array([lattice.covered(t) for t in times])[:, None, None]
        return Layout(asdict(lattice), lines, times, start[:, None] + distances * [-1, 1], False)

    def count(self, t: float) -> int:
        """Return the number of nodes that are stored at time ``t``."""
        return math.prod(line.count(t) for line in self.lines)

    def intervals(self, t: float) -> Block:
        """Return the covered interval of each axis at any time."""
        place = float(
            np.interp(math.sqrt(max(t, 0)), np.sqrt(self.times), np.arange(len(self.times)))
        )
        n = min(int(place), len(self.times) - 2)
        return self.covered[n] + (place - n) * (self.covered[n + 1] - self.covered[n])

    def places(
        self, design: Design, t: float, labels: NDArray[np.intp]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return which of the nodes with these ``labels`` are stored, and where."""
        counts = [axis.count(t) for axis in design.axes]
        own = np.flatnonzero(labels < math.prod(counts))
        shifts = [
            a.window(t).start - b.window(t).start
            for a, b in zip(design.axes, self.lines, strict=True)
        ]
        indices = np.array(np.unravel_index(labels[own], counts)).T + shifts
        shape = [line.count(t) for line in self.lines]
        inside = ((indices >= 0) & (indices < shape)).all(axis=1)
        return own[inside], np.ravel_multi_index(tuple(indices[inside].T), shape)
