"""Enclosures of Chebyshev polynomials that hold for whole ranges of their degree N.

Near x = 1 they are functions of y = 2 N^2 (x - 1) that hardly depend on N. Further in, they are
the cosine and the sine of an angle that may be anything. From 1 to w, having real roots only
bounds them: τ is a product of factors 1 - a_i, and the a_i sum to (w - x) T'(w)/T(w).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from flint import arb

from bspdefd._symbolic.algebra.intervals import EVERYTHING, ONE, POSITIVE, UNIT, ZERO, Interval
from bspdefd._symbolic.algebra.scales import Cell, Scaled, constant

_HALF = Interval.of(0.5)
# ε is taken as this power of the angle that it decays with, and τ and υ as this one of theirs.
_DECAY_IN_S, _DECAY_IN_Z = 24, 3


class Constants(NamedTuple):
    """N, ε and ρ over a range of s."""

    degree: Scaled
    epsilon: Scaled
    rho: Scaled


class Argument(NamedTuple):
    """For x and for -x: y = 2 N^2 (x - 1), and the ``drop`` (w - x) T'(w)/T(w)."""

    y: Scaled
    drop: Scaled


def _over(function: str) -> Callable[[arb], arb]:
    """Return f(x)/x, for an f that starts like x."""
    return lambda x: getattr(x, function)() / x if x > 0 else arb(1)


def _sinhc(x: Interval) -> Interval:
    return x.rising(_over("sinh"))


def _stretch(e: Interval, outside: bool) -> Interval:
    """Return acosh(1 + e)/sqrt(2 e), or its continuation to e < 0."""
    if outside:
        return ((e * _HALF) ** 0.5).falling(_over("asinh"))
    return ((-e * _HALF) ** 0.5 & UNIT).rising(_over("asin"))


def _excess(y: Scaled, degree: Scaled) -> Scaled:
    """Return x - 1."""
    return y.times(degree.power(-2), constant(0.5))


def constants(cell: Cell, degree: Scaled, y: Scaled) -> Constants:
    """Return ε and ρ for an argument w > 1 with this y."""
    excess = _excess(y, degree)
    e, size = cell.plain(excess) & POSITIVE, cell.plain(y)
    if y.a <= 0:
        stretch = _stretch(e, outside=True)
        angle = size**0.5 * stretch
        rho = angle.falling(_over("tanh")) * stretch / (ONE + e * _HALF) ** 0.5
        return Constants(degree, Scaled(angle.falling(arb.sech)), Scaled(rho))
    # The damping grows with s.
    if excess.a > 0:
        exponent = degree.times(Scaled((ONE + e).rising(arb.acosh)))
    else:
        exponent = y.power(0.5).times(Scaled(_stretch(e, outside=True)))
    angle = cell.plain(exponent) & POSITIVE
    sine = excess.times(cell.total([excess, constant(2)])).power(0.5)
    tanh = Scaled(angle.rising(arb.tanh) & UNIT)
    if cell.counts.is_finite:
        epsilon = Scaled(angle.falling(arb.sech))
    else:
        epsilon = cell.decay(exponent, _DECAY_IN_S).times(Scaled(Interval.of(0, 2)))
    return Constants(degree, epsilon, tanh.times(degree.times(sine).power(-1)))


def shortfalls(cell: Cell, found: Constants, y: Scaled) -> tuple[Scaled, Scaled]:
    """Return 1 - ε and 1 - ρ, for a y that tends to 0, as multiples of it.

    T - U/N is y (1/3 + 1/(6 N^2)) and a rest that is between 0 and y^2 cosh(sqrt(y))/24.
    """
    size, epsilon = cell.plain(y), found.epsilon.factor
    stretch = _stretch(cell.plain(_excess(y, found.degree)) & POSITIVE, outside=True)
    first = (_sinhc(size**0.5 * stretch * _HALF) * stretch) ** 2 * _HALF * epsilon
    rest = size * (size**0.5).rising(arb.cosh) / Interval.of(24)
    second = (Interval.of(2) + cell.plain(found.degree.power(-2))) / Interval.of(6) + (rest | ZERO)
    second = (second * epsilon) & ((ONE - found.rho.factor) / size)
    return y.times(Scaled(first)), y.times(Scaled(second))


def _near_one(y: Interval, e: Interval) -> tuple[Interval, Interval]:
    """Return T and U/N, for x > -1."""
    found = []
    if y.high >= 0:
        stretch = _stretch(e, outside=True)
        angle = y**0.5 * stretch
        found.append((angle.rising(arb.cosh), _sinhc(angle) * stretch))
    if y.low < 0:
        stretch = _stretch(e, outside=False)
        angle = (-y) ** 0.5 * stretch
        if angle.high < 3:
            sinc = angle.falling(arb.sinc)
        else:
            sinc = (angle.sin() / angle) & Interval.of(-0.25, 1)
        found.append((angle.cos(), sinc * stretch))
    (a, b), (c, d) = found[0], found[-1]
    return a | c, (b | d) / (ONE + e * _HALF) ** 0.5


def is_inside(cell: Cell, right: Argument, left: Argument) -> bool:
    """Return whether x is so far inside [-1, 1] that the polynomials are best taken as waves."""
    return all(cell.plain(side.y).high <= -1 for side in (right, left))


def phase(cell: Cell, found: Constants, right: Argument) -> Interval:
    """Return N acos(x), or one whole turn if it may be anything."""
    e = cell.plain(_excess(right.y, found.degree)) & -POSITIVE
    angle = (-cell.plain(right.y)) ** 0.5 * _stretch(e, outside=False)
    return angle if angle.high - angle.low < 6.3 else Interval.of(0, 2 * arb.pi())


def waves(found: Constants, right: Argument, left: Argument, angle: Interval) -> list[Scaled]:
    """Return τ and υ inside [-1, 1], where N acos(x) is ``angle``."""
    sine = right.y.times(left.y).power(0.5).times(found.degree.power(-1), constant(0.5))
    scale = found.epsilon.times(sine.times(found.rho).power(-1))
    return [Scaled(angle.cos()).times(found.epsilon), Scaled(angle.sin()).times(scale)]


def ends(
    cell: Cell, found: Constants, right: Argument, left: Argument, parity: int | None
) -> list[Scaled]:
    """Return τ and υ near or beyond ±1. ``parity`` is that of N, if it is known."""
    heights = [found.epsilon, found.epsilon.times(found.rho.power(-1))]
    y_right, y_left = cell.plain(right.y), cell.plain(left.y)
    side, y = (right, y_right) if y_right.high >= y_left.high else (left, y_left)
    e = cell.plain(_excess(side.y, found.degree))
    direct = [Scaled(EVERYTHING)] * 2
    if y.is_finite and e.is_finite and e.low > -2:
        first, second = _near_one(y, e)
        if y.high <= 0:
            second &= UNIT
        if side is left:
            flip = UNIT if parity is None else Interval.of((-1) ** parity)
            first, second = first * flip, -second * flip
        direct = [Scaled(first).times(heights[0]), Scaled(second).times(heights[1])]
        if heights[0].a and not cell.counts.is_finite:
            return direct
    if not all(cell.plain(argument.drop).low >= 0 for argument in (right, left)):
        return direct
    # U'/U is at least a tenth of T'/T from N = 2 on, since their roots interlace.
    shares = (1, arb(1) / 10 if cell.plain(found.degree).low > 1.5 else 0)
    beyond = [argument for argument, y in ((right, y_right), (left, y_left)) if y.high > 0]
    drop, bounded = cell.plain(right.drop), []
    for value, height, share in zip(direct, heights, shares, strict=True):
        tails = [cell.decay(a.drop.times(constant(share)), _DECAY_IN_Z) for a in beyond]
        if not drop.is_finite and height.a:
            bounded.append(cell.total([height, *tails]).times(Scaled(UNIT)))
            continue
        size = max(cell.plain(part).high for part in (height, *tails))
        known = cell.plain(value) & Interval.of(-size, size) & UNIT
        if drop.high < 1:
            known &= (ONE - drop) | (drop * Interval.of(share)).falling(lambda x: (-x).exp())
        elif y_right.low >= 0:
            known &= POSITIVE
        bounded.append(Scaled(known))
    return bounded
