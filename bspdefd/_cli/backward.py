"""What ``bspdefd run`` asks of a backward problem, and writes of its solution."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._cli.contents import HISTORY, frame_files
from bspdefd._cli.loading import UserError
from bspdefd._cli.pictures import draw_backward
from bspdefd._cli.solving import Session
from bspdefd._forms.statement import statement_of
from bspdefd._numbers import TimeGrid

# The standard deviations of a Brownian motion that a history is sure to cover.
_COVERED = 4


class BackwardRun:
    """``names`` are the files that it may write."""

    def __init__(self, session: Session, problem: bs.BackwardProblem, steps: int) -> None:
        self._session, self._problem, self._time = session, problem, TimeGrid(steps, problem.T)
        self._asked = [(t, np.array(w)) for t, *w in session.arguments.at or ()]
        for t, w in self._asked:
            if len(w) != problem.noise_dim or not 0 <= t <= problem.T:
                raise UserError(
                    f"--at takes a time from 0 to {problem.T:g}, and then {problem.noise_dim} "
                    f"value(s) of w, as in --at {problem.T / 2:g},{_listed(problem.start, ',')}"
                )
        self._stores = session.arguments.history or any(t for t, _ in self._asked)
        self.names = [*frame_files("fields"), *[HISTORY] * self._stores]
        self.names += [*frame_files("at"), "at.csv"] * bool(self._asked)

    def options(self, state: Path) -> dict[str, Any]:
        """Return the history and the starts that cover what is asked for."""
        given, start = self._session.arguments, self._problem.start
        options: dict[str, Any] = {"starts": given.starts}
        spread = _COVERED if self._problem.state is None else 0
        far = [w for t, w in self._asked if np.abs(w - start).max() > spread * t**0.5]
        if far and given.starts is None:
            ends = np.array([np.min([start, *far], axis=0), np.max([start, *far], axis=0)]).T
            options["starts"] = ends.tolist() if len(ends) > 1 else ends[0].tolist()
        if self._stores:
            times = [t for t, _ in self._asked]
            gaps = np.abs(self._time.times[:, None] - times).min(axis=0)
            # Between the steps, the fields are interpolated in time from a whole history.
            some = None if given.history or gaps.max() > 1e-12 * self._problem.T else times
            options["history"] = bs.History(state / HISTORY, some, overwrite=given.overwrite)
        return options

    def write(self, solution: bs.BackwardSolution) -> tuple[dict[str, Any], dict[str, Any]]:
        """Write the files, and return the settings and the results for the record."""
        session, numbers = self._session, _norms(solution)
        if statement_of(self._problem).known_solution():
            numbers |= {f"error_{name}": value for name, value in solution.errors().items()}
        numbers["xi_error"] = solution.xi_error
        session.write_table(
            "statistics.csv", ["t", "quantity", "value"], ([0.0, *x] for x in numbers.items())
        )
        session.say("\n".join(f"t = 0: {name} = {value:.5g}" for name, value in numbers.items()))
        self._write_fields("fields", [solution])
        if moments := [solution.at(t, w) for t, w in self._asked]:
            rows: list[list[Any]] = [
                [k, each.t, *each.w, *item]
                for k, each in enumerate(moments)
                for item in _norms(each).items()
            ]
            axes = [f"w{k}" for k in range(len(solution.w))]
            session.write_table("at.csv", ["frame", "t", *axes, "quantity", "value"], rows)
            for k, *_, name, value in rows:
                session.say(f"{_where(moments[k])}: {name} = {value:.5g}")
            self._write_fields("at", moments)
        return {"xi_grid": dataclasses.asdict(solution.xi_grid)}, numbers

    def _write_fields(self, name: str, moments: list[bs.Fields]) -> None:
        stem = self._session.folder.new / name

        def write() -> None:
            # Two may be at one time, so ParaView's time is the number of the frame.
            bs.write_paraview(f"{stem}.pvd", dict(enumerate(map(_fields, moments))))
            rows = [(f"at {_where(each)}", _fields(each)) for each in moments]
            draw_backward(rows, self._problem.T, "", stem.with_suffix(".png"))

        self._session.on_first_member(write)


def _fields(fields: bs.Fields) -> list[fd.Function]:
    others = (getattr(fields, name, None) for name in ("p", "exercise"))
    return [fields.y, *(field for field in others if field is not None), fields.z]


def _norms(fields: bs.Fields) -> dict[str, float]:
    return {f"norm_{field.name()}_L2": float(fd.norm(field)) for field in _fields(fields)}


def _listed(w: np.ndarray, between: str) -> str:
    return between.join(f"{value:.4g}" for value in w)


def _where(fields: bs.Fields) -> str:
    w = _listed(fields.w[:3], ", ") + ", ..." * (len(fields.w) > 3)
    return f"t = {fields.t:g}, w = {w}"
