"""Running the modules of a suite, and printing from one rank."""

import importlib
import os
import sys
import time

from mpi4py import MPI


def say(line: str = "") -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def run_suite(package: str, names: list[str]) -> None:
    """Run the modules named in $ONLY, or all. Each ``main`` returns whether its checks held."""
    failed = []
    for name in os.environ.get("ONLY", "").split() or names:
        if name not in names:
            sys.exit(f"ONLY={name} is not one of {', '.join(names)}")
        started = time.perf_counter()
        if not importlib.import_module(f"{package}.{name}").main():
            failed.append(name)
        say(f"[{name}: {time.perf_counter() - started:.0f} s on {MPI.COMM_WORLD.size} rank(s)]\n")
    say(f"Missed in: {', '.join(failed)}" if failed else "All checks hold.")
    sys.exit(bool(failed))
