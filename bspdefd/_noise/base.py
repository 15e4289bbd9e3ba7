"""What every noise offers to the forward loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bspdefd._blocks.linear import LinearPart
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._forms.spatial import SpatialForms
from bspdefd._numbers import TimeGrid

Stream = Callable[[int], Block]
"""Gives the increments of a block of samples over step n, as fields."""


@dataclass(frozen=True)
class Setting:
    """What a noise is sampled for."""

    forms: SpatialForms
    linear: LinearPart
    time: TimeGrid
    seed: int
    fast: bool


class Sampler(ABC):
    """Samples a noise. Its increments are fields with these ``rows``."""

    rows: Rows
    numbers_per_sample = 0
    """How many numbers a stream holds for each sample, beside one increment."""

    @abstractmethod
    def stream(self, samples: range) -> Stream:
        """Return the increments of ``samples``."""


class WienerSampler(Sampler):
    """Samples a noise that is white in time."""

    def __init__(self, time: TimeGrid) -> None:
        self._steps = time.steps

    @abstractmethod
    def field(self, samples: range, draw: int, duration: float) -> Block:
        """Return increments over ``duration``, independent for each ``draw``."""

    def stream(self, samples: range) -> Stream:
        """Return the increments of ``samples``."""
        return lambda n: self.field(samples, n, self._steps[n])


class Noise(ABC):
    """The declaration of a noise. It holds no state, so it can serve any number of problems."""

    @abstractmethod
    def _sampler(self, setting: Setting) -> Sampler:
        """Return a sampler. All spatial ranks must call this."""

    @abstractmethod
    def _regularity(self, dimension: int) -> float | None:
        """Return the largest β for which A^((β-1)/2) Q^(1/2) is about Hilbert-Schmidt, if known."""

    def _hurst_indices(self) -> tuple[float, float] | None:
        """Return (H1, H2) if this is a fractional Brownian sheet on an interval."""
        return None

    def _require_supported(self, forms: SpatialForms) -> None:  # noqa: B027
        """Raise if this noise cannot be sampled on the mesh."""

    def _ill_posed(self, alpha: float, dimension: int) -> Any:
        """Return why the equation has no function-valued solution, or None if it has one."""
        return None
