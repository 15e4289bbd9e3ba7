"""Running the modules of a suite, and printing from one rank."""

import importlib
import os
import sys
import time
from collections.abc import Sequence

from mpi4py import MPI

Levels = int | list[int]
"""The steps or the cells of a study."""


def say(line: str = "") -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def run_suite(package: str, names: list[str], on_request: Sequence[str] = ()) -> None:
    """Run the modules in $ONLY, or ``names``. Each ``main`` returns whether its checks held."""
    failed = []
    for name in os.environ.get("ONLY", "").split() or names:
        if name not in (known := [*names, *on_request]):
            sys.exit(f"ONLY={name} is not one of {', '.join(known)}")
        started = time.perf_counter()
        if not importlib.import_module(f"{package}.{name}").main():
            failed.append(name)
        say(f"[{name}: {time.perf_counter() - started:.0f} s on {MPI.COMM_WORLD.size} rank(s)]\n")
    say(f"Missed in: {', '.join(failed)}" if failed else "All checks hold.")
    sys.exit(bool(failed))
