"""Compiling the package's C, and passing arrays to it."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import petsctools
import scipy.sparse
from firedrake import parameters
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._errors import SolveError, StorageError

Block = NDArray[np.float64]
LANES = 8
"""The most members that a kernel takes at once; with narrower registers it takes fewer."""
_FLAGS = (
    *("-std=gnu11", "-fPIC", "-shared", "-march=native", "-O3", "-ffast-math", "-fopenmp-simd"),
    *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"),
)
# These make GCC interleave independent chains of arithmetic. Other compilers may not know them.
_SCHEDULING = ("-fschedule-insns", "-fsched-pressure")
_NO_ROOM = ("No space left", "quota exceeded", "File too large", "File size limit")


class Unsupported(Exception):
    """The fast path cannot handle something; the message says what."""


@cache
def source_of(name: str) -> str:
    """Return the text of one of the package's own C files."""
    return files(__package__).joinpath(name).read_text()


@cache
def _processor() -> str:
    """Return a name for this processor's instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {hashlib.sha256(features.encode()).hexdigest()[:16]}"


def _cache_folder() -> Path:
    """Return where Firedrake keeps its kernels. Importing it sets the variable."""
    return Path(os.environ.get("PYOP2_CACHE_DIR") or Path.home() / ".cache" / "bspdefd")


def separate_cache() -> None:
    """Give Firedrake's kernels a cache for this kind of processor. Call it before the first."""
    # Not in PyOP2's configuration, which Firedrake's first mesh resets to these.
    if "pyop2_options" in parameters:
        folder = _cache_folder() / _processor().replace(" ", "-")
        parameters["pyop2_options"]["cache_dir"] = str(folder)


@cache
def build(source: str) -> ctypes.CDLL:
    """Return the library compiled from lanes.c, maths.c and ``source``, by PETSc's compiler.

    Each rank loads its own, so that a member with no work need not take part. It is compiled for
    the processor at hand; naming that in the source keeps unlike nodes apart in a shared cache.
    """
    code = "\n".join([f"/* {_processor()} */", source_of("lanes.c"), source_of("maths.c"), source])
    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    command = [*compiler, *_FLAGS, *shlex.split(os.environ.get("PYOP2_CFLAGS", ""))]
    digest = hashlib.sha256("\n".join([*command, code]).encode()).hexdigest()[:32]
    target = _cache_folder() / "bspdefd" / f"{digest}.so"
    if not target.exists():
        _compile(code, command, target)
    return ctypes.CDLL(str(target))


def _compile(code: str, command: list[str], target: Path) -> None:
    def no_room(cause: object) -> StorageError:
        return StorageError(
            f"cannot write a kernel: {cause}. Make room in {_cache_folder()} "
            "(PYOP2_CACHE_DIR) and in the folder for temporary files (TMPDIR)"
        )

    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Other ranks may be at the same kernel, so it gets its name only when it is whole.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            source, compiled = Path(folder, "kernel.c"), Path(folder, "kernel.so")
            source.write_text(code)
            for flags in (_SCHEDULING, ()):
                arguments = [*command, *flags, str(source), "-o", str(compiled), "-lm"]
                if not (complaint := _run(arguments)):
                    source.replace(target.with_suffix(".c"))
                    compiled.replace(target)
                    return
    except OSError as error:
        raise no_room(error) from error
    if cause := next((words for words in _NO_ROOM if words in complaint), None):
        raise no_room(cause)
    raise SolveError(f"{command[0]} cannot compile a kernel: {complaint[-2000:]}")


def _run(command: list[str]) -> str:
    """Return what went wrong, if anything."""
    try:
        ended = subprocess.run(
            command, capture_output=True, text=True, env={**os.environ, "LC_ALL": "C"}
        )
    except OSError as error:
        return str(error)
    return (ended.stderr or f"status {ended.returncode}") if ended.returncode else ""


def library(file: str) -> ctypes.CDLL:
    """Return the library of one of the package's own C files."""
    return build(source_of(file))


def bind(compiled: ctypes.CDLL, name: str, integers: int, pointers: int) -> Callable[..., None]:
    """Return the void function ``name``, whose arguments are longs and then pointers."""
    function = getattr(compiled, name)
    function.argtypes = [ctypes.c_long] * integers + [ctypes.c_void_p] * pointers
    function.restype = None
    return function


# Each function's file, and its numbers of integer and of pointer arguments.
_ROUTINES = {
    "make_panels": ("factor.c", 1, 5),
    "postorder": ("cholesky.c", 1, 5),
    "trace_panels": ("cholesky.c", 1, 6),
    "factorise_panels": ("cholesky.c", 1, 9),
    "largest": ("algebra.c", 2, 2),
    "largest_of_each": ("algebra.c", 3, 2),
    "correct": ("algebra.c", 3, 4),
    "normals": ("random.c", 7, 3),
    "multiply_members": ("member.c", 4, 5),
    "trace_fill": ("member.c", 1, 8),
    "factorise_members": ("member.c", 2, 5),
    "substitute_members": ("member.c", 4, 9),
    "probe_members": ("member.c", 2, 8),
    "cut_columns": ("exchange.c", 4, 2),
    "make_band": ("tensor.c", 2, 4),
    "expect": ("tensor.c", 8, 5),
}


@cache
def routine(name: str) -> Callable[..., None]:
    """Return one of the package's own C functions."""
    file, integers, pointers = _ROUTINES[name]
    return bind(library(file), name, integers, pointers)


def address(array: np.ndarray) -> int:
    """Return where ``array`` starts. The caller keeps it alive."""
    if type(array) is not np.ndarray:
        array = np.asarray(array)  # a block that is still to be computed has no address
    # mpi4py's way is many times faster, which counts on small meshes.
    return MPI.Get_address(array) if array.flags.c_contiguous else array.ctypes.data


class _Scratch(threading.local):
    """One work array for a thread's kernels, which keeps it in cache. No kernel calls another."""

    def __init__(self) -> None:
        self._array = np.empty(0)
        self.address = self.room = 0

    def __call__(self, lanes: int) -> int:
        """Return the address of room for that many ``lanes`` values, on a cache line."""
        if self._array.size < LANES * (lanes + 1):
            self._array = np.empty(LANES * (lanes + 1))
            self.address, self.room = -(-address(self._array) // 64) * 64, 8 * LANES * lanes
        return self.address


scratch = _Scratch()
# glibc returns freed memory to the system, so that a step's blocks would fault in all their pages
# again. It keeps more once it has seen an array of this size freed, which touches no page.
np.empty(2**22 - 2**12)


class Struct:
    """A C struct, at ``address``, of pointers to arrays and structs, which it keeps alive."""

    def __init__(self, *parts: np.ndarray | Struct) -> None:
        self.parts = parts
        pointers = [part.address if isinstance(part, Struct) else address(part) for part in parts]
        self._pointers = np.array(pointers, dtype=np.uintp)
        self.address: int = address(self._pointers)


class NativeCsr(Struct):
    """A scipy CSR ``matrix`` as the ``csr`` of lanes.c."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = matrix.shape
        self.flops = 2 * int(matrix.nnz)
        super().__init__(
            np.ascontiguousarray(matrix.indptr, dtype=np.int32),
            np.ascontiguousarray(matrix.indices, dtype=np.int32),
            np.ascontiguousarray(matrix.data, dtype=np.float64),
        )


class Multiplier(NativeCsr):
    """A matrix whose rows, if they are short and alike, are filled up with zeros to one ``length``.

    The loop over such a row would cost more than its arithmetic. Otherwise ``length`` is 0.
    """

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        counts, rows = np.diff(matrix.indptr), matrix.shape[0]
        fits = (
            n for n in (2, 3, 5) if counts.max(initial=0) <= n and 0 < n * rows <= 1.4 * matrix.nnz
        )
        self.length = length = next(fits, 0)
        filled = matrix
        if length:
            present = np.arange(length) < counts[:, None]
            # A zero takes the column of an entry beside it, and so meets no NaN from elsewhere.
            at = matrix.indptr[:-1, None] + np.minimum(np.arange(length), counts[:, None] - 1)
            arrays = (np.where(present, matrix.data[at], 0.0).ravel(), matrix.indices[at].ravel())
            filled = scipy.sparse.csr_array((*arrays, length * np.arange(rows + 1)), matrix.shape)
        super().__init__(filled)
        self.matrix, self.columns, self.flops = matrix, filled.indices, 2 * int(matrix.nnz)
