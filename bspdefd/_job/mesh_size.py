"""Refusing a catalogue problem's cells and degree before its mesh is built."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import HIGHEST_DEGREE
from bspdefd._job import memory
from bspdefd._numbers import whole_number

MOST_CELLS = {1: 10**8, 2: 10**4}
"""Along one side, by dimension: the mesh's points must be numbered in 32 bits."""
# Bytes for a cell of the mesh, and for an entry of a matrix with the copies that a solve keeps.
# They give a little less than the measured peaks, so that nothing that fits is refused.
_CELL, _ENTRY = 1000, 96


def require_buildable(
    cells: Any, degree: Any, comm: Any, dimension: int, components: int = 1
) -> None:
    """Raise unless Lagrange elements fit on a uniform mesh with ``cells`` along each side."""
    cells = whole_number(cells, "cells")
    degree = whole_number(degree, "degree")
    for name, value, most in ("cells", cells, MOST_CELLS), ("degree", degree, HIGHEST_DEGREE):
        if value > most[dimension]:
            raise ProblemError(
                f"{name} is {value:,}; the limit in {dimension}D is {most[dimension]:,}"
            )
    count = math.factorial(dimension) * cells**dimension
    entries = count * (components * math.comb(degree + dimension, dimension)) ** 2
    # The first rank builds the whole mesh.
    needed = _CELL * count + _ENTRY * entries / comm.size
    installed = comm.allreduce(memory.installed(), op=MPI.MIN)
    if needed > installed:
        raise ProblemError(
            f"{cells:,} cells of degree {degree} need about {memory.size(needed)} of memory, past "
            f"the limit of a machine that has {memory.size(installed)}. Use fewer cells or a "
            "lower degree"
        )
