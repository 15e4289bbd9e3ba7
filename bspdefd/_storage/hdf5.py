"""HDF5 files that the HDF5 library never writes to the disk.

It does not survive a failed write, and refuses a file that the same process has open with other
flags. So a file is laid out in memory, its datasets are filled by plain writes at their offsets,
and it is read through a Python file.
"""

from __future__ import annotations

import errno
import io
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import ArrayLike

DAMAGE = (OSError, KeyError, RuntimeError, ValueError, OverflowError)
"""What reading a damaged file raises."""
_PAGE = 4096
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _SparseMemory(io.RawIOBase):
    """A file in memory that holds only the pages that were touched."""

    def __init__(self) -> None:
        self.pages: dict[int, bytearray] = defaultdict(lambda: bytearray(_PAGE))
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def _pieces(self, buffer: Any) -> Iterator[tuple[memoryview, memoryview]]:
        """Pass over ``buffer``, and yield its pieces with their places in the pages."""
        rest = memoryview(buffer).cast("B")
        while len(rest):
            page, start = divmod(self._position, _PAGE)
            place = memoryview(self.pages[page])[start : start + len(rest)]
            yield rest[: len(place)], place
            rest = rest[len(place) :]
            self._position += len(place)

    def write(self, buffer: Any) -> int:
        for piece, place in self._pieces(buffer):
            place[:] = piece
        self.size = max(self.size, self._position)
        return len(buffer)

    def readinto(self, buffer: Any) -> int:
        for piece, place in self._pieces(buffer):
            piece[:] = place
        return len(buffer)


def create(file: Path, lay_out: Callable[[h5py.File], None]) -> None:
    """Write the file that ``lay_out`` makes of an empty one, and take all its room on the disk."""
    memory = _SparseMemory()
    with h5py.File(memory, "w") as layout:
        lay_out(layout)
    file.unlink(missing_ok=True)
    with open(file, "xb") as stream:
        _allocate(stream, memory.size)
        for number, page in sorted(memory.pages.items()):
            stream.seek(number * _PAGE)
            stream.write(page[: max(memory.size - number * _PAGE, 0)])
        stream.flush()
        os.fsync(stream.fileno())


def _allocate(stream: BinaryIO, size: int) -> None:
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(stream.fileno(), 0, size)
        stream.truncate(size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS):
            raise OSError(error.errno, f"{error.strerror} (it needs {size:,} bytes)") from None
        stream.truncate(size)


def reserve(layout: h5py.Group, name: str, shape: tuple[int, ...]) -> None:
    """Create a dataset of floats whose place in the file is fixed now."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.create_dataset(name, shape, "f8", dcpl=properties, fill_time="never")


@contextmanager
def reading(file: Path) -> Iterator[h5py.File]:
    """Open ``file`` for reading, whoever else has it open."""
    with open(file, "rb") as stream, h5py.File(stream, "r") as opened:
        yield opened


def fill(
    stream: BinaryIO, dataset: h5py.Dataset, position: tuple[int, ...], values: ArrayLike
) -> None:
    """Write ``values`` into ``dataset`` of the file ``stream``, from ``position`` on in C order."""
    offset, data = dataset.id.get_offset(), np.ascontiguousarray(values, dataset.dtype)
    first = int(
        np.ravel_multi_index((*position, *[0] * (dataset.ndim - len(position))), dataset.shape)
    )
    if offset is None or first + data.size > dataset.size:
        raise ValueError(f"another program has changed the layout of {dataset.name}")
    stream.seek(offset + first * data.itemsize)
    stream.write(data.data)


def has_format(file: Path, name: str) -> bool:
    """Return whether ``file`` is, or was until damaged, HDF5 whose ``format`` is ``name``."""
    if not file.is_file():
        return False
    with open(file, "rb") as stream:
        head = stream.read(2**16)
    try:
        with reading(file) as opened:
            return str(opened.attrs.get("format")) == name
    except DAMAGE:
        return head.startswith(_SIGNATURE) and name.encode() in head
