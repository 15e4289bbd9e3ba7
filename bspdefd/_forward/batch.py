"""A block of samples that is under way."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bspdefd._blocks.algebra.implicit import Members
from bspdefd._blocks.kernels.native import Block
from bspdefd._forward.loads import Blocks
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram

State = dict[str, Block]


@dataclass(frozen=True)
class Group:
    """The ``members`` of a batch that one ``program`` steps, and their ``operations``."""

    members: Members
    program: ForwardProgram
    operations: Operations


@dataclass(eq=False)
class Batch:
    """The ``state`` of some ``samples``, whose "u" is the solution.

    Those that have ``failed``, at a time and for one of the ``reasons``, are kept at zero.
    """

    samples: range
    state: State
    operations: Operations
    failed: dict[int, float] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    groups: list[Group] = field(default_factory=list)
    edition: int = -1
    """The edition of the problem's data that the ``groups`` were formed for."""

    @property
    def inputs(self) -> Blocks:
        """A block for each of the problem's random inputs."""
        return self.operations.inputs

    @property
    def idle(self) -> Members:
        """The members that have failed."""
        return np.array(sorted(self.failed), dtype=np.intp) - self.samples.start
