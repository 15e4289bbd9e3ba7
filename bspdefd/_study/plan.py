"""Which runs a convergence study makes, and what each is compared with."""

from __future__ import annotations

from typing import Any

import numpy as np

from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms.statement import statement_of
from bspdefd._forward.problem import ForwardProblem
from bspdefd._numbers import whole_number
from bspdefd._study.problems import AnyProblem, Problems
from bspdefd._symbolic.scheme import Scheme


class Plan:
    """A run is named by its number of steps, or of cells if the study is in space."""

    def __init__(self, problems: Problems, steps: Any, cells: Any, reference: object) -> None:
        in_space = np.ndim(cells) > 0
        if in_space == (np.ndim(steps) > 0):
            raise ProblemError("exactly one of steps and cells must be a list, the one to vary")
        self.variable, self.direction = ("cells", "space") if in_space else ("steps", "time")
        self.levels = [whole_number(n, self.variable) for n in (cells if in_space else steps)]
        if len(self.levels) < 2 or (np.diff(self.levels) <= 0).any():
            raise ProblemError(
                f"{self.variable} must be two or more increasing numbers, not {self.levels}"
            )
        self._problems = problems
        self._steps = whole_number(steps, "steps") if in_space else None
        self._cells = None if in_space or cells is None else whole_number(cells, "cells")
        self._reference = None
        if reference is not None:
            self._reference = whole_number(reference, "reference", self.levels[-1] + 1)
        first = self.problem(self.levels[0])
        self.is_backward = isinstance(first, BackwardProblem)
        if isinstance(first, ForwardProblem):
            known = bool(statement_of(first).known_solution()) and not statement_of(first).is_random
        else:
            known = bool(statement_of(first).known_solution())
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
        return self._steps or run

    def _cells_of(self, run: int) -> int | None:
        return run if self.direction == "space" else self._cells

    def problem(self, run: int) -> AnyProblem:
        """Return the problem of a run."""
        return self._problems(self._cells_of(run))

    def forward(self, run: int) -> ForwardProblem:
        """Return the problem of a run, which is a forward one."""
        return self._problems.forward(self._cells_of(run))

    def team(self, run: int) -> Team:
        """Return the team of a run."""
        return self._problems.team(self._cells_of(run))

    def settings(self, scheme: Scheme) -> dict[str, Any]:
        """Return what a checkpoint of this study must agree in, beside its data and samples."""
        return {
            "kind of problem": f"a study of a {type(self.problem(self.runs[0])).__name__}",
            "scheme": repr(scheme),
            self.variable: self.levels,
            "steps" if self._steps else "cells": self._steps or self._cells,
            "reference": self.against,
        }
