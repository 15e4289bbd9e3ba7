"""Running an operation on blocks that come in pieces, as they do from other ranks.

Members are copied into lanes and out of them anyway, so joining and cutting there costs nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bspdefd._blocks.kernels.native import Block, address
from bspdefd._blocks.kernels.operation import Operation, Program, function, with_contiguous_rows

Pieces = Sequence[Block]
"""Blocks of the same members, whose rows follow each other."""


def run_in_pieces(operations: Sequence[tuple[Operation, Sequence[Pieces]]], out: Pieces) -> None:
    """Fill ``out`` with the sum of the outputs. An input may have one member for all."""
    program, members, outputs = Program(), len(out[0]), []
    for operation, inputs in operations:
        read = [program.add(_copying("read_pieces", each, members), ()) for each in inputs]
        outputs.append(program.add(operation, read))
    rows, count = operation.rows, len(outputs)
    if count > 1:
        add = Operation(function("replay.c", "weighted_sum"), rows, (rows, count), [1.0] * count)
        outputs = [program.add(add, outputs)]
    write = _copying("write_pieces", out, members)
    if write.integers[0] != rows:
        raise ValueError(f"an output of {rows} rows does not fit {write.integers[0]}")
    program.add(write, outputs)
    program.run(members)


def _copying(name: str, pieces: Pieces, members: int) -> Operation:
    reading = name == "read_pieces"
    pieces = list(map(with_contiguous_rows, pieces)) if reading else pieces
    rows, words = sum(piece.shape[1] for piece in pieces), list[int]()
    for piece in pieces:
        if len(piece) not in (1, members):
            raise ValueError(f"a block has {len(piece)} members, and another {members}")
        words += (address(piece), piece.strides[0] >> 3 if len(piece) > 1 else 0, piece.shape[1])
    table = np.array(words, dtype=np.int64)
    integers = (rows, address(table), len(pieces))
    return Operation(function("exchange.c", name), rows * reading, integers, held=(pieces, table))
