"""Writing a backward solve's history as it goes. docs/files.md describes the format."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Grid
from bspdefd._backward.grid.tensor import TensorGrid
from bspdefd._backward.histories.interpolation import doubted
from bspdefd._backward.histories.layout import Layout
from bspdefd._backward.histories.paths import drawing, path_values, require_covered
from bspdefd._backward.steps.resolution import Resolution
from bspdefd._backward.steps.sweep import SHOWN, Sweep
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError, StorageError
from bspdefd._job.job import Job
from bspdefd._numbers import TimeGrid
from bspdefd._storage import hdf5
from bspdefd._storage.funnel import Writer
from bspdefd._storage.lock import partial_of, place_of

FORMAT = "bspdefd history"
VERSION = 2


@dataclass(frozen=True, eq=False)
class History:
    """Where a backward solve stores its fields, and which.

    By default every step is stored on the whole ξ-grid. ``times`` keeps those steps only. ``paths``
    keeps the fields along those paths only (and the whole grid at any ``times``); each is a seed, a
    function of t, or w at every step. An existing history is replaced only with ``overwrite``, and
    a ``file`` that is no history never.
    """

    file: str | os.PathLike[str]
    times: Sequence[float] | None = None
    paths: Sequence[Any] | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | os.PathLike):
            raise ProblemError(f"a history's file must be a file name, not {self.file!r}")


def is_history(file: Path) -> bool:
    """Return whether ``file`` is a history, whole or damaged."""
    return hdf5.has_format(file, FORMAT)


def run_of(stored: Any) -> str:
    """Return the name of the run that wrote an open history; those of release 0.1.0 have none."""
    return str(stored.attrs.get("run", ""))


class Recorder:
    """Stores the levels of a sweep. The file is laid out first, so a crash spoils none."""

    def __init__(
        self, given: Any, of: Discretisation, time: TimeGrid, order: int, job: Job
    ) -> None:
        if not isinstance(given, History | str | os.PathLike):
            raise ProblemError(f"history must be a file name or a bspdefd.History, not {given!r}")
        settings = given if isinstance(given, History) else History(given)
        self._of, self._time, self._order = of, time, order
        self.file = self._target = place_of(settings.file)
        self._job = job
        self._reserved: Grid | None = None
        self._layout: Layout | None = None
        self._covered: Block | None = None
        self.overwrite = settings.overwrite
        self._whole = set(range(len(time.times))) if settings.paths is None else set()
        if settings.times is not None:
            self._whole = {
                time.index(t, "each of a history's times") for t in np.atleast_1d(settings.times)
            }
        start, self.draw = of.problem.start, drawing(of.problem)
        paths = [
            path_values(path, time.times, len(start), self.draw)
            for path in ([] if settings.paths is None else settings.paths)
        ]
        self._paths = np.array(paths).reshape(-1, len(time.times), len(start))
        self._teams: dict[str, Team] = {name: of.teams[name] for name in SHOWN if name in of.teams}
        self._writer = Writer(of.team, f"the history {self.file}")

    def only_paths(self) -> Block:
        """Return w by path and time, for a grid that can store nothing else."""
        if self._whole:
            raise ProblemError(
                "a sparse ξ-grid, which four or more Brownian motions get, stores a history only "
                "along paths that are given beforehand, as in history=History(file, paths=[seed]); "
                "leave out times"
            )
        return self._paths

    @property
    def has_lattice(self) -> bool:
        """Whether each sweep makes a whole history. If not, they share one file."""
        return self._covered is not None

    def describe(self) -> Any:
        """Return what decides the file's contents."""
        return [sorted(self._whole), self._paths.tolist()]

    def require_possible(self, resolution: Resolution) -> None:
        """Raise now, before any work, if the file may not be written or a path leaves the grid."""
        self._covered = covered = resolution.covered(self._time.times)
        if covered is not None:
            for path in self._paths:
                for t, w, intervals in zip(self._time.times, path, covered, strict=True):
                    require_covered(t, w, intervals)
        self._lock = self._job.lock_on(self.file, "history")
        self._writer.do(self._lock.take)
        self._writer.do(self._require_replaceable, self.file)
        self._lock.release()
        self._writer.check()

    def _is_own(self, file: Path) -> bool:
        try:
            with hdf5.reading(file) as stored:
                return run_of(stored) == self._job.run
        except hdf5.DAMAGE:
            return False

    def _require_replaceable(self, file: Path) -> None:
        if not file.exists() or (self.overwrite and file.is_file() and not file.stat().st_size):
            return
        if not is_history(file):
            raise StorageError(
                f"{file} exists already and is not a history of bspdefd, so it is never replaced: "
                "move it, or store the history under another name"
            )
        # A trial that a killed run has left is of no use without the history beside it.
        if file == self.file and not (self.overwrite or self._is_own(file)):
            raise StorageError(
                f"the history {file} exists already: remove it, "
                "or pass history=History(file, overwrite=True)"
            )

    def _file_of(self, refinement: int) -> Path:
        """A sweep on a finer grid leaves the finished history in place until it ends."""
        return (
            self.file.with_name(f"{self.file.name}.finer{refinement}") if refinement else self.file
        )

    def reserve(self, grid: Grid, refinement: int = 0) -> None:
        """Lay out the file beside its place, so that a full disk shows before anything is lost."""
        points = {name: team.rows.numbering.points for name, team in self._teams.items()}
        writer, file = self._writer, partial_of(self.file)
        if isinstance(grid, TensorGrid) and self._covered is not None:
            self._layout = Layout.of(grid.design, self._time.times, self._covered)
        writer.do(self._lock.take)
        writer.do(self._require_replaceable, self._file_of(refinement))
        writer.do(hdf5.create, file, partial(self._lay_out, points))
        try:
            writer.check()
        except StorageError:
            self._lock.release()
            raise
        self._reserved = grid

    def begin(self, grid: Grid, refinement: int) -> None:
        """Put a file with no level yet in its place."""
        if refinement and not self.has_lattice:
            return
        kept = self._of.team.everyone.bcast(os.path.exists(partial_of(self.file)))
        if self._reserved is not grid or not kept:
            self.reserve(grid, refinement)
        self._target, self._reserved = self._file_of(refinement), None
        self._writer.do(partial_of(self.file).replace, self._target)
        if not refinement:
            self._writer.do(self._remove_trials)
        self._writer.check()

    def _remove_trials(self) -> None:
        for trial in trials_of(self.file):
            trial.unlink()

    def resume(self, sweep: Sweep, refinement: int) -> None:
        """Go on with the file, which must have the levels that ``sweep`` has passed."""
        self._target = self._file_of(refinement)
        if not self._of.team.everyone.bcast(self._target.exists()):
            self._target = self.file

        def look() -> None:
            try:
                with hdf5.reading(self._target) as file:
                    self._layout = layout = Layout.read(file)
                    same = layout is None or layout.lattice == sweep.grid.describe()["lattice"]
                    same &= run_of(file) == self._job.run
                    whole = same and (sweep.grid.is_part or file["written"][sweep.index :].all())
            except hdf5.DAMAGE:
                whole = False
            if not whole:
                raise StorageError(
                    f"cannot resume: the history {self._target} is missing or is not this run's"
                )

        self._writer.do(look)
        self._writer.check()
        self._layout = self._of.team.everyone.bcast(self._layout)

    def _lay_out(self, points: dict[str, Block], file: Any) -> None:
        start, times = self._of.problem.start, self._time.times
        file.attrs.update(format=FORMAT, version=VERSION, order=self._order, start=start)
        file.attrs.update(lattice="null", run=self._job.run, brownian=not self._of.problem.state)
        if self._layout is not None:
            self._layout.write(file)
            hdf5.reserve(file, "doubts", (*self._paths.shape[:2], 2, self._of.rows.width))
        file["times"], file["paths/w"] = times, self._paths
        file["written"] = np.zeros(len(times), dtype=np.uint8)
        for name, team in self._teams.items():
            shape = (len(start),) * (name == "z") + (team.rows.total,)
            if name in ("y", "p"):
                file[f"points/{name}"] = points[name]
            hdf5.reserve(file, f"paths/{name}", (*self._paths.shape[:2], *shape))
            for index in self._whole - ({len(times) - 1} if name == "p" else set()):
                assert self._layout is not None
                nodes = self._layout.count(times[index])
                hdf5.reserve(file, f"levels/{index}/{name}", (nodes, *shape))

    @PETSc.Log.EventDecorator("bspdefd.store")
    def record(self, sweep: Sweep) -> None:
        """Store the latest level, which is at one of the user's times."""
        if not sweep.grid.is_part:
            assert sweep.index is not None
            self._store(sweep.index, sweep, [sweep.at(w) for w in self._paths[:, sweep.index]])

    def write_paths(self, values: dict[str, Block]) -> None:
        """Store the fields that are given by path and time."""
        for n in range(len(self._time.times)):
            each = [
                {k: v[[path], n] for k, v in values.items()} for path in range(len(self._paths))
            ]
            self._store(n, None, each)

    def _store(self, index: int, sweep: Sweep | None, on_paths: list[dict[str, Block]]) -> None:
        with ExitStack() as closing:
            self._record(index, sweep, on_paths, closing)
            self._writer.do(closing.close, always=True)
        self._writer.check()

    def _record(
        self, index: int, sweep: Sweep | None, on_paths: list[dict[str, Block]], closing: ExitStack
    ) -> None:
        writer, team = self._writer, self._of.team
        stream: Any = None
        layout: Any = None

        def open_file() -> None:
            nonlocal stream, layout
            self._lock.take()
            stream = closing.enter_context(open(self._target, "r+b"))  # noqa: SIM115
            layout = closing.enter_context(hdf5.reading(self._target))
            if run_of(layout) != self._job.run:
                raise StorageError(f"another run has replaced the history {self._target}")

        def write(name: str, labels: NDArray[np.intp], members: Block) -> None:
            dataset, gaps = layout[f"levels/{index}/{name}"], np.flatnonzero(np.diff(labels) != 1)
            for first, last in pairwise([0, *(gaps + 1), len(labels)]):
                hdf5.fill(stream, dataset, (labels[first],), members[first:last])

        def write_path(name: str, labels: NDArray[np.intp], members: Block) -> None:
            hdf5.fill(stream, layout[f"paths/{name}"], (labels[0], index), members[0])

        writer.do(open_file)
        for number, fields in enumerate(on_paths):
            for name, values in fields.items():
                first = values[: int(team.rank == 0)]
                writer.funnel(
                    self._teams[name], np.array([number]), first, partial(write_path, name)
                )

        def mark() -> None:
            stream.flush()
            hdf5.fill(stream, layout["written"], (index,), [1])

        if sweep is None or not isinstance(grid := sweep.grid, TensorGrid):
            writer.do(mark)
            return
        level = sweep.level
        if index in self._whole:
            assert self._layout is not None
            own, labels = self._layout.places(grid.design, level.t, level.nodes.labels)
            for name in (name for name in self._teams if name in level.fields):
                writer.funnel(
                    self._teams[name], labels, level.fields[name][own], partial(write, name)
                )

        def write_doubts(number: int, doubts: list[Block]) -> None:
            if "doubts" in layout:
                hdf5.fill(stream, layout["doubts"], (number, index), doubts)

        for number, path in enumerate(self._paths):
            rows, doubts = doubted(grid.design.axes, level.t, path[index])[1:], []
            for name in ("y", "z"):
                errors = np.array([grid.share_of(level.t, level.fields[name], x) for x in rows])
                doubts.append(team.rows.largest_of_each(team.sum(errors)).sum(axis=0))
            writer.do(write_doubts, number, doubts)
        writer.do(mark)

    def sync(self) -> None:
        """Have the levels on the disk, before a checkpoint relies on them."""

        def flush() -> None:
            with open(self._target, "rb") as file:
                os.fsync(file.fileno())

        self._writer.do(flush)
        self._writer.check()

    def end(self, keep: bool) -> None:
        """Put a finished trial in the file's place, or drop a failed one."""
        if self._target != self.file:
            trial = self._target
            self._writer.do(
                lambda: trial.replace(self.file) if keep else trial.unlink(missing_ok=True)
            )
            self._writer.check()
            self._target = self.file


def trials_of(file: Path) -> list[Path]:
    """Return the sweeps on finer grids that killed runs have left beside the history ``file``."""
    named = file.parent.glob(f"{glob.escape(file.name)}.finer[0-9]*")
    return [trial for trial in named if trial.suffix[6:].isdecimal() and is_history(trial)]
