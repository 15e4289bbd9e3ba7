"""The result of a backward solve."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.fields import Fields
from bspdefd._backward.histories.history import StoredHistory
from bspdefd._backward.histories.paths import point, require_covered
from bspdefd._backward.steps.resolution import Answer
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.reading import EXACT, Reading
from bspdefd._forms.reductions import substitute
from bspdefd._forms.spaces import error_of
from bspdefd._numbers import real_number
from bspdefd._threads import in_turn

_NEEDS_HISTORY = 'solve with history="run.h5" to store the fields at other times'


class BackwardSolution(Fields):
    """The `Fields` at time ``t`` (0 after a whole solve) and w = start, on every ensemble member.

    ``xi_grid`` holds the settings of the ξ-grid that was used, and ``xi_error`` is the estimate of
    its relative L2 error, in the worst component of y and z. Call the methods on every rank.
    """

    def __init__(
        self,
        of: Discretisation,
        reading: Reading[Any],
        answer: Answer,
        history: StoredHistory | None,
    ) -> None:
        self._problem, self._history = of.problem, history
        self._reading, self._data = reading, reading.kept(EXACT)
        closed = of.constraint is not None and of.constraint.closed
        self._centred = {"p": [0] * closed, "y": of.linear.centred, "z": of.linear.centred}
        self._rows, self._held = of.field_rows, (of.rows, of.linear.fixed)
        self._at_a_start = answer.at
        self.xi_grid, self.xi_error = answer.settings, answer.error
        super().__init__(answer.t, of.problem.start, answer.values, self._rows)

    @in_turn
    def at(self, t: float, w: Any) -> Fields:
        """Return the `Fields` at (t, w). It needs ``history=``, or ``starts=`` for t = 0."""
        if self._history is not None:
            return self._history.at(t, w)
        t, w = real_number(t, "t"), point(w, len(self.w))
        if t != self.t:
            raise ProblemError(f"t = {t:g} is outside what was stored: {_NEEDS_HISTORY}")
        if self._at_a_start is not None:
            return Fields(t, w, self._at_a_start(w), self._rows)
        require_covered(t, w, np.column_stack([self.w, self.w]))
        return self

    @in_turn
    def along(self, path: Any = None, *, seed: int | None = None) -> list[Fields]:
        """Return the `Fields` along a path: see `StoredHistory.along`. It needs ``history=``."""
        if self._history is None:
            raise ProblemError(f"no path can be followed: {_NEEDS_HISTORY}")
        return self._history.along(path, seed=seed)

    @in_turn
    def errors(self) -> dict[str, float]:
        """Return the norms of the fields minus the exact ones. H1 is the full norm.

        The keys are "y_L2", "z_L2", "y_H1" and "z_H1"; for Stokes, u and p take the place of y. If
        the boundary leaves a constant pressure free, the exact one is shifted to mean zero.
        """
        errors, dx = minus_exact(self)
        norms = {name: squared_norms(error, dx) for name, error in errors.items()}
        return {
            f"{name}_{norm}": math.sqrt(norms[name][norm])
            for norm in ("L2", "H1")
            for name in norms
        }

    def __repr__(self) -> str:
        return f"<BackwardSolution at t = {self.t:g}, estimated ξ-grid error {self.xi_error:.1e}>"


def minus_exact(solution: BackwardSolution) -> tuple[dict[str, Any], Any]:
    """Return the errors as UFL by name, and a measure that integrates them accurately."""
    problem = solution._problem
    if not problem.exact:
        raise ProblemError("errors() needs the problem to be stated with exact=")
    solution._reading.require_unmoved()
    exact = {name: substitute(value, solution._data) for name, value in problem.exact.items()}
    problem.t.assign(solution.t)
    problem.w.assign(problem.start)
    dx = fd.dx(domain=problem.forms.mesh, degree=2 * problem.forms.element_degree + 6)
    fields = {name: getattr(solution, name) for name in problem.exact}
    errors = {
        name: error_of(field, exact[name], solution._centred.get(name, ()), dx)
        for name, field in fields.items()
        if field is not None
    }
    return errors, dx


def rows_and_fixed(solution: BackwardSolution) -> tuple[Rows, NDArray[np.intp]]:
    """Return the rows of the unknown, and those of them that have Dirichlet data."""
    return solution._held


def squared_norms(error: Any, dx: Any) -> dict[str, float]:
    """Return the squares of the L2 norm and of the full H1 norm."""
    gradient = expand_derivatives(fd.grad(error))
    value, slope = (fd.assemble(fd.inner(e, e) * dx) for e in (error, gradient))
    return {"L2": value, "H1": value + slope}
