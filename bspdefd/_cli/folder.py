"""A command's folder, whose results give way to new ones only once those are whole."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from bspdefd._backward.histories.recording import is_history
from bspdefd._cli.contents import CHECKPOINT, FRAMES, HISTORY, RECORD, Contents, digest, kind_of
from bspdefd._cli.loading import UserError
from bspdefd._errors import ProblemError, SchemeError, SolveError, StorageError
from bspdefd._storage.lock import Lock, partial_of

_STATE = (CHECKPOINT, HISTORY)
# Seconds of work from which a run that fails to replace another is kept for --resume.
_WORTH_KEEPING = 60
_HOPELESS = (SolveError, ProblemError, SchemeError)


class Folder:
    """The folder ``path``, for a command that writes ``names``. One rank calls the methods.

    A run keeps its checkpoint and history in ``state``, and writes the rest to ``new``, from where
    `publish` moves it in.
    """

    def __init__(
        self, path: Path, names: Collection[str], command: str, overwrite: bool, resume: bool
    ) -> None:
        self._command = command
        self._finished: dict[str, Any] | None = None
        self.path = self.state = path
        self._names, self._overwrite, self._resume = {RECORD, *names}, overwrite, resume
        self._work = path / ".bspdefd-work"
        self.new, self._attempt = self._work / "new", self._work / "attempt"
        self._lock = Lock(path.absolute() / "folder", f"the folder {path}")
        self._held = self._made = self._resuming = self._running = False
        self._aside: Path | None = None
        self._moved: list[str] = []
        self._started = time.monotonic()

    def claim(self) -> Path:
        """Lock the folder, raise if the command may not fill it, and return ``state``."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise StorageError(f"{self.path} is not a folder: give another --output")
        self._made = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock.take()
        self._held, self._begun = True, self._work.exists()
        if self._resume and (self._attempt / CHECKPOINT).exists():
            self.state, self._overwrite = self._attempt, True
        self._resuming = self._resume and (self.state / CHECKPOINT).exists()
        self._replaceable()
        self._overwrite |= self._resuming
        shutil.rmtree(self.new, ignore_errors=True)
        self.new.mkdir(parents=True)
        return self.state

    def _replaceable(self) -> list[str]:
        """Return the files that are to give way; raise if one that may not is in the way."""
        found = Contents(self.path, self._begun)
        for name in _STATE:
            if name in found.ours and not self._in_use:
                _require_idle(self.path / name)
        kept = self._names.intersection(_STATE) if self._in_use else set()
        for name in found.others:
            file = self.path / name
            if name in kept or kind_of(name) not in self._names:
                continue
            if name == HISTORY and self._overwrite and is_history(file) and not file.is_symlink():
                found.ours.append(name)
                continue
            raise StorageError(
                f"{file} is in the way: no run in this folder wrote it, or it has been changed "
                "since, so it is never replaced. Move it, or give another --output"
            )
        if not (self._overwrite or self._running):
            self._require_no_results(found)
        return [name for name in found.ours if name not in kept]

    @property
    def _in_use(self) -> bool:
        """Whether the checkpoint and the history in the folder are this run's."""
        return self.state == self.path and (self._resuming or self._running)

    def _require_no_results(self, found: Contents) -> None:
        finished = found.checkpoint.get("finished")
        if self._resuming and not (finished and found.command not in (None, self._command)):
            if finished and RECORD in found.ours:
                self._finished = found.record
            return
        if RECORD not in found.ours and CHECKPOINT in found.ours and not finished:
            raise StorageError(
                f"the checkpoint {self.path / CHECKPOINT} holds an unfinished run: go on with "
                "--resume, add --overwrite, or give another --output"
            )
        if {RECORD, HISTORY, *[CHECKPOINT] * (self._command != "run")}.intersection(found.ours):
            missing = ", and no checkpoint to resume from" if self._resume else ""
            raise UserError(
                f"{self.path} holds results already{missing}: add --overwrite, or give another "
                "--output"
            )

    def begin(self) -> None:
        """Make way for a run's checkpoint and history. `close` undoes it if the run fails."""
        if not self._resuming:
            names = self._replaceable()
            shutil.rmtree(self._attempt, ignore_errors=True)
            self._attempt.mkdir()
            self._set_aside(names)
            self._running = True

    def begin_aside(self) -> Path:
        """Do as `begin` does, for a command whose input is not checked yet; return ``state``.

        Earlier results stay where they are, and the checkpoint is kept elsewhere until the end.
        """
        if not self._resuming:
            shutil.rmtree(self._attempt, ignore_errors=True)
            if self._replaceable():
                self._attempt.mkdir()
                self.state = self._attempt
            self._running = True
        return self.state

    def is_complete(self, samples: int | None) -> bool:
        """Return whether this resumes a folder that has its results for as many ``samples``."""
        if self._finished is None:
            return False
        return (samples or 0) <= (self._finished.get("settings", {}).get("samples") or 0)

    def _set_aside(self, names: list[str]) -> None:
        self._aside = self._aside or Path(tempfile.mkdtemp(prefix="earlier-", dir=self._work))
        for name in names:
            _move(self.path / name, self._aside / name)
            self._moved.append(name)

    def files(self) -> dict[str, str | None]:
        """Return the run's files, with the SHA-256 of those that no later job will write to."""
        files: dict[str, str | None] = {name: digest(self.new / name) for name in self._staged()}
        return files | {name: None for name in _STATE if name in self._names}

    def _staged(self) -> list[str]:
        names = [f.relative_to(self.new).as_posix() for f in self.new.rglob("*") if f.is_file()]
        # The table comes first, as it vouches for the others until the record, the last, is there.
        return sorted(names, key=lambda n: (n == RECORD, not n.endswith(".csv"), n))

    def publish(self) -> None:
        """Put the new files in the place of the earlier ones."""
        origins = dict.fromkeys(self._staged(), self.new)
        for name in origins:
            with open(self.new / name, "rb") as stream:
                os.fsync(stream.fileno())
        if self.state != self.path:
            origins = {name: self.state for name in _STATE if name in self._names} | origins
        self._set_aside(self._replaceable())
        done = []
        try:
            for name, origin in origins.items():
                _move(origin / name, self.path / name)
                done.append(name)
        except OSError:
            for name in reversed(done):
                _move(self.path / name, origins[name] / name)
            raise
        emptied, self._moved = set(FRAMES).intersection(map(kind_of, self._moved)), []
        shutil.rmtree(self._work, ignore_errors=True)
        for name in _STATE:
            if partial_of(self.path / name).exists():
                with suppress(OSError):
                    _require_idle(self.path / name)
        for name in emptied:
            with suppress(OSError):
                (self.path / name).rmdir()

    def close(self, failure: BaseException | None) -> None:
        """Unlock the folder. After an error, the results that were there are put back."""
        if self._held:
            shutil.rmtree(self.new, ignore_errors=True)
            if isinstance(failure, Exception) and self._moved:
                self._put_back(failure)
            elif self._running and isinstance(failure, _HOPELESS):
                shutil.rmtree(self._attempt, ignore_errors=True)
            for folder in (self._aside, self._attempt, self._work):
                with suppress(OSError):
                    os.rmdir(folder or "")
            self._lock.release()
        if self._made:
            with suppress(OSError):
                self.path.rmdir()

    def _put_back(self, failure: Exception) -> None:
        assert self._aside is not None
        hopeless = isinstance(failure, _HOPELESS)
        keep = not hopeless and time.monotonic() - self._started > _WORTH_KEEPING
        if self._running:
            for name in Contents(self.path, begun=True).ours:
                if keep:
                    _move(self.path / name, self._attempt / name)
                else:
                    (self.path / name).unlink()
        whole = True
        for name in reversed(self._moved):
            if os.path.lexists(self.path / name):
                whole = False  # the user has put a file there meanwhile
            else:
                _move(self._aside / name, self.path / name)
        if whole:
            shutil.rmtree(self._aside, ignore_errors=True)


def _require_idle(file: Path) -> None:
    """Raise if a script is writing ``file``, and clear what a killed one has left of it."""
    lock = Lock(file.absolute(), str(file))
    lock.take()
    lock.release()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    shutil.move(source, target)
