"""Which runs a convergence study makes, and what each is compared with."""

from __future__ import annotations

from typing import Any

import numpy as np

from bspdefd._backward.problem import BackwardProblem
from bspdefd._errors import ProblemError
from bspdefd._forms.statement import statement_of
from bspdefd._forward.problem import ForwardProblem
from bspdefd._numbers import whole_number

_PROBLEMS = (BackwardProblem, ForwardProblem)


class Plan:
    """A run is named by its number of steps, or of cells if the study is in space."""

    def __init__(
        self, given: Any, steps: Any, cells: Any, reference: Any, arguments: dict[str, Any]
    ) -> None:
        in_space = np.ndim(cells) > 0
        if in_space == (np.ndim(steps) > 0):
            raise ProblemError("exactly one of steps and cells must be a list, the one to vary")
        self.variable, self.direction = ("cells", "space") if in_space else ("steps", "time")
        self.levels = [whole_number(n, self.variable) for n in (cells if in_space else steps)]
        if len(self.levels) < 2 or (np.diff(self.levels) <= 0).any():
            raise ProblemError(
                f"{self.variable} must be two or more increasing numbers, not {self.levels}"
            )
        stated = isinstance(given, _PROBLEMS)
        if not (stated or callable(given)) or (
            stated and (cells is not None or "degree" in arguments)
        ):
            raise ProblemError(
                "convergence takes a problem, or a function problem(cells=, degree=, comm=) that "
                "makes one; cells and degree need the function"
            )
        self._given, self._steps, self._cells, self._arguments = given, steps, cells, arguments
        self._problems: dict[Any, Any] = {None: given} if stated else {}
        self._reference = None
        if reference is not None:
            self._reference = whole_number(reference, "reference", self.levels[-1] + 1)
        first = self.problem(self.levels[0])
        self.is_backward = isinstance(first, BackwardProblem)
        record = statement_of(first)
        known = bool(record.known_solution()) and (self.is_backward or record.noise is None)
        self._exact = known and reference is None
        self.against = "the exact solution" if self._exact else f"twice the {self.variable}"
        if reference is not None:
            self.against = f"{reference} {self.variable}"
        self.runs = sorted({run for n in self.levels for run in (n, self.partner(n)) if run})
        # The finest comes first, so that one past a limit is refused before any work.
        self.problem(self.runs[-1])

    def partner(self, level: int) -> int | None:
        """Return the run that ``level`` is compared with, or None for the exact solution."""
        return None if self._exact else self._reference or 2 * level

    def steps(self, run: int) -> int:
        """Return the number of steps of a run."""
        return run if self.direction == "time" else int(whole_number(self._steps, "steps"))

    def problem(self, run: int) -> Any:
        """Return the problem of a run."""
        cells = run if self.direction == "space" else self._cells
        if cells not in self._problems:
            made = self._given(**({} if cells is None else {"cells": cells}), **self._arguments)
            if not isinstance(made, _PROBLEMS):
                raise ProblemError(f"the function must return a problem, not {made!r}")
            self._problems[cells] = made
        return self._problems[cells]
