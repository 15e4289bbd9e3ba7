"""Writing fields in VTK's XML formats, which Firedrake does only with the large vtk package."""

from __future__ import annotations

import base64
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from bspdefd._errors import ProblemError, StorageError
from bspdefd._output.parts import highest_degree, pieces
from bspdefd._output.tiling import Array, Indices, Tiling
from bspdefd._threads import in_turn

# By a cell's factors: VTK's number for it, its corners in VTK's order, and those of its mirror
# image. The last has the corners that span a positive volume with the first.
_CELLS: dict[tuple[int, ...], tuple[int, list[int], list[int], list[int]]] = {
    (1,): (3, [0, 1], [], []),
    (2,): (5, [0, 1, 2], [0, 2, 1], [1, 2]),
    (1, 1): (9, [0, 2, 3, 1], [0, 3, 2, 1], [1, 3]),
    (3,): (10, [0, 1, 2, 3], [0, 2, 1, 3], [1, 2, 3]),
    (2, 1): (13, [0, 2, 4, 1, 3, 5], [0, 2, 1, 3, 5, 4], [1, 2, 3]),
    (1, 1, 1): (12, [0, 4, 6, 2, 1, 5, 7, 3], [0, 3, 2, 1, 4, 7, 6, 5], [1, 3, 4]),
}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_COMPRESSED = 2**20


@in_turn
def write_paraview(
    file: str | os.PathLike[str], frames: Mapping[float, Sequence[fd.Function]]
) -> None:
    """Write ``frames``, the Functions at each time, as ``NAME.pvd`` and the folder ``NAME``.

    Call it on every rank of the Functions' mesh, and so on one ensemble member only. Cells of a
    higher degree are cut into linear ones. Files that have these names are replaced.
    """
    file = Path(file)
    if file.suffix != ".pvd":
        raise ProblemError(f"ParaView's file must end in .pvd, not be {file}")
    fields = [field for frame in frames.values() for field in frame]
    if (
        not all(frames.values())
        or not fields
        or any(not isinstance(f, fd.Function) for f in fields)
    ):
        raise ProblemError("frames must map each time to a list of Functions")
    mesh = fields[0].subfunctions[0].function_space().mesh()
    if any(field.subfunctions[0].function_space().mesh() is not mesh for field in fields):
        raise ProblemError("the Functions of one file must be on one mesh")
    tiling, comm, folder = Tiling(mesh, highest_degree(fields)), mesh.comm, file.with_suffix("")

    def together(name: Path, text: Callable[[], str], wanted: bool) -> None:
        failure = None
        try:
            if wanted:
                name.parent.mkdir(parents=True, exist_ok=True)
                name.write_text(text(), "utf-8")
        except OSError as error:
            failure = f"cannot write the results in {file}: {error}"
        if failures := list(filter(None, comm.allgather(failure))):
            raise StorageError(failures[0])

    def write_frame(stem: str, frame: Sequence[fd.Function]) -> str:
        named = [pair for field in frame for pair in pieces(field, field.name(), (2, 3)).items()]
        if len(dict(named)) < len(named):
            raise ProblemError("the Functions of one time must have different names")
        data = {name: _padded(tiling.values(value)) for name, value in named}
        if comm.size == 1:
            together(folder / f"{stem}.vtu", lambda: _piece(tiling, data), True)
            return f"{stem}.vtu"
        names = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        together(folder / names[comm.rank], lambda: _piece(tiling, data), True)
        together(folder / f"{stem}.pvtu", lambda: _index(names, data), comm.rank == 0)
        return f"{stem}.pvtu"

    entries = ""
    for k, (t, frame) in enumerate(frames.items()):
        name = quoteattr(f"{folder.name}/{write_frame(f'{folder.name}_{k}', frame)}")
        entries += f'<DataSet timestep="{float(t)!r}" file={name}/>\n'
    together(file, lambda: _document("Collection", entries), comm.rank == 0)


def _padded(values: Array) -> Array:
    """VTK's vectors have three components."""
    return values if values.ndim == 1 else np.pad(values, ((0, 0), (0, 3 - values.shape[1])))


def _document(kind: str, body: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
        f"<{kind}>\n{body}</{kind}>\n</VTKFile>\n"
    )


def _attributes(name: str, values: NDArray[np.generic]) -> str:
    components = ' NumberOfComponents="3"' * (values.ndim > 1)
    return f'type="{_TYPES[values.dtype.name]}" Name={quoteattr(name)}{components}'


def _array(name: str, values: NDArray[np.generic]) -> str:
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    chunks = [zlib.compress(raw[i : i + _COMPRESSED], 1) for i in range(0, len(raw), _COMPRESSED)]
    header = np.array([len(chunks), _COMPRESSED, len(raw) % _COMPRESSED, *map(len, chunks)], "<u8")
    text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(chunks))).decode()
    return f'<DataArray {_attributes(name, values)} format="binary">{text}</DataArray>\n'


def _piece(tiling: Tiling, data: Mapping[str, Array]) -> str:
    kind, order, mirrored, spanning = _CELLS[tuple(tiling.factors)]
    tiles, points = tiling.tiles()[:, order], tiling.points
    if len(spanning) == points.shape[1]:
        inverted = np.linalg.det(points[tiles[:, spanning]] - points[tiles[:, :1]]) < 0
        tiles[inverted] = tiles[inverted][:, mirrored]
    kept, numbers = _distinct(np.column_stack([points, *data.values()]))
    cells = (
        _array("connectivity", numbers[tiles].astype(np.int64).ravel())
        + _array("offsets", len(order) * np.arange(1, len(tiles) + 1, dtype=np.int64))
        + _array("types", np.full(len(tiles), kind, dtype=np.uint8))
    )
    return _document(
        "UnstructuredGrid",
        f'<Piece NumberOfPoints="{len(kept)}" NumberOfCells="{len(tiles)}">\n'
        f"<Points>\n{_array('points', _padded(points[kept]))}</Points>\n<Cells>\n{cells}</Cells>\n"
        f"<PointData>\n{''.join(_array(name, each[kept]) for name, each in data.items())}"
        "</PointData>\n</Piece>\n",
    )


def _distinct(rows: Array) -> tuple[Indices, Indices]:
    """Join the points that neighbours share, unless a field jumps there."""
    finite = np.nan_to_num(rows, nan=0.0, posinf=0.0, neginf=0.0)
    # The shift keeps round numbers, which meshes are made of, away from where rounding turns.
    keys = np.floor(finite / np.abs(finite).max(axis=0, initial=1e-300) * 1e11 + 0.371)
    _, kept, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return kept, numbers.ravel()


def _index(files: Sequence[str], data: Mapping[str, Array]) -> str:
    arrays = "".join(f"<PDataArray {_attributes(*each)}/>\n" for each in data.items())
    return _document(
        "PUnstructuredGrid",
        f"<PPoints>\n<PDataArray {_attributes('points', np.empty((0, 3)))}/>\n</PPoints>\n"
        f"<PPointData>\n{arrays}</PPointData>\n"
        + "".join(f"<Piece Source={quoteattr(name)}/>\n" for name in files),
    )
