"""Assumption 3.3 for every stage count, by subdividing the counts and the interval.

A range of counts, of which the last reaches infinity, is split until ball arithmetic bounds the
quantity on all of it. A single member that cannot be bounded so is decided exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp
from flint import arb, ctx

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.evaluation import BallFunction, fraction
from bspdefd._symbolic.algebra.intervals import Interval
from bspdefd._symbolic.algebra.scales import Cell
from bspdefd._symbolic.algebra.sizes import TooLarge
from bspdefd._symbolic.conditions.stage import (
    ANALYTICITY,
    CONSISTENCY,
    DAMPING,
    SMOOTHING,
    STATEMENTS,
    Stage,
)
from bspdefd._symbolic.conditions.verdict import Condition, Witness
from bspdefd._symbolic.families import limits
from bspdefd._symbolic.families.disc import Disc
from bspdefd._symbolic.families.family import Family, Z
from bspdefd._symbolic.families.forms import Failure, Forms, Span
from bspdefd._symbolic.families.halves import Damping, Half, Smoothing, ray

PRECISION = 320
_LAST_TAIL = 2**150
# How often a range is split only to make a bound sharper.
_SHARPENINGS = 24


class _Refuted(Exception):
    def __init__(self, witness: Any) -> None:
        self.witness = witness


@dataclass
class _Bounds:
    """The largest bound so far, the least radius, and the members that were decided apart."""

    value: arb = field(default_factory=arb)
    radius: float = math.inf
    apart: list[int] = field(default_factory=list)


def _split(first: int, last: int | None) -> list[tuple[int, int | None]]:
    if last is None:
        middle = 4 * first if first < 2**12 else first**2
    else:
        middle = math.isqrt(first * last) if last > 2 * first else (first + last) // 2
    return [(first, middle), (middle + 1, last)]


def _rounded(value: arb, up: bool) -> str:
    """Return three digits of a positive number, rounded in a safe direction."""
    exact = fraction(value.upper() if up else value.lower())
    unit = sp.Integer(10) ** (math.floor(float(value.mid().log() / arb(10).log())) - 2)
    return f"{sp.Float((sp.ceiling if up else sp.floor)(exact / unit) * unit, 15):.3g}"


class Proof:
    """The conditions of a family from ``least`` stages on. Raises `Unsupported`.

    ``member`` returns a member to be decided exactly, and ``suspects`` are the counts to try first.
    ``sharp`` asks for bounds that are worth showing.
    """

    def __init__(
        self,
        declared: tuple[sp.Expr, sp.Expr, sp.Expr],
        least: int,
        member: Callable[[int], Stage],
        suspects: list[int],
        sharp: bool,
    ) -> None:
        self._declared, self._least, self._member, self._sharp = declared, least, member, sharp
        self._suspects = suspects
        with ctx.workprec(PRECISION):
            self._family = Family(*declared)
            self._forms = Forms(self._family)
            self._starts = [self._taylor(self._family.A, 2), self._taylor(self._family.B, 1)]

    def _taylor(self, function: Any, count: int) -> list[Any] | None:
        try:
            return self._family.taylor(function, count)
        except ZeroDivisionError:
            return None

    def condition(self, name: str) -> Condition:
        """Return the condition, proved or refuted. Raises `Undecided`."""
        prove = {
            CONSISTENCY: self._consistency,
            SMOOTHING: self._smoothing,
            DAMPING: self._damping,
            ANALYTICITY: self._analyticity,
        }[name]
        try:
            with ctx.workprec(PRECISION):
                text, bounds = prove()
        except _Refuted as refuted:
            return Condition(name, STATEMENTS[name], "refuted", refuted.witness)
        counts = f"for all s >= {self._least}"
        if bounds.apart and name != CONSISTENCY:
            counts += f" but {', '.join(map(str, bounds.apart))}, which hold by their exact roots"
        return Condition(name, STATEMENTS[name], "proved", f"{text} {counts}")

    def _decide_member(self, name: str, count: int) -> None:
        try:
            condition = self._member(count).condition(name)
        except TooLarge as reason:
            raise Undecided(f"no bound was found at s = {count}, and {reason}") from None
        except SchemeError as error:
            raise _Refuted(Witness.at(str(error).partition(",")[0], 0.0, count)) from None
        if condition.verdict == "refuted":
            raise _Refuted(condition.witness)
        if not condition.holds:
            raise Undecided(condition.witness)

    def _sweep(
        self,
        name: str,
        bound: Callable[[Span, arb], tuple[float, arb]],
        in_the_limit: Callable[[], Witness | None] = lambda: None,
        at_member: Callable[[int], Witness | None] = lambda count: None,
    ) -> _Bounds:
        """Cover all counts with spans on which ``bound`` succeeds, from the least upward."""
        found, spans = _Bounds(), [(self._least + 1, None), (self._least, self._least)]
        spans += [(count, count) for count in self._suspects[::-1]]
        sharpenings, failures, looked = _SHARPENINGS * self._sharp, 0, False
        while spans:
            first, last = spans.pop()
            try:
                radius, value = bound(self._forms.span(first, last), found.value)
                if first == last or not sharpenings or not value > 1.5 * found.value:
                    found.radius, found.value = min(found.radius, radius), max(found.value, value)
                    continue
                sharpenings -= 1
            except Failure:
                if first == last:
                    self._look_at(lambda count=first: at_member(count))  # type: ignore[misc]
                    self._decide_member(name, first)
                    found.apart = sorted({*found.apart, first})
                    continue
                failures += 1
                if not looked and (failures > 6 or (last is None and first > 16)):
                    looked = True
                    self._look_at(in_the_limit)
                if last is None and first > _LAST_TAIL:
                    raise Undecided("neither a bound nor a witness was found as s -> oo") from None
            spans += _split(first, last)[::-1]
        return found

    def _look_at(self, search: Callable[[], Witness | None]) -> None:
        try:
            witness = search()
        except Failure:
            return
        if witness:
            raise _Refuted(witness)

    @cached_property
    def _defects(self) -> list[Any] | None:
        """What keeps (24) from being an identity; None if there is a pole at 0."""
        A, B = self._starts
        if A is None or B is None:
            return None
        return [value - 1 for value in (*A, *B) if not self._family.vanishes(value - 1)]

    def _consistency(self) -> tuple[str, _Bounds]:
        if self._defects != []:
            for count in range(self._least, self._least + 64):
                self._decide_member(CONSISTENCY, count)
            raise Undecided("it holds for the first members, but is not found to be an identity")
        return "an identity", self._sweep(CONSISTENCY, lambda span, known: (1, known))

    def _disc(self, which: int) -> Disc:
        if self._starts[which] is None:
            raise Undecided(f"{'AB'[which]} is not found to be analytic at 0")
        return Disc(self._forms, (self._family.A - 1, self._family.B)[which])

    def _analyticity(self) -> tuple[str, _Bounds]:
        discs = [self._disc(0), self._disc(1)]

        def bound(span: Span, known: arb) -> tuple[float, arb]:
            radii, sizes = zip(*(disc.bound(span) for disc in discs), strict=True)
            return min(radii), sum(sizes, arb(1)).upper()

        found = self._sweep(ANALYTICITY, bound, lambda: limits.no_common_disc(self._forms))
        if found.radius == math.inf:
            raise Undecided("no disc was found")
        radius = sp.Rational(found.radius)
        return f"|A| + |B| <= {_rounded(found.value, True)} for |z| <= {radius},", found

    def _halves(self, kind: type) -> list[Any]:
        return [kind(self._forms, is_far) for is_far in (False, True)[: 1 + bool(self._family.L)]]

    def _smoothing(self) -> tuple[str, _Bounds]:
        halves = self._halves(Smoothing)
        divides_by_z = all(powers[Z] for powers in self._family.B.bottom.monoms())
        disc = self._disc(1) if divides_by_z else None

        def bound(span: Span, known: arb) -> tuple[float, arb]:
            radius, size = disc.bound(span) if disc else (0, arb(0))
            known = max(known, ((1 + arb(radius)) * size**2).upper())
            for half in halves:
                known = half.largest(span, arb(radius), known)
            return 1, known

        found = self._sweep(
            SMOOTHING,
            bound,
            lambda: limits.in_the_limit(halves),
            lambda n: limits.pole(self._forms, n),
        )
        return f"it is at most {_rounded(found.value, True) if found.value > 0 else 0}", found

    def _damping(self) -> tuple[str, _Bounds]:
        halves, start = self._halves(Damping), self._starts[0]
        if start is None or not all(self._family.vanishes(value - 1) for value in start):
            self._look_at(lambda: limits.in_the_limit(halves))
            raise Undecided("it needs A(0) = A'(0) = 1")
        disc = self._disc(0)

        def bound(span: Span, known: arb) -> tuple[float, arb]:
            # By Cauchy's estimates |A - 1 - z| <= |z|/2 up to `nearest`, so 1 - |A| >= |z|/2.
            radius, size = disc.bound(span)
            nearest = min(arb(radius) / 2, (arb(radius) ** 2 / (4 * size)).lower())
            known = max(known, arb(2))
            for half in halves:
                try:
                    known = half.largest(span, nearest, known)
                except Failure as failure:
                    if failure.cell is not None:
                        self._try_member(half, span.last or 4 * span.first, failure.cell)
                    raise
            return 1, known

        found = self._sweep(DAMPING, bound, lambda: limits.in_the_limit(halves))
        return f"|A| <= 1 - {_rounded(1 / found.value, False)} min(1, |z|)", found

    def _try_member(self, half: Half, count: int, near: Cell) -> None:
        """Raise if the declared A of this member is beyond ±1 at the point of ``near``."""
        A, _, L = self._declared
        span = self._forms.span(count, count)
        point = ray(span, near.chart.slope, Interval.of(near.v.low))
        distance = point.plain(half.distance.value(span, point, {})).low
        with ctx.workprec(PRECISION + 16 * count.bit_length()):
            inside = distance > 0 and (sp.oo == L or distance <= BallFunction(L, count)(None))
            if inside and abs(BallFunction(A, count)(-distance)) > 1:
                raise _Refuted(Witness.at("|A| > 1", -float(distance), count))
