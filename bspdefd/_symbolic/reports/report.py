"""The verdicts on a scheme, and how they are shown."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import sympy as sp
from sympy.logic.boolalg import Boolean

from bspdefd._errors import SchemeError
from bspdefd._figures import File
from bspdefd._symbolic.algebra.budget import OutOfTime, Undecided, allowance, within
from bspdefd._symbolic.conditions.verdict import Condition, in_words
from bspdefd._symbolic.reports import latex
from bspdefd._symbolic.reports.plots import amplification_factors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Answer = TypeVar("_Answer")


def answer(
    question: Callable[[], _Answer], give_up: Callable[[str], _Answer], work: float, seconds: float
) -> _Answer:
    """Return the answer, or what ``give_up`` makes of the reason why there is none."""
    try:
        with allowance(work):
            return within(seconds, question)
    except (Undecided, OutOfTime) as reason:
        return give_up(str(reason))
    except RecursionError:
        return give_up("the formula is nested too deeply")


class Report:
    """What `verify` found. It prints as a table, and shows as LaTeX in a notebook.

    ``order`` is the order in time (0 if the scheme does not converge); with free symbols, the order
    for their general values. ``step_limit`` is the largest stable ``dt * lambda_max``, or ``oo``.
    ``holds_if`` is the sympy condition on the free symbols under which the scheme is ok, or None
    if that is not decided. ``notes`` says how the declaration was read, and which floats moved.
    What a solve does not need is worked out when it is first asked for.
    """

    def __init__(
        self,
        scheme: Any,
        conditions: Sequence[Condition],
        order: int,
        step_limit: sp.Expr,
        *,
        holds_if: Boolean | None = None,
    ) -> None:
        self.scheme, self.order, self.step_limit = scheme, order, step_limit
        self._decided, self._reasons = tuple(conditions), dict[str, str]()
        self.notes: tuple[str, ...] = getattr(scheme, "_notes", ())
        self._has_parameters = bool(getattr(scheme, "_parameters", list)())
        if holds_if is None and (self.ok or not self._has_parameters):
            holds_if = sp.true if self.ok else sp.false
        self.holds_if = holds_if

    @property
    def _awaits_a_proof(self) -> bool:
        """Whether it is not ok only because a long proof was not waited for."""
        return False

    def _key(self) -> tuple[object, ...]:
        return self.scheme, self._decided, self.order

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Report) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        """All the conditions, the optional ones too."""
        return (*self._decided, *self._further())

    def _further(self) -> list[Condition]:
        return []

    @property
    def failures(self) -> tuple[Condition, ...]:
        """The required conditions that are refuted or undecided."""
        return tuple(c for c in self._decided if c.required and not c.holds)

    @property
    def ok(self) -> bool:
        """Whether nothing required is refuted or undecided."""
        return not self.failures

    def __getitem__(self, name: str) -> Condition:
        """Return the condition called ``name``, or numbered so, as in ``report["(26)"]``."""

        def is_meant(condition: Condition) -> bool:
            return condition.name == name or condition.name.startswith(f"({name.strip('()')})")

        found = next(filter(is_meant, self._decided), None)
        if found := found or next(filter(is_meant, self.conditions), None):
            return found
        raise KeyError(f"no condition {name!r}; there are {[c.name for c in self.conditions]}")

    @cached_property
    def correlation_limit(self) -> float | None:
        """A proved lower bound, within 0.01, of the largest stable ρ <= 1; None if undecided.

        No Fourier mode of ``du = k u_xx dt + ρ sqrt(2k) u_x dW`` grows, at any step within the
        limit. For a θ-scheme or a multistep one, the equation is the backward one with the driver
        ``ρ sqrt(2k) z_x``.
        """
        return self._figure("correlation_limit", self._correlation_limit, work=8)

    def _correlation_limit(self) -> float:
        return float(self.scheme._correlation_limit(self))

    def _figure(
        self,
        name: str,
        question: Callable[[], Any],
        takes_parameters: bool = False,
        work: float = 2,
    ) -> Any:
        """Return the answer, or None and keep the reason."""
        if self._has_parameters and not takes_parameters:
            return self._reasons.update({name: "it depends on the parameters"})
        try:
            return answer(question, lambda why: self._reasons.update({name: why}), work, 1.5 * work)
        except (ZeroDivisionError, SchemeError):
            return self._reasons.update({name: "a member is not defined, or too large"})

    def _figures(self) -> list[str]:
        return ["correlation_limit"]

    def _scope(self, figure: str) -> str:
        return ""

    def _remarks(self) -> list[str]:
        """Return the lines under the table."""
        lines = []
        if self._has_parameters and self.holds_if not in (None, sp.true, sp.false):
            lines.append(f"ok if {in_words(self.holds_if)}")
        for name in self._figures():
            value = getattr(self, name)
            shown = (
                f"undecided ({self._reasons[name]})"
                if value is None
                else f"{value}{self._scope(name)}"
            )
            lines.append(f"{name.replace('_', ' ')}: {shown}")
        return [*lines, *(f"note: {note}" for note in self.notes)]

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
        remarks = [f"  {line}" for line in self._remarks()]
        return "\n".join([f"{self.scheme}: {self._summary()}", *table, *remarks])

    def as_dict(self) -> dict[str, Any]:
        """Return the report as what JSON can hold. Exact values are text that sympy reads."""
        conditions = [
            {
                "name": c.name,
                "statement": c.statement,
                "verdict": c.verdict,
                "witness": _text(c.witness),
                "required": c.required,
                "holds_if": _text(c.holds_if),
                "z": _plain(getattr(c.witness, "z", None)),
                "s": getattr(c.witness, "s", None),
            }
            for c in self.conditions
        ]
        return {
            "declaration": repr(self.scheme),
            "summary": self._summary(),
            "ok": self.ok,
            "order": self.order,
            "step_limit": _text(self.step_limit),
            "holds_if": _text(self.holds_if),
            **{name: _plain(getattr(self, name)) for name in self._figures()},
            "notes": list(self.notes),
            "remarks": self._remarks(),
            "conditions": conditions,
        }

    def plot(self, file: File = None) -> Figure:
        """Draw how a step amplifies each eigenmode, and the stability region; return the figure."""
        return amplification_factors(self, file)

    def latex(self) -> str:
        """Return the report as a LaTeX array, for use in math mode."""
        return latex.table(f"{self.scheme}: {self._summary()}", self._rows(), self._remarks())

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _plain(value: object) -> Any:
    """Return a number that JSON has as it is, and anything else as text."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(sp.sympify(value))
    return value if isinstance(value, int | float) else _text(value)
