"""The members of a declaration, and the verdicts on all of them together."""

from __future__ import annotations

from functools import lru_cache

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import OutOfWork, Undecided, allowance
from bspdefd._symbolic.algebra.sizes import require_modest
from bspdefd._symbolic.conditions.stage import (
    ANALYTICITY,
    CONSISTENCY,
    DAMPING,
    SMOOTHING,
    STATEMENTS,
    Stage,
)
from bspdefd._symbolic.conditions.verdict import Condition
from bspdefd._symbolic.families import checking, lengths
from bspdefd._symbolic.families.family import Unsupported
from bspdefd._symbolic.families.proof import Proof
from bspdefd.symbols import s

# The work on a proof: before a solve, in all; else for each condition, and once one has failed.
_BEFORE_A_SOLVE, _EACH, _AFTER_A_FAILURE = 0.4, 9.0, 1.0

Verdicts = tuple[list[Condition], sp.Expr | None]
"""(24) to (27), and the L that they are about; None if that is each member's own."""


class Members:
    """A, B and L from ``least`` stages on. It remembers what has been decided."""

    def __init__(self, A: sp.Expr, B: sp.Expr, L: sp.Expr | None, least: int) -> None:
        self.A, self.B, self.L, self.least = A, B, L, least
        self.is_family = any(part is not None and part.has(s) for part in (A, B, L))
        self.first = range(least, least + checking.FIRST_MEMBERS)
        self._stages: dict[int, Stage] = {}
        self._verdicts: dict[bool, Verdicts] = {}

    def require_modest(self, count: int) -> None:
        """Raise if this member is past a limit."""
        where = f" at s = {count}" * self.is_family
        for name, part in (("A", self.A), ("B", self.B), ("L", self.L)):
            if part is not None:
                require_modest(part, name + where, {s: sp.Integer(count)})

    def stage(self, count: int) -> Stage:
        """Return one member."""
        if count not in self._stages:
            self.require_modest(count)
            self._stages[count] = Stage(self.A, self.B, self.L, count if self.is_family else None)
        return self._stages[count]

    def with_length(self, length: sp.Expr | None) -> Members:
        """Return the same functions on another interval."""
        return members(self.A, self.B, length, self.least)

    def verdicts(self, thorough: bool) -> Verdicts:
        """Decide a family. Unless ``thorough``, a proof that is long gives way to a check."""
        if thorough not in self._verdicts:
            self.require_modest(max([*self.first, *checking.larger_members(self.least)]))
            decide = self._without_length if self.L is None else self._with_length
            self._verdicts[thorough] = decide(thorough)
        return self._verdicts[thorough]

    def _checked(self) -> list[Condition]:
        return checking.Check(self.A, self.B, self.L, self.least, self.stage).conditions()

    def _proved(self, thorough: bool) -> dict[str, Condition]:
        """Return the conditions that the first members or a proof decide. Raises `Unsupported`."""
        found = {c.name: c for c in checking.merged(self.stage, self.first, self.least)}
        found = {name: c for name, c in found.items() if c.verdict == "refuted"}
        suspects = checking.suspects((self.A, self.B, self.L), self.least)
        with allowance(4 * _EACH if thorough else _BEFORE_A_SOLVE):
            try:
                proof = Proof((self.A, self.B, self.L), self.least, self.stage, suspects, thorough)
            except ZeroDivisionError:
                raise Unsupported("it is not defined") from None
            except OutOfWork as reason:
                raise Unsupported(str(reason)) from None
            for name in (
                n for n in (CONSISTENCY, DAMPING, SMOOTHING, ANALYTICITY) if n not in found
            ):
                failed = any(c.verdict == "refuted" for c in found.values())
                try:
                    with allowance(_AFTER_A_FAILURE if failed else _EACH):
                        found[name] = proof.condition(name)
                except Undecided as reason:
                    witness = f"it holds for {checking.listed(list(self.first))}; beyond, {reason}"
                    found[name] = Condition(name, STATEMENTS[name], "undecided", witness)
        return {name: found[name] for name in STATEMENTS}

    def _with_length(self, thorough: bool) -> Verdicts:
        try:
            found = list(self._proved(thorough).values())
        except Unsupported:
            return self._checked(), self.L
        if thorough or any(c.verdict == "refuted" for c in found) or all(c.holds for c in found):
            return found, self.L
        return [
            c if c.holds else own for c, own in zip(found, self._checked(), strict=True)
        ], self.L

    def _without_length(self, thorough: bool) -> Verdicts:
        if (length := lengths.chebyshev_length(self.A)) is not None:
            natural = self.with_length(length)
            try:
                if all(natural.stage(count).condition(DAMPING).holds for count in self.first):
                    return natural.verdicts(thorough)
            except SchemeError:
                pass  # The formula is not positive.
        checked = self._checked()
        if any(c.verdict == "refuted" for c in checked):
            return checked, None
        try:
            length = lengths.fitted_length(checking.own_lengths(self.stage, self.least))
            found = self.with_length(length)._proved(thorough)
        except Undecided:
            return checked, None
        # A fitted L can be wrong for a member, or too short to show what the check has seen.
        for name, condition in found.items():
            count = getattr(condition.witness, "s", None)
            if condition.verdict == "refuted" and (
                count is None or count > 200 or not self.stage(count).condition(name).holds
            ):
                return list(found.values()), length
        if all(c.holds for c in (*checked, *found.values())):
            return list(found.values()), length
        return checked, None


members = lru_cache(maxsize=16)(Members)
"""Equal declarations share what has been decided."""
