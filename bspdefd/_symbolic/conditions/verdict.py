"""The verdict on one condition, and its witness."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import sympy as sp
from sympy.logic.boolalg import Boolean

Verdict = Literal["proved", "checked", "refuted", "undecided"]


class Witness(str):
    """Text that says where a condition fails: at the point ``z``, for the stage count ``s``."""

    z: Any = None
    s: int | None = None

    @classmethod
    def at(cls, text: str, z: Any, s: int | None, advice: str = "") -> Witness:
        """Return the witness that ``text`` holds at this point."""
        point = "-oo" if z == -sp.oo else f"{z + 0.0:.15g}"
        witness = cls(f"{text} at z = {point}{'' if s is None else f', s = {s}'}{advice}")
        witness.z, witness.s = float(z), s
        return witness

    def __float__(self) -> float:
        return float(self.z)


@dataclass(frozen=True)
class Condition:
    """One statement about a scheme, and its verdict.

    ``witness`` says where a refuted statement fails, which cases a checked one covers, or what an
    undecided one depends on. A scheme is ok without the conditions that are not ``required``.
    ``holds_if`` is the sympy condition on free symbols under which an undecided statement holds.
    """

    name: str
    statement: str
    verdict: Verdict
    witness: Any = None
    required: bool = True
    holds_if: Boolean | None = None

    @property
    def holds(self) -> bool:
        """Whether the verdict is "proved" or "checked"."""
        return self.verdict in ("proved", "checked")

    def __str__(self) -> str:
        witness = "" if self.witness is None else f" ({self.witness})"
        return f"{self.name}: {self.statement} is {self.verdict}{witness}"


def judge(
    name: str, statement: str, truth: Boolean, witness: str, required: bool = True
) -> Condition:
    """Return the condition whose sympy ``truth`` is true, false or dependent on symbols."""
    if truth == sp.true:
        return Condition(name, statement, "proved", None, required)
    if truth == sp.false:
        return Condition(name, statement, "refuted", witness, required)
    return Condition(name, statement, "undecided", f"holds if {in_words(truth)}", required, truth)


def in_words(truth: Boolean) -> str:
    """Return a sympy condition as plain text."""
    if isinstance(truth, sp.And | sp.Or):
        parts = sorted(
            f"({in_words(part)})" if isinstance(part, sp.And | sp.Or) else in_words(part)
            for part in truth.args
        )
        return (" and " if isinstance(truth, sp.And) else " or ").join(parts)
    if isinstance(truth, sp.Eq):
        return f"{truth.lhs} = {truth.rhs}"
    if isinstance(truth, sp.Ne):
        return f"{truth.lhs} != {truth.rhs}"
    return str(truth)
