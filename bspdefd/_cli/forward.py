"""What ``bspdefd run`` asks of a forward problem, and writes of its result."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._cli.contents import CHECKPOINT, frame_files
from bspdefd._cli.loading import UserError
from bspdefd._cli.pictures import draw_observables, draw_path, draw_statistics
from bspdefd._cli.solving import Session, is_random, norm_of, text_cell
from bspdefd._numbers import TimeGrid
from bspdefd._storage.archive import ArchiveReader

_SAMPLES_SHOWN = 3
# The intervals of the observables' curves, and the numbers that those and a sample shown may take.
_INTERVALS, _NUMBERS = 16, 2**24


class ForwardRun:
    """``names`` are the files that it may write."""

    def __init__(self, session: Session, problem: bs.ForwardProblem, steps: int) -> None:
        self._session, self._problem, self._time = session, problem, TimeGrid(steps, problem.T)
        given = session.arguments
        self._asked = sorted({steps, *(self._time.index(t, "--times") for t in given.times or ())})
        self._observables = {"squared_L2_norm": norm_of(problem), **session.file.observed()}
        self.names = [*frame_files("fields"), "samples.csv", "observables.csv", "observables.png"]
        self.names += ["failed.csv"] * (given.on_failure == "skip")
        self.names += frame_files("path") * (given.path is not None)
        self._samples = session.options(problem).get("samples", 1)
        if given.path is not None and self._samples > 0 and not 0 <= given.path < self._samples:
            raise UserError(f"--path must be one of the samples, from 0 to {self._samples - 1}")

    def options(self, state: Path) -> dict[str, Any]:
        """Return the observables, and the times: those asked for, and more for the curves."""
        each = 4 * self._problem.V.dim() + len(self._observables) * self._samples
        even = np.linspace(0, self._asked[-1], min(_INTERVALS, _NUMBERS // max(each, 1)) + 1)
        more = self._session.on_first_rank(lambda: self._stored_steps(state / CHECKPOINT))
        more = [n for n in more or even.round().astype(int) if n <= self._asked[-1]]
        times = self._time.times[sorted({*self._asked, *more})]
        return {"observables": self._observables, "times": times}

    def _stored_steps(self, file: Path) -> list[int]:
        if not (self._session.arguments.resume and file.exists()):
            return []
        return list(ArchiveReader(file).header["settings"].get("times of the statistics", ()))

    def write(self, result: bs.ForwardResult) -> tuple[dict[str, Any], dict[str, Any]]:
        """Write the files, and return the settings and the results for the record."""
        session, new = self._session, self._session.folder.new
        asked = [result.at(t) for t in self._time.times[self._asked]]
        results = self._write_tables(result, asked)
        title = f"{result.count:,} sample{'s' * (result.count > 1)}"
        title += f" that survived, of {result.samples:,}" * bool(result.failed)
        shown = self._some_samples(result)
        frames = {
            each.t: [each.mean, each.variance]
            + [each.standard_error, each.variance_error] * (result.count > 1)
            for each in asked
        }

        def write_fields() -> None:
            bs.write_paraview(new / "fields.pvd", frames)
            draw_statistics(result, shown, f"t = {result.t:g}, {title}", new / "fields.png")

        session.on_first_member(write_fields)
        session.on_first_rank(lambda: draw_observables(result, title, new / "observables.png"))
        if (sample := session.arguments.path) is not None:
            self._write_path(result.path(sample), sample)
        return {"samples": result.samples, "seed": result.seed, "stages": result.stages}, results

    def _some_samples(self, result: bs.ForwardResult) -> list[fd.Function]:
        """Return a few at T. Each is solved again, so not if that is much beside the run."""
        held = 2 * self._problem.V.dim() * len(self._time.steps)
        count = min(_SAMPLES_SHOWN, result.count // 2) if held < 8 * _NUMBERS else 0
        alive = (i for i in range(result.samples) if i not in result.failed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bs.StabilityWarning)  # the run has given them
            return [result.path(i).u[-1] for i in itertools.islice(alive, count)]

    def _write_path(self, path: bs.SamplePath, sample: int) -> None:
        session, title = self._session, f"sample {sample}"
        if path.failure:
            session.say(f"The path ends early: {path.failure}")
            title += ", until it fails"

        def write() -> None:
            frames = {t: [u] for t, u in zip(path.times, path.u, strict=False)}
            bs.write_paraview(session.folder.new / "path.pvd", frames)
            draw_path(path, title, session.folder.new / "path.png")

        session.on_first_member(write)

    def _figures(self, statistics: bs.Statistics, name: str) -> dict[str, Any]:
        errors = (statistics.observable_errors[name], statistics.observable_variance_errors[name])
        error, variance_error = errors if is_random(self._problem) else (0.0, 0.0)
        return {
            "t": statistics.t,
            "quantity": name,
            "samples": statistics.count,
            "mean": statistics.observable_means[name],
            "standard_error": error,
            "variance": statistics.observable_variances[name],
            "variance_error": variance_error,
        }

    def _write_tables(self, result: bs.ForwardResult, asked: list[bs.Statistics]) -> dict[str, Any]:
        session, names = self._session, list(result.observables)

        def write(file: str, header: list[str], rows: list[dict[str, Any]]) -> None:
            cells = ({**row, "quantity": text_cell(row["quantity"])} for row in rows)
            session.write_table(file, header, ([row[key] for key in header] for row in cells))

        rows = [self._figures(statistics, name) for statistics in asked for name in names]
        write("statistics.csv", ["t", "quantity", "mean", "variance", "standard_error"], rows)
        curves = [self._figures(result.at(t), name) for t in result.times for name in names]
        write("observables.csv", list(curves[0]), curves)
        columns = [range(result.samples), *result.observables.values()]
        session.write_table("samples.csv", ["sample", *names], zip(*columns, strict=True))
        if "failed.csv" in self.names:
            session.write_table("failed.csv", ["sample", "t_of_failure"], result.failed.items())
        for row in rows:
            error = f" ± {row['standard_error']:.2g} (standard error)" * (row["samples"] > 1)
            session.say(f"t = {row['t']:g}: {row['quantity']} = {row['mean']:.6g}{error}")
        return {"statistics": rows, "failed_samples": len(result.failed)}
