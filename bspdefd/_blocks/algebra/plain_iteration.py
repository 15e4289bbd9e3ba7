"""The first moves of the implicit iteration as one loop on the tape, while a group is in cache.

Most members need nothing else. Those that contract slowly, or not at all, are handed on.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.equation import LARGEST_EXCURSION, Equation
from bspdefd._blocks.kernels.native import Block, address
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.deferred import Deferred, is_recorded, on_tape
from bspdefd._blocks.replay.draft import Draft
from bspdefd._blocks.replay.store import added_up

# Anderson's acceleration pays if a move leaves more than this share of the change.
_SLOWEST_RATE, _MOST_MOVES = 0.25, 16
# As in iteration.c: the rows of the progress before those of the components, and two statuses.
_SHARED_ROWS, _DONE, _RESUME = 3, 1, 2


class Outcome(NamedTuple):
    """The ``image`` and the ``load`` of the last move, which are y and F(y) where it is ``done``.

    Where it has come ``near``, the image is a better start than the first.
    """

    image: Block
    load: Block
    done: NDArray[np.bool_]
    near: NDArray[np.bool_]


def iterate_plainly(
    equation: Equation, rhs: Block, start: Block, boundary: Block, scale: Block, tolerance: float
) -> Outcome | None:
    """Iterate from ``start``; or return None if the load or the solver cannot be recorded."""
    if not is_recorded(start):
        return None
    tape, rows, solve = start.store.tape, equation.rows, equation.solver.solve
    first_load = equation.F(cast(Block, start))
    if not is_recorded(first_load) or not is_recorded(start):
        return None
    image = solve(rhs + equation.weight * first_load, boundary)
    sizes = on_tape(tape, scale, (tape.members, rows.width))
    if sizes is None or not all(map(is_recorded, (image, start, first_load))):
        return None
    # The loop changes these three, so nothing else may stand for their first numbers.
    x, load = cast(Deferred, image).value(), added_up(tape, ((1.0, first_load.value()),))
    integers = (rows.size, rows.width, address(rows.component))
    length = _SHARED_ROWS + 3 * rows.width
    begin = Operation(function("iteration.c", "begin_iteration"), length, integers, held=rows)
    progress = tape.record(begin, (start.value(), x, sizes.value()))
    del first_load, sizes

    def loop() -> bool:
        opened = tape.open_loop()
        new_load = equation.F(cast(Block, Deferred.of(tape, x)))
        step = solve(new_load - Deferred.of(tape, load))
        if not (is_recorded(step) and is_recorded(new_load)):
            return False
        limits = (equation.weight, tolerance, LARGEST_EXCURSION, _SLOWEST_RATE, _MOST_MOVES)
        judge = Operation(function("iteration.c", "judge_move"), 0, integers, limits, held=rows)
        return tape.close_loop(opened, judge, (progress, x, load, step.value(), new_load.value()))

    if not loop():
        return None
    if isinstance(tape, Draft):
        tape.demand_first_row(progress, _DONE)
        status = np.full(tape.members, _DONE)
    else:
        status = Deferred.of(tape, progress).array()[:, 0]
    blocks = (cast(Block, Deferred.of(tape, value)) for value in (x, load))
    return Outcome(next(blocks), next(blocks), status == _DONE, status == _RESUME)
