"""A running loop's checkpoints, signals and progress."""

from __future__ import annotations

import os
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import Interrupted, ProblemError, StorageError
from bspdefd._job import fingerprint
from bspdefd._job.identity import (
    OTHER_PARTITION,
    ROUNDING,
    Identity,
    differing,
    read_identity,
    write_identity,
)
from bspdefd._job.progress import Progress
from bspdefd._numbers import real_number
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter, is_checkpoint, stamp_of
from bspdefd._storage.funnel import Writer
from bspdefd._storage.lock import Lock, place_of

Save = Callable[[ArchiveWriter], dict[str, Any]]
"""Writes a loop's blocks, and returns the rest of its state."""

_CHANGED = "changed between steps"
_SAMPLES = "samples"
_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@dataclass(frozen=True)
class Checkpoint:
    """Where a run is saved: every ``interval`` seconds, on SIGTERM or Ctrl-C, and at its end.

    The checkpoint of an unfinished run is replaced only by resuming it, or with ``overwrite``. A
    ``file`` that is no checkpoint is never replaced.
    """

    file: str | os.PathLike[str]
    interval: float = 300
    overwrite: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | os.PathLike):
            raise ProblemError(f"a checkpoint's file must be a file name, not {self.file!r}")
        if real_number(self.interval, "a checkpoint's interval") < 0:
            raise ProblemError(f"a checkpoint's interval must not be negative: {self.interval}")


class Job:
    """``stored`` is the checkpoint to resume from, if there is one.

    ``run`` is a name that the files of one run share, however often it is resumed.
    """

    def __init__(self, team: Team, checkpoint: object, resume: bool, progress: bool) -> None:
        self._team = team
        self._parts: dict[str, Part] = {}
        self.progress = Progress(bool(progress) and team.everyone.rank == 0)
        self.stored: ArchiveReader | None = None
        self.run: str = team.everyone.bcast(secrets.token_hex(16))
        self._locks: list[Lock] = []
        self._seen: tuple[int, ...] | None = None
        self._signal = 0
        self._settings: dict[str, Any] = {}
        self._identity: Identity = {}
        with team.together():
            if not isinstance(checkpoint, Checkpoint | str | os.PathLike | None):
                raise ProblemError(
                    f"checkpoint must be a file name or a Checkpoint, not {checkpoint!r}"
                )
            if resume and checkpoint is None:
                raise ProblemError("resume=True needs checkpoint=, the file to resume from")
        settings = (
            checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint)
        )
        self.file = None if settings is None else place_of(settings.file)
        self._overwrite = settings is not None and settings.overwrite
        self._interval = 0.0 if settings is None else float(settings.interval)
        team.require_same(checkpoint=self.file is None, resume=bool(resume))
        self.saves_often: bool = team.everyone.bcast(self.file is not None and self._interval < 1)
        if self.file is not None:
            self._look_at(self.file, resume)

    def stored_setting(self, name: str) -> Any:
        """Return a setting of the checkpoint to resume from, or None."""
        return None if self.stored is None else self.stored.header["settings"].get(name)

    def lock_on(self, file: Path, kind: str) -> Lock:
        """Return a lock, for the first rank to take, that is released when the run stops."""
        with self._team.together():
            if any(os.path.realpath(file) == os.path.realpath(lock.file) for lock in self._locks):
                raise ProblemError(f"the {kind} and the checkpoint cannot both be {file}")
            if os.path.isdir(file):
                raise StorageError(f"cannot write the {kind} {file}: it is a folder")
            if self._team.everyone.rank == 0 and not os.access(file.parent, os.W_OK):
                raise StorageError(f"cannot write the {kind} {file}: no such writable folder")
        self._locks.append(Lock(file, f"the {kind} {file}"))
        return self._locks[-1]

    def forget(self, file: Path) -> None:
        """Give up the lock on ``file``, which is about to be asked for again."""
        for lock in [lock for lock in self._locks if lock.file == file]:
            lock.release()
            self._locks.remove(lock)

    def _release(self) -> None:
        for lock in self._locks:
            lock.release()

    def _require_replaceable(self, file: Path) -> None:
        if not file.exists() or (self._overwrite and is_checkpoint(file)):
            return
        if not ArchiveReader(file).header["finished"]:
            raise StorageError(
                f"the checkpoint {file} holds an unfinished run: resume it, or remove the file"
            )

    def _hold(self) -> None:
        """Lock the checkpoint. Since we last looked, another job may have written it."""

        def take(file: Path) -> None:
            if self._lock.take() and stamp_of(file) != self._seen:
                try:
                    self._require_replaceable(file)
                except StorageError:
                    self._lock.release()
                    raise

        if self.file is not None:
            self._writer.do(take, self.file)
            self._writer.check()

    def _note_file(self, file: Path) -> None:
        self._seen = stamp_of(file)

    def _look_at(self, file: Path, resume: bool) -> None:
        self._lock = self.lock_on(file, "checkpoint")
        self._writer = writer = Writer(self._team, f"the checkpoint {file}")
        # A loop that is only compiled keeps nobody out, but learns at once of a job that runs.
        writer.do(self._lock.take)
        writer.do(self._note_file, file)
        if not resume:
            writer.do(self._require_replaceable, file)
        self._lock.release()
        writer.check()
        if resume:
            exists = self._team.everyone.bcast(self._seen is not None)
            with self._team.together():
                self.stored = stored = ArchiveReader(file) if exists else None
            if stored:
                self.run = stored.header.get("run", "")
            self.progress.say(
                f"Resuming from {file}" if stored else f"No checkpoint at {file}: starting anew"
            )

    def identify(
        self,
        settings: dict[str, Any],
        identity: Callable[[], Identity],
        probes: Callable[[], dict[str, list[float]]] = dict,
    ) -> None:
        """Note what the run computes, and raise if the stored checkpoint is of something else.

        The setting "samples" may have grown. ``probes`` gives the fingerprints that a checkpoint
        of version 1 holds.
        """
        if self.file is None:
            return
        with self._team.together():
            self._settings, self._identity = settings, identity()
            if self.stored is None:
                return
            theirs = self.stored.header
            if theirs["settings"].get(_CHANGED):
                raise StorageError(
                    f"the checkpoint {self.file} is from a run whose data were changed between its "
                    "steps, so no statement of a problem can resume it: remove the file"
                )
            self._require_same_settings(self.stored, settings)
            if changed := self._differing_data(self.stored, probes):
                raise self._other_settings(" and its ".join(changed))

    def require_settings(self, settings: dict[str, Any]) -> None:
        """Raise if the stored checkpoint has other ``settings``, before its state is relied on."""
        if self.stored is not None:
            with self._team.together():
                self._require_same_settings(self.stored, settings)

    def _require_same_settings(self, stored: ArchiveReader, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            was = stored.header["settings"].get(name)
            if was == value or (name == _SAMPLES and was is not None and was < value):
                continue
            brief = isinstance(was, int | float | str) and len(str(was)) < 60
            growth = ", and a run can only grow" * (name == _SAMPLES)
            raise self._other_settings(name + f" (it has {was}{growth})" * brief)

    def _other_settings(self, difference: str) -> StorageError:
        return StorageError(
            f"the checkpoint {self.file} is from other settings: it differs in its {difference}"
        )

    def _differing_data(
        self, stored: ArchiveReader, probes: Callable[[], dict[str, list[float]]]
    ) -> list[str]:
        if stored.header["version"] == 1:
            ours, theirs = probes(), stored.header["data"]
            return [
                name
                for name in {**ours, **theirs}
                if not fingerprint.agree(ours.get(name, []), theirs.get(name, []))
            ]
        same_layout = stored.header["layout"] == self._layout()
        tolerance = ROUNDING if same_layout else OTHER_PARTITION
        return differing(self._identity, read_identity(stored), tolerance)

    def _layout(self) -> list[int]:
        return [self._team.size, self._team.rows.comm.size]

    def note_identity(self, identity: Callable[[], Identity]) -> None:
        """Note the identity of a run that has taken in further problems."""
        if self.file is not None:
            with self._team.together():
                self._identity = identity()

    def note_setting(self, name: str, value: object) -> None:
        """Keep a setting that `stored_setting` can give, and that is not compared."""
        self._settings = {**self._settings, name: value}

    def note_change(self) -> None:
        """Note that the run is no longer of the problem that it was identified with."""
        self.note_setting(_CHANGED, True)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Hold back SIGTERM and Ctrl-C until a step ends, if there is a checkpoint to write."""
        self._hold()
        self._saved_at, self._signal = time.monotonic(), 0
        catching = self.file is not None and threading.current_thread() is threading.main_thread()

        def note(number: int, _: Any) -> None:
            self._signal = number

        previous = {number: signal.signal(number, note) for number in _SIGNALS if catching}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            self._release()
            self.progress.close()

    def after_step(self, save: Save) -> None:
        """Save if it is time to, or if any rank has had a signal; after a signal, stop."""
        if self.file is None:
            return
        due = time.monotonic() - self._saved_at >= self._interval
        # A signal number is above 1, so it outranks a mere timer.
        reason = self._team.everyone.allreduce(self._signal or int(due), op=MPI.MAX)
        if reason:
            self.save(save)
        if reason > 1:
            raise Interrupted(
                reason, f"stopped by {signal.Signals(reason).name}; saved in {self.file}"
            )

    @PETSc.Log.EventDecorator("bspdefd.checkpoint")
    def save(self, save: Save, finished: bool = False) -> None:
        """Write a checkpoint, if the run has one."""
        if self.file is not None:
            self._hold()
            archive = ArchiveWriter(self.file, self._team)
            archive.commit(self._written(archive, save, finished))
            self._writer.do(self._note_file, self.file)
            self._saved_at = time.monotonic()
        if finished:
            self._release()

    def _written(self, archive: ArchiveWriter, save: Save, finished: bool) -> dict[str, Any]:
        """Write the blocks and the identity, and return the header that goes with them."""
        header = {"run": self.run, "finished": finished, "state": save(archive)}
        header |= {"settings": self._settings, "layout": self._layout()}
        return {**header, "identity": write_identity(archive, self._identity)}

    def part(self, name: str, team: Team) -> Part:
        """Return the job of one of several loops that run in turn, and share this checkpoint."""
        stored = self.stored and self.stored.header["state"].get(name)
        part = Part(
            self, team, self.stored.within(name, stored) if self.stored and stored else None
        )
        self._parts[name] = part
        return part

    def save_parts(self, archive: ArchiveWriter) -> dict[str, Any]:
        """Write each part that has begun in a folder, and return their headers."""
        return {
            name: part._written(archive.within(name), *part.latest)
            for name, part in self._parts.items()
            if part.latest is not None
        }


class Part(Job):
    """The job of a loop within the job ``whole``, which must be `running`."""

    def __init__(self, whole: Job, team: Team, stored: ArchiveReader | None) -> None:
        super().__init__(team, None, False, False)
        self._whole, self.stored = whole, stored
        self.file, self.run, self.progress = whole.file, whole.run, whole.progress
        self.saves_often = whole.saves_often
        self.latest: tuple[Save, bool] | None = None
        """What writes the loop's state, and whether that is final."""

    @contextmanager
    def running(self) -> Iterator[None]:
        """Leave the signals and the lock to the whole."""
        yield

    def after_step(self, save: Save) -> None:
        """Save the whole if it is time to."""
        if self.file is not None:
            self.latest = save, False
            self._whole.after_step(self._whole.save_parts)

    def save(self, save: Save, finished: bool = False) -> None:
        """Save the whole, unless the checkpoint has this loop's end, and maybe later loops too."""
        if self.file is not None:
            self.latest = save, finished
            if self.stored is None or not self.stored.header["finished"]:
                self._whole.save(self._whole.save_parts)
