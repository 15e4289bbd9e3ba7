"""Constants that the equations leave free, such as the pressure's in a closed domain."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.mass import magnitudes
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.kernels.native import Block

# In its own equation a constant may have a weak reaction beside a fine mesh's diffusion. In the
# others, the terms cancel only as well as the geometry is rounded.
_OWN_ROUNDING, _ROUNDING = 1e-13, 1e-9


def free_constants(matrix: Matrix, among: Sequence[int], fixed: NDArray[np.intp]) -> list[int]:
    """Return those of the components whose constant the free rows of ``matrix`` do not see."""
    rows = matrix.rows
    if not among:
        return []
    ones = 1.0 * (rows.component == np.array(among)[:, None])
    image = np.asarray(matrix @ ones)
    image[:, fixed] = 0.0
    own = np.arange(rows.width) == np.array(among)[:, None]
    sizes = rows.largest_of_each(magnitudes(matrix) @ ones)
    unseen = rows.largest_of_each(image) <= np.where(own, _OWN_ROUNDING, _ROUNDING) * sizes
    return [i for i, each in zip(among, unseen, strict=True) if each.all()]


class Gauge:
    """Gives these ``components`` mean zero. Each has a row among the ``pins``, on one rank.

    The equations of such a component can be solved only if their sources balance. What is left
    over, by interpolation or quadrature, is spread evenly, as a multiplier for the mean would do.
    While it ``watches``, ``net`` and ``gross`` keep the largest such rest and the largest source.
    """

    def __init__(self, components: Sequence[int], plain_mass: Matrix) -> None:
        self.components, self.rows = list(components), plain_mass.rows
        rows = self.rows
        self.ones = 1.0 * (rows.component == np.array(components)[:, None])
        volumes = np.asarray(plain_mass @ self.ones)
        self.shares = volumes / rows.dot(volumes, self.ones)[:, None]
        self.picks = np.zeros_like(self.ones)
        owners = np.argmax(rows.comm.allgather(self.ones.any(axis=1)), axis=0)
        self._own = np.flatnonzero(owners == rows.comm.rank)
        self.pins = np.array([self.ones[k].argmax() for k in self._own], dtype=np.intp)
        self.picks[self._own, self.pins] = 1.0
        self.watches = False
        self.net, self.gross = np.zeros((2, len(components)))

    def picked(self, block: Block) -> Block:
        """Return the pinned rows of ``block`` that this rank owns, and zero for the others."""
        values = np.zeros((*block.shape[:-1], len(self.components)), dtype=block.dtype)
        values[..., self._own] = block[..., self.pins]
        return values

    def centred(self, block: Block) -> Block:
        """Return ``block`` with mean zero in the components."""
        return block - self.rows.sum(block @ self.shares.T) @ self.ones

    def weights(self, matrix: Matrix) -> Block:
        """Return how much each unknown adds to the sum of each component's equations."""
        return np.abs(matrix.transposed_times(self.ones))


class Correction:
    """Turns the solution that is zero at the pins into the one with mean zero.

    ``pinned_rows`` gives this rank's part of a matrix's pinned rows times a block, and ``response``
    has the pinned solutions for the gauge's shares: of each member, or one for all.
    """

    def __init__(
        self, gauge: Gauge, pinned_rows: Callable[[Block], Block], response: Block, typical: Matrix
    ) -> None:
        self._gauge, self._pinned_rows, self._typical = gauge, pinned_rows, typical
        left = gauge.rows.sum(gauge.picked(gauge.shares) - pinned_rows(response))
        try:
            self._response = np.linalg.solve(left, gauge.centred(response))
            self._inverse = np.linalg.inv(left)
        except np.linalg.LinAlgError:
            raise Singular from None
        self._weights: Block | None = None

    def __call__(self, rhs: Block, x: Block) -> Block:
        """Correct ``x`` in place. Both blocks have the axes member, vector and row."""
        gauge = self._gauge
        both = gauge.rows.sum(
            np.stack([gauge.picked(rhs) - self._pinned_rows(x), x @ gauge.shares.T])
        )
        if gauge.watches:
            self._record(both[0] @ self._inverse, rhs, x)
        x -= both[0] @ self._response
        x -= both[1] @ gauge.ones
        return x

    def _record(self, net: Block, rhs: Block, x: Block) -> None:
        gauge = self._gauge
        if self._weights is None:
            rounding = 1e-8 * gauge.weights(magnitudes(self._typical))
            self._weights = gauge.weights(self._typical) + rounding
        gross = gauge.rows.sum(np.abs(rhs) @ gauge.ones.T + np.abs(x) @ self._weights.T)
        for kept, new in ((gauge.net, np.abs(net)), (gauge.gross, gross)):
            np.fmax(kept, np.fmax.reduce(new, axis=(0, 1), initial=0.0), out=kept)
