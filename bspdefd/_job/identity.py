"""What tells one problem from another: its expressions, their values, and its boundary rows."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from mpi4py.util import pkl5

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import share
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.slabs import in_turn
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms.digest import Digester, digest_of, element_name, explicit, parts_with_values
from bspdefd._forms.spaces import degree_of, is_lagrange, scalar_element, space_of
from bspdefd._forms.spatial import SpatialForms
from bspdefd._storage.archive import ArchiveReader, ArchiveWriter

ROUNDING = 1e-13
"""Values that are this close, relatively, are the same."""
OTHER_PARTITION = 1e-11
"""The same, for values that may have been summed or solved for in another order."""

_POINT_FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Quadrature", "HDiv Trace"}
_DIRICHLET = "Dirichlet data"

Data = Mapping[str, Sequence[Any]]
"""Expressions, forms, floats and strings, by the name of their datum."""


@dataclass(frozen=True)
class Datum:
    """``structure`` digests the expressions, with positions in the lists in the place of values.

    ``numbers`` increase. Each of the ``fields`` is one component, in the order of `Numbering`: this
    rank's slab of it, if it is spread over ``comm``.
    """

    structure: str
    numbers: Block = field(default_factory=lambda: np.empty(0))
    fields: list[Block] = field(default_factory=list)
    comm: MPI.Comm | None = None

    def agrees(self, other: Datum, tolerance: float) -> bool:
        """Return whether the two differ by rounding alone. Only the other may be whole."""
        if (self.structure, len(self.fields)) != (other.structure, len(other.fields)):
            return False
        comm, theirs = self.comm or MPI.COMM_SELF, other.fields
        if other.comm is None:
            theirs = [whole[share(len(whole), comm.rank, comm.size)] for whole in theirs]
        return (
            self.numbers.shape == other.numbers.shape
            and np.allclose(self.numbers, other.numbers, tolerance, 0, equal_nan=True)
            and all(
                _close(comm, *pair, tolerance) for pair in zip(self.fields, theirs, strict=True)
            )
        )


Identity = dict[str, Datum]


def _close(comm: MPI.Comm, ours: Block, theirs: Block, tolerance: float) -> bool:
    size = np.abs(ours[np.isfinite(ours)]).max(initial=0.0)
    own = size, ours.shape != theirs.shape, not (ours > 0).all(), not (ours < 0).all()
    size, unlike, *changes_sign = np.max(comm.allgather(own), axis=0)
    if unlike:
        return False
    close = np.allclose(ours, theirs, rtol=0, atol=tolerance * size, equal_nan=True)
    # Where a field keeps one sign its small values are no rounding errors, however large the rest.
    if not all(changes_sign):
        close &= np.allclose(ours, theirs, rtol=100 * tolerance, atol=0)
    return bool(comm.allreduce(close, op=MPI.LAND))


def differing(ours: Identity, theirs: Identity, tolerance: float) -> list[str]:
    """Return the names of the data that differ."""
    return [
        name
        for name in {**ours, **theirs}
        if name not in ours or name not in theirs or not ours[name].agrees(theirs[name], tolerance)
    ]


def write_identity(archive: ArchiveWriter, identity: Identity) -> dict[str, Any]:
    """Store the values of ``identity``, and return the rest of it, for the header."""
    header = {}
    for i, (name, datum) in enumerate(identity.items()):
        wholes = (np.concatenate([*in_turn(datum.comm or MPI.COMM_SELF, x)]) for x in datum.fields)
        parts = [datum.numbers, *wholes]
        archive.array(f"identity/{i}", np.concatenate(parts))
        header[name] = {"structure": datum.structure, "lengths": list(map(len, parts))}
    return header


def read_identity(archive: ArchiveReader) -> Identity:
    """Return the identity that a checkpoint holds."""
    identity = {}
    for i, (name, entry) in enumerate(archive.header["identity"].items()):
        numbers, *fields, _ = np.split(archive.array(f"identity/{i}"), np.cumsum(entry["lengths"]))
        identity[name] = Datum(entry["structure"], numbers, fields)
    return identity


def identity_of(forms: SpatialForms, rows: Rows, data: Data, whole: bool = True) -> Identity:
    """Return the identity, on all spatial ranks. Unless it is ``whole``, it has no fields."""
    fields = _Fields(rows, whole)
    found = {"mesh or space": fields.mesh()}
    for name, values in data.items():
        tokens = _Tokens(values, fields)
        digests: list[Any] = tokens.digests
        if name == _DIRICHLET and whole:
            digests = _by_row(forms, fields, digests)
        found[name] = Datum(digest_of(digests), tokens.numbers, tokens.fields, rows.comm)
    return found


def require_same_data(team: Team, forms: SpatialForms, data: Data) -> None:
    """Raise on every rank unless all have the same data."""
    if team.everyone.size == 1:
        return
    with team.together():
        ours = identity_of(forms, team.rows, data, whole=team.size > 1)
    outline = {k: Datum(f"{x.structure} {len(x.fields)}", x.numbers) for k, x in ours.items()}
    _require_agreement(team, outline, team.everyone.bcast(outline))
    slabs = pkl5.Intracomm(team.members).bcast({name: x.fields for name, x in ours.items()})
    _require_agreement(team, ours, {k: replace(x, fields=slabs[k]) for k, x in ours.items()})


def _require_agreement(team: Team, ours: Identity, theirs: Identity) -> None:
    with team.together():
        if names := differing(ours, theirs, OTHER_PARTITION):
            raise ProblemError(
                f"the ranks hold different data: they differ in the {' and the '.join(names)}. All "
                "must state one problem. Firedrake's random generators give each rank its own "
                "stream: draw from numpy with one seed, as a function of the position, or share "
                "one member's Function with ensemble.bcast"
            )


def _by_row(forms: SpatialForms, fields: _Fields, digests: list[str]) -> list[str]:
    """Return what says which value holds in which row, however the subdomains are listed."""
    # A value has zeros for the components that it is not for, so those are told by the rows.
    rows, distinct = fields.rows, sorted(set(digests))
    labels = np.zeros(rows.size)
    for (where, _), digest in zip(forms.dirichlet, digests, strict=True):
        labels[rows.on(where)] = 1 + distinct.index(digest)
    summary = hashlib.sha256()
    for slab in in_turn(rows.comm, rows.numbering.of_rows.put(labels)):
        summary.update(slab.astype("<i4").tobytes())
    return [*distinct, rows.comm.bcast(summary.hexdigest())]


class _Fields:
    """Gives the values of Functions and marked regions, in an order that no partition changes."""

    def __init__(self, rows: Rows, whole: bool) -> None:
        self.rows, self._whole = rows, whole
        self._mesh = rows.mesh
        self._rows = {part.space.ufl_element(): part for part in rows.parts}

    def mesh(self) -> Datum:
        """Return the datum of the mesh and the space."""
        parts, coordinates = self.rows.space.subspaces, self._mesh.coordinates
        fields = list(self.rows.numbering.slab_of_points.T) if self._whole else []
        # Only otherwise do the nodes fix the cells.
        if degree_of(coordinates.function_space()) > 1 or not degree_of(self.rows.space):
            fields += [values for _, values in self.of(coordinates)]
        kinds = [(element_name(x.ufl_element()), list(map(int, x.value_shape))) for x in parts]
        return Datum(digest_of(*itertools.chain(*kinds)), fields=fields, comm=self.rows.comm)

    def of(self, part: Any) -> list[tuple[str, Block]]:
        """Return a name of the kind, and the values, of each component of a Function or region."""
        if isinstance(part, ufl.Integral):
            return self.of(self._moments(part)) if self._whole else []
        if len(part.subfunctions) > 1:
            return [each for function in part.subfunctions for each in self.of(function)]
        name, space = element_name(part.ufl_element()), part.function_space()
        if not self._whole:
            return [(name, np.empty(0))] * math.prod(part.ufl_shape)
        if part.ufl_element().family() == "Real":
            first = self.rows.comm.rank == 0
            return [(name, np.array([value] * first)) for value in part.dat.data_ro.ravel()]
        if not self._has_points(space):
            degree = int(np.max(space.ufl_element().embedded_superdegree))
            space = space_of(self._mesh, part.ufl_shape, "DG", degree)
            part = fd.Function(space).interpolate(part)
        if space.ufl_element() not in self._rows:
            self._rows[space.ufl_element()] = Rows(
                fd.FunctionSpace(self._mesh, space.ufl_element())
            )
        rows = self._rows[space.ufl_element()]
        values = part.dat.data_ro.reshape(-1, rows.width)
        return [(name, each) for each in rows.numbering.of_nodes.put(values).T]

    def _has_points(self, space: Any) -> bool:
        if not is_lagrange(space):
            return False
        element = scalar_element(space)
        plain = element.family() in _POINT_FAMILIES and element.variant() is None
        return bool(plain or element in map(scalar_element, self.rows.space.subspaces))

    def _moments(self, integral: Any) -> Any:
        """Return the size of the integral's region in each cell, and its first moments there."""
        x = fd.SpatialCoordinate(self._mesh)
        space = fd.VectorFunctionSpace(self._mesh, "DG", 0, dim=len(x) + 1)
        moments = fd.inner(fd.as_vector([1, *x]), fd.TestFunction(space))
        if integral.integral_type().startswith("interior_facet"):
            moments = moments("+") + moments("-")
        form = ufl.Form([integral.reconstruct(moments, metadata={})])
        return fd.Function(space, val=fd.assemble(form).dat)


class _Tokens:
    """The ``digests`` of ``values``, and the distinct ``numbers`` and ``fields`` that they name."""

    def __init__(self, values: Sequence[Any], fields: _Fields) -> None:
        values = [x if isinstance(x, float | str) else explicit(x) for x in values]
        numbers = {x for x in values if isinstance(x, float)}
        self._fields: dict[Any, list[tuple[str, Block]]] = {}
        for value in values:
            for part in () if isinstance(value, float | str) else parts_with_values(value):
                if not isinstance(part, fd.Function | ufl.Integral):
                    numbers.update(_numbers(part))
                elif _key(part) not in self._fields:
                    self._fields[_key(part)] = fields.of(part)
        self._list_numbers(numbers)
        self._list_fields(fields.rows.comm)
        digester = Digester(self._tokens)
        self.digests = [
            x if isinstance(x, str) else digester(ufl.as_ufl(x) if isinstance(x, float) else x)
            for x in values
        ]

    def _list_numbers(self, numbers: set[float]) -> None:
        distinct: list[float] = []
        self._places: dict[float, int] = {}
        for number in sorted(x for x in numbers if math.isfinite(x)):
            if not distinct or not math.isclose(number, distinct[-1], rel_tol=ROUNDING):
                distinct.append(number)
            self._places[number] = len(distinct)
        self.numbers = np.array(distinct, dtype=float)

    def _list_fields(self, comm: MPI.Comm) -> None:
        def order(component: tuple[str, Block]) -> tuple[str, float]:
            name, values = component
            numbers = comm.scan(len(values)) - len(values) + np.arange(len(values))
            return name, sum(comm.allgather(float(np.nan_to_num(values) @ (2 + np.sin(numbers)))))

        self.fields: list[Block] = []
        self._names: dict[int, str] = {}
        last = ""
        for name, values in sorted((x for xs in self._fields.values() for x in xs), key=order):
            if name != last or not _close(comm, values, self.fields[-1], ROUNDING):
                self.fields.append(values)
            last, self._names[id(values)] = name, f"field {len(self.fields)} in {name}"

    def _tokens(self, part: Any) -> list[str]:
        if isinstance(part, fd.Function | ufl.Integral):
            return [self._names[id(values)] for _, values in self._fields[_key(part)]]
        return [f"number {self._places.get(number, number)}" for number in _numbers(part)]


def _key(part: Any) -> Any:
    return (part.integral_type(), part.subdomain_id()) if isinstance(part, ufl.Integral) else part


def _numbers(leaf: Any) -> list[float]:
    if isinstance(leaf, fd.Constant):
        return leaf.values().tolist()
    return (
        [0.0] * math.prod(leaf.ufl_shape) if isinstance(leaf, ufl.classes.Zero) else [float(leaf)]
    )
