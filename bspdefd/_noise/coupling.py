"""Giving a coarse run the noises and the random inputs of a fine one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._noise.nesting import Map, Nesting
from bspdefd._noise.randomness import Randomness
from bspdefd._noise.sampler import Sampler


class Coupling:
    """Makes the blocks of ``coarse`` from the raw ones of ``fine``, which may be the same.

    They have exactly the law that the coarse run has alone, as a multilevel sum needs. One that
    ``projects`` takes finished blocks, and gives their L2 projections: all runs then have one
    noise, which is what a strong error refers to.
    """

    def __init__(self, coarse: Randomness, fine: Randomness, projects: bool = False) -> None:
        if coarse.kinds != fine.kinds:
            ours, theirs = ("; ".join(each.kinds) or "none" for each in (coarse, fine))
            raise ProblemError(
                "the levels must have the same noises and random inputs to share them, but a "
                f"coarse one has [{ours}] and a finer one [{theirs}]"
            )
        self._coarse, self._projects = coarse, projects
        noises = list(zip(coarse.samplers, fine.samplers, strict=True))
        inputs = list(zip(coarse.sources, fine.sources, strict=True))
        self._noises = [a.projected(b) if projects else a.coupled(b) for a, b in noises]
        self._inputs = [_projection(a, b) if projects else a.coupled(b) for a, b in inputs]

    def increments(self, sums: Sequence[Block]) -> list[Block]:
        """Return the increments over a coarse step, given the sums of the fine ones in it."""
        blocks = [take(block) for take, block in zip(self._noises, sums, strict=True)]
        if self._projects:
            return blocks
        return [x.finished(block) for x, block in zip(self._coarse.samplers, blocks, strict=True)]

    def inputs(self, fine: Sequence[Block]) -> list[Block]:
        """Return the values of the random inputs."""
        blocks = [np.asarray(take(block)) for take, block in zip(self._inputs, fine, strict=True)]
        return blocks if self._projects else self._coarse.finished_inputs(blocks)


def _projection(coarse: Sampler, fine: Sampler) -> Map:
    if coarse.rows is None or coarse.site.space == fine.site.space:
        return lambda values: values
    return Nesting(coarse.site.rows, fine.site.rows).projection(coarse.site.solver)
