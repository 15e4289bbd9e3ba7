"""Showing how far a run is, and the time that it has left."""

from __future__ import annotations

import sys
import time
from typing import TextIO

_BAR = 24
# Seconds between updates: a terminal redraws one line, and a log gets a new one.
_REDRAW, _LOG = 0.2, 10.0


def duration(seconds: float) -> str:
    """Return a time as h:mm:ss."""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Progress:
    """Writes to ``stream`` (standard error by default) if it is ``shown``."""

    def __init__(self, shown: bool, stream: TextIO | None = None) -> None:
        self._shown, self._stream = shown, stream or sys.stderr
        self._terminal = shown and self._stream.isatty()
        self._first: tuple[float, float] | None = None
        self._last = 0.0
        self._line_open = False

    def say(self, text: str) -> None:
        """Write a line, and start the estimate of the time left again."""
        self.close()
        self._first = None
        if self._shown:
            print(text, file=self._stream, flush=True)

    def update(self, done: float, detail: str) -> None:
        """Show that the fraction ``done`` is complete."""
        if not self._shown:
            return
        now = time.monotonic()
        if self._first is None:
            # The first step compiles and factorises, so the estimate starts after it.
            self._first, self._last = (now, done), now - _LOG + 1
        started, at_start = self._first
        if done < 1 and (
            done <= at_start or now - self._last < (_REDRAW if self._terminal else _LOG)
        ):
            return
        self._last = now
        left = duration((now - started) * (1 - done) / (done - at_start) if done < 1 else 0)
        text = f"{int(100 * done):3}%  {detail}  time left {left}"
        if self._terminal:
            text = f"\r[{'#' * int(_BAR * done):<{_BAR}}] {text}\x1b[K"
        self._line_open = self._terminal
        print(text, end="" if self._terminal else "\n", file=self._stream, flush=True)

    def close(self) -> None:
        """End the line of a terminal's bar."""
        if self._line_open:
            self._line_open = False
            print(file=self._stream, flush=True)
