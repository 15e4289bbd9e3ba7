"""Firedrake's loops over cells or facets, as operations on groups of members.

This reads Firedrake's private interfaces, and imports them only when it is called: where they have
changed, its callers meet one of the errors `UNKNOWN_INTERNALS`, and take the general path.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_type

from bspdefd._blocks.kernels.native import Block, Unsupported, address
from bspdefd._blocks.kernels.operation import Operation
from bspdefd._blocks.kernels.wrapper import Argument, element_loop
from bspdefd._errors import PerformanceWarning, warn
from bspdefd._versions import FIREDRAKE

UNKNOWN_INTERNALS = (AttributeError, ImportError, TypeError)

# The signatures of expressions that have no idle Constant, which is slow to find out.
_without_idle: set[object] = set()

Index = NDArray[np.int32]
Varying = Sequence[fd.Function | fd.Constant]
"""The data that have one value for each member."""


def warn_of_unknown_internals(cause: Exception) -> None:
    """Say that the general path is taken, because of one of the errors `UNKNOWN_INTERNALS`."""
    warn(
        f"the fast path does not know this Firedrake's internals ({cause}), so the data are "
        "evaluated member by member. The results are the same, but come far more slowly. Use "
        f"Firedrake {FIREDRAKE}, or a newer bspdefd",
        PerformanceWarning,
    )


def form_loops(form: ufl.Form, varying: Varying) -> list[BlockParloop]:
    """Return the loops whose outputs add up to a linear form's vector, or a functional's value."""
    from firedrake.assemble import OneFormAssembler, ZeroFormAssembler

    assembler = (OneFormAssembler if form.arguments() else ZeroFormAssembler)(form)
    tensor = assembler.allocate()
    places, length = _places(tensor) if form.arguments() else ({}, 1)
    loops = []
    for parloop in assembler.parloops(tensor):
        output = parloop.arguments[0]
        index = entries_of(parloop, output)
        if index is None:
            index = np.zeros((len(_entities(parloop, False)) * len(_layers(parloop)), 1), np.int32)
        if (place := places.get(id(output.data))) is not None:
            index = place[index]
        loops.append(BlockParloop(parloop, varying, (index, length)))
    if not loops:
        raise Unsupported("a form that is identically zero")
    return loops


def interpolation_loop(
    expression: ufl.core.expr.Expr,
    target: fd.Function,
    varying: Varying,
    to: Index,
    length: int,
    once: bool = False,
) -> BlockParloop:
    """Return the loop that puts owned entry k of the interpolant in row ``to[k]``, unless -1.

    If it has the same value from all cells, it may be asked to visit each entry about ``once``.
    """
    from firedrake.interpolation import _build_interpolation_callables
    from pyop2 import op2

    symbolic = fd.interpolate(expression, target.function_space())
    (parloop,) = _build_interpolation_callables(symbolic, target.dat, op2.WRITE)
    position = np.full(target.dat.dataset.total_size * target.dat.cdim, -1, np.int32)
    position[: len(to)] = to
    index = position[entries_of(parloop, parloop.arguments[0], ghosts=True)]
    if once:
        index[~_covering(index)] = -1
    return BlockParloop(parloop, varying, (index, length), assigns=True)


def _covering(index: Index) -> NDArray[np.bool_]:
    """Return some entities that have all rows between them: first those that share none."""
    entities, chosen, covered = index.tolist(), np.zeros(len(index), dtype=bool), set[int]()
    for k, rows in enumerate(entities):
        if covered.isdisjoint(rows):
            chosen[k] = True
            covered.update(rows)
    covered.add(-1)
    for k, rows in enumerate(entities):
        if not covered.issuperset(rows):
            chosen[k] = True
            covered.update(rows)
    return chosen


def idle_constants(expression: ufl.core.expr.Expr, among: set[fd.Constant]) -> set[fd.Constant]:
    """Return the Constants that are gone when the form compiler has simplified ``expression``."""
    try:
        from tsfc.ufl_utils import hash_expr, preprocess_expression, simplify_abs
    except ImportError:
        return among - extract_type(expand_derivatives(expression), fd.Constant)
    if (key := (hash_expr(expression), len(among))) in _without_idle:
        return set()
    idle = among - extract_type(simplify_abs(preprocess_expression(expression), False), fd.Constant)
    if not idle:
        _without_idle.add(key)
    return idle


def signature(expression: ufl.core.expr.Expr) -> object:
    """Return what two expressions have in common if one kernel serves both."""
    try:
        from tsfc.ufl_utils import hash_expr
    except ImportError:
        return expression
    return hash_expr(expression)


def _places(data: fd.Function | fd.Cofunction | fd.Constant) -> tuple[dict[int, Any], int]:
    """Return where the entries of each part's PyOP2 data are in a block, and the block's rows.

    A block has all parts' owned entries, and then their ghosts. None stands for the same order.
    """
    from pyop2 import op2

    if isinstance(data.dat, op2.Dat):
        return {id(data.dat): None}, data.dat.dataset.total_size * data.dat.cdim
    if not isinstance(data.dat, op2.MixedDat):
        return {id(data.dat): None}, data.dat.cdim
    if not all(isinstance(part, op2.Dat) for part in data.dat):
        raise Unsupported("a mixed space that has a part of real numbers")
    owned = [part.dataset.size * part.cdim for part in data.dat]
    ghosts = [
        part.dataset.total_size * part.cdim - n for part, n in zip(data.dat, owned, strict=True)
    ]
    ends = np.cumsum([*owned, *ghosts])
    ranges = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
    places = {id(part): np.concatenate(ranges[k :: len(owned)]) for k, part in enumerate(data.dat)}
    return places, int(ends[-1])


class BlockParloop:
    """``parloop``, in which each of the data ``varying`` has one value for each member.

    ``output`` has the row that each entity adds each of its results to, and the number of rows. A
    loop that ``assigns`` visits the ghost entities too, and leaves out results whose row is -1.
    ``used`` says which of the data are the inputs of its `operation`.
    """

    def __init__(
        self, parloop: Any, varying: Varying, output: tuple[Index, int], assigns: bool = False
    ) -> None:
        from pyop2 import op2

        index, self._rows = output
        needed = (index >= 0).any(axis=1) if assigns else slice(None)
        self._indices = [np.ascontiguousarray(index[needed], dtype=np.int32)]
        self._integers = [self._rows, len(self._indices[0]), address(self._indices[0]), 0]
        layouts = [_places(each) for each in varying]
        self.used: list[int] = []
        self._constants: list[Block] = []
        self._fields: list[tuple[int, Any]] = []
        self._steady: list[np.ndarray] = []
        kernel = parloop.global_kernel.local_kernel
        names = [each.name for each in kernel.code[kernel.name].args]
        arguments = [Argument("block", 0, index.shape[1], True, "float64")]
        for argument, name in zip(parloop.arguments[1:], names[1:], strict=True):
            data, entries = argument.data, entries_of(parloop, argument, assigns)
            if not isinstance(data, op2.Dat | op2.Global | op2.Constant):
                raise Unsupported("a coefficient on a mixed space")
            source = next((k for k, (at, _) in enumerate(layouts) if id(data) in at), None)
            if source is not None:
                if (place := layouts[source][0][id(data)]) is not None:
                    entries = place[entries]
                self.used += [source] * (source not in self.used)
                kind, position, word = "block", 1 + self.used.index(source), layouts[source][1]
            elif entries is None and data.dtype == float:
                kind, position, word = "numbers", sum(map(np.size, self._constants)), 0
                self._constants.append(data.data_ro.reshape(-1))
            else:
                kind, position, word = "array", 0, self._shared(data, name)
            if entries is not None:
                entries = np.ascontiguousarray(entries[needed])
                self._indices.append(entries)
            self._integers += [0 if entries is None else address(entries), word]
            size, dtype = data.cdim if entries is None else entries.shape[1], np.dtype(data.dtype)
            arguments.append(Argument(kind, position, size, entries is not None, dtype.name))
        self._lengths = [layouts[source][1] for source in self.used]
        self._flops = kernel.num_flops * len(self._indices[0])
        self._arguments, self._gather = arguments, lambda data: data
        self._loop = element_loop(kernel, tuple(arguments), assigns)

    def gathered(
        self, gather: Callable[[np.ndarray], np.ndarray], numbers: Index, total: int
    ) -> BlockParloop:
        """Return the loop over all ranks' entities, for blocks that have all ``total`` rows.

        Its output and its varying fields must be in one space, whose rows here, ghosts included,
        have these ``numbers``. ``gather`` joins all ranks' arrays, and `operation` calls it too.
        """
        whole, indices, fields = copy.copy(self), iter(self._indices), dict(self._fields)
        whole._indices, whole._integers = [], self._integers.copy()
        whole._rows, whole._lengths, whole._gather = total, self._lengths.copy(), gather
        counts = gather(np.array([len(self._indices[0])]))
        whole._integers[:2] = total, int(counts.sum())
        whole._flops = self._flops * int(counts.sum()) // max(len(self._indices[0]), 1)
        for k, argument in enumerate(self._arguments):
            if not argument.indexed:
                continue
            if argument.kind == "array":
                sizes = gather(np.array([fields[2 * k + 3].data_ro_with_halos.size]))
                index = gather(next(indices)) + np.repeat(sizes.cumsum() - sizes, counts)[:, None]
            else:
                index = gather(numbers[next(indices)])
                if k:
                    whole._integers[2 * k + 3] = whole._lengths[argument.position - 1] = total
            whole._indices.append(np.ascontiguousarray(index, dtype=np.int32))
            whole._integers[2 * k + 2] = address(whole._indices[-1])
        return whole

    def _shared(self, data: Any, name: str) -> int:
        """Note data that all members share, and return their address if they stay as they are."""
        if data.comm.size == 1 and (data.dtype != float or name.startswith("coords")):
            self._steady.append(data.data_ro)
            return address(self._steady[-1])
        self._fields.append((len(self._integers) + 1, data))
        return 0

    def operation(self) -> Operation:
        """Return the loop for the values that the shared data have now."""
        numbers: list[float] = []
        for values in self._constants:
            numbers += values.tolist()
        integers, copies = self._integers, []
        if self._fields:
            integers = integers.copy()
            for position, data in self._fields:
                # Asking for halos is slow even where there are none.
                values = data.data_ro_with_halos if data.comm.size > 1 else data.data_ro
                copies.append(self._gather(values.flatten()))
                integers[position] = address(copies[-1])
        function, work = self._loop
        held = (self, copies)
        return Operation(
            function, self._rows, integers, numbers, work, self._flops, held, renew=self.operation
        )

    def inputs_among(self, blocks: Sequence[Block]) -> list[Block]:
        """Return the ``used`` ones of the blocks of all varying data."""
        inputs = [blocks[k] for k in self.used]
        if (lengths := [block.shape[-1] for block in inputs]) != self._lengths:
            raise ValueError(f"blocks have {lengths} rows where {self._lengths} are needed")
        return inputs


def entries_of(parloop: Any, argument: Any, ghosts: bool = False) -> Index | None:
    """Return the entries of an argument's data that each entity uses; None if they are global."""
    from pyop2 import op2

    if not isinstance(argument.data, op2.Dat):
        return None
    return entries_by(parloop, argument.map_, argument.data.cdim, ghosts)


def entries_by(parloop: Any, node_map: Any, width: int, ghosts: bool = False) -> Index:
    """Return those entries, for data that have ``width`` at each node of a PyOP2 map."""
    from pyop2 import op2

    if node_map is not None and type(node_map) is not op2.Map:
        raise Unsupported("a coefficient on another mesh")
    entities, layers = _entities(parloop, ghosts), _layers(parloop)
    nodes = entities[:, None] if node_map is None else node_map.values_with_halo[entities]
    if parloop.iterset._extruded:
        offset = 0 if node_map is None or node_map.offset is None else node_map.offset
        nodes = nodes[:, None, :] + layers[None, :, None] * offset
        # A facet between two layers has the nodes of the cell below, and then of the one above.
        if (
            parloop.global_kernel._iteration_region == op2.ON_INTERIOR_FACETS
            and node_map is not None
        ):
            nodes = np.concatenate([nodes, nodes + offset], axis=2)
    entries = nodes[..., None] * width + np.arange(width) if width > 1 else nodes
    return entries.reshape(len(entities) * len(layers), nodes.shape[-1] * width).astype(np.int32)


def _entities(parloop: Any, ghosts: bool) -> NDArray[np.intp]:
    from pyop2 import op2

    iterset = parloop.iterset
    entities = np.arange(iterset.total_size if ghosts else iterset.size)
    return iterset.indices[entities] if isinstance(iterset, op2.Subset) else entities


def _layers(parloop: Any) -> NDArray[np.intp]:
    """Return the layers of an extruded mesh that the loop visits; other meshes have layer 0."""
    from pyop2 import op2

    iterset = parloop.iterset
    if not iterset._extruded:
        return np.arange(1)
    if not iterset.constant_layers or iterset._extruded_periodic:
        raise Unsupported("an extruded mesh that is periodic or has varying layers")
    layers = np.arange(iterset.layers - 1)
    visited = {
        op2.ON_BOTTOM: layers[:1],
        op2.ON_TOP: layers[-1:],
        op2.ON_INTERIOR_FACETS: layers[:-1],
    }
    return visited.get(parloop.global_kernel._iteration_region, layers)
