"""Noises that are a finite sum of fields, each times its own Brownian motion."""

from __future__ import annotations

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._noise.sampler import Site, WienerSampler


class ModeSampler(WienerSampler):
    """Has ``count`` dense ``modes``. Scalar ones serve that many ``copies``, one for a component.

    The raw increments are those of the Brownian motions.
    """

    rows: Rows

    def __init__(self, site: Site, modes: Block, copies: int) -> None:
        self.rows, self.modes = site.rows, np.ascontiguousarray(modes)
        self.count, self.copies = len(modes), copies
        super().__init__(site, np.arange(self.count * copies))
        self.numbers_per_sample = self.count * copies

    def combined(self, normals: Block, modes: Block) -> Block:
        """Return, for each copy, the sum of ``modes`` with its weights among the ``normals``."""
        normals = np.asarray(normals)
        if self.copies == 1:
            return normals @ modes
        components = normals.reshape(len(normals), -1, self.copies).swapaxes(1, 2) @ modes
        return components.swapaxes(1, 2).reshape(len(normals), -1)

    def finished(self, raw: Block) -> Block:
        """Return the fields."""
        return self.combined(raw, self.modes)
