"""Firedrake's loops for a bilinear form, as operations whose rows are the entries of a matrix."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Unsupported
from bspdefd._blocks.kernels.parloop import BlockParloop, Varying, _places, entries_by

Indices = NDArray[np.int64]


def matrix_loops(
    form: ufl.Form, varying: Varying, locate: Callable[[Indices, Indices], tuple[Indices, int]]
) -> list[BlockParloop]:
    """Return the loops whose outputs add up to the entries of a form on one space.

    ``locate`` is given the row and the column of each term, as positions in a block with ghosts. It
    returns the place of each in the output, and the output's length.
    """
    from firedrake.assemble import ExplicitMatrixAssembler

    assembler = ExplicitMatrixAssembler(form, mat_type="aij")
    parloops = assembler.parloops(assembler.allocate())
    if not parloops:
        raise Unsupported("a form that is identically zero")
    field = fd.Function(form.arguments()[0].function_space())
    places, parts = _places(field)[0], tuple(field.dat)
    pairs = []
    for (kernel, _), parloop in zip(assembler.local_kernels, parloops, strict=True):
        both = []
        for part, node_map in zip(kernel.indices, parloop.arguments[0].maps, strict=True):
            data = parts[part]
            entries, place = entries_by(parloop, node_map, data.cdim), places[id(data)]
            both.append((entries if place is None else place[entries]).astype(np.int64))
        pairs.append(np.broadcast_arrays(both[0][:, :, None], both[1][:, None, :]))
    found, length = locate(*(np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1)))
    loops = []
    for parloop, (rows, _) in zip(parloops, pairs, strict=True):
        own, found = np.split(found, [rows.size])
        index = own.reshape(len(rows), rows.shape[1] * rows.shape[2]).astype(np.int32)
        loops.append(BlockParloop(parloop, varying, (index, length)))
    return loops
