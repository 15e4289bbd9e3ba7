"""Checkpoint files: zip archives of JSON and arrays, replaced atomically. See docs/files.md."""

from __future__ import annotations

import copy
import json
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import StorageError
from bspdefd._storage.funnel import Writer
from bspdefd._storage.lock import partial_of

FORMAT = "bspdefd checkpoint"
VERSION = 2
_HEADER = "checkpoint.json"
# A zip file starts with 30 bytes about its first entry, and then that entry's name.
_START = re.compile(
    rb"PK\x03\x04.{26}([\w/]+/1-labels\.npy|(tally\d+|identity)/\w+\.npy"
    rb"|checkpoint\.json\{.format.: .%b)" % FORMAT.encode(),
    re.DOTALL,
)


def is_checkpoint(file: Path) -> bool:
    """Return whether ``file`` is a checkpoint, or the start of one."""
    if not file.is_file():
        return False
    with open(file, "rb") as stream:
        head = stream.read(256)
    try:
        with zipfile.ZipFile(file) as archive:
            return bool(json.loads(archive.read(_HEADER))["format"] == FORMAT)
    except Exception:
        return _START.match(head) is not None


def stamp_of(file: Path) -> tuple[int, ...] | None:
    """Return numbers that change when ``file`` is replaced, or None if there is none."""
    try:
        status = file.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class ArchiveWriter:
    """Collects a checkpoint beside ``file``, which only `commit` replaces. All ranks take part."""

    def __init__(self, file: Path, team: Team) -> None:
        self._file, self._partial = file, partial_of(file)
        self._writer = Writer(team, f"the checkpoint {file} (any earlier one is intact)")
        self._pieces: dict[str, int] = {}
        self._folder = ""
        self._stream: Any = None
        self._zip: Any = None
        self._writer.do(self._open)

    def _open(self) -> None:
        self._stream = open(self._partial, "wb")  # noqa: SIM115 (commit closes it)
        self._zip = zipfile.ZipFile(self._stream, "w")

    def within(self, folder: str) -> ArchiveWriter:
        """Return the writer of a folder of this archive."""
        part = copy.copy(self)
        part._folder += f"{folder}/"
        return part

    def _write(self, name: str, values: np.ndarray) -> None:
        with self._zip.open(f"{self._folder}{name}.npy", "w", force_zip64=True) as entry:
            np.save(entry, values, allow_pickle=False)

    def array(self, name: str, values: np.ndarray) -> None:
        """Store an array that the first rank has."""
        self._writer.do(self._write, name, values)

    def block(self, name: str, team: Team, labels: NDArray[np.intp], block: Block) -> None:
        """Store all members' blocks; ``labels`` tell their members apart."""

        def write(piece_labels: NDArray[np.intp], members: Block) -> None:
            whole = self._folder + name
            piece = self._pieces[whole] = self._pieces.get(whole, 0) + 1
            self._write(f"{name}/{piece}-labels", piece_labels)
            self._write(f"{name}/{piece}-values", members)

        self._writer.funnel(team, labels, block, write)

    def commit(self, header: dict[str, Any]) -> None:
        """Put the checkpoint on the disk, and then in the place of the earlier one."""

        def finish() -> None:
            whole = {"format": FORMAT, "version": VERSION, **header, "pieces": self._pieces}
            self._zip.writestr(_HEADER, json.dumps(whole))
            self._zip.close()
            self._stream.flush()
            os.fsync(self._stream.fileno())
            self._partial.replace(self._file)

        self._writer.do(finish)
        if self._zip is not None:
            self._writer.do(self._zip.close, always=True)
            self._writer.do(self._stream.close, always=True)
            self._writer.do(self._partial.unlink, True, always=True)
        self._writer.check()


class ArchiveReader:
    """Reads a checkpoint. Each entry has a checksum, which reading verifies."""

    def __init__(self, file: Path) -> None:
        self.file, self._stamp, self._folder = file, stamp_of(file), ""
        with self._opened() as archive:
            self.header: dict[str, Any] = json.loads(archive.read(_HEADER))
            if self.header["format"] != FORMAT:
                raise KeyError("format")
            newer = self.header["version"] > VERSION
            if not newer and (missing := {"finished", "state", "pieces"} - set(self.header)):
                raise ValueError(f"its header lacks {min(missing)}")
        if newer:
            raise StorageError(
                f"the checkpoint {file} has format version {self.header['version']}, and this "
                f"release reads up to {VERSION}: upgrade bspdefd"
            )

    def within(self, folder: str, header: dict[str, Any]) -> ArchiveReader:
        """Return the reader of a folder of this archive, which has its own ``header``."""
        part = copy.copy(self)
        part._folder, part.header = f"{self._folder}{folder}/", {**self.header, **header}
        return part

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.file) as archive:
                if stamp_of(self.file) != self._stamp:
                    raise StorageError(f"another job has replaced the checkpoint {self.file}")
                yield archive
        except StorageError:
            raise
        except PermissionError as error:
            raise StorageError(f"cannot read the checkpoint {self.file}: {error}") from error
        # What damage raises depends on the byte that it hits.
        except Exception as error:
            raise StorageError(
                f"the checkpoint {self.file} is damaged, or is not a checkpoint of bspdefd: {error}"
            ) from error

    def _read(self, archive: zipfile.ZipFile, name: str) -> np.ndarray:
        with archive.open(f"{self._folder}{name}.npy") as entry:
            values = np.lib.format.read_array(entry, allow_pickle=False)
            if entry.read():  # also reaches the end, where the checksum is compared
                raise ValueError(f"{name} is longer than its header says")
        return values

    def array(self, name: str) -> np.ndarray:
        """Return an array."""
        with self._opened() as archive:
            return self._read(archive, name)

    def block(self, name: str, rows: NDArray[np.intp], labels: NDArray[np.intp]) -> Block:
        """Return the members with these increasing ``labels``, in the rows with these numbers."""
        out, found = None, 0
        with self._opened() as archive:
            for piece in range(1, self.header["pieces"][self._folder + name] + 1):
                stored = self._read(archive, f"{name}/{piece}-labels")
                wanted = np.isin(stored, labels)
                if wanted.any() or out is None:
                    values = self._read(archive, f"{name}/{piece}-values")
                    if out is None:
                        out = np.empty((len(labels), *values.shape[1:-1], len(rows)))
                    out[np.searchsorted(labels, stored[wanted])] = values[wanted][..., rows]
                    found += wanted.sum()
            if out is None or found != len(labels):
                raise ValueError(f"members of {name} are missing")
        return out
