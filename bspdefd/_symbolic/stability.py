"""Schemes for forward equations that are declared by their stability functions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import sympy as sp
from flint import ctx

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.sizes import require_modest
from bspdefd._symbolic.evaluation import BallFunction, Undecided
from bspdefd._symbolic.exact import expression_in
from bspdefd._symbolic.families import sampling as uniformity
from bspdefd._symbolic.report import Condition, Report
from bspdefd._symbolic.scheme import Scheme
from bspdefd._symbolic.stage import Stage
from bspdefd.symbols import s, z

MOST_STAGES = 2000

_QUANTITIES = ("sup (1 + |z|) B^2", "1/(1 - sup |A|)", "the growth of Taylor coefficients")
_SMOOTH_NOISE = ("(30) order 1 for smooth noise", "min(1, |z|)/(1 - A(z)^2) is bounded on [-L, 0]")


class StabilityScheme(Scheme):
    """The scheme ``u' = A(dt Λ) u + B(dt Λ) P_h (dt F(u) + g(u) dW)``, with Λ = -M^-1 K.

    A and B are sympy expressions in ``z``: polynomials, rational functions, or rational in z and
    exp(z). They and L may depend on the stage count ``s``, from ``min_stages`` on. The scheme may
    be used while ``dt λ_max <= L``. Left out, L is oo if |A| never returns to 1, and else just
    inside the first point where it does.

    >>> from bspdefd import verify
    >>> verify(StabilityScheme(A=1 + z, B=1)).step_limit
    1999/1000
    """

    def __init__(self, A: Any, B: Any, L: Any = None, *, min_stages: int = 1) -> None:
        self.A, self.B = expression_in(A, "A", z, s), expression_in(B, "B", z, s)
        self.L = None if L is None else expression_in(L, "L", s)
        if not isinstance(min_stages, int) or not 1 <= min_stages <= MOST_STAGES:
            raise SchemeError(f"min_stages must be from 1 to {MOST_STAGES}, not {min_stages!r}")
        self.min_stages = min_stages
        self._require_modest(min_stages)
        if self.L is not None and not self.L.has(s) and not self.L.is_extended_positive:
            raise SchemeError(f"L must be positive, not {self.L}")
        self._stages: dict[tuple[Any, ...], Stage] = {}
        self._reports: dict[tuple[Any, ...], Report] = {}

    def _declaration(self) -> tuple[Any, ...]:
        return self.A, self.B, self.L, self.min_stages

    def __repr__(self) -> str:
        length = "" if self.L is None else f", L={self.L}"
        least = "" if self.min_stages == 1 else f", min_stages={self.min_stages}"
        return f"StabilityScheme(A={self.A}, B={self.B}{length}{least})"

    def __str__(self) -> str:
        whole = repr(self)
        return whole if len(whole) <= 100 else f"{whole[:96]}...)"

    @property
    def _is_family(self) -> bool:
        return any(part is not None and part.has(s) for part in (self.A, self.B, self.L))

    def _require_modest(self, count: int) -> None:
        where = f" at s = {count}" * self._is_family
        for name, part in (("A", self.A), ("B", self.B), ("L", self.L)):
            if part is not None:
                require_modest(part, name + where, {s: sp.Integer(count)})

    def _stage(self, count: int) -> Stage:
        """Return the member of the family, which remembers what has been decided about it."""
        key = (count, *self._declaration())
        if key not in self._stages:
            self._require_modest(count)
            self._stages[key] = Stage(self.A, self.B, self.L, count if self._is_family else None)
        return self._stages[key]

    def _length(self, count: int) -> float:
        """Return L for this stage count."""
        if self.L is None or sp.oo == self.L or not self._is_family:
            return float(self._stage(count).length)
        with ctx.workprec(128):
            return float(BallFunction(self.L, count)(None))

    def _verify(self) -> Report:
        key = self._declaration()
        if key not in self._reports:
            first = self._stage(self.min_stages)
            conditions = _Family(self).conditions() if self._is_family else first.conditions
            smooth = _smooth_noise(conditions)
            self._reports[key] = StabilityReport(
                self, (*conditions, smooth), int(smooth.holds), self._declared_or_computed_length()
            )
        return self._reports[key]

    def _declared_or_computed_length(self) -> Any:
        if self.L is not None or self._is_family:
            return self.L
        try:
            return self._stage(1).length
        except (Undecided, ZeroDivisionError):
            return None


def _smooth_noise(conditions: list[Condition]) -> Condition:
    """Return (30), which with (24) and (27) is the same as (26).

    Those two give 1 - A^2 = 2|z| + O(z^2) uniformly in s, and (26) bounds it away from 0.
    """
    consistency, _, damping, analyticity = conditions
    name, statement = _SMOOTH_NOISE
    if not (consistency.holds and analyticity.holds):
        return Condition(name, statement, "undecided", "it needs (24) and (27)", required=False)
    witness = "it follows from (24), (26) and (27)" if damping.holds else damping.witness
    return Condition(name, statement, damping.verdict, witness, required=False)


class _Family:
    """Decides the conditions for some stage counts, and looks at the limit of the others."""

    def __init__(self, scheme: StabilityScheme) -> None:
        self._scheme, least = scheme, scheme.min_stages
        self._small = range(least, least + 12)
        self._large = [count for count in (16, 32, 64) if count > self._small[-1]]

    def conditions(self) -> list[Condition]:
        """Return (24) to (27)."""
        covered = f"s = {self._small[0]} to {', '.join(map(str, [self._small[-1], *self._large]))}"
        merged: dict[str, Condition] = {}
        self._scheme._require_modest(max([*self._small, *self._large]))
        for count in [*self._small, *self._large]:
            for condition in self._scheme._stage(count).conditions:
                if condition.holds:
                    condition = replace(condition, verdict="checked", witness=covered)
                if merged.setdefault(condition.name, condition).holds:
                    merged[condition.name] = condition
            # Nothing is learnt by failing again, and exact roots of high degree are slow.
            if count == self._small[-1] and not all(c.holds for c in merged.values()):
                covered = f"s = {self._small[0]} to {count}"
                return [replace(c, witness=covered) if c.holds else c for c in merged.values()]
        consistency, *bounded = merged.values()
        if not all(condition.holds for condition in bounded):
            return [consistency, *bounded]
        try:
            trends = zip(bounded, _QUANTITIES, self._samples, strict=True)
            return [consistency, *(uniformity.judge_trend(*trend) for trend in trends)]
        except Undecided as reason:
            witness = f"it holds for {covered}, but the limit in s is out of reach: {reason}"
            return [
                consistency,
                *(replace(c, verdict="undecided", witness=witness) for c in bounded),
            ]

    @cached_property
    def _samples(self) -> list[list[uniformity.Sample]]:
        scheme = self._scheme
        if scheme.L is not None:
            try:
                return self._measured([2**12, 2**24, 2**48])
            except Undecided:
                pass
        return self._measured([max(32, scheme.min_stages) * k for k in (1, 2, 4)])

    def _measured(self, counts: list[int]) -> list[list[uniformity.Sample]]:
        """Return each quantity's samples, the worse of an even and an odd count each time."""
        scheme, worst = self._scheme, []
        for count in counts:
            both = [
                uniformity.measure(scheme.A, scheme.B, scheme.L or scheme._stage(n).length, n)
                for n in (count, count + 1)
            ]
            worst.append([max(pair, key=lambda x: x.value) for pair in zip(*both, strict=True)])
        return [list(samples) for samples in zip(*worst, strict=True)]


class StabilityReport(Report):
    """The report on a `StabilityScheme`. ``step_limit`` is L; None if it is computed for each s."""

    @property
    def L(self) -> Any:
        """The length of the stability interval."""
        return self.step_limit

    def _summary(self) -> str:
        if self.L is not None:
            shown = f"L = {self.L}"
        elif self.ok:
            counts = [self.scheme.min_stages + k for k in (0, 1, 6)]
            shown = ", ".join(f"L = {self.scheme._stage(n).length} at s = {n}" for n in counts)
        else:
            return super()._summary()
        return f"{super()._summary()}, {shown}" if len(shown) < 100 else super()._summary()

    def plot(self, file: Any = None, stages: int | None = None) -> Any:
        """Draw A and B over the interval, with any witness marked, and return the figure."""
        from bspdefd._symbolic.reports.plots import stability_functions

        return stability_functions(self, file, stages)
