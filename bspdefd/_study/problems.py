"""The problem that a study is given, or those that the user's function makes."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import firedrake as fd
from mpi4py import MPI

from bspdefd._backward.problem import BackwardProblem
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forward.problem import ForwardProblem
from bspdefd._numbers import whole_number

AnyProblem = BackwardProblem | ForwardProblem
_FUNCTION = "a function problem(cells=, degree=, comm=) that makes one"


class Problems:
    """Gives the problem by its number of cells, which is None if the user has not chosen one."""

    def __init__(
        self,
        given: AnyProblem | Callable[..., AnyProblem],
        caller: str,
        has_cells: bool,
        degree: int | None,
        ensemble: fd.Ensemble | None,
    ) -> None:
        if not isinstance(ensemble, fd.Ensemble | None):
            raise ProblemError(f"ensemble must be a firedrake.Ensemble, not {ensemble!r}")
        stated = isinstance(given, AnyProblem)
        if (has_cells or degree is not None) if stated else not callable(given):
            raise ProblemError(
                f"{caller} takes a problem, or {_FUNCTION}; cells and degree need the function"
            )
        self._given, self._caller = given, caller
        self._degree = None if degree is None else whole_number(degree, "degree", 0)
        self._comm = MPI.COMM_WORLD if ensemble is None else ensemble.comm
        self._ensemble = ensemble
        self._made: dict[int | None, AnyProblem] = {}
        self._teams: dict[int | None, Team] = {}

    def __call__(self, cells: int | None) -> AnyProblem:
        """Return the problem, which is made once."""
        if isinstance(self._given, AnyProblem):
            return self._given
        if cells not in self._made:
            made = self._given(**self._arguments(self._given, cells))
            if not isinstance(made, AnyProblem):
                raise ProblemError(f"the function must return a problem, not {made!r}")
            for other, problem in self._made.items():
                _require_related(cells, made, other, problem)
            self._made[cells] = made
        return self._made[cells]

    def forward(self, cells: int | None) -> ForwardProblem:
        """Return the problem, which must be a forward one."""
        if not isinstance(problem := self(cells), ForwardProblem):
            raise ProblemError(
                f"{self._caller} needs a ForwardProblem. A {type(problem).__name__} has no "
                "samples: use solve, and measure its error with convergence"
            )
        return problem

    def team(self, cells: int | None) -> Team:
        """Return the team of the problem. All ranks must call this."""
        if cells not in self._teams:
            self._teams[cells] = Team(self(cells).V, self._ensemble)
        return self._teams[cells]

    def _arguments(self, make: Callable[..., object], cells: int | None) -> dict[str, object]:
        signature = inspect.signature(make)
        taken, degree = signature.parameters, self._degree
        if degree is None and "degree" in taken and taken["degree"].default is signature.empty:
            degree = 1
        takes_comm = "comm" in taken or any(x.kind is x.VAR_KEYWORD for x in taken.values())
        given = {"cells": cells, "degree": degree, "comm": self._comm if takes_comm else None}
        arguments = {name: value for name, value in given.items() if value is not None}
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise ProblemError(
                f"{self._caller} takes a problem, or {_FUNCTION}. This function was called with "
                f"{', '.join(f'{name}=' for name in arguments) or 'no arguments'}: {error}"
            ) from None
        return arguments


def _require_related(cells: int | None, a: AnyProblem, other: int | None, b: AnyProblem) -> None:
    """Raise unless the two can be one problem on two meshes."""
    both = f"with cells={other} and cells={cells}"
    if type(a) is not type(b) or a.T != b.T or a.V.value_shape != b.V.value_shape:
        raise ProblemError(f"{both} the function makes problems of another kind, shape or T")
    if cells and other and (a.V.dim() - b.V.dim()) * (cells - other) <= 0:
        raise ProblemError(
            f"{both} the function makes problems of {b.V.dim():,} and {a.V.dim():,} unknowns: "
            "more cells must give a finer mesh"
        )
