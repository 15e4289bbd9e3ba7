"""Writing a backward solve's history as it goes. docs/files.md describes the format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid import Lattice
from bspdefd._backward.paths import path_values, require_covered
from bspdefd._backward.sweep import Sweep
from bspdefd._blocks.native import Block
from bspdefd._blocks.team import Team
from bspdefd._errors import ProblemError, StorageError
from bspdefd._numbers import TimeGrid
from bspdefd._storage.funnel import Writer

FORMAT = "bspdefd history"
VERSION = 1


@dataclass(frozen=True, eq=False)
class History:
    """Where a backward solve stores its fields, and which.

    By default every step is stored on the whole ξ-grid. ``times`` keeps those steps only. ``paths``
    keeps the fields along those paths only (and the whole grid at any ``times``); each is a seed, a
    function of t, or w at every step. An existing ``file`` is replaced only with ``overwrite``.
    """

    file: str | os.PathLike[str]
    times: Sequence[float] | None = None
    paths: Sequence[Any] | None = None
    overwrite: bool = False


def stored_extent(lattice: Lattice, t: float) -> int:
    """Return how many nodes on either side of the start interpolation at time ``t`` may need."""
    wanted = math.ceil(lattice.covered(t + lattice.lead) / lattice.spacing) + lattice.radius
    return min(wanted, lattice.extent(t))


class Recorder:
    """Stores the levels of a sweep. The file is laid out first, so a crash spoils none."""

    def __init__(self, given: Any, of: Discretisation, time: TimeGrid, order: int) -> None:
        if not isinstance(given, History | str | os.PathLike):
            raise ProblemError(f"history must be a file name or a bspdefd.History, not {given!r}")
        settings = given if isinstance(given, History) else History(given)
        self._of, self._time, self._order = of, time, order
        self.file = self._target = Path(settings.file).absolute()
        self.overwrite = settings.overwrite
        self._whole = set(range(len(time.times))) if settings.paths is None else set()
        if settings.times is not None:
            self._whole = {
                time.index(t, "each of a history's times") for t in np.atleast_1d(settings.times)
            }
        start = of.problem.start
        paths = [
            path_values(path, time.times, start)
            for path in ([] if settings.paths is None else settings.paths)
        ]
        self._paths = np.array(paths).reshape(-1, len(time.times), len(start))
        self._teams: dict[str, Team] = {
            name: of.teams[name] for name in ("y", "z", "p") if name in of.teams
        }
        self._writer = Writer(of.team, f"the history {self.file}")

    def describe(self) -> Any:
        """Return what decides the file's contents."""
        return [sorted(self._whole), self._paths.tolist()]

    def require_possible(self, lattice: Lattice, replace: bool) -> None:
        """Raise now, before any work, if the file may not be written or a path leaves the grid."""
        for path in self._paths:
            for t, w in zip(self._time.times, path, strict=True):
                require_covered(t, w, self._of.problem.start, lattice.covered(t))

        def look() -> None:
            if self.file.exists() and not (self.overwrite or replace):
                raise StorageError(
                    f"the history {self.file} exists already: remove it, "
                    "or pass history=History(file, overwrite=True)"
                )
            if not os.access(self.file.parent, os.W_OK):
                raise StorageError(f"cannot write the history {self.file}: no such writable folder")

        self._writer.do(look)
        self._writer.check()

    def _file_of(self, refinement: int) -> Path:
        """A sweep on a finer grid leaves the finished history in place until it ends."""
        return (
            self.file.with_name(f"{self.file.name}.finer{refinement}") if refinement else self.file
        )

    def begin(self, lattice: Lattice, refinement: int) -> None:
        """Lay out the file."""
        self._target = self._file_of(refinement)
        points = {name: team.rows.numbering.points for name, team in self._teams.items()}
        self._writer.do(self._create, lattice, points)
        self._writer.check()

    def resume(self, sweep: Sweep, refinement: int) -> None:
        """Go on with the file, which must have the levels that ``sweep`` has passed."""
        self._target = self._file_of(refinement)
        if not self._of.team.everyone.bcast(self._target.exists()):
            self._target = self.file

        def look() -> None:
            try:
                with h5py.File(self._target, "r", locking=False) as file:
                    same = json.loads(file.attrs["lattice"]) == asdict(sweep.lattice)
                    whole = same and file["written"][sweep.index :].all()
            except (OSError, KeyError):
                whole = False
            if not whole:
                raise StorageError(
                    f"cannot resume: the history {self._target} is missing or is not this run's"
                )

        self._writer.do(look)
        self._writer.check()

    def _create(self, lattice: Lattice, points: dict[str, Block]) -> None:
        start, times = self._of.problem.start, self._time.times
        self._target.unlink(missing_ok=True)
        with h5py.File(self._target, "w", locking=False) as file:
            file.attrs.update(format=FORMAT, version=VERSION, order=self._order, start=start)
            file.attrs["lattice"] = json.dumps(asdict(lattice))
            file["times"], file["paths/w"] = times, self._paths
            file["written"] = np.zeros(len(times), dtype=np.uint8)
            for name, team in self._teams.items():
                shape = (len(start),) * (name == "z") + (team.rows.total,)
                if name != "z":
                    file[f"points/{name}"] = points[name]
                _reserve(file, f"paths/{name}", (*self._paths.shape[:2], *shape))
                for index in self._whole - ({len(times) - 1} if name == "p" else set()):
                    nodes = (2 * stored_extent(lattice, times[index]) + 1) ** len(start)
                    _reserve(file, f"levels/{index}/{name}", (nodes, *shape))

    @PETSc.Log.EventDecorator("bspdefd.store")
    def record(self, sweep: Sweep) -> None:
        """Store the latest level, which is at one of the user's times."""
        level, index, writer = sweep.level, sweep.index, self._writer
        opened: list[Any] = []
        writer.do(lambda: opened.append(h5py.File(self._target, "r+", locking=False)))

        def write(name: str, labels: NDArray[np.intp], members: Block) -> None:
            opened[0][f"levels/{index}/{name}"][labels] = members

        def write_path(name: str, labels: NDArray[np.intp], members: Block) -> None:
            opened[0][f"paths/{name}"][labels[0], index] = members[0]

        if index in self._whole:
            extent, nodes = stored_extent(sweep.lattice, level.t), level.nodes.indices(0)
            inside = (np.abs(nodes) <= extent).all(axis=1)
            labels: Any = np.ravel_multi_index(
                (nodes[inside] + extent).T, (2 * extent + 1,) * nodes.shape[1]
            )
            for name in (name for name in self._teams if name in level.fields):
                block = level.nodes.part(level.fields[name], 0)[inside]
                writer.funnel(self._teams[name], labels, block, partial(write, name))
        for number, path in enumerate(self._paths):
            for name, values in sweep.at(path[index]).items():
                own = values[: int(self._of.team.rank == 0)]
                writer.funnel(self._teams[name], np.array([number]), own, partial(write_path, name))

        def mark() -> None:
            opened[0].flush()
            opened[0]["written"][index] = 1

        writer.do(mark)
        writer.do(lambda: opened and opened[0].close(), always=True)
        writer.check()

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


def _reserve(file: Any, name: str, shape: tuple[int, ...]) -> None:
    """Create a dataset whose place in the file is fixed now."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    file.create_dataset(name, shape, "f8", dcpl=properties, fill_time="never")
