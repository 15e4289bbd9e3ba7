"""What ``run`` and ``converge`` share: the ensemble, the options, the folder and the record."""

from __future__ import annotations

import argparse
import csv
import datetime
import importlib.metadata
import json
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd

import bspdefd as bs
from bspdefd._cli.loading import ProblemFile, UserError, load_scheme, provenance

RECORD = "record.json"
DEFAULT_SAMPLES = 100
_PACKAGES = ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "sympy", "python-flint")
_NOT_SETTINGS = ("words", "command", "petsc")


def text_cell(name: str) -> str:
    """Return a user's name so that a spreadsheet shows it as text, not as a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in "\t\r" else name


class Session:
    """A command's scheme, problem file, ensemble and folder."""

    def __init__(self, arguments: argparse.Namespace, suffix: str = "") -> None:
        self.arguments, self.world = arguments, fd.COMM_WORLD
        self._timings: dict[str, float] = {}
        self._began = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        ranks = arguments.spatial_ranks
        if ranks < 1 or self.world.size % ranks:
            raise UserError(
                f"--spatial-ranks {ranks} does not divide the {self.world.size} rank(s)"
            )
        self.ensemble = fd.Ensemble(self.world, ranks)
        self.scheme, self.file = load_scheme(arguments), ProblemFile(arguments)
        self._sources = {
            kind: provenance(getattr(arguments, kind), kind) for kind in ("scheme", "problem")
        }
        name = f"{Path(arguments.problem).stem}-{Path(arguments.scheme or 'scheme').stem}{suffix}"
        self.folder = Path(arguments.output or Path("output", name)).expanduser()

    def on_first_rank(self, action: Callable[[], Any]) -> None:
        """Run ``action`` there, and raise its error on every rank."""
        error = None
        if self.world.rank == 0:
            try:
                action()
            except (OSError, UserError) as raised:
                error = raised
        if error := self.world.bcast(error):
            raise error

    def say(self, text: object) -> None:
        """Print on the first rank."""
        if self.world.rank == 0:
            print(text, flush=True)

    def claim_folder(self, resuming: bool, stale: Iterable[str] = ()) -> None:
        """Make the folder. Results that are there stay, unless ``--overwrite`` was given."""

        def claim() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            if self.arguments.overwrite and not resuming:
                for name in stale:
                    (self.folder / name).unlink(missing_ok=True)
            elif (self.folder / RECORD).exists() and not resuming:
                raise UserError(
                    f"{self.folder} holds results already: add --overwrite, or give another "
                    "--output"
                )

        self.on_first_rank(claim)

    def options(self, problem: Any) -> dict[str, Any]:
        """Return the keywords for `compile` or `convergence` that the flags give."""
        given = self.arguments
        options = {"samples": given.samples, "seed": given.seed, "stages": given.stages}
        if given.samples is None and getattr(problem, "noise", None) is not None:
            options["samples"] = DEFAULT_SAMPLES
        if given.memory is not None:
            options["memory"] = 1e9 * given.memory
        if (given.xi_spacing, given.xi_width) != (None, None):
            options["xi"] = bs.XiGrid(given.xi_spacing, given.xi_width)
        options = {name: value for name, value in options.items() if value is not None}
        if parameters := _solver_parameters(given.petsc):
            options["solver_parameters"] = parameters
        return {
            **options,
            "ensemble": self.ensemble,
            "unsafe": given.unsafe,
            "progress": not given.quiet,
        }

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Record the seconds that the body takes."""
        started = time.perf_counter()
        yield
        self._timings[phase] = round(time.perf_counter() - started, 3)

    def write_table(self, name: str, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
        """Write a CSV file."""

        def write() -> None:
            with open(self.folder / name, "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([map(text_cell, header), *rows])

        self.on_first_rank(write)

    def write_record(self, used: dict[str, Any], results: dict[str, Any]) -> None:
        """Write the record last, and atomically, so that it marks a complete folder."""
        given, seed = self.arguments, used.get("seed")
        settings = {k: v for k, v in vars(given).items() if k not in _NOT_SETTINGS}
        repeat = [word for word in given.words if word != "--resume"]
        repeat += ["--seed", str(seed)] * (seed is not None and given.seed is None)
        versions = {"bspdefd": bs.__version__, "python": platform.python_version()}
        record = {
            "format": "bspdefd record",
            "version": 1,
            "command": ["bspdefd", *repeat],
            "started": self._began,
            "scheme": {**self._sources["scheme"], **bs.verify(self.scheme).as_dict()},
            "problem": self._sources["problem"],
            "settings": {
                **settings,
                **used,
                "petsc_options": given.petsc,
                "ranks": self.world.size,
            },
            "seed": seed,
            "versions": versions | {name: importlib.metadata.version(name) for name in _PACKAGES},
            "timings": self._timings,
            "results": results,
        }

        def write() -> None:
            partial = self.folder / f"{RECORD}.partial"
            partial.write_text(json.dumps(record, indent=2) + "\n")
            partial.replace(self.folder / RECORD)

        self.on_first_rank(write)
        self.say(f"The results are in {self.folder}")


def _solver_parameters(words: list[str]) -> dict[str, Any]:
    """Return the PETSc options for linear solvers; ours have prefixes, and would miss them."""
    values = [
        None if word[:1] == "-" and word[1:2].isalpha() else word for word in [*words[1:], "-end"]
    ]
    return {
        word[1:]: value
        for word, value in zip(words, values, strict=False)
        if word.startswith(("-ksp_", "-pc_", "-mg_", "-mat_mumps_", "-sub_", "-fieldsplit_"))
    }
