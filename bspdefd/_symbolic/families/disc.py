"""Bounds on a disc about z = 0, for a range of stage counts.

As T_N has real roots below w, |τ - 1| <= exp(|x - w| T'(w)/T(w)) - 1 for complex x. The roots of
U_(N-1) are further from w, so the same holds for υ.
"""

from __future__ import annotations

from flint import arb

from bspdefd._symbolic.algebra.fields import Element
from bspdefd._symbolic.algebra.intervals import ONE, ZERO, Interval
from bspdefd._symbolic.algebra.scales import Scaled
from bspdefd._symbolic.families.forms import Failure, Form, Forms, Span

_RADII = [2**-k for k in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)]


class Disc:
    """A ``function`` that has no pole at 0, though it may be written with a division by z."""

    def __init__(self, forms: Forms, function: Element) -> None:
        family = forms.family
        self._drops = [forms.form((wave.x - wave.base.w) * wave.rate) for wave in family.waves]
        for place in family.wave_places:
            function = function.put(place, family.variable(place) + 1)
        self._form = forms.form(function)

    def bound(self, span: Span) -> tuple[float, arb]:
        """Return a radius, and a bound of the modulus within it. Raises `Failure`."""
        for radius in _RADII:
            circle = Interval.of(radius)
            drops = [_on_circle(drop, span, [circle]) for drop in self._drops]
            if all(drop.high < 1 for drop in drops):
                sizes = [drop.rising(arb.expm1) for drop in drops for _ in "τυ"]
                if (found := _on_circle(self._form, span, [circle, *sizes])).is_finite:
                    return radius, found.high
        raise Failure


def _on_circle(form: Form, span: Span, sizes: list[Interval]) -> Interval:
    """Bound ``form`` where |z|, and at most each |τ - 1| and |υ - 1|, are ``sizes``.

    It is finite only if no denominator but z vanishes inside, so the maximum principle applies.
    """
    front, parts = form.numbers(span)
    found = Scaled(abs(front.factor), front.a)
    for coefficients, power in parts:
        fixed, moving = Scaled(ZERO), []
        for powers, (factor, a, _) in coefficients.items():
            size = abs(factor)
            for bound, n in zip(sizes, powers, strict=False):
                size *= bound**n
            if any(powers):
                moving.append(Scaled(size, a))
            else:
                fixed = Scaled(size, a)
        if power > 0 or list(coefficients) == [(1, *[0] * (len(next(iter(coefficients))) - 1))]:
            found = found.times(span.cell.total([fixed, *moving]).power(power))
            continue
        share = sum((span.cell.plain(term.times(fixed.power(-1))) for term in moving), ZERO)
        if not (fixed.factor.low > 0 and share.high < 0.5):
            return ONE / ZERO
        found = found.times(fixed.times(Scaled(ONE - share)).power(power))
    return span.cell.plain(found)
