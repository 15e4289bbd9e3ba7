"""Compiling C through PyOP2's cache, and passing arrays to it."""

from __future__ import annotations

import ctypes
import errno
import hashlib
import platform
import threading
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import parameters
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2.compilation import load
from pyop2.configuration import configuration

from bspdefd._errors import StorageError

Block = NDArray[np.float64]
LANES = 8
"""The most members that a kernel takes at once; with narrower registers it takes fewer."""
_FLAGS = ("-fopenmp-simd", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"))


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text()


@cache
def _processor() -> str:
    """Return a name for this processor's instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {hashlib.sha256(features.encode()).hexdigest()[:16]}"


def separate_cache() -> None:
    """Give Firedrake's kernels a cache for this kind of processor. Call it before the first."""
    folder = Path(configuration["cache_dir"], _processor().replace(" ", "-"))
    # Not in PyOP2's configuration, which Firedrake's first mesh resets to these.
    parameters["pyop2_options"]["cache_dir"] = str(folder)


@cache
def build(source: str) -> ctypes.CDLL:
    """Return the library compiled from lanes.c, maths.c and ``source``.

    Each rank loads its own, so that a member with no work need not take part. PyOP2 compiles for
    the processor at hand; naming that in the source keeps unlike nodes apart in a shared cache.
    """
    code = "\n".join([f"/* {_processor()} */", _source("lanes.c"), _source("maths.c"), source])
    try:
        return load(code, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=MPI.COMM_SELF)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise StorageError(
            f"cannot write a kernel: {error}. Make room in {configuration['cache_dir']} "
            "(PYOP2_CACHE_DIR) and in the folder for temporary files (TMPDIR)"
        ) from error


def bind(library: ctypes.CDLL, name: str, integers: int, pointers: int) -> Any:
    """Return the void function ``name``, whose arguments are longs and then pointers."""
    function = getattr(library, name)
    function.argtypes = [ctypes.c_long] * integers + [ctypes.c_void_p] * pointers
    function.restype = None
    return function


# Each function's file, and its numbers of integer and of pointer arguments.
_ROUTINES = {
    "multiply": ("algebra.c", 3, 4),
    "substitute": ("factor.c", 3, 4),
    "make_panels": ("factor.c", 1, 5),
    "combine": ("algebra.c", 4, 3),
    "largest": ("algebra.c", 2, 2),
    "largest_of_each": ("algebra.c", 3, 2),
    "correct": ("algebra.c", 3, 4),
    "clenshaw": ("algebra.c", 4, 5),
    "normals": ("random.c", 6, 3),
}


@cache
def routine(name: str) -> Any:
    """Return one of the package's own C functions."""
    file, integers, pointers = _ROUTINES[name]
    return bind(build(_source(file)), name, integers, pointers)


def address(array: np.ndarray) -> int:
    """Return where ``array`` starts. The caller keeps it alive."""
    # mpi4py's way is many times faster, which counts on small meshes.
    return MPI.Get_address(array) if array.flags.c_contiguous else array.ctypes.data


class _Scratch(threading.local):
    """One work array for a thread's kernels, which keeps it in cache. No kernel calls another."""

    def __init__(self) -> None:
        self._array = np.empty(0)
        self._address = 0

    def __call__(self, lanes: int) -> int:
        """Return the address of room for that many ``lanes`` values, on a cache line."""
        if self._array.size < LANES * (lanes + 1):
            self._array = np.empty(LANES * (lanes + 1))
            self._address = -(-address(self._array) // 64) * 64
        return self._address


scratch = _Scratch()


class Struct:
    """A C struct, at ``address``, of pointers to arrays and structs, which it keeps alive."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts
        pointers = [part.address if isinstance(part, Struct) else address(part) for part in parts]
        self._pointers = np.array(pointers, dtype=np.uintp)
        self.address: int = address(self._pointers)


class NativeCsr(Struct):
    """A scipy CSR ``matrix`` as the ``csr`` of lanes.c."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = matrix.shape
        self.flops = 2 * int(matrix.nnz)
        super().__init__(
            np.ascontiguousarray(matrix.indptr, dtype=np.int32),
            np.ascontiguousarray(matrix.indices, dtype=np.int32),
            np.ascontiguousarray(matrix.data, dtype=np.float64),
        )
