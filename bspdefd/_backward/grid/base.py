"""What a sweep needs of a ξ-grid, of whatever kind."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block

if TYPE_CHECKING:
    from bspdefd._backward.grid.transition import Transition


@dataclass(frozen=True, eq=False)
class Nodes:
    """This ensemble member's nodes of a level: their ``w``, and their places among all of them."""

    w: Block
    labels: NDArray[np.intp]

    @property
    def motions(self) -> NDArray[np.intp] | None:
        """By node, the motion in each slot of z, or -1; None if z has all motions in order."""
        return None

    def by_motion(self, z: Block) -> Block:
        """Return z with all motions in order. The next call may overwrite it."""
        return z


class Grid(ABC):
    """The nodes at each time, and the expectations between them."""

    is_part = False
    """Whether its fields mean something only together with those of other sweeps."""

    @abstractmethod
    def nodes(self, t: float) -> Nodes:
        """Return the nodes at time ``t``: the same object, for as long as they stay the same."""

    @abstractmethod
    def transition(self, t: float, later: float, dt: float, steps: int) -> Transition:
        """Return what takes expectations from the time ``later``, ``steps`` of ``dt`` on."""

    @abstractmethod
    def size(self, t: float) -> int:
        """Return the number of nodes that all members have at time ``t``."""

    @abstractmethod
    def share_at(self, t: float, block: Block, w: Block, linear: bool = False) -> Block:
        """Return this member's share of a field at ``w``, by each of the grid's approximations.

        The first is the best. ``linear`` asks for weights that are not negative.
        """

    def terminal(self) -> tuple[Block, Block] | None:
        """Return y and z at T on this member's nodes, unless they are simply to be sampled."""
        return None

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return JSON from which the grid can be made again."""
