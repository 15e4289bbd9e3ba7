"""The ξ-grid: the values of the Brownian motion at which the solution is computed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._numbers import positive_number, whole_number

WARNING_LEVEL = 1e-3
"""The relative error of the ξ-grid that is never returned in silence."""

COVERED = 5.0
"""A history covers this many standard deviations of the Brownian motion."""

# Irrational-looking, so that the two lattices do not alias the same frequency.
COARSENING = 1.2837
_NARROWING = 0.5
_REFINEMENT = 0.7


@dataclass(frozen=True)
class XiGrid:
    """Settings of the ξ-grid. Those left out are chosen from the steps and the scheme's order.

    At time t the nodes are ``start + spacing * k``, out to about ``width * sqrt(t)`` on each axis.
    Expectations integrate the polynomial through ``radius`` nodes on either side. The grid is
    refined while its estimated relative error is above ``tolerance``, unless ``spacing`` or
    ``width`` is given, which fixes it. For a `Diffusion`, ``width`` counts its own standard
    deviations, and each of those has ``sqrt(T) / spacing`` nodes.

    From four Brownian motions on the grid is ``sparse``. That has no spacing, width or radius, and
    grows to the ``tolerance`` within a most number of ``nodes``.
    """

    spacing: float | None = None
    width: float | None = None
    radius: int | None = None
    tolerance: float | None = None
    sparse: bool | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        for name in ("spacing", "width", "tolerance"):
            if getattr(self, name) is not None:
                value = positive_number(getattr(self, name), f"the ξ-grid's {name}")
                object.__setattr__(self, name, value)
        if self.radius is not None:
            whole_number(self.radius, "the ξ-grid's radius", 1, 12)
        if self.nodes is not None:
            object.__setattr__(self, "nodes", whole_number(self.nodes, "the ξ-grid's nodes"))
        if not isinstance(self.sparse, bool | None):
            raise ProblemError(f"the ξ-grid's sparse must be True or False, not {self.sparse!r}")


@dataclass(frozen=True)
class Lattice:
    """A ξ-grid whose settings are all decided.

    The fields are wanted within ``reach`` of the start at t = 0. If ``lead`` is not 0 they are also
    wanted within `COVERED` standard deviations of that, up to the time ``lead`` after each level.
    """

    spacing: float
    width: float
    radius: int
    reach: float = 0.0
    lead: float = 0.0

    @property
    def deviations(self) -> float:
        """How many standard deviations the nodes reach, without their margin."""
        return math.hypot(self.width, COVERED) if self.lead else self.width

    def beyond(self, reach: float, spread: Block | float, t: Block | float) -> Block:
        """Return how many nodes a side needs, when w may be ``spread`` beyond ``reach`` by t."""
        # Even a short time spreads a value over the whole stencil, and a little beyond it.
        margin = max(self.radius + 1, 2 * self.radius - 5)
        count = np.ceil(reach / self.spacing + np.hypot(spread / self.spacing, margin))
        return count * np.logical_or(t, self.reach or self.lead)

    def extent(self, t: float) -> int:
        """Return the number of nodes on either side of a Brownian motion's start at time ``t``."""
        return int(self.beyond(self.reach, self.deviations * math.sqrt(t + self.lead), t))

    def covered(self, t: float) -> float:
        """Return how far from the start the fields are accurate at time ``t``."""
        return self.reach + (COVERED * math.sqrt(t) if self.lead else 0.0)

    def nodes(self, t: float, dimension: int) -> int:
        """Return the number of nodes at time ``t``."""
        return (2 * self.extent(t) + 1) ** dimension

    def companion(self) -> Lattice:
        """Return the coarser and narrower lattice that the error is estimated against."""
        width = max(self.width - _NARROWING, 0.8 * self.width)
        return replace(self, spacing=self.spacing * COARSENING, width=width)

    def finer(self) -> Lattice:
        """Return this lattice with a smaller spacing."""
        return replace(self, spacing=self.spacing * _REFINEMENT)

    def finer_and_wider(self) -> Lattice:
        """Return the next lattice to try, when either setting may be at fault."""
        return replace(self.finer(), width=self.width + 1)


def choose(settings: XiGrid, T: float, step: float, order: int) -> tuple[Lattice, float]:
    """Return the lattice to start with, and the tolerance on its estimated error."""
    # The estimate is about the companion's error, which on smooth data is far above the grid's own.
    time_error = min(step, step / T) ** max(order, 1)
    least, most = (1e-8 if order <= 2 else 1e-11), (5e-4 if order <= 1 else 1e-4)
    tolerance = settings.tolerance or min(max(3e-2 * time_error, least), most)
    digits = -math.log10(min(max(tolerance, 1e-13), 1e-4))
    radius = settings.radius or min(math.ceil(digits) + 2, 10)
    spacing = settings.spacing or 0.45 * 0.92 ** (digits - 4) * math.sqrt(T)
    width = settings.width or math.sqrt(2 * math.log(10) * digits) + 0.7
    return Lattice(spacing, width, radius), tolerance
