"""The verdicts on a scheme, and how they are shown."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Literal

import sympy as sp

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
    holds_if: Any = None

    @property
    def holds(self) -> bool:
        """Whether the verdict is "proved" or "checked"."""
        return self.verdict in ("proved", "checked")

    def __str__(self) -> str:
        witness = "" if self.witness is None else f" ({self.witness})"
        return f"{self.name}: {self.statement} is {self.verdict}{witness}"


def judge(name: str, statement: str, truth: Any, witness: str, required: bool = True) -> Condition:
    """Return the condition whose sympy ``truth`` is true, false or dependent on symbols."""
    if truth == sp.true:
        return Condition(name, statement, "proved", None, required)
    if truth == sp.false:
        return Condition(name, statement, "refuted", witness, required)
    return Condition(name, statement, "undecided", f"holds if {in_words(truth)}", required, truth)


def in_words(truth: Any) -> str:
    """Return a sympy condition as plain text."""
    if isinstance(truth, sp.And | sp.Or):
        parts = sorted(
            f"({in_words(part)})" if isinstance(part, sp.And | sp.Or) else in_words(part)
            for part in truth.args
        )
        return (" and " if isinstance(truth, sp.And) else " or ").join(parts)
    if isinstance(truth, sp.Eq):
        return f"{truth.lhs} = {truth.rhs}"
    return str(truth)


@dataclass(frozen=True, repr=False)
class Report:
    """What `verify` found. It prints as a table, and shows as LaTeX in a notebook.

    ``order`` is the order in time (0 if the scheme does not converge); with free symbols, the order
    for their general values. ``step_limit`` is the largest stable ``dt * lambda_max``, or ``oo``.
    """

    scheme: Any
    conditions: tuple[Condition, ...]
    order: Any
    step_limit: Any

    @property
    def failures(self) -> tuple[Condition, ...]:
        """The required conditions that are refuted or undecided."""
        return tuple(c for c in self.conditions if c.required and not c.holds)

    @property
    def ok(self) -> bool:
        """Whether nothing required is refuted or undecided."""
        return not self.failures

    def __getitem__(self, name: str) -> Condition:
        """Return the condition called ``name``, or numbered so, as in ``report["(26)"]``."""
        for condition in self.conditions:
            if condition.name == name or condition.name.startswith(f"({name.strip('()')})"):
                return condition
        raise KeyError(f"no condition {name!r}; there are {[c.name for c in self.conditions]}")

    def _rows(self) -> list[tuple[str, str, str, str]]:
        return [
            (
                c.name if c.required else f"{c.name} (optional)",
                c.statement,
                c.verdict,
                "" if c.witness is None else str(c.witness),
            )
            for c in self.conditions
        ]

    def _summary(self) -> str:
        return f"{'ok' if self.ok else 'not ok'}, order {self.order}"

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([f"{self.scheme}: {self._summary()}", *table])

    def as_dict(self) -> dict[str, Any]:
        """Return the report as what JSON can hold."""
        conditions = [
            {
                "name": c.name,
                "statement": c.statement,
                "verdict": c.verdict,
                "witness": None if c.witness is None else str(c.witness),
                "required": c.required,
            }
            for c in self.conditions
        ]
        limit = None if self.step_limit is None else str(self.step_limit)
        summary = {"ok": self.ok, "order": self.order, "step_limit": limit}
        return {"declaration": repr(self.scheme), **summary, "conditions": conditions}

    def plot(self, file: Any = None) -> Any:
        """Draw how a step amplifies each eigenmode, save it as ``file``, and return the figure."""
        from bspdefd._symbolic.reports.plots import amplification_factors

        return amplification_factors(self, file)

    def latex(self) -> str:
        """Return the report as a LaTeX array, for use in math mode."""
        rows = [" & ".join(map(_latex_text, row)) + r" \\" for row in self._rows()]
        table = "\n".join([r"\begin{array}{llll}", *rows, r"\end{array}"])
        title = _latex_text(f"{self.scheme}: {self._summary()}")
        return "\n".join([r"\begin{array}{l}", title + r" \\ \hline", table, r"\end{array}"])

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


_MATH = {
    "<=": r"\le", ">=": r"\ge", "<": "<", ">": ">", "|": "|", "*": r"{*}", "^": r"\hat{\ }",
    "θ": r"\theta", "λ": r"\lambda", "ζ": r"\zeta", "δ": r"\delta", "\\": r"\backslash",
    "~": r"\sim", **{character: "\\" + character for character in "_{}%&#$"},
}  # fmt: skip
_SPECIAL = re.compile("(" + "|".join(map(re.escape, _MATH)) + ")")


def _latex_text(text: str) -> str:
    # Special characters go in math mode, where LaTeX and MathJax agree on them.
    return " ".join(_MATH.get(part, rf"\text{{{part}}}") for part in _SPECIAL.split(text) if part)
