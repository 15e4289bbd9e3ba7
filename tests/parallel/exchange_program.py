"""Checks of expectations and of the numbering against dense algebra, on any number of ranks."""

import functools

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from bspdefd._backward.grid.transition import Axis, Transition, expectations
from bspdefd._blocks.ranks import messages
from bspdefd._blocks.ranks.exchange import share
from bspdefd._blocks.ranks.numbering import Numbering
from bspdefd._blocks.ranks.rows import values_in
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError


def dense(grids, weighted=None):
    def matrix(a, axis):
        if axis is None:
            return np.full((1, 1), float(a != weighted))
        chosen = axis.moment if a == weighted else axis.mean
        return np.zeros(axis.mean.shape) if chosen is None else chosen @ np.eye(axis.sources)

    products = (functools.reduce(np.kron, map(matrix, range(9), grid)) for grid in grids)
    return scipy.linalg.block_diag(*products)


def check_expectations(cells):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    team = Team(fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=ensemble.comm), "CG", 1), ensemble)
    random = np.random.default_rng(3)

    def axis(*shape, moment=True):
        mean = scipy.sparse.csr_array(np.triu(np.tril(random.standard_normal(shape), 3), -1))
        return Axis(mean, random.standard_normal(shape) if moment else None)

    def own(block):
        return block[share(len(block), team.rank, team.size)]

    for a, b in ((9, 5), (1, 1)):
        near = [[axis(a, 11), axis(b, 7, moment=False), axis(1, 9)], [None, axis(b, 2), None]]
        far = [[axis(a, 3), axis(b, 2), axis(1, 2)], [None, axis(b, 1), None]]
        first, second = Transition(team, near), Transition(team, far)
        y, z = (random.standard_normal((first.sources, *x, cells + 1)) for x in ((), (3,)))
        older = random.standard_normal((second.sources, cells + 1))
        mine = own(y)
        found = expectations(
            first.E(mine) - np.float64(2) * second.E(own(older)),
            first.E(own(z)) + first.E_dW(mine) / 4,
        )
        moments = np.stack([dense(near, k) @ y for k in range(3)], axis=1)
        assert found[0] == pytest.approx(own(dense(near) @ y - 2 * dense(far) @ older))
        assert found[1] == pytest.approx(own(np.tensordot(dense(near), z, 1) + moments / 4))


def check_numbering():
    """The numbers are those that sorting all nodes gives, and no rank has held them all."""
    mesh = fd.UnitSquareMesh(24, 20)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    x, expected = fd.SpatialCoordinate(mesh), fd.Function(space)
    node = 41 * 48 * x[0] + 40 * x[1]
    expected.sub(0).interpolate(fd.as_vector([2 * node, 2 * node + 1]))
    expected.sub(1).interpolate(2 * 49 * 41 + 21 * 24 * x[0] + 20 * x[1])
    limit, count = messages.LARGEST_INDEX, 49 * 41 + 25 * 21
    messages.LARGEST_INDEX = 1.3 * count / mesh.comm.size
    try:
        numbering = Numbering(space)
        assert numbering.rows == pytest.approx(values_in(expected), abs=1e-9)
        assert len(numbering.slab_of_points) <= count / mesh.comm.size + 1
        if mesh.comm.size > 1:
            with pytest.raises(ProblemError, match="32-bit"):
                messages.concatenated(mesh.comm, numbering.own_points)
    finally:
        messages.LARGEST_INDEX = limit
    points = mesh.comm.bcast(numbering.points)
    assert numbering.matches(points) and not numbering.matches(points[::-1])
    # The points are kept for the next solve, but not if the mesh has moved.
    mesh.coordinates.dat.data[:] *= -1
    last = values_in(fd.Function(space).assign(2 * 49 * 41 + 25 * 21 - 1))
    of_scalar = values_in(expected) > 2 * 49 * 41 - 0.5
    mirrored = last + 2 * 49 * 41 - values_in(expected)
    assert Numbering(space).rows[of_scalar] == pytest.approx(mirrored[of_scalar], abs=1e-9)


if __name__ == "__main__":
    for each in (1, 100):
        check_expectations(each)
    check_numbering()
