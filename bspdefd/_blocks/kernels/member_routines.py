"""The C functions for matrices that differ between members, and for moving members about."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from bspdefd._blocks.kernels.native import bind, library

# Each function's file, and its numbers of integer and of pointer arguments.
_ROUTINES = {
    "multiply_members": ("member.c", 4, 5),
    "trace_fill": ("member.c", 1, 8),
    "factorise_members": ("member.c", 2, 5),
    "substitute_members": ("member.c", 4, 9),
    "probe_members": ("member.c", 2, 8),
    "cut_columns": ("exchange.c", 7, 4),
    "make_band": ("tensor.c", 2, 4),
    "expect": ("tensor.c", 8, 5),
}


@cache
def member_routine(name: str) -> Callable[..., None]:
    """Return one of those functions."""
    file, integers, pointers = _ROUTINES[name]
    return bind(library(file), name, integers, pointers)
