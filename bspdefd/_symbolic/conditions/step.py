"""The symbolic step of a backward scheme, which the verifier and the generator both read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import sympy as sp

dt = sp.Dummy("dt", positive=True)

Field = Literal["y", "z", "F", "G", "push"]
Matrix = Literal["M", "K"]


@dataclass(frozen=True)
class Term:
    """``coefficient * matrix * E[field]``, or ``E[field dW]`` if ``weighted``.

    The field and the matrix K are taken ``level`` steps after the level being computed. F is the
    load of the driver and G that of the boundary flux; loads have no matrix.
    """

    coefficient: sp.Expr
    matrix: Matrix | None
    field: Field
    level: int
    weighted: bool = False


@dataclass(frozen=True)
class Equation:
    """The terms that sum to zero, and the field that they are solved for."""

    unknown: Field
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, unknown: Field, left: list[Term], right: list[Term]) -> Equation:
        """Return the equation ``left = right``, without the terms that vanish."""
        moved = [Term(-t.coefficient, t.matrix, t.field, t.level, t.weighted) for t in right]
        return cls(unknown, tuple(t for t in left + moved if not t.coefficient.is_zero))


Step = tuple[Equation, ...]
"""The equations of one step, in the order in which they are solved."""


def operator_terms(coefficient: sp.Expr, level: int, weighted: bool = False) -> list[Term]:
    """Return ``coefficient * (K y - G)``: the boundary flux goes with the operator."""
    return [
        Term(coefficient, "K", "y", level, weighted),
        Term(-coefficient, None, "G", level, weighted),
    ]
