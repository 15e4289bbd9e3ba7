"""Letting threads take turns, as neither PETSc nor Firedrake can serve two at once."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")
_TURN = threading.RLock()


def in_turn(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Return ``function``, made to wait until no other thread is inside such a function."""

    @functools.wraps(function)
    def waiting(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        with _TURN:
            return function(*arguments, **keywords)

    return waiting
