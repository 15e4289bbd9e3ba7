"""Reading a stored history: the fields at any time and value of the Brownian motion."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bspdefd._backward.fields import Fields
from bspdefd._backward.grid.lattice import WARNING_LEVEL
from bspdefd._backward.histories.interpolation import Interpolation, relative_errors
from bspdefd._backward.histories.layout import Layout
from bspdefd._backward.histories.paths import (
    Draw,
    brownian_path,
    drawing,
    path_values,
    point,
    require_covered,
)
from bspdefd._backward.histories.recording import FORMAT, VERSION, run_of
from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, ResolutionWarning, StorageError, warn
from bspdefd._forms.spaces import require_lagrange
from bspdefd._forms.statement import statement_of
from bspdefd._numbers import real_number
from bspdefd._storage import hdf5

_FINER = "Solve with a smaller spacing, xi=XiGrid(spacing=...)"
_SHORTER = "Read them at the time of a step, or take shorter steps near T"


def open_history(file: str | os.PathLike[str], problem: Any) -> StoredHistory:
    """Open the history that a backward solve stored, on any number of ranks.

    ``problem`` is the problem, or just its function space, on the same mesh as when it was solved.
    """
    space = getattr(problem, "Z", None) or getattr(problem, "V", problem)
    require_lagrange(space, "problem")
    path = Path(file).absolute()
    diffuses = isinstance(problem, BackwardProblem) and problem.state is not None
    draw = drawing(statement_of(problem)) if diffuses else None
    try:
        return StoredHistory(path, {"y": Rows(space)}, draw=draw)
    except StorageError as refusal:
        if len(space) != 2:
            raise
        # A Stokes problem's history has the two parts as fields of their own.
        with suppress(StorageError):
            return StoredHistory(path, dict(zip("yp", Rows(space).parts, strict=True)), draw=draw)
        raise refusal from None


class StoredHistory:
    """A history file. ``times`` are those of all steps, and ``paths`` the w of any stored paths.

    It answers for the run that it was opened on. Once another has replaced the file, it refuses.
    """

    def __init__(
        self, file: Path, rows: Mapping[str, Rows], run: str | None = None, draw: Draw | None = None
    ) -> None:
        rows = {name: part for name, part in rows.items() if name in ("y", "p")}
        self.file, self._rows = file, rows
        self._origin: tuple[Any, ...] = () if run is None else (run,)
        numberings = {name: part.numbering for name, part in rows.items()}
        with self._opened() as stored:
            if str(stored.attrs.get("format")) != FORMAT:
                raise StorageError(f"{file} is not a history of bspdefd")
            if stored.attrs["version"] > VERSION:
                raise StorageError(
                    f"the history {file} has format version {stored.attrs['version']}, and this "
                    f"release reads up to {VERSION}: upgrade bspdefd"
                )
            same = set(stored["points"]) == set(rows) and all(
                numberings[name].matches(stored[f"points/{name}"])
                and stored[f"paths/{name}"].shape[-1] == part.total
                for name, part in rows.items()
            )
            if not same:
                raise StorageError(f"the history {file} belongs to another mesh or function space")
            self.times: Block = stored["times"][...]
            self.paths: Block = stored["paths/w"][...]
            self._start, self._order = stored.attrs["start"], int(stored.attrs["order"])
            self._layout = Layout.read(stored)
            self._brownian = bool(stored.attrs.get("brownian", True))
            self._draw = partial(brownian_path, self._start) if self._brownian else draw
            if "paths/exercise" in stored:
                self._rows = {**rows, "exercise": rows["y"]}
            self._typical: Block | None = None
            self._whole = sorted(map(int, stored.get("levels", ())))
            self._origin = self._origin_of(stored)

    def _origin_of(self, stored: Any) -> tuple[Any, ...]:
        """Return what tells this history from one that takes its place, as a finer one does."""
        run = run_of(stored)
        return run, str(stored.attrs.get("lattice")), run or self.file.stat().st_ino

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with hdf5.reading(self.file) as stored:
                if self._origin_of(stored)[: len(self._origin)] != self._origin:
                    raise StorageError(
                        f"the history {self.file} has been replaced since this result was made. "
                        "Give each solve a file of its own; open_history reads what is there now"
                    )
                yield stored
        except (StorageError, ProblemError):
            raise
        except FileNotFoundError:
            raise StorageError(f"the history {self.file} does not exist") from None
        except (PermissionError, IsADirectoryError) as error:
            raise StorageError(f"cannot read the history {self.file}: {error.strerror}") from None
        except hdf5.DAMAGE as error:
            raise StorageError(
                f"the history {self.file} is truncated or damaged: {error}"
            ) from error

    def at(self, t: float, w: Any) -> Fields:
        """Return the `Fields` at (t, w), interpolated between the nodes and between the steps."""
        t, w = real_number(t, "t"), point(w, len(self._start))
        times = self.times
        nearest = int(np.argmin(np.abs(times - t)))
        on_step = abs(times[nearest] - t) <= 1e-9 * np.diff(times).min()
        with self._opened() as stored:
            matching = np.flatnonzero(np.abs(self.paths[:, nearest] - w).max(axis=1) <= 1e-12)
            if on_step and len(matching):
                self._require_written(stored, [nearest])
                names = [n for n in stored["paths"] if n != "w" and (n != "p" or t < times[-1])]
                values = {name: stored[f"paths/{name}"][matching[0], nearest] for name in names}
                if "doubts" in stored:
                    doubts = dict(zip("yz", stored["doubts"][matching[0], nearest], strict=True))
                    self._judge(stored, t, w, values, doubts, WARNING_LEVEL, _FINER)
            else:
                values = self._interpolated(stored, t, w, nearest if on_step else None)
        own = {
            name: v[..., self._rows.get(name, self._rows["y"]).numbering.rows]
            for name, v in values.items()
        }
        return Fields(t, w, own, self._rows)

    def along(self, path: Any = None, *, seed: int | None = None) -> list[Fields]:
        """Return the `Fields` along a path, at each stored step, from t = 0 on.

        ``path`` is w at each of ``times``, or a function of t. Without it, a path of the state
        is drawn from ``seed``.
        """
        if (path is None) == (seed is None):
            raise ProblemError("along takes either a path or a seed")
        values = path_values(
            seed if path is None else path, self.times, len(self._start), self._draw
        )
        kept = any(np.abs(stored - values).max() <= 1e-12 for stored in self.paths)
        if not (kept or self._whole):
            raise ProblemError(f"this path is outside what was stored: {self._contents()}")
        steps = range(len(self.times)) if kept else self._whole
        return [self.at(self.times[n], values[n]) for n in steps]

    def _contents(self) -> str:
        times = ", ".join(f"{self.times[n]:g}" for n in self._whole)
        if len(self._whole) == len(self.times):
            return f"the history has the times from 0 to {self.times[-1]:g}"
        parts = [f"the times {times}"] * bool(times) + [f"{len(self.paths)} path(s)"] * bool(
            len(self.paths)
        )
        return f"the history has only {' and '.join(parts) or 'no fields'}"

    def _require_written(self, stored: Any, levels: Any) -> None:
        written = stored["written"][...]
        if not written[levels].all():
            reached = (
                f"reached t = {self.times[written > 0][0]:g}" if written.any() else "took no step"
            )
            raise StorageError(f"the history {self.file} is incomplete: its run {reached}")

    def _interpolated(self, stored: Any, t: float, w: Block, step: int | None) -> dict[str, Block]:
        times, values = self.times, {}
        if (step is None and not 0 < t < times[-1]) or not (
            step in self._whole or len(self._whole) == len(times)
        ):
            raise ProblemError(
                f"(t, w) = ({t:g}, {w.tolist()}) is outside what was stored: {self._contents()}"
            )
        assert self._layout is not None
        require_covered(t, w, self._layout.intervals(t))
        reader = Interpolation(stored["levels"], self._layout, self._order, self._brownian)
        doubts = {}
        for name in ("y", "z", "p"):
            if f"paths/{name}" not in stored or (name == "p" and step == len(times) - 1):
                continue
            levels = reader.around(name, t) if step is None else np.array([step])
            self._require_written(stored, levels)
            values[name], *errors = reader.field(name, t, w, levels)
            doubts[name] = np.abs(errors).sum(axis=0)
        if "paths/exercise" in stored:
            values["exercise"] = reader.region(t if step is None else times[step], w)
        doubts = {name: self._largest(doubts[name]) for name in "yz"}
        if self._judge(stored, t, w, values, doubts, WARNING_LEVEL, _FINER):
            return values
        more = reader.around("y", t, more=1)
        if step is None and reader.is_near_T(t) and stored["written"][...][more].all():
            more = more if len(more) > len(reader.around("y", t)) else more[1:]
            doubts = {n: self._largest(reader.field(n, t, w, more)[0] - values[n]) for n in "yz"}
            self._judge(stored, t, w, values, doubts, 10 * WARNING_LEVEL, _SHORTER)
        return values

    def _largest(self, values: Block) -> Block:
        """Return the largest magnitude of each component, given all rows in the file's order."""
        rows = self._rows["y"]
        return rows.largest_of_each(values[..., rows.numbering.rows][None])[0]

    def _typical_of(self, stored: Any) -> Block:
        """Return the size of each component of y at t = 0 and the start, if the file has that."""
        if self._typical is None and stored["written"][0]:
            if 0 in self._whole and self._layout is not None:
                reader = Interpolation(stored["levels"], self._layout, self._order, self._brownian)
                self._typical = self._largest(reader.field("y", 0.0, self._start, np.array([0]))[0])
            elif len(self.paths):
                self._typical = self._largest(stored["paths/y"][0, 0])
        return np.zeros(self._rows["y"].width) if self._typical is None else self._typical

    def _judge(
        self,
        stored: Any,
        t: float,
        w: Block,
        values: Mapping[str, Block],
        doubts: Mapping[str, Block],
        level: float,
        advice: str,
    ) -> bool:
        """Warn, and return True, if the ``doubts`` in y or z are above ``level`` of the values."""
        sizes = {name: self._largest(values[name]) for name in "yz"}
        errors = relative_errors(doubts, sizes, self._typical_of(stored), self.times[-1])
        name = max(errors, key=errors.__getitem__)
        if errors[name] > level:
            warn(
                f"the ξ-grid does not resolve the fields at t = {t:g}, w = {w.tolist()}: "
                f"interpolating {name} has a relative error of about {errors[name]:.1e}. {advice}",
                ResolutionWarning,
            )
        return errors[name] > level
