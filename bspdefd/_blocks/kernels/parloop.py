"""Run one of Firedrake's loops over cells or facets for a whole block of members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyop2 import op2

from bspdefd._blocks.kernels.native import Block, address, bind, build, scratch
from bspdefd._blocks.kernels.printer import KernelPrinter, Unsupported, c_type

# Printing is slow next to a small solve, so it is done once for each kernel.
_functions: dict[tuple[Any, ...], Any] = {}

# Row k of `table` describes argument k: where its data are, the entities' indices into them, the
# distance between members, and the length of a member.
_WRAPPER = """
void run(long members, long entities, const long (*table)[4], lanes *work)
{{
{declare}
for (long first = 0; first < members; first += LANES) {{
{pack}
memset(data0, 0, table[0][3] * sizeof(lanes));
for (long entity = 0; entity < entities; entity++) {{
lanes local0[{size}] = {{0}};
{gather}
element({locals});
for (int i = 0; i < {size}; i++) data0[index0[entity * {size} + i]] {update} local0[i];
}}
double *out = (double *)table[0][0] + first * table[0][2];
unpack(out, data0, table[0][2], table[0][2], members - first);
}}
}}
"""


class BlockParloop:
    """``parloop``, in which each of the PyOP2 data ``varying`` has one value for each member.

    Without ``written`` the output is summed over the owned entities, ghost entries included. With
    it, the output is assigned, and has those entries only.
    """

    def __init__(
        self, parloop: Any, varying: Sequence[Any], written: NDArray[np.intp] | None = None
    ) -> None:
        self._data = [argument.data for argument in parloop.arguments]
        if not all(isinstance(d, op2.Dat | op2.Global | op2.Constant) for d in self._data):
            raise Unsupported("a coefficient on a mixed space")
        self._inputs = [
            next((i for i, v in enumerate(varying) if v is data), None) for data in self._data
        ]
        self._indices = _indices(parloop, ghosts=written is not None)
        output = self._data[0]
        self._length = output.dataset.total_size * output.cdim if isinstance(output, op2.Dat) else 1
        if written is not None:
            self._keep_only(written)
        self._table = np.zeros((len(self._data), 4), dtype=np.int64)
        self._table[:, 1] = [0 if index is None else address(index) for index in self._indices]
        # One more than the output has: the place for entries that are not wanted.
        self._table[0, 2:] = self._length, self._length + 1

        kernel = parloop.global_kernel.local_kernel
        self._flops = kernel.num_flops * len(self._indices[0])
        layout = tuple(
            (source is not None, None if index is None else index.shape[1], c_type(data.dtype))
            for source, index, data in zip(self._inputs, self._indices, self._data, strict=True)
        )
        key = (kernel.cache_key, layout, written is None)
        if key not in _functions:
            code = _source(kernel.code[kernel.name], layout, "+=" if written is None else "=")
            _functions[key] = bind(build(code), "run", 2, 2)
        self._function = _functions[key]

    def _keep_only(self, written: NDArray[np.intp]) -> None:
        position = np.full(self._length, len(written), dtype=np.int32)
        position[written] = np.arange(len(written))
        self._length = len(written)
        output = position[self._indices[0]]
        needed = (output < self._length).any(axis=1)
        self._indices = [None if i is None else i[needed] for i in [output, *self._indices[1:]]]

    def __call__(self, inputs: Sequence[Block]) -> Block:
        """Return the output for the members whose varying data are the rows of ``inputs``."""
        out = np.empty((len(inputs[0]), self._length))
        table, work = self._table, self._length + 1
        table[0, 0] = address(out)
        for k in range(1, len(table)):
            data, source = self._data[k], self._inputs[k]
            if source is None:
                # Asking for halos is slow even where there are none.
                shared = isinstance(data, op2.Dat) and data.comm.size > 1
                table[k, 0] = address(data.data_ro_with_halos if shared else data.data_ro)
            else:
                block = inputs[source]
                table[k, 0] = address(block)
                table[k, 2:] = block.strides[0] // block.itemsize, block.shape[1]
                work += block.shape[1]
        self._function(len(out), len(self._indices[0]), address(table), scratch(work))
        PETSc.Log.logFlops(self._flops * len(out))
        return out


def _indices(parloop: Any, ghosts: bool) -> list[Any]:
    """Return, for each argument, the entries of its data that each entity uses; None if global."""
    iterset = parloop.iterset
    entities = np.arange(iterset.total_size if ghosts else iterset.size)
    if isinstance(iterset, op2.Subset):
        entities = iterset.indices[entities]
    layers = _layers(parloop)
    # A facet between two layers has the nodes of the cell below, and then of the one above.
    between = (
        iterset._extruded and parloop.global_kernel._iteration_region == op2.ON_INTERIOR_FACETS
    )
    found: list[Any] = []
    for argument in parloop.arguments:
        if not isinstance(argument.data, op2.Dat):
            # A functional is summed into its one entry; other global data need no index.
            found.append(None if found else np.zeros((len(entities) * len(layers), 1), np.int32))
            continue
        node_map, width = argument.map_, argument.data.cdim
        if node_map is not None and type(node_map) is not op2.Map:
            raise Unsupported("a coefficient on another mesh")
        nodes = entities[:, None] if node_map is None else node_map.values_with_halo[entities]
        offset = 0 if node_map is None or node_map.offset is None else node_map.offset
        nodes = nodes[:, None, :] + layers[None, :, None] * offset
        if between and node_map is not None:
            nodes = np.concatenate([nodes, nodes + offset], axis=2)
        entries = nodes[..., None] * width + np.arange(width)
        found.append(entries.reshape(-1, nodes.shape[2] * width).astype(np.int32))
    return found


def _layers(parloop: Any) -> NDArray[np.intp]:
    """Return the layers of an extruded mesh that the loop visits; other meshes have layer 0."""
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


def _source(kernel: Any, layout: tuple[tuple[bool, int | None, str], ...], update: str) -> str:
    """Return the element kernel, and a wrapper that gathers its inputs and scatters its output."""
    declare, pack, gather, varying = [], [], [], set()
    for k, (argument, (varies, size, scalar)) in enumerate(zip(kernel.args, layout, strict=True)):
        kind = "lanes" if varies or k == 0 else scalar
        if kind == "lanes":
            varying.add(argument.name)
            declare.append(f"lanes *data{k} = work; work += table[{k}][3];")
        else:
            declare.append(f"{kind} *data{k} = ({kind} *)table[{k}][0];")
        if size is not None:
            declare.append(f"const int32_t *index{k} = (const int32_t *)table[{k}][1];")
        if k == 0:
            continue
        if varies:
            block = f"(const double *)table[{k}][0] + first * table[{k}][2]"
            pack.append(f"pack(data{k}, {block}, table[{k}][2], table[{k}][3], members - first);")
        if size is None:
            gather.append(f"{kind} *local{k} = data{k};")
        else:
            entry = f"data{k}[index{k}[entity * {size} + i]]"
            gather.append(f"{kind} local{k}[{size}];")
            gather.append(f"for (int i = 0; i < {size}; i++) local{k}[i] = {entry};")
    return KernelPrinter(kernel, varying).function("element") + _WRAPPER.format(
        declare="\n".join(declare),
        pack="\n".join(pack),
        gather="\n".join(gather),
        locals=", ".join(f"local{k}" for k in range(len(layout))),
        size=layout[0][1],
        update=update,
    )
