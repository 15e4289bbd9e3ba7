"""The quantities of (25) and (26) on one half of [-L, 0], for a range of stage counts.

t is the distance from that half's outer end, since a family has its finest features at the ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

from flint import arb

from bspdefd._symbolic.algebra.budget import spend
from bspdefd._symbolic.algebra.fields import Element
from bspdefd._symbolic.algebra.intervals import INFINITY, ONE, ZERO, Interval
from bspdefd._symbolic.algebra.scales import Cell, Chart, Scaled, charts
from bspdefd._symbolic.families import chebyshev
from bspdefd._symbolic.families.family import Wave, Z
from bspdefd._symbolic.families.forms import Failure, Form, Forms, Span

# A bound is refined until it is within this factor of the one at its cell's centre.
_SHARP = 1.25


class Half:
    """The half next to 0, or to -L if ``is_far``, for ``functions`` of z."""

    def __init__(self, forms: Forms, is_far: bool, functions: list[Element]) -> None:
        self.forms, self.is_far, family = forms, is_far, forms.family
        self._z = family.z - family.L if is_far else -family.z
        self.distance = self.form(-family.z)
        self.parts = list(map(self.form, functions))
        self.waves = [
            w for w in family.waves if any(f.has(w.place, w.place + 1) for f in functions)
        ]
        self._sides = {
            wave: [
                ((x - 1) * wave.base.degree**2 * 2, (wave.base.w - x) * wave.rate)
                for x in (wave.x, -wave.x)
            ]
            for wave in self.waves
        }
        self._arguments = {
            wave: [tuple(map(self.form, side)) for side in sides]
            for wave, sides in self._sides.items()
        }

    def form(self, function: Element) -> Form:
        """Return the form in t of a function of z."""
        return self.forms.form(function.put(Z, self._z))

    @cached_property
    def slopes(self) -> set[Fraction]:
        """The powers of s at which something changes as t passes them."""
        sizes = [f for sides in self._sides.values() for side in sides for f in side]
        forms = [*self.parts, *map(self.form, sizes), *(self.form(f + 1) for f in sizes)]
        found = {Fraction(0)}.union(*(form.slopes() for form in forms))
        if self.forms.family.L is None:
            return found
        order = Fraction(self.forms.far.value(self.forms.constant(self.forms.family.L)).a)
        return {slope for slope in found if slope < order} | {order}

    def arguments(self, wave: Wave, span: Span, cell: Cell) -> list[chebyshev.Argument]:
        """Return what the enclosures need to know of x and of -x."""
        return [
            chebyshev.Argument(*(form.value(span, cell, {}) for form in side))
            for side in self._arguments[wave]
        ]

    def unknowns(
        self, span: Span, cell: Cell, angle: Interval | None = None, parity: int | None = None
    ) -> tuple[dict[int, Scaled], Interval | None]:
        """Return each τ and υ, and the first wave's angle if it has one.

        That is taken to be ``angle``, and s to have this ``parity``, if they are given.
        """
        found, first_angle = dict[int, Scaled](), None
        for wave in self.waves:
            spend(2e-4, "subdividing")
            constants, (right, left) = span.constants[wave.base], self.arguments(wave, span, cell)
            if chebyshev.is_inside(cell, right, left):
                own = chebyshev.phase(cell, constants, right)
                if wave is self.waves[0]:
                    first_angle = own = angle or own
                pair = chebyshev.waves(constants, right, left, own)
            else:
                odd = None if parity is None else self.forms.family.parity(wave, parity)
                pair = chebyshev.ends(cell, constants, right, left, odd)
            found |= {wave.place: pair[0], wave.place + 1: pair[1]}
        return found, first_angle

    def quantity(self, span: Span, cell: Cell, unknowns: dict[int, Scaled]) -> arb:
        """Return an upper bound of what is to stay finite."""
        raise NotImplementedError

    def _bound(self, span: Span, cell: Cell) -> arb:
        spend(1e-4, "subdividing")
        unknowns, angle = self.unknowns(span, cell)
        found = self.quantity(span, cell, unknowns)
        if found.is_finite() or angle is None or not any(p.is_coupled for p in self.parts):
            return found

        def at(angle: Interval) -> arb:
            return self.quantity(span, cell, self.unknowns(span, cell, angle)[0])

        found, pieces = arb(0), [angle]
        while pieces:
            piece = pieces.pop()
            if (value := at(piece)).is_finite():
                found = max(found, value)
                continue
            middle = ((piece.low + piece.high) / 2).mid()
            if piece.high - piece.low < 0.002 or not at(Interval.of(middle)).is_finite():
                return INFINITY
            pieces += [Interval(piece.low, middle), Interval(middle, piece.high)]
        return found

    def _cells(self, span: Span, nearest: arb) -> Iterator[Cell]:
        """Yield cells that cover this half, but for |z| < ``nearest``."""
        length, slopes = self.forms.length(span), self.slopes
        if nearest > 0 and not self.is_far:
            slopes = {Fraction(0), *(slope for slope in slopes if slope > 0)}
        for chart in charts(slopes):
            low, high = ZERO.low, INFINITY
            if not self.is_far:
                low = (Interval.of(nearest) * span.counts**-chart.slope).low
            if length is not None:
                half = length.factor * span.counts ** (Fraction(length.a) - chart.slope)
                high = (half * Interval.of(0.5)).high
            if chart.above:
                high = min(high, (span.counts**chart.above).high)
            if chart.below:
                low = max(low, (span.counts**-chart.below).low)
            yield Cell(span.counts, chart, Interval(low, high))

    def largest(self, span: Span, nearest: arb, known: arb) -> arb:
        """Return a bound of the quantity for |z| >= ``nearest``, or ``known`` if that is more.

        Raises `Failure` where the span should be split rather than the interval.
        """
        reach = arb(max(2**24, span.first**2) if span.first != span.last else 2**999)
        left = 300 + 40 * span.first.bit_length() + 2000 * (span.first == span.last)
        cells = [(cell, 0) for cell in self._cells(span, nearest)][::-1]
        while cells:
            cell, depth = cells.pop()
            if cell.is_empty or cell.plain(self.distance.value(span, cell, {})).high < nearest:
                continue
            if (bound := self._bound(span, cell)) <= known:
                continue
            left -= 1
            middle = _middle(cell.v)
            centre = Cell(span.counts, cell.chart, Interval.of(middle))
            counts = not centre.is_empty and (
                centre.plain(self.distance.value(span, centre, {})).high >= nearest
            )
            at_centre = self._bound(span, centre) if counts else known
            exhausted = left < 0 or not 1 / reach < middle < reach
            if not at_centre.is_finite() or (exhausted and not bound.is_finite()):
                raise Failure(centre)
            known = max(known, at_centre)
            if bound.is_finite() and (bound < _SHARP * known or depth > 6 or exhausted):
                known = max(known, bound)
                continue
            depth += bound.is_finite()
            for v in (Interval(middle, cell.v.high), Interval(cell.v.low, middle)):
                cells.append((Cell(span.counts, cell.chart, v), depth))
        return known


def _middle(v: Interval) -> arb:
    """Return where to split, so that 0 and infinity are neared ever faster."""
    if v.low < 1 < v.high and not v.high < 4 * v.low:
        return arb(1)
    if v.low == 0:
        return (v.high * min(v.high, arb(0.25))).mid()
    if not v.high.is_finite():
        return (v.low * max(v.low, arb(4))).mid()
    return (v.low * v.high).sqrt().mid()


class Smoothing(Half):
    """(1 + |z|) B^2."""

    def __init__(self, forms: Forms, is_far: bool) -> None:
        super().__init__(forms, is_far, [forms.family.B, -forms.family.z + 1])

    def value(self, span: Span, cell: Cell, unknowns: dict[int, Scaled]) -> Scaled:
        """Return the quantity."""
        B, weight = (part.value(span, cell, unknowns) for part in self.parts)
        return B.power(2).times(weight)

    def quantity(self, span: Span, cell: Cell, unknowns: dict[int, Scaled]) -> arb:
        """Return an upper bound of the quantity."""
        return cell.plain(self.value(span, cell, unknowns)).high


class Damping(Half):
    """min(1, |z|)/(1 - |A|)."""

    def __init__(self, forms: Forms, is_far: bool) -> None:
        self.margins = [-forms.family.A + 1, forms.family.A + 1]
        super().__init__(forms, is_far, self.margins)

    def quantity(self, span: Span, cell: Cell, unknowns: dict[int, Scaled]) -> arb:
        """Return an upper bound of the quantity."""
        margin = min(cell.plain(part.value(span, cell, unknowns)).low for part in self.parts)
        distance = cell.plain(self.distance.value(span, cell, {})).high
        return (min(distance, ONE.high) / margin).upper() if margin > 0 else INFINITY


def ray(span: Span, slope: Fraction, v: Interval) -> Cell:
    """Return the points t = v s^slope."""
    return Cell(span.counts, Chart(slope), v)
