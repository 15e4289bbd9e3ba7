"""Reading a stored history: the fields at any time and value of the Brownian motion."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bspdefd._backward.fields import Fields
from bspdefd._backward.grid.lattice import WARNING_LEVEL, Lattice
from bspdefd._backward.grid.stencil import interpolation, lagrange
from bspdefd._backward.histories.paths import path_values, point, require_covered
from bspdefd._backward.histories.recording import FORMAT, VERSION, run_of, stored_extent
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, ResolutionWarning, StorageError
from bspdefd._forms.spaces import require_lagrange
from bspdefd._numbers import real_number
from bspdefd._storage import hdf5


def open_history(file: str | os.PathLike[str], problem: Any) -> StoredHistory:
    """Open the history that a backward solve stored, on any number of ranks.

    ``problem`` is the problem, or just its function space, on the same mesh as when it was solved.
    """
    space = getattr(problem, "Z", None) or getattr(problem, "V", problem)
    require_lagrange(space, "problem")
    path = Path(file).absolute()
    try:
        return StoredHistory(path, {"y": Rows(space)})
    except StorageError as refusal:
        if len(space) != 2:
            raise
        # A Stokes problem's history has the two parts as fields of their own.
        with suppress(StorageError):
            return StoredHistory(path, dict(zip("yp", Rows(space).parts, strict=True)))
        raise refusal from None


class StoredHistory:
    """A history file. ``times`` are those of all steps, and ``paths`` the w of any stored paths.

    It answers for the run that it was opened on. Once another has replaced the file, it refuses.
    """

    def __init__(self, file: Path, rows: Mapping[str, Rows], run: str | None = None) -> None:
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
                numberings[name].matches(stored[f"points/{name}"][...])
                and stored[f"paths/{name}"].shape[-1] == part.total
                for name, part in rows.items()
            )
            if not same:
                raise StorageError(f"the history {file} belongs to another mesh or function space")
            self.times: Block = stored["times"][...]
            self.paths: Block = stored["paths/w"][...]
            self._start, self._order = stored.attrs["start"], int(stored.attrs["order"])
            self._lattice = Lattice(**json.loads(stored.attrs["lattice"]))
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
            else:
                values = self._interpolated(stored, t, w, nearest if on_step else None)
        own = {
            name: v[..., self._rows.get(name, self._rows["y"]).numbering.rows]
            for name, v in values.items()
        }
        return Fields(t, w, own, self._rows)

    def along(self, path: Any = None, *, seed: int | None = None) -> list[Fields]:
        """Return the `Fields` along a path, at each stored step, from t = 0 on.

        ``path`` is w = start + W_t at each of ``times``, or a function of t. Without it, a Brownian
        path is drawn from ``seed``.
        """
        if (path is None) == (seed is None):
            raise ProblemError("along takes either a path or a seed")
        values = path_values(seed if path is None else path, self.times, self._start)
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
        require_covered(t, w, self._start, self._lattice.covered(max(t, 0.0)))
        for name in ("y", "z", "p"):
            count = len(times) - (name == "p")
            if f"paths/{name}" not in stored or step == count:
                continue
            if step is None:
                # Later levels are wider, so they are preferred.
                points = min(max(self._order, 1) + 1, count)
                levels = min(int(np.searchsorted(times, t)) - 1, count - points) + np.arange(points)
                weights = lagrange(np.array([t]), times[levels])[0]
            else:
                levels, weights = np.array([step]), np.ones(1)
            self._require_written(stored, levels)
            parts = [
                self._in_w(stored[f"levels/{n}/{name}"], int(n), w, name == "y") for n in levels
            ]
            values[name] = np.tensordot(weights, parts, 1)
        return values

    def _in_w(self, nodes: Any, index: int, w: Block, judge: bool) -> Block:
        """Interpolate one level. A lower degree shows whether the nodes resolve it here."""
        lattice = self._lattice
        extent = stored_extent(lattice, self.times[index])
        weights = np.ones((2, 1))
        for offset in w - self._start:
            along = np.zeros((2, 2 * extent + 1))
            for row, radius in zip(
                along, (lattice.radius, max(lattice.radius - 2, 1)), strict=True
            ):
                where, factors = interpolation(offset / lattice.spacing, radius, extent)
                row[where + extent] = factors
            weights = (weights[:, :, None] * along[:, None]).reshape(2, -1)
        both, size = np.zeros((2, *nodes.shape[1:])), 0.0
        used = np.flatnonzero(weights.any(axis=0))
        for piece in np.array_split(used, -(-len(used) // 32)):
            values = nodes[piece]
            both += np.tensordot(weights[:, piece], values, 1)
            size += np.abs(weights[0, piece]) @ np.abs(values).reshape(len(piece), -1).max(axis=1)
        if judge and (error := np.abs(both[0] - both[1]).max()) > WARNING_LEVEL * size:
            warnings.warn(
                f"the ξ-grid does not resolve the fields at t = {self.times[index]:g}, w = "
                f"{w.tolist()}: interpolating them has a relative error of about "
                f"{error / size:.1e}. "
                "Solve with a smaller spacing, xi=XiGrid(spacing=...)",
                ResolutionWarning,
                stacklevel=2,
            )
        return both[0]
