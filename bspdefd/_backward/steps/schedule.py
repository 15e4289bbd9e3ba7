"""The order in which time levels are computed, starting values included."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from bspdefd._errors import ProblemError
from bspdefd._generate.backward import BackwardProgram
from bspdefd._numbers import TimeGrid

_MOST_HALVINGS = 20


@dataclass(frozen=True, slots=True)
class Move:
    """Computes the level at ``t`` by ``step``, from the levels of the moves ``later``.

    ``index`` is the position of t among the user's times; None for a level on the way to them.
    """

    t: float
    dt: float
    step: Any
    later: tuple[int, ...]
    index: int | None


def schedule(program: BackwardProgram, time: TimeGrid, order: int) -> list[Move]:
    """Return the moves; the first stands for the terminal level.

    A multistep scheme starts with a step so short that order 1 is accurate enough, and doubles it
    whenever every other level of the newer half makes a full set; with older levels in the set,
    each doubling would amplify the first errors. Unlike extrapolation, this loses no order to stiff
    operators or moving boundary data.
    """
    count, T, levels = len(time.steps), float(time.times[-1]), program.levels
    moves = [Move(T, 0.0, None, (), count)]
    # Positions are counted back from T, in units of the shortest step.
    whole = 1
    known = {0: 0}
    position = 0
    if levels > 1:
        time.require_even("a multistep scheme")
        if count < levels:
            raise ProblemError(
                f"too few steps: a {levels}-step scheme needs at least {levels}, not {count}"
            )
        halvings = math.ceil(math.log(50 * count ** (order - 2), 4)) if order > 1 else 0
        whole, stride = 2 ** min(halvings, _MOST_HALVINGS), 1
        unit, most = float(time.steps[0]) / whole, len(program.starters)
        while position < (levels - 1) * whole:
            if stride < whole and position == 4 * max(most - 1, 1) * stride:
                stride *= 2
                continue
            position += stride
            used = min(most, position // stride)
            later = tuple(known[position - j * stride] for j in range(1, used + 1))
            index = None if position % whole else count - position // whole
            t = T - position * unit if index is None else float(time.times[index])
            known[position] = len(moves)
            moves.append(Move(t, stride * unit, program.starters[used - 1], later, index))
    for index in reversed(range(count - position // whole)):
        position += whole
        later = tuple(known[position - j * whole] for j in range(1, levels + 1))
        known[position] = len(moves)
        moves.append(
            Move(float(time.times[index]), float(time.steps[index]), program.step, later, index)
        )
    return moves
