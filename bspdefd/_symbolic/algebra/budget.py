"""Giving up in time.

Costly steps announce their work, which is estimated from sizes alone, so a question runs out at
the same step on every machine. sympy's own work cannot be told beforehand; a clock stops that.
"""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

_Answer = TypeVar("_Answer")
_accounts: ContextVar[tuple[list[float], ...]] = ContextVar("accounts", default=())
_clocked: ContextVar[bool] = ContextVar("clocked", default=False)
# FLINT has one working precision for all threads.
_one_question = threading.Lock()


class Undecided(Exception):
    """The verifier cannot decide this; the message says why."""


class OutOfWork(Undecided):
    """A question needs more work than it is allowed."""


class OutOfTime(Exception):
    """The clock has stopped a question."""


class _Stop(BaseException):
    """Not an Exception, which sympy would catch here and there."""


@contextmanager
def allowance(work: float) -> Iterator[None]:
    """Allow so much ``work``, in units of about a second, and no more than the caller has."""
    token = _accounts.set((*_accounts.get(), [work]))
    try:
        yield
    finally:
        _accounts.reset(token)


def spend(work: float, task: str) -> None:
    """Account for ``task`` before it is done. Outside an `allowance` all work is free."""
    accounts = _accounts.get()
    if any(work > left for (left,) in accounts):
        raise OutOfWork(f"{task} takes more work than is allowed")
    for account in accounts:
        account[0] -= work


def product_cost(bits: float) -> float:
    """Return the work of multiplying two numbers of this length."""
    return 1e-7 + min(2e-11 * bits**1.5, 1e-8 * bits)


def within(seconds: float, question: Callable[[], _Answer]) -> _Answer:
    """Return the answer, or raise `OutOfTime` after so many ``seconds`` on the processor."""
    if _clocked.get():
        return question()
    with _one_question:
        return _timed(seconds, question)


def _timed(seconds: float, question: Callable[[], _Answer]) -> _Answer:
    thread, done, lock = threading.get_ident(), threading.Event(), threading.Lock()
    now: Callable[[], float] = time.process_time
    if hasattr(time, "pthread_getcpuclockid"):
        now = partial(time.clock_gettime, time.pthread_getcpuclockid(thread))
    deadline = now() + seconds

    def send(exception: type | None) -> None:
        # Unlike a signal, this reaches any thread and takes no handler from the user.
        pending = None if exception is None else ctypes.py_object(exception)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), pending)

    def watch() -> None:
        while not done.wait(0.5):
            with lock:
                if not done.is_set() and now() > deadline:
                    send(_Stop)

    token = _clocked.set(True)
    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            return question()
        finally:
            with lock:
                done.set()
                if now() > deadline:
                    send(None)
    except _Stop:
        raise OutOfTime(f"the algebra was stopped after {seconds:g} s") from None
    finally:
        done.set()
        _clocked.reset(token)
