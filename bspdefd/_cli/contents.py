"""Telling the files that a command wrote in a folder from those of the user."""

from __future__ import annotations

import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from bspdefd._backward.histories.recording import is_history, run_of, trials_of
from bspdefd._errors import StorageError
from bspdefd._storage import hdf5
from bspdefd._storage.archive import ArchiveReader, is_checkpoint

RECORD, CHECKPOINT, HISTORY = "record.json", "checkpoint.zip", "history.h5"
FRAMES = ("fields", "path", "at")
"""The folders of ParaView's files. Each has an index and a picture of its name."""
RECORD_FORMAT = "bspdefd record"

_PICTURE = rb"\x89PNG.*Matplotlib.*pHYs\x00\x00\x13\xfe"  # at our 130 dots an inch
_VTK = rb"<\?xml.*<VTKFile "
# How each file starts. This is all there is to go by where no record lists the files, as in the
# folders of release 0.1.0. Other programs write the same pictures and VTK files, so those count
# only with the table or the record of their command.
_STARTS = {
    "statistics.csv": (rb"t,quantity,(value|mean,variance,standard_error)\r?\n", None),
    "samples.csv": (rb"sample,squared_L2_norm[,\r\n]", None),
    "step.py": (rb'(.*\n)?def step\(op, [^\n]*\n    """', None),
    "errors.csv": (rb"(steps|cells),norm,error,low,high\r?\n", None),
    f"{RECORD}.partial": (rb'\{\s*"format": "bspdefd record"', None),
    "observables.csv": (rb"t,quantity,samples,mean,standard_error,", None),
    "failed.csv": (rb"sample,t_of_failure\r?\n", None),
    "at.csv": (rb"frame,t,w0,", None),
    "estimate.csv": (rb"quantity,value,error,bias,", None),
    "levels.csv": (rb"level,cells,steps,samples,", None),
    **{f"{name}.pvd": (_VTK + rb'type="Collection"', "run") for name in FRAMES},
    **{f"{name}.png": (_PICTURE, "run") for name in (*FRAMES, "observables")},
    **dict.fromkeys(FRAMES, (_VTK, "run")),
    "levels.png": (_PICTURE, "estimate"),
    "errors.png": (_PICTURE, "converge"),
}
_TABLES = {"run": "statistics.csv", "converge": "errors.csv", "estimate": "estimate.csv"}


def digest(file: Path) -> str:
    """Return the SHA-256 of a file."""
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def kind_of(name: str) -> str:
    """Return the entry of the folder that holds the file ``name``."""
    return name.partition("/")[0]


class Contents:
    """The files in ``folder`` that have our names: ``ours``, and the user's, ``others``.

    ``begun`` says that a job is known to have worked here.
    """

    def __init__(self, folder: Path, begun: bool) -> None:
        self._folder = folder
        self.record = _read_record(folder / RECORD)
        self.checkpoint: dict[str, Any] = {}
        with suppress(StorageError):
            if (folder / CHECKPOINT).is_file():
                self.checkpoint = ArchiveReader(folder / CHECKPOINT).header
        self._listed = self.record.get("files")
        self._begun = begun or bool(self.record) or is_checkpoint(folder / CHECKPOINT)
        # In this order they are taken away, so that what vouches for a file outlasts it.
        names = [RECORD, *self._frames(), *reversed(_STARTS), f"{CHECKPOINT}.partial"]
        names += [*(trial.name for trial in trials_of(folder / HISTORY)), HISTORY, CHECKPOINT]
        names = [name for name in names if not (name in FRAMES and (folder / name).is_dir())]
        found = [name for name in names if os.path.lexists(folder / name)]
        verdicts = {name: self._is_ours(name) for name in found}
        self.ours = [name for name in found if verdicts[name]]
        self.others = [name for name in found if not verdicts[name]]

    @property
    def command(self) -> str | None:
        """The command that wrote the record."""
        words = self.record.get("command")
        return words[1] if isinstance(words, list) and len(words) > 1 else None

    def _frames(self) -> list[str]:
        return [
            f"{name}/{file.name}"
            for name in FRAMES
            for file in sorted((self._folder / name).glob("*"))
            if re.fullmatch(rf"{name}_\d+(_\d+)?\.p?vtu", file.name)
        ]

    def _is_ours(self, name: str) -> bool:
        file = self._folder / name
        if file.is_symlink() or not file.is_file() or name in FRAMES:
            return False
        if name == RECORD:
            return bool(self.record)
        if name.startswith(CHECKPOINT):
            return is_checkpoint(file) or (self._begun and not file.stat().st_size)
        if name.startswith(HISTORY):
            return is_history(file) and self._is_of_this_run(file)
        if isinstance(self._listed, dict):
            return name in self._listed and self._listed[name] == digest(file)
        start, command = _STARTS[kind_of(name)]
        with open(file, "rb") as stream:
            if not (self._begun and re.match(start, stream.read(2**20), re.DOTALL)):
                return False
        return command is None or command == self.command or self._is_ours(_TABLES[command])

    def _is_of_this_run(self, history: Path) -> bool:
        """A script of the user's may have stored its own history here."""
        if isinstance(self._listed, dict):
            return history.name in self._listed
        try:
            with hdf5.reading(history) as stored:
                return self._begun and run_of(stored) == self.checkpoint.get("run", "")
        except hdf5.DAMAGE:
            return self._begun


def _read_record(file: Path) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        record = json.loads(file.read_bytes()) if file.is_file() else None
        if isinstance(record, dict) and record.get("format") == RECORD_FORMAT:
            return record
    return {}


def frame_files(name: str) -> list[str]:
    """Return the entries of a folder that hold one of the `FRAMES`."""
    return [name, f"{name}.pvd", f"{name}.png"]
