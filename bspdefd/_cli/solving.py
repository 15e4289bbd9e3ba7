"""What ``run`` and ``converge`` share: the ensemble, the options, the folder and the record."""

from __future__ import annotations

import argparse
import csv
import datetime
import importlib.metadata
import json
import math
import platform
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl import Form

import bspdefd as bs
from bspdefd._cli.contents import CHECKPOINT, RECORD, RECORD_FORMAT
from bspdefd._cli.folder import Folder
from bspdefd._cli.formulas import load_scheme
from bspdefd._cli.loading import ProblemFile, UserError, provenance
from bspdefd._forms.statement import Problem, statement_of

DEFAULT_SAMPLES = 100
_PASSED_ON = ("samples", "seed", "stages", "times", "implicit_drift", "on_failure", "unsafe")
_FORWARD = {*_PASSED_ON[:-1], "memory", "path"}
_BACKWARD = {"xi_spacing", "xi_width", "xi_tolerance", "history", "at", "starts"}
_PACKAGES = ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "sympy", "python-flint")
_NOT_SETTINGS = ("words", "command", "petsc")


def text_cell(name: str) -> str:
    """Return a user's name so that a spreadsheet shows it as text, not as a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in "\t\r" else name


def is_random(problem: Problem[Any]) -> bool:
    """Return whether this is a forward problem whose samples differ."""
    return isinstance(problem, bs.ForwardProblem) and statement_of(problem).is_random


def norm_of(problem: bs.ForwardProblem) -> Callable[[fd.Function], Form]:
    """Return the observable that every problem has: the squared L2 norm of what has mass.

    The rest need not converge, as a pressure under white noise does not.
    """
    with_mass = statement_of(problem).forms.only_with_mass
    return lambda u: fd.inner(with_mass(u), with_mass(u)) * fd.dx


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
        self._path = Path(arguments.output or Path("output", name)).expanduser()

    def problem(self, cells: int | None) -> Any:
        """Return the file's problem on this member; None keeps its own number of ``cells``."""
        return self.file(cells=cells, degree=self.arguments.degree, comm=self.ensemble.comm)

    def on(self, comm: MPI.Comm, action: Callable[[], Any]) -> Any:
        """Return what ``action`` does on each rank of ``comm``; raise on all if it fails on any."""
        result, error = None, None
        try:
            result = action()
        except (bs.StorageError, UserError) as raised:
            error = raised
        except OSError as raised:
            error = bs.StorageError(f"cannot write the results in {self._path}: {raised}")
        if errors := [each for each in comm.allgather(error) if each is not None]:
            raise errors[0]
        return result

    def on_first_rank(self, action: Callable[[], Any]) -> Any:
        """Run ``action`` there, and return its result or raise its error on every rank."""
        return self.world.bcast(self.on(self.world, action if self.world.rank == 0 else tuple))

    def say(self, text: object) -> None:
        """Print on the first rank."""
        if self.world.rank == 0:
            print(text, flush=True)

    @contextmanager
    def claiming_folder(self, names: Collection[str]) -> Iterator[Path]:
        """Hold ``folder`` for writing ``names``, and yield the place for a checkpoint."""
        given = self.arguments
        names = [CHECKPOINT, *names]
        self.folder = Folder(self._path, names, given.command, given.overwrite, given.resume)
        failure = None
        try:
            yield self.on_first_rank(self.folder.claim)
        except BaseException as raised:
            failure = raised
            raise
        finally:
            # With no message to the others, which may not have failed.
            if self.world.rank == 0:
                self.folder.close(failure)

    def checkpoint(self, state: Path) -> dict[str, Any]:
        """Return the keywords that keep a checkpoint in the folder ``state``."""
        # The folder has decided what may be replaced.
        file = bs.Checkpoint(state / CHECKPOINT, self.arguments.checkpoint_interval, overwrite=True)
        return {"checkpoint": file, "resume": self.arguments.resume}

    def stays_as_it_is(self, samples: int | None) -> bool:
        """Return whether a finished folder was resumed with no more ``samples``, and say so."""
        if stays := self.on_first_rank(lambda: self.folder.is_complete(samples)):
            self.say(
                f"{self._path} is finished, and stays as it is. With --overwrite too, its results "
                "are written again from its checkpoint"
            )
        return bool(stays)

    def options(self, problem: Problem[Any]) -> dict[str, Any]:
        """Return the keywords for `compile`, `convergence` or `estimate` that the flags give."""
        given = {k: v for k, v in vars(self.arguments).items() if v is not None and v is not False}
        is_forward = isinstance(problem, bs.ForwardProblem)
        for name in sorted(given.keys() & (_BACKWARD if is_forward else _FORWARD)):
            raise UserError(
                f"--{name.replace('_', '-')} is for a {'back' if is_forward else 'for'}ward "
                f"problem, which {self.arguments.problem} is not"
            )
        options = {name: given[name] for name in _PASSED_ON if name in given}
        if "samples" in vars(self.arguments) and is_random(problem):
            options.setdefault("samples", DEFAULT_SAMPLES)
        if "memory" in given:
            options["memory"] = 1e9 * given["memory"]
        if xi := {name[3:]: value for name, value in given.items() if name.startswith("xi_")}:
            options["xi"] = bs.XiGrid(**xi)
        if parameters := _solver_parameters(given["petsc"]):
            options["solver_parameters"] = parameters
        return {
            **options,
            "ensemble": self.ensemble,
            "guard": "no_guard" not in given,
            "progress": "quiet" not in given,
        }

    def on_first_member(self, action: Callable[[], object]) -> None:
        """Run ``action`` there: every member has the fields, and their files would collide."""
        self.on(self.world, action if self.ensemble.ensemble_rank == 0 else tuple)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Record the seconds that the body takes."""
        started = time.perf_counter()
        yield
        self._timings[phase] = round(time.perf_counter() - started, 3)

    def write_table(self, name: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
        """Write a CSV file."""

        def write() -> None:
            with open(self.folder.new / name, "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([map(text_cell, header), *rows])

        self.on_first_rank(write)

    def write_record(self, used: dict[str, Any], results: dict[str, Any]) -> None:
        """Write the record, which marks a complete folder, and put the results in their place."""
        given, seed = self.arguments, used.get("seed")
        settings = {k: v for k, v in vars(given).items() if k not in _NOT_SETTINGS}
        repeat = [word for word in given.words if word != "--resume"]
        repeat += ["--seed", str(seed)] * (seed is not None and given.seed is None)
        versions = {"bspdefd": bs.__version__, "python": platform.python_version()}
        record = {
            "format": RECORD_FORMAT,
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
            whole = _finite({**record, "files": self.folder.files()})
            (self.folder.new / RECORD).write_text(
                json.dumps(whole, indent=2, allow_nan=False) + "\n"
            )
            self.folder.publish()

        self.on_first_rank(write)
        self.say(f"The results are in {self._path}")


def _finite(value: object) -> object:
    """Return ``value`` with None for each NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _solver_parameters(words: list[str]) -> dict[str, str | None]:
    """Return the PETSc options for linear solvers; ours have prefixes, and would miss them."""
    values = [
        None if word[:1] == "-" and word[1:2].isalpha() else word for word in [*words[1:], "-end"]
    ]
    return {
        word[1:]: value
        for word, value in zip(words, values, strict=False)
        if word.startswith(("-ksp_", "-pc_", "-mg_", "-mat_mumps_", "-sub_", "-fieldsplit_"))
    }
