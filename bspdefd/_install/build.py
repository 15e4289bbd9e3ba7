"""Build Firedrake into the user's cache directory, from Debian's packages and PyPI alone."""

from __future__ import annotations

import fcntl
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

FIREDRAKE = "2026.10.0"
# PETSc must match the petsc4py that Firedrake pins, to the patch, or every import warns.
PETSC = "3.26.0"
INSTRUCTIONS = "https://www.firedrakeproject.org/install.html"

SYSTEM_PACKAGES = [
    "build-essential", "gfortran", "pkg-config", "bison", "flex", "zlib1g-dev",
    "libopenmpi-dev", "openmpi-bin", "libhdf5-openmpi-dev", "libopenblas-dev",
    "libmumps-dev", "libptscotch-dev", "libscalapack-openmpi-dev",
]  # fmt: skip
BUILD_TOOLS = [
    "pip", "setuptools", "wheel", "patchelf", "Cython", "numpy", "mpi4py", "pybind11",
    "pkgconfig", "petsctools", "rtree", "firedrake-rtree",
]  # fmt: skip


class InstallError(Exception):
    """The installation cannot go on; the message says what to do."""


def say(message: str) -> None:
    """Print a progress line at once."""
    print(f"bspdefd setup: {message}", flush=True)


def cache_directory() -> Path:
    """Return the directory of the Firedrake build that every checkout shares."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    python = "{}.{}".format(*sys.version_info)
    return root / "bspdefd" / f"firedrake-{FIREDRAKE}-py{python}-{platform.machine()}"


def require_known_system() -> None:
    """Raise unless this is Debian or a derivative, whose package names the build uses."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        release = {}
    family = f"{release.get('ID', '')} {release.get('ID_LIKE', '')}".split()
    if "debian" not in family:
        raise InstallError(
            f"Firedrake is built automatically on Debian and its derivatives only, and this is "
            f"{release.get('PRETTY_NAME', platform.system())}. Install it by {INSTRUCTIONS}, "
            "activate its environment, and run this command again."
        )


class Build:
    """The build in ``directory``. A finished stage leaves a stamp, so a rerun resumes."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.python = directory / "venv" / "bin" / "python"
        self.log = directory / "build.log"

    def stages(self) -> list[tuple[str, str, Callable[[], None]]]:
        """Return each stage's name, usual duration on two cores, and action."""
        return [
            ("build tools", "1 minute", self._build_tools),
            ("PETSc", "5 to 10 minutes", self._petsc),
            ("petsc4py", "3 to 5 minutes", self._petsc4py),
            ("h5py and libsupermesh", "2 to 4 minutes", self._h5py),
            ("Firedrake", "2 to 4 minutes", self._firedrake),
        ]

    def complete(self) -> Path:
        """Run the stages that are not done yet, and return the Python that has Firedrake."""
        self.directory.mkdir(parents=True, exist_ok=True)
        with open(self.directory / "lock", "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say(f"waiting for another build in {self.directory}")
                fcntl.flock(lock, fcntl.LOCK_EX)
            # Checked on every run: a cache can outlive the system it was built on.
            self._system_packages()
            pending = [stage for stage in self.stages() if not self._stamp(stage[0]).exists()]
            if pending:
                say(f"building Firedrake {FIREDRAKE} in {self.directory}")
                say(
                    f"all of it takes 15 to 25 minutes, and resumes if interrupted; log: {self.log}"
                )
            for name, duration, action in pending:
                say(f"{name} (about {duration})")
                started = time.monotonic()
                action()
                self._stamp(name).touch()
                say(f"{name} took {time.monotonic() - started:.0f} s")
        return self.python

    def _stamp(self, stage: str) -> Path:
        return self.directory / f"done-{stage.replace(' ', '-')}"

    def _run(self, *command: str | Path, **variables: str) -> None:
        # A PETSc of the user's own must not leak into this build.
        inherited = {k: v for k, v in os.environ.items() if k not in ("PETSC_DIR", "PETSC_ARCH")}
        environment = {
            **inherited,
            "PATH": f"{self.python.parent}{os.pathsep}{os.environ.get('PATH', '')}",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            **variables,
        }
        with open(self.log, "a") as log:
            done = subprocess.run(
                command, env=environment, cwd=self.directory, stdout=log, stderr=log, check=False
            )
        if done.returncode:
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-25:])
            raise InstallError(
                f"`{' '.join(map(str, command))}` failed:\n{tail}\nThe whole log is {self.log}. "
                f"Run this command again to resume, or install Firedrake by {INSTRUCTIONS}."
            )

    def _system_packages(self) -> None:
        needed = list(SYSTEM_PACKAGES)
        if sys.base_prefix == "/usr":
            needed += ["python3-dev", "python3-venv"]
        missing = [package for package in needed if not _is_installed(package)]
        if not missing:
            return
        sudo = [] if os.geteuid() == 0 else ["sudo"]
        if sudo and not shutil.which("sudo"):
            raise InstallError(f"ask an administrator to run: apt-get install {' '.join(missing)}")
        say(f"installing system packages{' with sudo' if sudo else ''}: {' '.join(missing)}")
        apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get"]
        self._run(*apt, "update")
        self._run(*apt, "install", "--yes", "--no-install-recommends", *missing)

    def _pip(self, *arguments: str, **variables: str) -> None:
        self._run(self.python, "-m", "pip", "install", *arguments, **variables)

    def _compile(self, *arguments: str, **variables: str) -> None:
        # Isolation would compile mpi4py and PETSc again. A cached wheel may point at another PETSc.
        self._pip("--no-build-isolation", "--no-deps", "--no-cache-dir", *arguments, **variables)

    def _compile_wrapper(self, *arguments: str, **variables: str) -> None:
        # Thin wrappers lose little at -O1, and build in half the time.
        self._compile(*arguments, CFLAGS="-O1 -g0", CXXFLAGS="-O1 -g0", **variables)

    def _build_tools(self) -> None:
        self._run(sys.executable, "-m", "venv", self.python.parents[1])
        self._pip("--upgrade", *BUILD_TOOLS)

    def _petsc(self) -> None:
        multiarch = subprocess.check_output(["gcc", "-print-multiarch"], text=True).strip()
        options = [
            "--with-fortran-bindings=0 --with-x=0 --with-cudac=0 --with-zlib=1",
            "--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2",
            "--with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi",
            "--with-hdf5-include=/usr/include/hdf5/openmpi",
            f"--with-hdf5-lib=[-L/usr/lib/{multiarch}/hdf5/openmpi,-lhdf5_hl,-lhdf5]",
            "--with-mumps-include=/usr/include",
            "--with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]",
            "--with-ptscotch-include=/usr/include/scotch",
            "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]",
        ]
        self._compile(f"petsc=={PETSC}", PETSC_CONFIGURE_OPTIONS=" ".join(options))

    def _petsc4py(self) -> None:
        self._compile_wrapper(f"petsc4py=={PETSC}")

    def _h5py(self) -> None:
        self._compile_wrapper(
            "--no-binary=h5py", "h5py==3.16.0",
            CC="mpicc", HDF5_MPI="ON", HDF5_PKGCONFIG_NAME="hdf5-openmpi",
        )  # fmt: skip
        self._pip("--no-deps", "libsupermesh==2026.3", CFLAGS="-O1 -g0", CXXFLAGS="-O1 -g0")

    def _firedrake(self) -> None:
        self._compile_wrapper(f"firedrake=={FIREDRAKE}", CC="mpicc", CXX="mpicxx")
        self._pip(f"firedrake=={FIREDRAKE}")
        self._run(self.python, "-c", "import firedrake")


def _is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True, text=True, check=False).stdout == "installed"
