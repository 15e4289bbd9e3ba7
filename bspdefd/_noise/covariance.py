"""Sampling a noise that is given by its covariance function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._noise.geometry import node_points
from bspdefd._noise.modes import ModeSampler
from bspdefd._noise.nesting import Map
from bspdefd._noise.sampler import Site

MOST_NODES = 5000
_ROUNDING = 1e-10

Covariance = Callable[[Block, Block], ArrayLike]


class CovarianceSampler(ModeSampler):
    """Its modes are the rows of the symmetric root of the covariance matrix of the nodes.

    That root, unlike Cholesky's, exists for a singular matrix and is continuous in its entries.
    """

    def __init__(self, covariance: Covariance, name: str, site: Site) -> None:
        rows = site.rows
        count = rows.total // rows.width
        if count > MOST_NODES:
            raise ProblemError(
                f"{name} is sampled from a dense matrix, and the space has {count:,} nodes; the "
                f"limit is {MOST_NODES:,}. Give its leading eigenpairs to QWiener, or use "
                "MaternNoise"
            )
        own = rows.numbering.rows[:: rows.width] // rows.width
        points = _in_order(rows, own, node_points(rows.space).T)
        matrix = _evaluated(covariance, name, points)
        # One rank computes it, so that all agree on the directions of the null space.
        root = rows.comm.bcast(None if rows.comm.rank else _root(matrix))
        if root is None:
            raise ProblemError(
                f"{name}.covariance is not positive semidefinite at the nodes of this mesh, so no "
                "noise has it"
            )
        super().__init__(site, root[:, own], rows.width)
        weights = 2 + np.sin(np.arange(count))
        self.stated = [float(np.trace(matrix)), float(weights @ np.abs(matrix) @ weights)]

    def coupled(self, fine: Self) -> Map:
        """Return the map with orthonormal rows that brings the two fields closest (Procrustes)."""
        if self.rows.space == fine.rows.space:
            return lambda normals: normals
        units = np.eye(fine.count * fine.copies)[:: fine.copies]
        wanted = np.asarray(self.projected(fine)(fine.finished(units)))[:, :: self.copies]
        left, values, right = np.linalg.svd(self.rows.sum(wanted @ self.modes.T), False)
        # Directions without variance are not determined, and nothing depends on them.
        kept = values > 1e-14 * values[0]
        turn = self.rows.comm.bcast(left[:, kept] @ right[kept])
        return lambda normals: self.combined(normals, turn)


def _in_order(rows: Rows, own: np.ndarray, values: Block) -> Block:
    ordered = np.zeros((len(values), rows.total // rows.width))
    ordered[:, own] = values
    return rows.sum(ordered)


def _evaluated(covariance: Covariance, name: str, points: Block) -> Block:
    count = points.shape[1]
    try:
        matrix = np.asarray(covariance(points[:, :, None], points[:, None, :]))
    except Exception as error:
        raise ProblemError(
            f"{name}.covariance raised {type(error).__name__}: {error}. It is called with numpy "
            "arrays, in which x[i] and y[i] are coordinate i"
        ) from error
    if len(points) == 1 and matrix.shape == (1, count, count):
        matrix = matrix[0]
    if matrix.dtype.kind not in "fiub" or matrix.shape not in ((), (count, count)):
        raise ProblemError(
            f"{name}.covariance must return real numbers of the shape {(count, count)}, not "
            f"{matrix.dtype} of the shape {matrix.shape}. Sum over the coordinates, as in "
            "((x - y) ** 2).sum(axis=0)"
        )
    matrix = np.broadcast_to(matrix.astype(float), (count, count))
    if not np.isfinite(matrix).all():
        raise ProblemError(f"{name}.covariance is NaN or infinite for some pair of nodes")
    if np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
        raise ProblemError(f"{name}.covariance must be symmetric in x and y")
    return matrix


def _root(matrix: Block) -> Block | None:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * np.abs(values).max():
        return None
    # The root of an eigenvalue that is mere rounding would be far above rounding.
    roots = np.sqrt(np.maximum(values - 1e-13 * values[-1], 0.0))
    return (vectors * roots) @ vectors.T
