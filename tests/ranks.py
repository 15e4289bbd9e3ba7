"""Running programs on real MPI ranks."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(ROOT),
    "MPLBACKEND": "agg",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def command(ranks, *arguments, timeout=480):
    launcher = ["mpiexec", "--timeout", str(timeout), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run(ranks, *arguments, timeout=480, cwd=ROOT, check=True):
    """Run Python with these arguments. A hang fails the test."""
    done = subprocess.run(
        command(ranks, *arguments, timeout=timeout),
        env=ENVIRONMENT,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout + 10,
        check=False,
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done
