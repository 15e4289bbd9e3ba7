"""The record of a level: which runs it compares, and what their samples have given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Reals = NDArray[np.float64]

SPACE, TIME = "space", "time"
FACTORS = {SPACE: 2, TIME: 4}
"""What one refinement multiplies the cells and the steps by."""
CORRECTION = "correction"


class Grid(NamedTuple):
    """The numbers of cells and of steps of a run. A problem with its own mesh has no ``cells``."""

    cells: int | None
    steps: int

    def along(self, direction: str) -> int:
        """Return the number of cells or of steps."""
        return self.steps if direction == TIME else self.cells or 0

    def finer(self, direction: str) -> Grid:
        """Return the grid after one refinement."""
        return self._with(direction, self.along(direction) * FACTORS[direction])

    def coarser(self, direction: str) -> Grid:
        """Return the grid before one refinement."""
        return self._with(direction, self.along(direction) // FACTORS[direction])

    def _with(self, direction: str, count: int) -> Grid:
        return Grid(self.cells, count) if direction == TIME else Grid(count, self.steps)

    def __str__(self) -> str:
        return f"{self.cells or 0:,} cells and " * bool(self.cells) + f"{self.steps:,} steps"


class Sums:
    """The sums of the powers 1 to 4 of some samples' distances from the first, by observable.

    They are added strictly in order, so that no split of the samples changes their rounding.
    """

    def __init__(self, count: int = 0, first: ArrayLike = 0, powers: ArrayLike = 0) -> None:
        self.count, self._first, self._powers = count, np.array(first), np.array(powers)

    def add(self, values: Reals) -> None:
        """Take in the next samples: a row for each."""
        if not self.count:
            self._first, self._powers = values[0].copy(), np.zeros((4, values.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.cumprod(np.repeat((values - self._first)[:, None], 4, axis=1), axis=1)
            terms[0] += self._powers
            self._powers = np.cumsum(terms, axis=0)[-1].copy()
        self.count += len(values)

    @property
    def mean(self) -> Reals:
        """The samples' mean."""
        return self._first + self._powers[0] / self.count

    @property
    def variance(self) -> Reals:
        """The unbiased variance; zero for one sample."""
        first, second = self._powers[:2]
        return np.maximum(second - first**2 / self.count, 0) / max(self.count - 1, 1)

    @property
    def kurtosis(self) -> Reals:
        """The fourth central moment over the square of the second; zero where that has no value."""
        a, b, c, d = self._powers / self.count
        with np.errstate(all="ignore"):
            ratio = (d - 4 * a * c + 6 * a**2 * b - 3 * a**4) / (b - a**2) ** 2
        return np.clip(np.nan_to_num(ratio), 0, self.count)

    @property
    def variance_error(self) -> Reals:
        """The standard error of the variance."""
        n = max(self.count, 2)
        excess = self.kurtosis * ((n - 1) / n) ** 2 - (n - 3) / (n - 1)
        return self.variance * np.sqrt(np.maximum(excess, 0) / n)

    def saved(self) -> list[Any]:
        """Return the arguments that make these sums again, as plain lists."""
        return [self.count, self._first.tolist(), self._powers.tolist()]


Pair = tuple[Grid, Grid | None]
"""A run, and the one whose value is subtracted from its own."""


@dataclass
class Rung:
    """A level, whose correction is its ``grid``'s value minus the ``previous`` level's.

    While it is the finest, its samples also measure what the last refinement in each direction
    changes, by the ``probes``. ``cost`` is the work of a sample, and ``probing_cost`` is that with
    those further runs.
    """

    grid: Grid
    previous: Grid | None
    probes: dict[str, tuple[Grid, Grid]] = field(default_factory=dict)
    cost: int = 0
    probing_cost: int = 0
    wanted: int = 0
    """The number of samples that it is to have."""
    work: int = 0
    warning: str = ""
    """What the guard has said of the run on ``grid``."""
    sums: dict[str, Sums] = field(default_factory=dict)

    @property
    def samples(self) -> int:
        """The number of samples that it has."""
        return self.sums[CORRECTION].count if self.sums else 0

    def differences(self, probing: bool) -> dict[str, Pair]:
        """Return the differences that a sample gives. A probe that needs no further run stays."""
        own = (self.grid, self.previous)
        return {CORRECTION: own, **{k: x for k, x in self.probes.items() if probing or x == own}}

    def runs(self, probing: bool) -> list[Grid]:
        """Return the runs of a sample, from coarse to fine."""
        grids = {grid for pair in self.differences(probing).values() for grid in pair if grid}
        return sorted(grids, key=lambda grid: (grid.along(SPACE), grid.steps))

    def add(self, values: Mapping[Grid, Reals], probing: bool) -> None:
        """Take in the observables of the next samples, by run."""
        for name, (fine, coarse) in self.differences(probing).items():
            difference = values[fine] if coarse is None else values[fine] - values[coarse]
            self.sums.setdefault(name, Sums()).add(difference)
        self.work += len(values[self.grid]) * (self.probing_cost if probing else self.cost)

    def saved(self) -> dict[str, Any]:
        """Return the record in plain values."""
        return {**vars(self), "sums": {name: sums.saved() for name, sums in self.sums.items()}}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Rung:
        """Return the record that was `saved`."""
        own = {
            "grid": Grid(*saved["grid"]),
            "previous": saved["previous"] and Grid(*saved["previous"]),
            "probes": {name: (Grid(*a), Grid(*b)) for name, (a, b) in saved["probes"].items()},
            "sums": {name: Sums(*sums) for name, sums in saved["sums"].items()},
        }
        return cls(**{**saved, **own})
