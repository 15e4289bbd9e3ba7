"""Brownian motions, which are the same at every point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from ufl.domain import extract_domains

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.spaces import Shape, Space, flat
from bspdefd._noise.base import Noise
from bspdefd._noise.sampler import Sampler, Site, WienerSampler
from bspdefd._numbers import whole_number

MOST_MOTIONS = 1000


@dataclass(frozen=True)
class BrownianNoise(Noise):
    """``dim`` independent standard Brownian motions, constant in space.

    The diffusion has the shape ``u.shape + (dim,)``, or ``u.shape`` if ``dim`` is 1. In a weak form
    dW is a vector of ``dim`` numbers, or a scalar if ``dim`` is 1.
    """

    dim: int = 1

    _is_brownian = True

    def __post_init__(self) -> None:
        whole_number(self.dim, "dim", 1, MOST_MOTIONS)

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        """The shape of an increment."""
        return (int(self.dim),) if self.dim > 1 else ()

    def _parameters(self) -> list[float | str]:
        return []

    def _space(self, space: Space, lumped: bool) -> None:
        return None

    def _sampler(self, site: Site) -> Sampler:
        return NumberSampler(site)

    def _regularity(self, dimension: int) -> float:
        return math.inf


class NumberSampler(WienerSampler):
    """One Brownian motion for each component. Every spatial rank has them all."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, np.arange(math.prod(site.space.value_shape)))

    def block(self, given: object) -> Block:
        """Return an increment that a user has given, as a block of one member."""
        value, shape = data.as_ufl(given, "an increment"), self.site.space.value_shape
        if value.ufl_shape != (1,) or shape:
            value = data.expression(value, "an increment", shape, self.site.space.mesh())
        if extract_domains(value):
            raise ProblemError("an increment of a BrownianNoise must be constant in space")
        return np.array([[float(each) for each in flat(value)]])
