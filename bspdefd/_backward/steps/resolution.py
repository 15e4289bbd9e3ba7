"""What the loop needs of the strategy that chooses its ξ-grids."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.grid.base import Grid
from bspdefd._backward.grid.lattice import XiGrid
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._blocks.kernels.native import Block
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter


@dataclass(frozen=True)
class Answer:
    """The ``values`` of the fields at time ``t`` and the start, on every member.

    ``error`` is the estimate, and ``at`` gives the values at another w, if ``starts`` were given.
    """

    t: float
    values: dict[str, Block]
    error: float
    settings: XiGrid
    at: Callable[[Block], dict[str, Block]] | None = None
    along: dict[str, Block] | None = None
    """The fields on a history's paths, by path and time, if no single sweep has had them."""


class Resolution(ABC):
    """Asks for one sweep after another, and makes the answer of them. All ranks call the methods.

    It is ``adaptive`` if it may ask for more than one, and aims at the error ``tolerance``.
    ``reach`` is how far the interval of starts is from the start.
    """

    adaptive: bool
    tolerance: float
    reach: float = 0.0

    @abstractmethod
    def plan(self) -> tuple[int, str]:
        """Return the most nodes that the first sweep will hold, and words for them."""

    @abstractmethod
    def first(self, only: bool) -> Grid:
        """Return the grid to begin with, forgetting any sweeps. It may be the ``only`` one."""

    def expected(self) -> Grid | None:
        """Return the grid that a whole run begins with, if that is known beforehand."""
        return None

    def covered(self, t: Block) -> Block | None:
        """Return the interval of w that a history has, by time and axis; None if paths only."""
        return None

    def likely(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_] | None:
        """Return which ``w`` are within ``deviations`` at time ``t``; None means of W."""
        return None

    def after_step(self, sweep: Sweep) -> None:  # noqa: B027 (few have a use for it)
        """Look at a level at one of the user's times, T included."""

    @abstractmethod
    def following(self, ended: Sweep) -> Grid | None:
        """Take in a sweep that has reached t = 0, and return the grid of a further one, if any.

        A resumed run may show the latest sweep again.
        """

    @abstractmethod
    def instead(self, failed: Grid, error: Exception) -> Grid | None:
        """Return a grid to try after a sweep has failed, or None to make do with the earlier ones.

        If there are none to make do with, the loop raises ``error``.
        """

    def announce(self, grid: Grid) -> str | None:
        """Return what to tell the user of a further sweep."""
        return None

    @abstractmethod
    def answer(self, sweep: Sweep) -> Answer:
        """Return the best that is known, given the latest sweep, which may be under way."""

    @abstractmethod
    def warn_if_unresolved(self, answer: Answer) -> None:
        """Warn if the final error is too large to pass in silence."""

    @abstractmethod
    def grid_from(self, description: dict[str, Any]) -> Grid:
        """Return the grid that has this description."""

    @abstractmethod
    def save(self, archive: ArchiveWriter) -> dict[str, Any]:
        """Write what it has kept of earlier sweeps, and return the rest as JSON."""

    @abstractmethod
    def restore(self, archive: ArchiveReader, saved: dict[str, Any]) -> None:
        """Undo `save`."""
