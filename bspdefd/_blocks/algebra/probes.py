"""Whether a matrix is symmetric, badly scaled, or singular to rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError

WORST_CONDITION = 1e13
"""Beyond this, rounding the entries of a matrix can change a solution in its third digit."""


class Singular(SolveError):
    """A matrix is singular, or so nearly that rounding decides the solution."""

    def __init__(self) -> None:
        super().__init__("the matrix of a step is singular")


def random_block(rows: Rows, members: int, fixed: NDArray[np.intp]) -> Block:
    """Return normal numbers, the same each time, with zeros in the ``fixed`` rows."""
    block = np.random.default_rng(rows.start).standard_normal((members, rows.size))
    block[:, fixed] = 0.0
    return block


def is_symmetric(matrix: Matrix, fixed: NDArray[np.intp]) -> bool:
    """Return whether u.Av = v.Au for random u and v in the free rows."""
    # Scaled so that large rows, such as a penalty's, do not hide the others.
    sums = abs(matrix.csr).sum(axis=1)
    block = random_block(matrix.rows, 8, fixed) / np.sqrt(np.where(sums > 0, sums, np.inf))
    products = matrix.rows.dot(block[:, None], (matrix @ block)[None])
    if np.abs(products - products.T).max() > 1e-12 * np.abs(products).max():
        return False
    # That left out the empty rows, whose columns must be empty too.
    empty = random_block(matrix.rows, 1, fixed) * (sums == 0)
    return not matrix.rows.dot(block, matrix @ empty).any()


def couplings(csr: csr_array, component: NDArray[np.intp]) -> Block:
    """Return the largest entry that couples each pair of components, given that of each row."""
    entries, width = csr.tocoo(), int(component.max()) + 1
    return _largest_by_pair(component[entries.row], component[entries.col], entries.data, width)


def _largest_by_pair(
    first: NDArray[np.intp], second: NDArray[np.intp], values: Block, width: int
) -> Block:
    table = np.zeros(width * width)
    np.maximum.at(table, first * width + second, np.abs(values))
    return table.reshape(width, width)


def component_couplings(matrix: Matrix) -> Block:
    """Return the largest entry that couples each pair of components, on all spatial ranks."""
    rows, entries = matrix.rows, matrix.csr.tocoo()
    pairs = rows.component[entries.row], rows.components_of(entries.col)
    table = _largest_by_pair(*pairs, entries.data, rows.width)
    return rows.largest(table.reshape(-1, 1)).reshape(table.shape)


def scaled(matrix: Matrix, left: Block, right: Block) -> Matrix:
    """Return ``matrix`` with a factor for each component of its rows, and of its columns."""
    rows, csr = matrix.rows, matrix.csr.copy()
    csr.data *= right[rows.components_of(csr.indices)]
    csr.data *= np.repeat(left[rows.component], np.diff(csr.indptr))
    return Matrix(csr, rows)


def in_units(matrix: Matrix, units: Block) -> Matrix:
    """Return the matrix that acts on components which are measured in these ``units``."""
    return scaled(matrix, 1 / units, units)


def component_units(matrix: Matrix) -> Block | None:
    """Return units, powers of 2, in which no component drives another far harder than it must.

    None if the present ones will do. Pivoting and iterations both go astray in units that do not.
    """
    width = matrix.rows.width
    if width == 1:
        return None
    table = component_couplings(matrix)
    own = np.sqrt(table.diagonal())
    if not (own > 0).all() or not (table > 1e3 * np.outer(own, own)).any():
        return None
    with np.errstate(divide="ignore"):
        gains = walks = np.log2(table / np.outer(own, own))
    # No units lower the mean gain around a cycle, which is that of the best long walk.
    for _ in range(10):
        walks = np.array([(row[:, None] + walks).max(axis=0) for row in walks])
    logarithms = np.zeros(width)
    for _ in range(width):
        logarithms = np.maximum(logarithms, (gains - walks.max() / 2**10 + logarithms).max(axis=1))
    return 2.0 ** logarithms.round() if logarithms.max() > 5 else None


def diagonal_sizes(*terms: tuple[complex, Matrix]) -> Block:
    """Return the diagonal that a weighted sum of matrices would have if nothing cancelled."""
    rows = terms[0][1].rows
    sizes = np.zeros(rows.size)
    for weight, matrix in terms if rows.size else ():
        sizes += np.abs(weight * matrix.csr.diagonal(rows.start))
    return sizes


def require_regular(solve: Callable[[Any], Any], rows: Rows, sizes: Block) -> None:
    """Raise `Singular` if the spectral radius of A^-1 diag(sizes) is past `WORST_CONDITION`.

    Its inverse is the least relative change of the diagonal's terms that makes A singular. Unlike
    a condition number, it is the same in any units, and however rows and columns are scaled.
    """
    roots, gains = np.sqrt(sizes), list[float]()
    vector: Any = random_block(rows, 1, np.arange(0))
    for _ in range(6):
        with np.errstate(all="ignore"):
            vector = roots * solve(roots * vector)
            gain = float(rows.largest(np.abs(vector))[0])
        if not math.isfinite(gain):
            raise Singular
        # A random vector has a fair share of every mode, so one solve clears most matrices.
        if gain == 0 or (not gains and 1e3 * math.sqrt(rows.total) * gain < WORST_CONDITION):
            return
        gains.append(gain)
        vector = vector / gain
    if np.log(gains[2:]).mean() > math.log(WORST_CONDITION):
        raise Singular
