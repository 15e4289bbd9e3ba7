"""Normal numbers that are a pure function of a seed, a sample, a draw and an identity."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import LANES, Block, address, routine
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.recording import drawn, is_recording

MOST_SAMPLES = 2**32


class Normals:
    """Draws one number for each of ``identities``. No draw affects another."""

    def __init__(self, seed: int, identities: NDArray[np.integer]) -> None:
        self._key = np.random.SeedSequence(seed).generate_state(2).tolist()
        self._count = len(identities)
        self._identities = np.pad(identities, (0, -self._count % LANES)).astype(np.uint64)
        self._latest: tuple[float, Block] = np.nan, np.empty(0)

    @PETSc.Log.EventDecorator("bspdefd.normals")
    def __call__(self, samples: range, draw: int, variance: float | Block = 1.0) -> Block:
        """Return a block with a member for each sample. Each identity may have its own variance."""
        out, variances = np.empty((len(samples), self._count)), self._padded(variance)
        routine("normals")(
            *self._key, samples.start, len(samples), draw, self._count, self._count,
            address(variances), address(self._identities), address(out),
        )  # fmt: skip
        return out

    def in_step(self, samples: range, draw: int, variance: float | Block = 1.0) -> Block:
        """Return the same; in a step that is recorded, each group's are drawn as it needs them."""
        if not is_recording(len(samples)):
            return self(samples, draw, variance)
        variances = self._padded(variance)
        integers = (*self._key, samples.start, draw, self._count)
        integers += (address(variances), address(self._identities))
        draws = function("random.c", "normals_in_lanes")
        block = drawn(Operation(draws, self._count, integers, held=(self, variances)), len(samples))
        return self(samples, draw, variance) if block is None else block

    def _padded(self, variance: float | Block) -> Block:
        """Return an array that nothing changes. That of the last single number is kept."""
        is_number = isinstance(variance, float)
        if is_number and variance == self._latest[0]:
            return self._latest[1]
        variances = np.zeros(len(self._identities))
        variances[: self._count] = variance
        if is_number:
            self._latest = float(variance), variances
        return variances
