"""The lane factor in each of its forms, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse

from bspdefd._blocks.algebra.factor import LaneFactor
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.algebra.triangles import postordered


def random_matrix(size, reach, kind, rng):
    """Return a shuffled matrix whose entries are within ``reach`` of the diagonal."""
    distance = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    present = (distance <= reach) & (rng.random((size, size)) < (1 if reach < 9 else 0.04))
    dense = rng.uniform(-1, 1, (size, size)) * present
    if kind != "unsymmetric":
        dense += dense.T
    diagonal = abs(dense).sum(axis=1) + 0.5
    if kind == "indefinite":
        diagonal *= rng.choice([-1, 1], size)
    elif kind == "small pivots":
        diagonal = np.full(size, 1e-9)
    np.fill_diagonal(dense, diagonal)
    order, units = rng.permutation(size), 10 ** rng.uniform(-1, 1, size)
    return (dense * np.outer(units, units))[order][:, order]


@pytest.mark.parametrize("kind", ["definite", "indefinite", "unsymmetric", "small pivots"])
@pytest.mark.parametrize(("size", "reach"), [(2, 1), (30, 1), (31, 2), (33, 3), (34, 4), (123, 99)])
def test_solutions_with_and_without_boundary_values(size, reach, kind):
    rng = np.random.default_rng(size)
    dense = random_matrix(size, reach, kind, rng)
    fixed = np.arange(0) if kind == "small pivots" else np.unique([0, size // 3])
    factor = LaneFactor(scipy.sparse.csr_array(dense), fixed, np.zeros(size, int))
    dense[fixed] = np.eye(size)[fixed]
    for members, lifted in ((3, True), (21, True), (21, False)):
        rhs = rng.standard_normal((members, size))
        rhs[:, fixed] *= lifted
        x = factor.solve(rhs, lifted)
        terms = (abs(x) @ abs(dense).T).max(axis=1, keepdims=True)
        assert (abs(x @ dense.T - rhs) <= 1e-11 * terms).all()


def test_a_postorder_keeps_the_fill_and_puts_each_column_after_a_child():
    rng = np.random.default_rng(0)
    dense, order = random_matrix(60, 20, "definite", rng), rng.permutation(60).astype(np.int32)
    better = postordered(scipy.sparse.csr_array(dense), order)
    assert sorted(better) == list(range(60))
    old, new = (np.tril(np.linalg.cholesky(dense[x][:, x]), -1) != 0 for x in (order, better))
    assert old.sum() == new.sum()
    parents = [column.argmax() for column in new.T]
    assert all(parents[k - 1] == k for k in set(parents) - {0})


def test_a_singular_matrix_is_refused():
    with pytest.raises(Singular):
        LaneFactor(scipy.sparse.csr_array(np.ones((5, 5))), np.arange(0), np.zeros(5, int))
