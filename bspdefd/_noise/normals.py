"""Standard normal numbers that are a pure function of a seed, a sample, a draw and an identity."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.native import LANES, Block, address, routine

MOST_SAMPLES = 2**32


class Normals:
    """Draws one number for each of ``identities``. It holds no state."""

    def __init__(self, seed: int, identities: NDArray[np.integer]) -> None:
        self._key = np.random.SeedSequence(seed).generate_state(2).tolist()
        self._count = len(identities)
        self._identities = np.pad(identities, (0, -self._count % LANES)).astype(np.uint64)

    def __call__(self, samples: range, draw: int) -> Block:
        """Return a block with a member for each sample."""
        out = np.empty((len(samples), self._count))
        routine("normals")(
            *self._key, samples.start, len(samples), draw, self._count,
            address(self._identities), address(out),
        )  # fmt: skip
        return out
