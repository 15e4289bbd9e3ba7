"""The versions of Firedrake that work."""

from __future__ import annotations

import re
from functools import cache
from importlib import metadata

FIREDRAKE = "2026.10"
"""The oldest release that works, and the one whose internals the fast path knows."""


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


@cache
def require_recent_firedrake() -> None:
    """Raise if the Firedrake that is installed is too old, before its import can fail obscurely."""
    try:
        found = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return  # importing it says what to do
    if _release(found) < _release(FIREDRAKE):
        raise ModuleNotFoundError(
            f"bspdefd needs Firedrake {FIREDRAKE} or newer, and this Python has {found}: upgrade "
            "it, or run `bspdefd install-firedrake` in a new environment"
        )
