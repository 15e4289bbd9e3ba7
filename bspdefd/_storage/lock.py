"""Locks that keep a second job from a file or a folder, and that end with their process."""

from __future__ import annotations

import errno
import fcntl
import os
import socket
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path

from bspdefd._errors import StorageError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
# Without flock, a holder touches its file at this interval, and is dead after this silence.
_BEAT, _SILENCE = 1.0, 10.0

_holders: weakref.WeakValueDictionary[str, Lock] = weakref.WeakValueDictionary()
_turns = threading.RLock()


def partial_of(file: Path) -> Path:
    """Return where the holder of the lock on ``file`` prepares its next contents."""
    return file.with_name(f".{file.name}.bspdefd-partial")


def place_of(file: str | os.PathLike[str]) -> Path:
    """Return the path to write to: a link is the user's, so it is followed and not replaced."""
    path = Path(file).absolute()
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


class Lock:
    """The right to write ``file``, which messages call ``name``. One rank holds it for a job.

    A thread's later lock takes over from its earlier one, whose loop it may have abandoned.
    """

    def __init__(self, file: Path, name: str) -> None:
        self.file, self._name = file, name
        self._path = file.with_name(f".{file.name}.bspdefd-lock")
        self._descriptor: int | None = None
        self._thread = threading.current_thread()

    def take(self) -> bool:
        """Hold the lock, or raise. Return whether another could have written since it was held."""
        with _turns:
            if self._descriptor is not None and _is_at(self._descriptor, self._path):
                return False
            self.release()
            key = os.path.realpath(self._path)
            if (holder := _holders.get(key)) is not None and holder._descriptor is not None:
                if holder._thread.is_alive() and holder._thread is not threading.current_thread():
                    raise self._refusal("another thread")
                holder.release()
            descriptor, ended = self._acquire(), threading.Event()
            self._descriptor, self._thread = descriptor, threading.current_thread()
            self._end = weakref.finalize(
                self, _let_go, descriptor, self._path, partial_of(self.file), os.getpid(), ended
            )
            _holders[key] = self
            if self._beats:
                threading.Thread(target=_beat, args=(descriptor, ended), daemon=True).start()
            return True

    def release(self) -> None:
        """Let go, and remove what was only partly written."""
        with _turns:
            if self._descriptor is not None:
                self._descriptor = None
                self._end()

    def _acquire(self) -> int:
        while True:
            try:
                descriptor, new = (
                    os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666),
                    True,
                )
            except FileExistsError:
                # Another user's killed job may have left it.
                mode = os.O_RDWR if os.access(self._path, os.W_OK) else os.O_RDONLY
                try:
                    descriptor, new = os.open(self._path, mode | os.O_NOFOLLOW), False
                except FileNotFoundError:
                    continue
            try:
                if self._won(descriptor, new):
                    # The note is a help, not the lock, so a full disk may go without it.
                    with suppress(OSError):
                        os.ftruncate(descriptor, 0)
                        os.pwrite(descriptor, f"{os.getpid()} {socket.gethostname()}".encode(), 0)
                    return descriptor
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)

    def _won(self, descriptor: int, new: bool) -> bool:
        """Return whether the open file is now our lock; raise if it is that of a living job."""
        process, _, host = os.pread(descriptor, 512, 0).decode(errors="replace").partition(" ")
        holder = f"another job (process {process} on {host})" if host else "another job"
        self._beats = False
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._refusal(holder) from None
            if error.errno not in _NO_FLOCK:
                raise
            self._beats = True
            if not new:
                if not _has_ended(process, host) and _is_touched(self._path):
                    raise self._refusal(holder) from None
                if _is_at(descriptor, self._path):
                    self._path.unlink(missing_ok=True)
                return False
        # The last holder may have removed the file after we opened it.
        return _is_at(descriptor, self._path)

    def _refusal(self, holder: str) -> StorageError:
        return StorageError(
            f"{self._name} is in use by {holder}: wait for it to end, or write somewhere else"
        )


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


def _let_go(descriptor: int, path: Path, partial: Path, owner: int, ended: threading.Event) -> None:
    ended.set()
    # A forked child ends too, while its parent still holds the lock.
    if os.getpid() == owner and _is_at(descriptor, path):
        for file in (partial, path):
            with suppress(OSError):
                file.unlink()
    with suppress(OSError):
        os.close(descriptor)


def _beat(descriptor: int, ended: threading.Event) -> None:
    while not ended.wait(_BEAT):
        with suppress(OSError):
            os.utime(descriptor)


def _has_ended(process: str, host: str) -> bool:
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except OSError as error:
            return error.errno == errno.ESRCH
    return False


def _is_touched(path: Path) -> bool:
    """Watch for a heartbeat. No clocks are compared, as those of two machines differ."""
    seen: set[int] = set()
    deadline = time.monotonic() + _SILENCE
    with suppress(FileNotFoundError):
        while len(seen) < 2 and time.monotonic() < deadline:
            with open(path, "rb") as file:  # opening makes NFS ask its server
                seen.add(os.fstat(file.fileno()).st_mtime_ns)
            time.sleep(_BEAT / 10)
    return len(seen) > 1
