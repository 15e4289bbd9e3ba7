"""Loading schemes and problems from the catalogues, from users' files, and from flags."""

from __future__ import annotations

import argparse
import codecs
import difflib
import hashlib
import inspect
import io
import linecache
import pkgutil
import sys
import tokenize
import traceback
import warnings
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from bspdefd._cli.settings import read_setting
from bspdefd._errors import ProblemError, SchemeError

_USER_FILES: set[str] = set()


class UserError(Exception):
    """A mistake in a command or in a user's file."""


def catalogue(kind: str) -> dict[str, Path]:
    """Return the files of the catalogue of ``kind``, "scheme" or "problem", by name."""
    (folder,) = import_module(f"bspdefd.{kind}s").__path__
    return {m.name: Path(folder, f"{m.name}.py") for m in pkgutil.iter_modules([folder])}


def locate(given: str, kind: str) -> Path:
    """Return the file that a name or a path stands for."""
    known, path = catalogue(kind), Path(given).expanduser()
    if given.replace("-", "_") in known:
        return known[given.replace("-", "_")]
    if not path.is_file():
        close = difflib.get_close_matches(given, list(known), 1)
        hint = f"did you mean {close[0]}?" if close else "see `bspdefd list`"
        raise UserError(f"{given} is neither a file nor a {kind} of the catalogue; {hint}")
    return path.absolute()


def read_source(path: Path) -> str:
    """Return a Python file's text, in whichever encoding it declares or marks."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8"
    try:
        if encoding == "utf-8":
            encoding, _ = tokenize.detect_encoding(io.BytesIO(raw).readline)
        return io.TextIOWrapper(io.BytesIO(raw), encoding).read()
    except (SyntaxError, UnicodeError):
        valid = raw.decode(errors="replace")
        line = valid[: valid.find("\ufffd")].count("\n") + 1
        raise UserError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None


def explain(error: BaseException, message: str = "") -> str:
    """Return an error's ``message``, after the line of a user's file that led to it."""
    message = message or str(error) or type(error).__name__
    place, cause = None, error
    while cause is not None:
        if isinstance(cause, SyntaxError) and cause.filename in _USER_FILES:
            place = (cause.filename, cause.lineno or 1)
        for frame in traceback.extract_tb(cause.__traceback__):
            place = (frame.filename, frame.lineno or 1) if frame.filename in _USER_FILES else place
        cause = cause.__cause__  # type: ignore[assignment]
    if place is None:
        return message
    return f"{place[0]}, line {place[1]}: {message}\n    {linecache.getline(*place).strip()}"


def _users_code(action: Any, *arguments: Any, **keywords: Any) -> Any:
    try:
        return action(*arguments, **keywords)
    except (ProblemError, SchemeError):
        raise
    except (Exception, SystemExit) as error:
        text = error.msg if isinstance(error, SyntaxError) else str(error)
        if type(error).__module__.startswith("petsc4py"):
            text = text.strip().splitlines()[-1]  # the rest is PETSc's own traceback
        raise UserError(f"{type(error).__name__}: {text}") from error


def load_module(path: Path, name: str) -> ModuleType:
    """Run a file, which must define ``name``. It can import the files beside it."""
    source = read_source(path)
    module = ModuleType(f"bspdefd_{name}_file")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if path not in catalogue(name).values():
        _USER_FILES.add(str(path))
        sys.path.append(str(path.parent))
    linecache.cache[str(path)] = (len(source), None, source.splitlines(keepends=True), str(path))
    _users_code(lambda: exec(compile(source, str(path), "exec", dont_inherit=True), vars(module)))
    if not hasattr(module, name):
        raise UserError(f"{path} does not define `{name}`")
    return module


def provenance(given: str | None, kind: str) -> dict[str, Any]:
    """Return what is needed to have the same file again."""
    if given is None:
        return {}
    source = read_source(locate(given, kind))
    return {"given": given, "sha256": hashlib.sha256(source.encode()).hexdigest(), "source": source}


class ProblemFile:
    """A file's ``problem`` function, with the ``--set`` arguments, and any ``observables``."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._name, self._shares_work = arguments.problem, arguments.command != "generate"
        module = load_module(locate(arguments.problem, "problem"), "problem")
        self._make, self.observables = module.problem, getattr(module, "observables", None)
        if not callable(self._make):
            raise UserError(
                f"`problem` in {self._name} must be a function problem(cells=, degree=, comm=)"
            )
        self.settings = dict(map(self._setting, arguments.set))

    def _setting(self, text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        if not equals:
            raise UserError(f"--set takes NAME=VALUE, not {text}")
        try:
            return name.strip(), read_setting(self._make, name.strip(), value)
        except ValueError as expected:
            raise UserError(f"--set {text}: {name.strip()} must be {expected}") from None

    def takes(self, name: str) -> bool:
        """Return whether the function has this parameter."""
        parameters = inspect.signature(self._make).parameters
        return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def _require_one_member(self, comm: Any) -> None:
        from mpi4py import MPI

        if self._shares_work and comm.size < (ranks := MPI.COMM_WORLD.size):
            raise UserError(
                f"to share work over {ranks} ranks, problem() of {self._name} needs a parameter "
                "comm, to build its mesh on: UnitSquareMesh(cells, cells, comm=comm). Add it, or "
                f"split the mesh over all ranks with --spatial-ranks {ranks}"
            )

    def observed(self) -> dict[str, Any]:
        """Return the file's own observables."""
        if not isinstance(own := self.observables or {}, dict):
            raise UserError("`observables` must be a dictionary from names to functions of u")
        return own

    def __call__(self, **arguments: Any) -> Any:
        """Return the problem. Arguments that are None keep the file's defaults."""
        given = {**self.settings, **{k: v for k, v in arguments.items() if v is not None}}
        for name in self.settings:
            if given[name] is not self.settings[name]:
                warnings.warn(f"--set {name} has no effect: the command gives {name}", stacklevel=1)
        signature = inspect.signature(self._make)
        if not self.takes("comm") and given.pop("comm", None) is not None:
            self._require_one_member(arguments["comm"])
        try:
            signature.bind(**given)
        except TypeError as error:
            takes = ", ".join(signature.parameters)
            raise UserError(f"problem({takes}) of {self._name} cannot be called: {error}") from None
        problem = _users_code(self._make, **given)
        # Imported here, as loading a scheme needs no Firedrake.
        from bspdefd._forms.statement import Problem

        if not isinstance(problem, Problem):
            raise UserError(f"`problem` in {self._name} must return a problem, not {problem!r}")
        return problem
