"""Running a command, and turning its failure into one message and an exit code."""

from __future__ import annotations

import os
import sys
import time
import warnings
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from bspdefd._cli.arguments import SOLVING, parse
from bspdefd._cli.loading import UserError, explain
from bspdefd._cli.wording import in_flags
from bspdefd._errors import Interrupted, ProblemError, SchemeError, SolveError, StorageError
from bspdefd._install.build import InstallError

if TYPE_CHECKING:
    from mpi4py import MPI

BAD_INPUT, FAILED = 2, 1
_MODULES = {"list": "catalogue", "install-firedrake": "install"}
# Seconds that a rank which has failed waits to hear whether the others have too.
_PATIENCE = 5


def _world() -> MPI.Comm | None:
    """Return the world communicator, if MPI is running with several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def _fail(message: str, code: int, everyone: MPI.Comm | None) -> NoReturn:
    """Say ``message`` once, and end every rank, even those that are waiting for this one."""
    if everyone is None:
        print(f"bspdefd: {message}", file=sys.stderr)
        sys.exit(code)
    request, deadline = everyone.Ibarrier(), time.monotonic() + _PATIENCE
    # If only some have failed, the lowest of them runs out of patience first, and speaks.
    deadline += min(0.5 * everyone.rank, 30)
    while not request.Test():
        if time.monotonic() > deadline:
            print(f"bspdefd: on rank {everyone.rank}: {message}", file=sys.stderr, flush=True)
            everyone.Abort(code)
        time.sleep(0.01)
    if everyone.rank == 0:
        print(f"bspdefd: {message}", file=sys.stderr, flush=True)
    everyone.Barrier()
    sys.exit(code)


def _start_firedrake(petsc_options: list[str]) -> None:
    # One thread a rank, unless the user has said otherwise.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    sys.argv[1:] = petsc_options
    import_module("bspdefd").compile  # noqa: B018 (imports Firedrake, or says how to get it)
    import_module("bspdefd._blocks.kernels.native").separate_cache()


def main() -> NoReturn:
    """Run the command in ``sys.argv``."""
    arguments = parse(sys.argv[1:])
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    everyone = None

    def show_warning(message: Warning | str, *_: object) -> None:
        if everyone is None or everyone.rank == 0:
            text = in_flags(str(message), arguments)
            print(f"bspdefd: warning: {text}", file=sys.stderr, flush=True)

    warnings.showwarning = show_warning  # type: ignore[assignment]
    try:
        if arguments.command in SOLVING or getattr(arguments, "problem", None):
            _start_firedrake(arguments.petsc)
            everyone = world.Dup() if (world := _world()) else None
        module = import_module(f"bspdefd._cli.{_MODULES.get(arguments.command, arguments.command)}")
        sys.exit(module.command(arguments))
    except Interrupted as stop:
        _fail(f"{stop}. Add --resume to go on.", 128 + stop.signal, everyone)
    except KeyboardInterrupt:
        _fail("interrupted", 130, everyone)
    except (UserError, ProblemError, SchemeError, ModuleNotFoundError) as error:
        _fail(explain(error, in_flags(str(error), arguments)), BAD_INPUT, everyone)
    except (SolveError, StorageError, InstallError, OSError, MemoryError) as error:
        _fail(explain(error, in_flags(str(error), arguments)), FAILED, everyone)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        message = f"{type(error).__name__}: {explain(error)}\n(PYTHONDEVMODE=1 shows the traceback)"
        _fail(message, BAD_INPUT if arguments.command == "check" else FAILED, everyone)
