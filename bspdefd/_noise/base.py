"""What every noise offers to the forward loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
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
    stated: Sequence[Any] = ()
    """The UFL and the numbers that it was made from, beyond the noise's own parameters."""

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


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """The declaration of a noise. It holds no state, so it can serve any number of problems."""

    @abstractmethod
    def _sampler(self, setting: Setting) -> Sampler:
        """Return a sampler. All spatial ranks must call this."""

    @abstractmethod
    def _regularity(self, dimension: int) -> float | None:
        """Return the largest β for which A^((β-1)/2) Q^(1/2) is about Hilbert-Schmidt, if known."""

    def _as_now(self) -> Noise:
        """Return a noise that keeps the values which this one's parameters have now."""
        return replace(self)

    def _parameters(self) -> dict[str, Any]:
        """Return the plain values that, with `Sampler.stated`, fix the law and the samples."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _hurst_indices(self) -> tuple[float, float] | None:
        """Return (H1, H2) if this is a fractional Brownian sheet on an interval."""
        return None

    def _require_supported(self, forms: SpatialForms) -> None:  # noqa: B027
        """Raise if this noise cannot be sampled on the mesh."""

    def _ill_posed(self, alpha: float, dimension: int, multiplicative: bool) -> str | None:
        """Return why the equation has no function-valued solution, or None if it has one."""
        return None


class NoiseRecord:
    """A noise as it was when a problem was read, and what the other packages may ask of it."""

    def __init__(self, given: Noise) -> None:
        self._noise = noise = given._as_now()
        self.sampler, self.regularity = noise._sampler, noise._regularity
        self.hurst_indices, self.ill_posed = noise._hurst_indices, noise._ill_posed
        self.require_supported = noise._require_supported

    def is_a(self, kind: type[Noise]) -> bool:
        """Return whether the noise is of this kind."""
        return isinstance(self._noise, kind)

    def settings(self) -> list[Any]:
        """Return its kind, and the values of its parameters."""
        return [type(self._noise).__name__, *self._noise._parameters().values()]
