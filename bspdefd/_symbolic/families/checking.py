"""Assumption 3.3 for a family that cannot be proved: some members exactly, the rest by samples."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import sympy as sp
from flint import ctx, fmpq_poly

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import OutOfWork, Undecided
from bspdefd._symbolic.algebra.quotient import to_fmpq
from bspdefd._symbolic.conditions.stage import Stage
from bspdefd._symbolic.conditions.verdict import Condition
from bspdefd._symbolic.families import sampling
from bspdefd._symbolic.families.lengths import fitted_length
from bspdefd.symbols import s

FIRST_MEMBERS = 12
_QUANTITIES = ("sup (1 + |z|) B^2", "1/(1 - sup |A|)", "the growth of Taylor coefficients")
_MOST_SUSPECTS, _LARGEST_EXACT = 12, 200
# Between the members that are decided and the counts that are sampled, 5% apart.
_BETWEEN = sorted({round(13 * 1.05**k) for k in range(118)})
_HUGE = [2**12, 2**24, 2**48]

_Samples = list[list[list[sampling.Sample]]]
"""For the whole interval and for its two outer parts: each quantity's samples."""


def larger_members(least: int) -> list[int]:
    """Return the counts past the first ones that are decided exactly."""
    return [count for count in (16, 32, 64) if count >= least + FIRST_MEMBERS]


def suspects(declared: Iterable[sp.Expr | None], least: int) -> list[int]:
    """Return the counts that a declaration singles out, as roots of its polynomials in s."""
    found: set[int] = set()
    whole = sp.Tuple(*(part for part in declared if part is not None))
    pairs = whole.atoms(sp.Rel, sp.KroneckerDelta, sp.Min, sp.Max)
    for node in whole.atoms(sp.Add) | {pair.args[0] - pair.args[1] for pair in pairs}:
        if node.free_symbols != {s} or not node.is_rational_function(s):
            continue
        weights = sp.Poly(sp.numer(sp.together(node)), s).all_coeffs()[::-1]
        if len(weights) <= 17 and all(weight.is_Rational for weight in weights):
            with ctx.workprec(256):
                for root, _ in fmpq_poly(list(map(to_fmpq, weights))).complex_roots():
                    if 4 * abs(root.imag) < root.real < 2**100:
                        count = int((root.real + 0.5).mid().floor().unique_fmpz())
                        found |= {count, count + 1}
    return sorted(count for count in found if count >= least + FIRST_MEMBERS)[:_MOST_SUSPECTS]


def merged(member: Callable[[int], Stage], counts: Iterable[int], least: int) -> list[Condition]:
    """Return the conditions that these members all meet as "checked", and else a failure."""
    found: dict[str, Condition] = {}
    done = []
    for count in counts:
        # Nothing is learnt by failing again, and exact roots of high degree are slow.
        if count >= least + FIRST_MEMBERS and not all(c.holds for c in found.values()):
            break
        done.append(count)
        stage = member(count)
        for name in [name for name, c in found.items() if c.holds] if found else ():
            found[name] = stage.condition(name)
        found = found or {c.name: c for c in stage.conditions}
    covered = listed(done)
    return [
        replace(c, verdict="checked", witness=covered) if c.holds else c for c in found.values()
    ]


def listed(counts: list[int]) -> str:
    """Return "s = 1 to 12, 16" for the first members and some others."""
    return f"s = {counts[0]} to {', '.join(map(str, counts[FIRST_MEMBERS - 1 :]))}"


class Check:
    """A family from ``least`` stages on. L is None if each ``member`` computes its own."""

    def __init__(
        self, A: sp.Expr, B: sp.Expr, L: sp.Expr | None, least: int, member: Callable[[int], Stage]
    ) -> None:
        self._A, self._B, self._L, self._least, self._member = A, B, L, least, member
        self._suspects, self._stops_short = suspects((A, B, L), least), L is None
        self._between = [count for count in _BETWEEN if count >= least]

    def conditions(self) -> list[Condition]:
        """Return (24) to (27)."""
        others = {*larger_members(self._least), *(n for n in self._suspects if n <= _LARGEST_EXACT)}
        counts = [*range(self._least, self._least + FIRST_MEMBERS), *sorted(others)]
        consistency, *bounded = merged(self._member, counts, self._least)
        if not all(condition.holds for condition in bounded):
            return [consistency, *bounded]
        try:
            if self._L is not None and (
                end := sampling.past_the_end(self._A, self._L, self._between)
            ):
                bounded[1] = replace(bounded[1], verdict="refuted", witness=end)
                return [consistency, *bounded]
            found = _judged(bounded, self._samples())
            if all(condition.holds for condition in found):
                found = self._further_out(found)
            return [self._with_suspects(c) if c.holds else c for c in (consistency, *found)]
        except (Undecided, SchemeError) as reason:
            witness = f"it holds for {listed(counts)}, but the limit in s is out of reach: {reason}"
            return [
                consistency,
                *(replace(c, verdict="undecided", witness=witness) for c in bounded),
            ]

    def _with_suspects(self, condition: Condition) -> Condition:
        """Hold the condition to the large counts that the declaration singles out."""
        for count in (n for n in self._suspects if n > _LARGEST_EXACT):
            if not (own := self._member(count).condition(condition.name)).holds:
                return own
        return condition

    def _samples(self) -> _Samples:
        if self._L is None:
            return self._measured(None, [max(32, self._least) * k for k in (1, 2, 4)])
        try:
            return self._measured(self._L, _HUGE)
        except OutOfWork:
            raise
        except Undecided:
            self._stops_short = True
            return self._measured(self._L, [max(16, self._least) * k for k in (1, 4, 16)])

    def _further_out(self, found: list[Condition]) -> list[Condition]:
        """Cast doubt on what estimates at far larger counts contradict, if they can be had."""
        if not self._stops_short:
            return found
        try:
            length = self._L or fitted_length(own_lengths(self._member, self._least))
            further = _judged(found, self._measured(length, _HUGE, estimate=True))
        except OutOfWork:
            raise
        except Undecided:
            return found
        # A fitted L may be too long, and then only the verdict on 0 is of any use.
        if self._L is None and not further[1].holds:
            further[:2] = found[:2]
        return [
            own if far.holds else replace(far, verdict="undecided")
            for own, far in zip(found, further, strict=True)
        ]

    def _measured(
        self, length: sp.Expr | None, counts: list[int], estimate: bool = False
    ) -> _Samples:
        """Take the worse of an even and an odd count each time."""

        def measure(n: int) -> list[list[sampling.Sample]]:
            return sampling.measure(self._A, self._B, length or self._member(n).length, n, estimate)

        both = [(measure(count), measure(count + 1)) for count in counts]
        return [
            [[max((m[zone][q] for m in pair), key=_size) for pair in both] for q in range(3)]
            for zone in range(3)
        ]


def _size(sample: sampling.Sample) -> float:
    return sample.value


def _judged(conditions: list[Condition], samples: _Samples) -> list[Condition]:
    trends = zip(conditions, _QUANTITIES, *samples, strict=True)
    return [sampling.judge_trend(*trend) for trend in trends]


def own_lengths(member: Callable[[int], Stage], least: int) -> dict[int, sp.Expr]:
    """Return the L of each member that is decided exactly."""
    counts = [*range(least, least + FIRST_MEMBERS), *larger_members(least)]
    return {count: member(count).length for count in counts}
