"""The record of what a problem states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import ufl

from bspdefd._forms.spatial import SpatialForms
from bspdefd._numbers import Parameter, positive_number


@dataclass(frozen=True, eq=False)
class Statement(ABC):
    """All that a run needs of a problem: UFL in ``t`` and the other symbols, and plain numbers."""

    forms: SpatialForms
    T: float
    t: Any

    first_value: ClassVar[str]
    """The name of the datum that the steps start from."""

    def settings(self) -> dict[str, Any]:
        """Return, by name, the plain values that the steps are built on."""
        return {"T": self.T}

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        forms = self.forms
        return {
            "mass": [forms.mass],
            "operator": [forms.operator],
            "Dirichlet data": [value for _, value in forms.dirichlet],
            "flux": present(forms.flux),
        }

    @abstractmethod
    def known_solution(self) -> list[Any]:
        """Return the expressions of ``exact``, which no step reads."""

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """Return a copy in which each expression, form and symbol has gone through ``change``."""

        def visit(value: Any) -> Any:
            if isinstance(value, SpatialForms):
                return value.mapped(change)
            if isinstance(value, ufl.classes.Expr | ufl.Form):
                return change(value)
            if isinstance(value, list):
                return list(map(visit, value))
            return {k: visit(v) for k, v in value.items()} if isinstance(value, dict) else value

        return replace(self, **{f.name: visit(getattr(self, f.name)) for f in fields(self)})


def present(*values: Any) -> list[Any]:
    """Return those that are not None."""
    return [value for value in values if value is not None]


Stated = TypeVar("Stated", bound=Statement)


class Problem(ABC, Generic[Stated]):
    """What all problems share."""

    T = Parameter("T", positive_number)
    _forms: SpatialForms

    @property
    def V(self) -> Any:
        """The function space."""
        return self._forms.space

    @abstractmethod
    def _statement(self) -> Stated:
        """Return the record, with the values that the parameters have now."""


def statement_of(problem: Problem[Stated]) -> Stated:
    """Return the record of ``problem``, on its symbols and its user's own data."""
    return problem._statement()
