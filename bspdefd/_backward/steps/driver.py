"""The driver as the implicit iteration sees it."""

from __future__ import annotations

from bspdefd._backward.discretisation import Discretisation
from bspdefd._blocks.algebra.implicit import Members
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.kernels.native import Block


def picked(members: Members) -> slice | Members:
    """Return an index for these increasing ``members``, which copies nothing if it can."""
    consecutive = members[-1] - members[0] + 1 == len(members)
    return slice(members[0], members[-1] + 1) if consecutive else members


class DriverWithY:
    """The part of the driver that depends on y, at the nodes ``w`` and their ``z``."""

    def __init__(self, of: Discretisation, w: Block, z: Block) -> None:
        assert of.driver_with_y is not None and of.jacobian is not None
        self._load, self._jacobian, self._w, self._z = of.driver_with_y, of.jacobian, w, z

    def _blocks(self, y: Block, members: Members) -> tuple[Block, ...]:
        which = picked(members)
        return self._w[which], y, *self._z[which].swapaxes(0, 1)

    def __call__(self, y: Block, members: Members) -> Block:
        """Return its load."""
        return self._load(*self._blocks(y, members))

    def jacobian(self, y: Block, members: Members) -> MemberMatrix:
        """Return the derivative of that in y."""
        return self._jacobian(*self._blocks(y, members))
