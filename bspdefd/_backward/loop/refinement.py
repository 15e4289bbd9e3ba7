"""Refining a lattice until the estimate of its error is small.

The first sweep carries a check with it. Each further one is checked by the one before.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.grid.lattice import COARSENING, WARNING_LEVEL, XiGrid, choose
from bspdefd._backward.grid.tensor import Design, TensorGrid
from bspdefd._backward.histories.paths import interval_of_starts, require_covered
from bspdefd._backward.loop import estimate
from bspdefd._backward.loop.saving import restore_level, save_level
from bspdefd._backward.steps.operations import Level
from bspdefd._backward.steps.resolution import Answer, Resolution
from bspdefd._backward.steps.schedule import Move
from bspdefd._backward.steps.sweep import Sweep, values_at
from bspdefd._backward.survey.designer import Check, Designer
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, ResolutionWarning, SolveError, warn
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter

# A refinement that gains less than this meets rough data or rounding, where more would be wasted.
_WORTHWHILE_GAIN, _MOST_REFINEMENTS = 4, 8
# An obstacle leaves the steps an error of about this size, whatever their order, and ten times that
# in z. Its kinks need twice the nodes.
_WITH_AN_OBSTACLE, _WEIGHTS_WITH_AN_OBSTACLE = 5e-4, np.array([[1.0], [0.1]])


@dataclass(frozen=True)
class _Outcome:
    """A sweep's latest ``level``, its estimated ``error``, and that of the sweep before."""

    grid: TensorGrid
    level: Level
    error: float
    earlier: float = math.inf


class LatticeResolution(Resolution):
    """``limit`` gives the largest sqrt(dt) b for which the steps are stable with the driver b z."""

    def __init__(
        self,
        of: Discretisation,
        time: TimeGrid,
        moves: list[Move],
        order: int,
        xi: XiGrid | None,
        starts: Any,
        history: bool,
        limit: Callable[[], float],
    ) -> None:
        problem, settings = of.problem, xi or XiGrid()
        self._of, self._settings = of, settings
        self.adaptive = settings.spacing is None and settings.width is None
        if problem.obstacle is not None and settings.tolerance is None:
            settings = replace(settings, tolerance=_WITH_AN_OBSTACLE)
        lattice, self.tolerance = choose(settings, problem.T, time.largest, order)
        if problem.obstacle is not None and settings.spacing is None:
            lattice = replace(lattice, spacing=lattice.spacing / 2 ** (1 / problem.noise_dim))
        self._ends, self.reach = interval_of_starts(starts, problem)
        lattice = replace(lattice, reach=self.reach, lead=time.largest * history)
        times = np.array(sorted({move.t for move in moves}))
        self._designer = designer = Designer(problem, of.rows.total, time, times, self._ends)
        if settings.width is None:
            designer.follow(self.tolerance, lattice.width, limit)
        self._lattice = designer.fitted(lattice, self.tolerance) if self.adaptive else lattice
        self._first: TensorGrid | None = None
        self._best: _Outcome | None = None
        self._nearby = np.zeros((2, of.rows.width))

    def _grid(self, design: Design) -> TensorGrid:
        """Return the grid, as the first rank has designed it."""
        of = self._of
        if of.team.everyone.size > 1:
            design = self._designer.described(of.team.everyone.bcast(design.describe()))
        return TensorGrid(
            design, of.team, of.problem.T, partial(self._designer.rough, of.terminal_y)
        )

    def grid_from(self, description: dict[str, Any]) -> TensorGrid:
        """Return the grid that has this description."""
        return self._grid(self._designer.described(description))

    def expected(self) -> TensorGrid:
        """Return the grid that a whole run begins with."""
        if self._first is None:
            check: Check = "cheap" if self.adaptive else "lattice"
            self._first = self._grid(self._designer.design(self._lattice, check))
        return self._first

    def plan(self) -> tuple[int, str]:
        """Return the most nodes that the first sweep will hold, and words for them."""
        design = self.expected().design
        main, check = design.counts(self._of.problem.T)
        return main + check, (
            f"up to {main:,} ξ nodes (spacing {design.lattice.spacing:.3g}) and {check:,} for the "
            "error estimate"
        )

    def first(self, only: bool) -> Grid:
        """Return the grid to begin with. The ``only`` one has a check that needs no second look."""
        self._best, grid = None, self.expected()
        if grid.design.is_checked_cheaply and (only or not self.adaptive):
            return self._grid(self._designer.design(self._lattice, "lattice"))
        return grid

    def covered(self, t: Block | float) -> Block:
        """Return, for each axis, the interval in which the fields are accurate at time ``t``."""
        return np.stack([x.covered(self._lattice, t) for x in self._designer.surveys], axis=-2)

    def likely(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        """Return which ``w`` are within ``deviations`` of where the solution is needed."""
        levels = [
            x.law.level_of(t, own) for x, own in zip(self._designer.surveys, w.T, strict=True)
        ]
        return np.linalg.norm(levels, axis=0) <= deviations

    def after_step(self, sweep: Sweep) -> None:
        """Note the size of the fields next to the start, while there still are nodes there."""
        assert isinstance(sweep.grid, TensorGrid)
        if sweep.index == 1 and not sweep.grid.design.witness:
            self._nearby = self._around_start(sweep.grid, sweep.level)

    def _around_start(self, grid: TensorGrid, level: Level) -> Block:
        start, found = self._of.problem.start, []
        for side in (-1, 1):
            w = [
                x.place(x.reflected(x.position(s) + side))
                for x, s in zip(grid.design.axes, start, strict=True)
            ]
            fields = values_at(self._of, grid, level, np.array(w), ("y", "z"))
            found.append(estimate.sizes(self._of, fields["y"][0], fields["z"][0]))
        return np.minimum(*found) / 2 + np.sqrt(found[0]) * np.sqrt(found[1]) / 2

    @cached_property
    def _given(self) -> Block:
        """The size of each component of the terminal value, where the state is likely to end."""
        of, levels = self._of, np.array([-1.13, 0.21, 0.87])
        w = np.array([x.law.at(of.problem.T, levels) for x in self._designer.surveys]).T
        return np.nan_to_num(of.rows.largest_of_each(np.asarray(of.terminal_y(w)))).max(axis=0)

    def _difference(self, grid: TensorGrid, level: Level, other: _Outcome | None = None) -> float:
        """Return the estimate over the starts, from the grid's own check or an ``other`` answer."""
        of, start = self._of, self._of.problem.start
        count = {1: 24, 2: 7}.get(len(start), 3) if self.reach else 0
        points = itertools.product(*(np.linspace(a, b, count) for a, b in self._ends))
        nearby, errors = self._around_start(grid, level) if level.t else self._nearby, []
        for w in (start, *map(np.array, points)):
            ours = values_at(of, grid, level, w, ("y", "z"))
            theirs = (
                ours if other is None else values_at(of, other.grid, other.level, w, ("y", "z"))
            )
            answer = estimate.sizes(of, ours["y"][0], ours["z"][0])
            gaps = (ours[name][0] - theirs[name][int(other is None)] for name in ("y", "z"))
            weights = 1.0 if of.obstacle is None else _WEIGHTS_WITH_AN_OBSTACLE
            gap = weights * estimate.sizes(of, *gaps)
            errors.append(estimate.relative(gap, answer, nearby, self._given))
            if w is start:
                nearby = 1e-4 * np.maximum(nearby, answer)
        # Richardson's factor for order 1, the slowest convergence that data with a jump have.
        # It also allows for a cheap check that is about as good as the lattice.
        factor = 1 / (COARSENING - 1)
        return float(of.team.everyone.bcast(max(factor * max(errors), grid.design.unseen)))

    def _outcome(self, sweep: Sweep) -> _Outcome:
        grid, level, best = sweep.grid, sweep.level, self._best
        assert isinstance(grid, TensorGrid)
        if best is not None and not level.t and best.grid.describe() == grid.describe():
            return best
        earlier = math.inf if best is None else best.error
        if grid.design.check:
            error = self._difference(grid, level)
            # A history is that of the latest sweep, and so must the answer be.
            if best is not None and error >= earlier and not (level.t or self._lattice.lead):
                return replace(best, earlier=earlier)
            return _Outcome(grid, level, error, earlier)
        assert best is not None
        if level.t:
            return _Outcome(grid, level, best.error)
        if not grid.design.witness:
            return _Outcome(grid, level, self._difference(grid, level, best), earlier)
        error = self._difference(best.grid, best.level, _Outcome(grid, level, 0.0))
        return _Outcome(best.grid, best.level, error)

    def following(self, ended: Sweep) -> Grid | None:
        """Take in a sweep that has reached t = 0, and return the grid of a further one, if any."""
        assert isinstance(ended.grid, TensorGrid)
        self._best = best = self._outcome(ended)
        slow = best.error * _WORTHWHILE_GAIN > best.earlier and self._settings.tolerance is None
        if not self.adaptive or best.error <= (WARNING_LEVEL if slow else self.tolerance):
            return None
        if ended.grid.design.is_checked_cheaply:
            # So few nodes may be the ones at fault.
            return self._grid(self._designer.witness(ended.grid.design))
        finer = best.grid.design.lattice.finer_and_wider()
        worse = self._designer.is_fenced and best.error >= best.earlier
        last = finer.width > self._lattice.width + _MOST_REFINEMENTS + 0.5
        if worse or last or not self._designer.affords(finer):
            return None
        return self._grid(self._designer.design(finer, "none"))

    def instead(self, failed: Grid, error: Exception) -> Grid | None:
        """Return a first grid without what was merely added to it, or None."""
        assert isinstance(failed, TensorGrid)
        widened = [survey for survey in self._designer.surveys if survey.further.any()]
        spared = widened or (failed.design.is_checked_cheaply and isinstance(error, SolveError))
        if self._best is not None or not spared or not isinstance(error, SolveError | ProblemError):
            return None
        for survey in widened:
            survey.further = np.zeros(2)
        return self._grid(self._designer.design(self._lattice, "lattice"))

    def announce(self, grid: Grid) -> str | None:
        """Return what to tell the user of a further sweep."""
        assert isinstance(grid, TensorGrid)
        if self._best is None:
            return None
        action = "checking that" if grid.design.witness else "solving on a finer one"
        return f"The ξ-grid's estimated error is {self._best.error:.1e}: {action}"

    def answer(self, sweep: Sweep) -> Answer:
        """Return the best that is known, given the latest sweep, which may be under way."""
        of, outcome = self._of, self._outcome(sweep)
        lattice, start = outcome.grid.design.lattice, of.problem.start

        def at(w: Block) -> dict[str, Block]:
            fields = values_at(of, outcome.grid, outcome.level, w)
            return {name: each[0] for name, each in fields.items()}

        def at_a_start(w: Block) -> dict[str, Block]:
            require_covered(0.0, w, self._ends)
            return at(w)

        # The width that would hold, on both sides, what this lattice does.
        widths = [
            np.abs(np.array(x.reached(replace(lattice, lead=0.0), of.problem.T)) - ends).max()
            / math.sqrt(of.problem.T)
            for x, ends in zip(self._designer.surveys, self._ends, strict=True)
            if x.is_brownian and not x.is_plain
        ]
        width = float(max(widths, default=lattice.width))
        settings = XiGrid(lattice.spacing, width, lattice.radius, self.tolerance)
        others = at_a_start if self.reach and not outcome.level.t else None
        return Answer(outcome.level.t, at(start), outcome.error, settings, others)

    def warn_if_unresolved(self, answer: Answer) -> None:
        """Warn if the final error is too large to pass in silence."""
        level = min(WARNING_LEVEL, self._settings.tolerance or WARNING_LEVEL)
        if answer.error <= level:
            return
        advice = (
            "Smooth the data in w, or pass xi=XiGrid(spacing=..., width=...) with a smaller "
            "spacing or a larger width."
        )
        if any(survey.law is not survey.own for survey in self._designer.surveys):
            advice += (
                " The driver's term in z is a strong drift of w, which each step takes explicitly:"
                " take more steps, or state it as state=Diffusion(drift=...), which bears any step."
            )
        warn(
            "the ξ-grid (xi grid) does not resolve this solution: its estimated relative error is "
            f"{answer.error:.1e}, above {level:.0e}, with spacing {answer.settings.spacing:.3g} "
            f"and width {answer.settings.width:.3g}. {advice}",
            ResolutionWarning,
        )

    def save(self, archive: ArchiveWriter) -> dict[str, Any]:
        """Write the last level of the best sweep so far, and return the rest as JSON."""
        saved: dict[str, Any] = {"nearby": np.nan_to_num(self._nearby).tolist()}
        if (best := self._best) is not None:
            saved["best"] = {
                "grid": best.grid.describe(),
                "fields": save_level(archive, "best", best.level, self._of),
                "errors": [min(error, 1e300) for error in (best.error, best.earlier)],
            }
        return saved

    def restore(self, archive: ArchiveReader, saved: dict[str, Any]) -> None:
        """Undo `save`."""
        self._nearby = np.array(saved["nearby"])
        if best := saved.get("best"):
            grid = self.grid_from(best["grid"])
            level = Level(0, 0.0, grid.nodes(0.0), {})
            level = restore_level(archive, "best", best["fields"], level, self._of)
            self._best = _Outcome(grid, level, *best["errors"])
