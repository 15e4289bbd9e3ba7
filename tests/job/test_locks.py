"""Locks between real processes, with flock and on a file system that lacks it."""

import errno
import fcntl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import ranks

from bspdefd import StorageError
from bspdefd._storage import lock as locks
from bspdefd._storage.lock import Lock

HOLDER = """
import errno, fcntl, pathlib, sys
from bspdefd._storage import lock
def absent(*_): raise OSError(errno.ENOSYS, "Function not implemented")
if sys.argv[2] == "False": fcntl.flock = absent
lock._BEAT = 0.05
held = lock.Lock(pathlib.Path(sys.argv[1]), "it")
held.take()
lock.partial_of(held.file).touch()
print(flush=True)
input()
"""


@pytest.fixture(params=[True, False], ids=["flock", "no flock"])
def has_flock(request, monkeypatch):
    def absent(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not request.param:
        monkeypatch.setattr(fcntl, "flock", absent)
    return request.param


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_lock_lasts_as_long_as_its_process(tmp_path, has_flock, elsewhere, monkeypatch):
    command = [sys.executable, "-c", HOLDER, tmp_path / "run.zip", str(has_flock)]
    lock = Lock(tmp_path / "run.zip", "the run")
    if elsewhere:
        monkeypatch.setattr(locks.socket, "gethostname", lambda: "another node")
    with subprocess.Popen(
        command, env=ranks.ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(StorageError, match=rf"the run is in use .*process {holder.pid}"):
            lock.take()
        holder.kill()
    monkeypatch.setattr(locks, "_SILENCE", 0.3)
    assert lock.take() and not lock.take()
    lock.release()
    assert not list(tmp_path.iterdir())


def test_a_thread_takes_over_its_own_lock_but_not_anothers(tmp_path, has_flock):
    first, second = (Lock(tmp_path / "run.zip", "the run") for _ in range(2))
    assert first.take() and second.take() and first.take()
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(StorageError, match="another thread"):
            pool.submit(second.take).result()
        del first
        assert pool.submit(second.take).result()
