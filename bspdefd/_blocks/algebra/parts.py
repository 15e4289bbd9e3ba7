"""Matrices on a mixed space, made from those of its parts."""

from __future__ import annotations

from collections.abc import Sequence

import scipy.sparse

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.ranks.rows import Rows


def by_parts(blocks: Sequence[Matrix | None], rows: Rows, columns: Rows | None = None) -> Matrix:
    """Return the block diagonal matrix that has one of the ``blocks`` for each part; None is 0."""
    columns, stripes = columns or rows, []
    for i, (block, part) in enumerate(zip(blocks, rows.parts, strict=True)):
        shape = (part.size, columns.total)
        if block is None:
            stripes.append(scipy.sparse.csr_array(shape))
        else:
            csr = block.csr
            arrays = (csr.data, columns.numbers_of_part(i)[csr.indices], csr.indptr)
            stripes.append(scipy.sparse.csr_array(arrays, shape))
    return Matrix(scipy.sparse.vstack(stripes, format="csr"), rows, columns)
