"""Streamed means and variances, and the observables of each sample."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from bspdefd._blocks.evaluate import Functional, assign
from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._blocks.team import Team
from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.boundary import require_known_measures

Observable = Callable[[Block], Block]


def observables(given: Any, u: Any, rows: Rows, fast: bool) -> dict[str, Observable]:
    """Return, by name, the functions that give a number for each member of a block."""
    if not isinstance(given, Mapping | None) or not all(isinstance(k, str) for k in given or ()):
        raise ProblemError("observables must be a dictionary from names to functions of u")
    return {
        name: _observable(name, function, u, rows, fast) for name, function in (given or {}).items()
    }


def _observable(name: str, function: Any, u: Any, rows: Rows, fast: bool) -> Observable:
    name = f"the observable {name!r}"
    traced = data.call(function, name, u=u)
    if isinstance(traced, ufl.Form) and not traced.arguments() and callable(function):
        data.require_mesh(traced, name, rows.space.mesh())
        require_known_measures(traced, name, rows.space.mesh())
        functional = Functional(name, traced, rows, [u], fast)
        return lambda block: functional(block)[:, 0]
    number = isinstance(traced, numbers.Real) or (
        isinstance(traced, np.ndarray) and not traced.ndim
    )
    if not (number and callable(function)):
        raise ProblemError(
            f"{name} must be a function of u that returns a number, or a form such as u * u * dx"
        )

    def one_by_one(block: Block) -> Block:
        values = []
        for member in block:
            assign(u, member)
            values.append(float(function(u)))
        return np.array(values)

    return one_by_one


class Tally:
    """What this ensemble member has seen at one time: a count, a mean, and squared deviations."""

    def __init__(self, rows: Rows, observed: Mapping[str, Observable], samples: int) -> None:
        self._observed = observed
        self.count = 0
        self.mean, self.squares = np.zeros((2, rows.size))
        self.values = np.zeros((len(observed), samples))

    @PETSc.Log.EventDecorator("bspdefd.statistics")
    def add(self, u: Block, samples: range) -> None:
        """Take in a block, by the update of Chan, Golub and LeVeque, which does not cancel."""
        for values, observable in zip(self.values, self._observed.values(), strict=True):
            values[samples.start : samples.stop] = observable(u)
        mean = u.mean(axis=0)
        deviations, shift = u - mean, mean - self.mean
        total = self.count + len(u)
        self.squares += np.einsum("mr,mr->r", deviations, deviations)
        self.squares += shift**2 * (self.count * len(u) / total)
        self.mean += shift * (len(u) / total)
        self.count = total

    def merged(self, team: Team) -> tuple[int, Block, Block, Block]:
        """Return the count, mean, squared deviations and values of all members, on every rank."""
        count = team.members.allreduce(self.count)
        mean = team.sum(self.mean[None] * (self.count / max(count, 1)))[0]
        squares = team.sum((self.squares + self.count * (self.mean - mean) ** 2)[None])[0]
        values = self.values.copy()
        team.members.Allreduce(MPI.IN_PLACE, values)
        return count, mean, squares, values
