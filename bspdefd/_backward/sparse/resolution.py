"""The sparse ξ-grid as the loop's strategy: each sweep solves some further tensor grids."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.grid.lattice import WARNING_LEVEL, XiGrid, choose
from bspdefd._backward.sparse import saving
from bspdefd._backward.sparse.adaptation import Adaptation
from bspdefd._backward.sparse.batch import batches
from bspdefd._backward.sparse.grid import SparseGrid
from bspdefd._backward.sparse.indices import as_index, coarse_first, coefficients
from bspdefd._backward.sparse.search import Search
from bspdefd._backward.sparse.settings import budget_of, require_near
from bspdefd._backward.sparse.space import space_of
from bspdefd._backward.sparse.surpluses import Surpluses, Values
from bspdefd._backward.steps.resolution import Answer, Resolution
from bspdefd._backward.steps.sweep import Sweep
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, ResolutionWarning, SolveError, warn
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter

# Numbers in a member's z in one sweep: enough to hide Python, few enough to stay near the cache.
_BATCH = 2**20


class SparseResolution(Resolution):
    """``paths`` has the w of a history's paths, by path and time. ``solve`` makes a whole sweep."""

    adaptive = True

    def __init__(
        self,
        of: Discretisation,
        time: TimeGrid,
        order: int,
        xi: XiGrid | None,
        paths: Block | None,
        solve: Callable[[Grid], Sweep],
    ) -> None:
        problem, self._xi = of.problem, xi or XiGrid()
        self._of, self._time, self._solve = of, time, solve
        self._paths = np.empty((0, len(time.times), problem.noise_dim)) if paths is None else paths
        self._space = space_of(problem, time)
        require_near(self._paths, time.times, self._space)
        self.tolerance = choose(self._xi, problem.T, time.largest, order)[1]
        self._budget = budget_of(self._xi, self.tolerance, problem.noise_dim, of.rows.total)
        values = of.problem.noise_dim * of.rows.total / of.rows.comm.size
        self._batch = of.team.size * max(int(_BATCH / values), 64)
        self._forget()

    def _forget(self) -> None:
        self._search: Search | None = None
        self._surpluses = Surpluses(self._of, len(self._paths), len(self._time.times))
        self._adaptation = Adaptation(
            self._surpluses,
            self._of.problem.noise_dim,
            self._budget,
            lambda *a: self._informed()(*a),
        )
        self._seen: Values = {}
        """The grids of the sweep under way, at the points that it has passed."""
        self._failure = ""

    def _searcher(self) -> Search:
        self._search = self._search or Search(self._of, self._space, self._time.times)
        return self._search

    def _informed(self) -> Search:
        """Return a search that knows the solution so far, if the data act on that."""
        of = self._of
        if not (of.driver_parts or of.linear.by_member):
            return self._searcher()
        return Search(of, self._space, self._time.times, self._surpluses.outline())

    def plan(self) -> tuple[int, str]:
        """Return the most nodes that a sweep will hold, and words for them."""
        most = self._budget.most
        words = f"a sparse ξ-grid of up to {most:,} nodes, {min(self._batch, most):,} at a time"
        return min(self._batch, most), words

    def first(self, only: bool) -> Grid:
        """Return the first batch; or, if it is the ``only`` grid, adapt first and return all."""
        self._forget()
        if not only:
            return self._next_batch()
        grid: Grid | None = self._next_batch()
        while grid is not None:
            try:
                ended = self._solve(grid)
            except (SolveError, ProblemError) as error:
                grid = self.instead(grid, error)
            else:
                grid = self.following(ended)
        weights = coefficients(dict.fromkeys(self._surpluses.values, 1.0))
        grids = coarse_first(weights)
        return SparseGrid(self._of, self._space, grids, [weights[index] for index in grids])

    def likely(self, t: float, w: Block, deviations: float) -> NDArray[np.bool_]:
        """Return which ``w`` are within ``deviations`` on every axis."""
        return self._space.within(t, w, deviations)

    def _next_batch(self) -> SparseGrid:
        self._seen = {}
        return SparseGrid(
            self._of, self._space, next(batches(self._adaptation.progress.pending, self._batch))
        )

    def after_step(self, sweep: Sweep) -> None:
        """Keep each grid's values on the paths, and at t = 0 at the start."""
        grid, level, times = sweep.grid, sweep.level, len(self._time.times)
        assert isinstance(grid, SparseGrid) and sweep.index is not None
        if not grid.is_part:
            return
        points = {1 + k * times + sweep.index: w for k, w in enumerate(self._paths[:, sweep.index])}
        points |= {} if sweep.index else {0: self._of.problem.start}
        for name in (name for name in ("z", *self._of.field_rows) if name in level.fields):
            for place, w in points.items():
                values = self._of.teams[name].sum(grid.shares_at(level.t, level.fields[name], w))
                if name not in self._seen:
                    shape = (len(values), 1 + len(self._paths) * times, *values.shape[1:])
                    self._seen[name] = np.zeros(shape)
                self._seen[name][:, place] = values

    def following(self, ended: Sweep) -> Grid | None:
        """Take in a batch, and return the next one."""
        self._take_in(ended)
        progress = self._adaptation.progress
        if not (progress.pending or progress.ended):
            self._surpluses.data_size = self._searcher().terminal_size
            self._adaptation.next_round()
        return None if progress.ended else self._next_batch()

    def _take_in(self, sweep: Sweep) -> None:
        grid, surpluses, progress = sweep.grid, self._surpluses, self._adaptation.progress
        assert isinstance(grid, SparseGrid)
        if grid.is_part and sweep.index == 0 and grid.batch.grids[0] not in surpluses.values:
            for k, index in enumerate(grid.batch.grids):
                own = {name: block[k] for name, block in self._seen.items()}
                surpluses.add(index, own | {"z": own["z"][:, : len(index)].copy()})
        progress.pending = [index for index in progress.pending if index not in surpluses.values]

    def instead(self, failed: Grid, error: Exception) -> Grid | None:
        """Make do with the grids that have been solved, unless nothing estimates their error."""
        progress = self._adaptation.progress
        if not math.isfinite(progress.error):
            raise error
        progress.pending, progress.ended, self._failure = [], True, str(error)
        return None

    def announce(self, grid: Grid) -> str | None:
        """Return how far the grid has grown."""
        nodes, error = self._adaptation.nodes, self._adaptation.progress.error
        if not math.isfinite(error):
            return None
        return f"The sparse ξ-grid has {nodes:,} nodes, and an error of about {error:.1e}"

    def answer(self, sweep: Sweep) -> Answer:
        """Return the sum of the surpluses; or the fields of a sweep on the whole grid."""
        grid, of, progress = sweep.grid, self._of, self._adaptation.progress
        self._take_in(sweep)
        along = None
        if not grid.is_part:
            t, values = sweep.level.t, {k: v[0] for k, v in sweep.at(of.problem.start).items()}
        elif self._surpluses.values:
            t, values = (
                0.0,
                {name: block[0].copy() for name, block in self._surpluses.total.items()},
            )
            shape, total = self._paths.shape[:2], self._surpluses.total
            along = {name: v[1:].reshape(*shape, *v.shape[1:]) for name, v in total.items()}
        else:
            raise ProblemError("no part of the sparse ξ-grid has been solved yet: call run()")
        if of.obstacle is not None:
            # Some of the grids have negative weights.
            of.set_time(t)
            values["y"] = np.maximum(
                values["y"], np.asarray(of.obstacle(of.problem.start[None]))[0]
            )
        nodes = self._adaptation.nodes
        settings = XiGrid(tolerance=self.tolerance, sparse=True, nodes=nodes)
        return Answer(t, values, progress.error, settings, along=along)

    def warn_if_unresolved(self, answer: Answer) -> None:
        """Warn if the error at the start, or along a path, is too large to pass in silence."""
        level = min(WARNING_LEVEL, self._xi.tolerance or WARNING_LEVEL)
        along = self._adaptation.progress.path_error
        if answer.error <= level and along <= level:
            return
        what, error = ("this solution", answer.error)
        if answer.error <= level:
            what, error = "the history's paths, though it does the solution at t = 0", along
        nodes, budget = self._adaptation.nodes, self._budget.most
        advice = (
            "A sparse grid needs data that are smooth in w, and motions that interact little or "
            "matter less and less. If the data depend on a few sums of the motions, state those as "
            "the motions; up to three get a dense grid, which integrates kinks. Or allow more "
            f"nodes, with xi=XiGrid(nodes={10 * max(nodes, budget)})."
        )
        if self._failure:
            advice = f"It could not grow, as on its further nodes {self._failure}"
        warn(
            f"the sparse ξ-grid (xi grid) does not resolve {what}: its estimated relative error is "
            f"{error:.1e}, above {level:.0e}, with {nodes:,} nodes. {advice}",
            ResolutionWarning,
        )

    def grid_from(self, description: dict[str, Any]) -> Grid:
        """Return the grid that has this description."""
        grids = list(map(as_index, description["grids"]))
        return SparseGrid(self._of, self._space, grids, description["coefficients"])

    def save(self, archive: ArchiveWriter) -> dict[str, Any]:
        """Write the values of the solved grids, and return the rest as JSON."""
        state = saving.save(
            archive, self._of, self._surpluses, self._adaptation.progress, self._seen
        )
        return {**state, "failure": self._failure}

    def restore(self, archive: ArchiveReader, saved: dict[str, Any]) -> None:
        """Undo `save`."""
        self._forget()
        self._adaptation.progress, self._seen = saving.restore(
            archive, self._of, self._surpluses, saved
        )
        self._failure = saved["failure"]
