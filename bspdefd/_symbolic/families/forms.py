"""Enclosing the functions of a `Family` over a range of stage counts.

They are factored first, so that whatever cancels does so exactly.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property

from flint import arb, arb_poly

from bspdefd._symbolic.algebra.budget import spend
from bspdefd._symbolic.algebra.fields import Element
from bspdefd._symbolic.algebra.intervals import INFINITY, ONE, ZERO, Interval
from bspdefd._symbolic.algebra.quotient import Multivariate, collected, factors, univariate
from bspdefd._symbolic.algebra.scales import Cell, Scaled, breaks, constant
from bspdefd._symbolic.families import chebyshev
from bspdefd._symbolic.families.family import Base, Family, S, Unsupported, Z

FAR = 2**48
"""A stage count from which on a family is taken to behave as in the limit, when guessing."""


class Failure(Exception):
    """The enclosures were too wide, or the claim is false. ``cell`` says where, if it can."""

    def __init__(self, cell: Cell | None = None) -> None:
        self.cell = cell


def _factored(function: Element) -> tuple[arb, list[tuple[Multivariate, int]]]:
    """Return c and the (f, k) such that ``function`` is c times the product of the f^k."""
    if not function:
        return arb(0), []
    found = [*factors(function.top), *((f, -k) for f, k in factors(function.bottom))]
    unit = function.top.leading_coefficient() / function.bottom.leading_coefficient()
    for factor, power in found:
        unit /= factor.leading_coefficient() ** power
    return arb(unit), found


class Constant:
    """A function of s alone."""

    def __init__(self, function: Element) -> None:
        self.unit, found = _factored(function)
        self.factors = [(str(factor), factor, power) for factor, power in found]


class Form:
    """A function of s and t, where t is the variable at the place of z."""

    def __init__(self, forms: Forms, function: Element) -> None:
        self._forms, self.function = forms, function
        self._places = [Z, *forms.family.wave_places]
        self._factors = [
            (collected(factor, self._places), factor, power)
            for factor, power in _factored(function)[1]
            if any(factor.degrees()[place] for place in self._places)
        ]

    def _arranged(self, monic: bool) -> tuple[Constant, list[dict[tuple[int, ...], Constant]]]:
        field, front, parts = self._forms.family.field, self.function, []
        # The factors are those of plain polynomials, which the field must not rewrite in between.
        top, bottom = front.top, front.bottom
        for terms, factor, power in self._factors:
            first = terms[min(terms)] if monic else factor**0
            if power > 0:
                top = top / factor**power * first**power
            else:
                bottom = bottom / factor**-power * first**-power
            parts.append({key: Constant(Element(field, c, first)) for key, c in terms.items()})
        return Constant(Element(field, top, bottom)), parts

    @cached_property
    def _monic(self) -> tuple[Constant, list[dict[tuple[int, ...], Constant]]]:
        return self._arranged(monic=True)

    @cached_property
    def _as_found(self) -> tuple[Constant, list[dict[tuple[int, ...], Constant]]]:
        return self._arranged(monic=False)

    def numbers(self, span: Span) -> tuple[Scaled, list[tuple[dict[tuple[int, ...], Scaled], int]]]:
        """Return the constant in front, and the coefficients and the power of each factor."""
        if self not in span.numbers:
            for monic in (True, False):
                front, parts = self._monic if monic else self._as_found
                values = [{key: span.value(c) for key, c in part.items()} for part in parts]
                if all(c.factor.is_finite for part in values for c in part.values()):
                    break
            powers = [power for _, _, power in self._factors]
            span.numbers[self] = span.value(front), list(zip(values, powers, strict=True))
        return span.numbers[self]

    def value(self, span: Span, cell: Cell, unknowns: Mapping[int, Scaled]) -> Scaled:
        """Return an enclosure, given those of each τ and υ by their place."""
        found, parts = self.numbers(span)
        for coefficients, power in parts:
            spend(2e-5 * (1 + len(coefficients)), "subdividing")
            terms = []
            for (b, *powers), (factor, a, _) in coefficients.items():
                pairs = zip(self._places[1:], powers, strict=True)
                terms.append(
                    Scaled(factor, a, b).times(*(unknowns[k].power(n) for k, n in pairs if n))
                )
            found = found.times(cell.total(terms).power(power))
        return found

    def slopes(self) -> set[Fraction]:
        """Return the powers of s at which t makes another term of a factor the largest."""
        found = set()
        for coefficients, _ in self.numbers(self._forms.far)[1]:
            orders: dict[int, Fraction] = {}
            for (b, *_), value in coefficients.items():
                orders[b] = max(Fraction(value.a), orders.get(b, Fraction(value.a)))
            found |= breaks(orders)
        return found

    @cached_property
    def is_coupled(self) -> bool:
        """Whether it matters that τ and υ are the cosine and the sine of one angle."""
        monomials = [key[1:] for terms, _, _ in self._factors for key in terms if any(key[1:])]
        return len(monomials) > 1


class Span:
    """The stage counts from ``first`` to ``last``, or to infinity if that is None."""

    def __init__(self, forms: Forms, first: int, last: int | None) -> None:
        spend(1e-3, "subdividing")
        self.first, self.last, self._forms = first, last, forms
        self.counts = Interval.of(first, INFINITY if last is None else last)
        self.cell = Cell(self.counts)
        self.numbers: dict[
            Form, tuple[Scaled, list[tuple[dict[tuple[int, ...], Scaled], int]]]
        ] = {}
        field = forms.family.field
        self._unknowns = {k: constant(x) for k, x in enumerate(field.balls()) if k >= field.place}
        self._factors: dict[str, Scaled] = {}

    @cached_property
    def constants(self) -> dict[Base, chebyshev.Constants]:
        """N, ε and ρ of each base. Raises `Failure` unless N >= 1 and w >= 1."""
        found = {}
        for base, (degree_form, y_form) in self._forms.dampings.items():
            degree, y = self.value(degree_form), self.value(y_form)
            if not degree.factor.low > 0:
                raise Failure
            if not base.w - 1:
                found[base] = chebyshev.Constants(degree, Scaled(ONE), Scaled(ONE))
                continue
            if not (y.factor.low > 0 and y.factor.is_finite):
                raise Failure
            found[base] = known = chebyshev.constants(self.cell, degree, y)
            is_weak = base in self._forms.weak
            pair = chebyshev.shortfalls(self.cell, known, y) if is_weak else known[1:]
            self._unknowns |= {base.place: pair[0], base.place + 1: pair[1]}
        return found

    def value(self, function: Constant) -> Scaled:
        """Return an enclosure. `constants` must have been asked for, if it has ε or ρ."""
        found = constant(function.unit)
        for name, factor, power in function.factors:
            if name not in self._factors:
                self._factors[name] = self._polynomial(factor)
            found = found.times(self._factors[name].power(power))
        return found

    def _polynomial(self, polynomial: Multivariate) -> Scaled:
        places = [k for k, degree in enumerate(polynomial.degrees()) if degree and k != S]
        terms = []
        for powers, in_s in collected(polynomial, places).items():
            others = (self._unknowns[k].power(n) for k, n in zip(places, powers, strict=True))
            terms.append(self._in_s(univariate(in_s, S).coeffs()).times(*others))
        return self.cell.total(terms)

    def _in_s(self, weights: list[object]) -> Scaled:
        """Enclose a polynomial in s by its expansion in h = 1/s, about the least h."""
        spend(2e-5 * len(weights), "subdividing")
        h = self.counts**-1
        shifted = arb_poly(weights[::-1])(arb_poly([h.low, 1]))
        step, found = Interval.of(0, h.high - h.low), ZERO
        for weight in reversed(shifted.coeffs()):
            found = found * step + Interval.of(weight)
        return Scaled(found, len(weights) - 1)


class Forms:
    """Makes the forms and the spans of a ``family``.

    Where the damping tends to 0, the unknowns in a form are 1 - ε and 1 - ρ, so that their
    smallness is not lost.
    """

    def __init__(self, family: Family) -> None:
        self.family = family
        self.dampings = {
            base: (Constant(base.degree), Constant(base.degree**2 * (base.w - 1) * 2))
            for base in family.bases
        }
        self.far = Span(self, FAR, None)
        self.weak = [base for base, (_, y) in self.dampings.items() if self.far.value(y).a < 0]
        try:
            self.far.constants  # noqa: B018
        except Failure:
            raise Unsupported("a Chebyshev polynomial is taken below 1 at z = 0") from None
        self._guards = list(map(self.constant, family.guards()))
        self._length = None if family.L is None else self.constant(family.L)
        self._spans: dict[tuple[int, int | None], Span | None] = {}

    def _shifted(self, function: Element) -> Element:
        for place in (base.place + k for base in self.weak for k in (0, 1)):
            function = function.put(place, -self.family.variable(place) + 1)
        return function

    def constant(self, function: Element) -> Constant:
        """Return the form of a function of s."""
        return Constant(self._shifted(function))

    def form(self, function: Element) -> Form:
        """Return the form of a function of s and t."""
        return Form(self, self._shifted(function))

    def length(self, span: Span) -> Scaled | None:
        """Return L, or None if it is infinite. Raises `Failure` unless it is positive."""
        if self._length is None:
            return None
        if not (found := span.value(self._length)).factor.low > 0:
            raise Failure
        return found

    def span(self, first: int, last: int | None) -> Span:
        """Return a span. Raises `Failure` unless each member is shown to be defined."""
        if (first, last) not in self._spans:
            self._spans[first, last], span = None, Span(self, first, last)
            span.constants  # noqa: B018
            values = [span.value(guard).factor for guard in self._guards]
            if not any(value.has_zero for value in values):
                self._spans[first, last] = span
        if (found := self._spans[first, last]) is None:
            raise Failure
        return found
