"""Proving that a bound fails in the limit of many stages, though it may hold for each member."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from fractions import Fraction

from flint import arb, fmpq_poly

from bspdefd._symbolic.algebra.fields import Element
from bspdefd._symbolic.algebra.intervals import ONE, Interval
from bspdefd._symbolic.algebra.quotient import Multivariate, factors, univariate
from bspdefd._symbolic.algebra.scales import Cell, Scaled, breaks
from bspdefd._symbolic.conditions.verdict import Witness
from bspdefd._symbolic.families.family import S, Z
from bspdefd._symbolic.families.forms import FAR, Forms, Span
from bspdefd._symbolic.families.halves import Damping, Half, Smoothing, ray

_PLACES = (1, 0.25, 4, 0.0625, 1.5, 16, 2**-10, 2**-30)
_TAYLOR_COEFFICIENTS = 5


def _power(k: Fraction) -> str:
    return "" if k == 0 else " s" if k == 1 else f" s^{k}" if k > 0 and k == int(k) else f" s^({k})"


def _witness(half: Half, span: Span, cell: Cell, text: str, parity: int | None = None) -> Witness:
    v = float(cell.v.low)
    offset = f"{v:.6g}{_power(cell.chart.slope)}"
    place = ("-L" + f" + {offset}" * (v != 0)) if half.is_far else f"-{offset}"
    near = "at" if cell.v.high - cell.v.low <= 1e-20 * v else "near"
    if cell.v.high > 2 * v > 0:
        far = f"{float(cell.v.high):.6g}{_power(cell.chart.slope)}"
        near, place = "somewhere from", f"{place} to {'-L + ' if half.is_far else '-'}{far}"
    which = "" if parity is None else " odd" if parity else " even"
    witness = Witness(f"not uniform in s: {text} as{which} s -> oo, {near} z = {place}")
    witness.s = FAR + (parity or 0)
    member = half.forms.span(witness.s, witness.s)
    point = ray(member, cell.chart.slope, cell.v)
    witness.z = -float(point.plain(half.distance.value(member, point, {})).low)
    return witness


def _is_on_interval(half: Half, span: Span, cell: Cell, away_from_zero: bool) -> bool:
    distance = half.distance.value(span, cell, {})
    if not (cell.plain(distance).low > 0 if away_from_zero else distance.factor.low > 0):
        return False
    length = half.forms.length(span)
    return length is None or half.is_far or cell.plain(distance.times(length.power(-1))).high <= 1


def _rays(half: Half, span: Span) -> Iterator[Cell]:
    slopes = sorted(half.slopes)
    if half.is_far:
        yield ray(span, Fraction(0), Interval.of(0))
    between = [(a + b) / 2 for a, b in itertools.pairwise(slopes)]
    for slope in [*slopes, *between, *[slopes[-1] + 1] * (half.forms.family.L is None)]:
        yield from (ray(span, slope, Interval.of(v)) for v in _PLACES)


def _sweeps(half: Half, span: Span, cell: Cell) -> bool:
    """Return whether the one wave's angle makes a whole turn between the ends of ``cell``.

    It changes by at least as much as sqrt(-y) does.
    """
    if len(half.waves) != 1 or half.unknowns(span, cell)[1] is None:
        return False
    points = [ray(span, cell.chart.slope, Interval.of(v)) for v in (cell.v.low, cell.v.high)]
    for side in (0, 1):
        ys = [p.in_s(half.arguments(half.waves[0], span, p)[side].y) for p in points]
        (first, k), (second, other) = ys
        change = abs((-first) ** 0.5 - (-second) ** 0.5) * span.counts ** (k / 2)
        if k == other and change.low > 7:
            return True
    return False


def _grows(cell: Cell, value: Scaled) -> Fraction | None:
    factor, order = cell.in_s(value)
    return order if order > 0 and not factor.has_zero else None


def _closes(cell: Cell, margin: Scaled) -> str | None:
    factor, order = cell.in_s(margin)
    if factor.high < 0 or factor.low == 0 == factor.high:
        return "|A| >= 1"
    return "|A| tends to 1" if order < 0 and factor.is_finite else None


def _along_rays(half: Smoothing | Damping, span: Span) -> Witness | None:
    def fails(cell: Cell, unknowns: dict[int, Scaled]) -> str | None:
        if isinstance(half, Smoothing):
            order = _grows(cell, half.value(span, cell, unknowns))
            return order and f"(1 + |z|) B^2 grows like{_power(order)}"  # type: ignore[return-value]
        found = (_closes(cell, part.value(span, cell, unknowns)) for part in half.parts)
        return next(filter(None, found), None)

    # At an extremum τ = ±ε and υ = 0, and putting that in exactly shows what cancels.
    extrema = []
    if isinstance(half, Damping) and len(half.waves) == 1:
        place, epsilon = half.waves[0].place, half.waves[0].base.epsilon
        for margin, value in ((m, epsilon * k) for m in half.margins for k in (1, -1)):
            try:
                extrema.append(half.form(margin.put(place + 1, 0).put(place, value)))
            except ZeroDivisionError:
                continue
    for cell in _rays(half, span):
        wide = ray(span, cell.chart.slope, cell.v * Interval.of(1, 1 + 2**-12))
        if not _is_on_interval(half, span, wide, isinstance(half, Damping)):
            continue
        for parity in (None, 0, 1) if half.waves else (None,):
            if text := fails(cell, half.unknowns(span, cell, parity=parity)[0]):
                return _witness(half, span, cell, text, parity)
        for stretch in (wide, ray(span, cell.chart.slope, cell.v * Interval.of(1, 16))):
            if _is_on_interval(half, span, stretch, True) and _sweeps(half, span, stretch):
                angles = [Interval.of(arb.pi() * k / 4) for k in range(8)]
                texts = [fails(stretch, half.unknowns(span, stretch, a)[0]) for a in angles]
                texts += [_closes(stretch, form.value(span, stretch, {})) for form in extrema]
                if text := next(filter(None, texts), None):
                    return _witness(half, span, stretch, text)
    return None


def _at_the_end(half: Smoothing | Damping, span: Span) -> Witness | None:
    """Look at z = -L if x tends to -w there, so that |τ| tends to 1."""
    if not (isinstance(half, Damping) and half.is_far and len(half.waves) == 1):
        return None
    (wave,), cell = half.waves, ray(span, Fraction(0), Interval.of(0))
    drop = cell.plain(half.arguments(wave, span, cell)[1].drop)
    if not (drop.low >= 0 and drop.high < 1 and _is_on_interval(half, span, cell, True)):
        return None
    # |τ| and |υ| are 1 less a share of the drop, and the unknowns now stand for those shares.
    shares = {wave.place + k: Scaled(Interval.of(0, 1)) for k in (0, 1)}
    lost = (wave.base.w + wave.x) * wave.rate
    for parity, margin in ((parity, m) for parity in (0, 1) for m in half.margins):
        side = (-1) ** half.forms.family.parity(wave, parity)
        for place, flip in zip(shares, (side, -side), strict=True):
            margin = margin.put(place, (-lost * half.forms.family.variable(place) + 1) * flip)
        if text := _closes(cell, half.form(margin).value(span, cell, shares)):
            return _witness(half, span, cell, text, parity)
    return None


def _is_plain(function: Element) -> bool:
    """Return whether ``function`` is rational in s and z, with rational coefficients."""
    return not function.has(*range(2, len(function.field.variables)))


def _edge(polynomial: Multivariate, slope: Fraction) -> tuple[Fraction, fmpq_poly]:
    """Return (k, p) such that the polynomial is s^k (p(v) + o(1)) at t = v s^slope."""
    terms = [(int(p[S]) + slope * int(p[Z]), int(p[Z]), c) for p, c in polynomial.terms()]
    order = max(k for k, _, _ in terms)
    return order, sum((fmpq_poly([0] * b + [c]) for k, b, c in terms if k == order), fmpq_poly())


def _at_roots(half: Smoothing | Damping, span: Span) -> Witness | None:
    """Look where the limit of a rational family has a pole of B, or touches |A| = 1."""
    if isinstance(half, Smoothing):
        B, weight = (part.function for part in half.parts)
        small, text = [(B * B * weight) ** -1] if B else [], "(1 + |z|) B^2 is unbounded"
    else:
        small, text = [part.function for part in half.parts if part.function], "|A| tends to 1"
    for function, slope in ((f, k) for f in small if _is_plain(f) for k in sorted(half.slopes)):
        (above, top), (below, bottom) = (_edge(p, slope) for p in (function.top, function.bottom))
        for factor, _ in top.factor()[1] if above <= below and top.degree() <= 64 else ():
            if bottom % factor == 0:
                continue
            for root in (r.real for r, _ in factor.complex_roots() if r.imag == 0 and r.real > 0):
                cell = ray(span, slope, Interval.of(root))
                if _is_on_interval(half, span, cell, isinstance(half, Damping)):
                    return _witness(half, span, cell, text)
    return None


def in_the_limit(halves: list[Smoothing] | list[Damping]) -> Witness | None:
    """Return a witness that the quantity of ``halves`` is unbounded, if one is found."""
    span = halves[0].forms.span(FAR, None)
    searches = (
        search(half, span) for search in (_along_rays, _at_the_end, _at_roots) for half in halves
    )
    return next(filter(None, searches), None)


def pole(forms: Forms, count: int) -> Witness | None:
    """Return a pole of this member's B on [-L, 0) that a rational factor shows, if there is one."""
    B, span = forms.family.B, forms.span(count, count)
    numerator = Half(forms, False, [Element(B.field, B.top)])
    for factor, _ in factors(B.bottom):
        if not _is_plain(Element(B.field, factor)) or factor.degrees()[Z] > 64:
            continue
        for root, _ in univariate(factor.subs({S: count}), Z).complex_roots():
            cell = ray(span, Fraction(0), Interval.of(-root.real))
            if root.imag == 0 and root.real < 0 and _is_on_interval(numerator, span, cell, True):
                value = numerator.parts[0].value(span, cell, numerator.unknowns(span, cell)[0])
                if not value.factor.has_zero:
                    return Witness.at("B has a pole", float(root.real), count)
    return None


def no_common_disc(forms: Forms) -> Witness | None:
    """Return a witness that A or B is bounded on no disc for all s, if one is found."""
    family, span = forms.family, forms.span(FAR, None)
    for name, function in (("A", family.A), ("B", family.B)):
        text = None
        if _is_plain(function):
            orders: dict[int, Fraction] = {}
            for powers in function.bottom.monoms():
                b = int(powers[Z])
                orders[b] = max(orders.get(b, Fraction(0)), Fraction(int(powers[S])))
            if (slope := min(breaks(orders), default=Fraction(0))) < 0:
                text = f"a pole of {name} tends to 0 like{_power(slope)}"
        count = 4 * _TAYLOR_COEFFICIENTS if _is_plain(function) else _TAYLOR_COEFFICIENTS
        for k, coefficient in enumerate([] if text else family.taylor(function, count)):
            value = span.value(forms.constant(coefficient))
            if not text and (order := _grows(ray(span, Fraction(0), ONE), value)):
                text = f"the coefficient of z^{k} in {name} grows like{_power(order)}"
        if text:
            witness = Witness(f"not uniform in s: {text} as s -> oo")
            witness.z, witness.s = 0.0, FAR
            return witness
    return None
