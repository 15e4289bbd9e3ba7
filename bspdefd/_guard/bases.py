"""Orthonormal bases on which the guard projects a step."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from finat.ufl import FiniteElementBase

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.spaces import components_of_parts, scalar_element


def orthonormal(v: Block, metric: Matrix, most: int) -> Block:
    """Return a basis of at ``most`` so many vectors, for what counts most in the span of ``v``."""
    rows = metric.rows
    for least in (1e-13, 1e-3):  # the second pass mends the rounding of the first
        if not len(v):
            break
        values, vectors = np.linalg.eigh(rows.sum(v @ np.asarray(metric @ v).T))
        kept = np.flatnonzero(values > least * values.max(initial=0.0))[-most:]
        v = rows.comm.bcast(vectors[:, kept] / np.sqrt(values[kept])).T @ v
    return v


def shared_basis(v: Block, linear: LinearPart, most: int) -> Block:
    """Return a basis in which all components of one element have the same scalar functions.

    That keeps a system's structure, whatever its units.
    """
    rows = linear.rows
    alike: dict[FiniteElementBase, list[int]] = defaultdict(list)
    for part, own in zip(rows.parts, components_of_parts(rows.space), strict=True):
        alike[scalar_element(part.space)] += own
    free = np.ones(rows.size, dtype=bool)
    free[linear.fixed] = False

    def placed(scalars: Block, place: np.ndarray) -> Block:
        block = np.zeros((len(scalars), rows.size))
        block[:, place] = scalars
        return block

    found = []
    for components in alike.values():
        places = [np.flatnonzero(rows.component == i) for i in components]
        first = places[0]
        scalars = np.concatenate([v[:, place] for place in places])
        scalars = orthonormal(placed(scalars, first), linear.plain_mass, most)[:, first]
        if rows.comm.allreduce(any((free[place] != free[first]).any() for place in places)):
            # What a component with more Dirichlet data can be, the others must be able to.
            scalars = np.concatenate([scalars * free[place] for place in places])
        found += [orthonormal(placed(scalars, p) * free, linear.metric, 2 * most) for p in places]
    basis = np.concatenate(found)
    return orthonormal(basis, linear.metric, len(basis)) if linear.couples_components else basis
