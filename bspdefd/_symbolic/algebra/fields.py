"""Exact arithmetic on real constants, such as sqrt(2), cos(pi/18), a CRootOf or log(2).

The algebraic ones are polynomials in one primitive element, so their zeros are always seen. The
others are unknowns. A relation among those can be missed, so only a ball shows that one is not 0.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import sympy as sp
from flint import arb, arb_poly, ctx, fmpq_mat, fmpq_poly

from bspdefd._symbolic.algebra.budget import Undecided, product_cost, spend
from bspdefd._symbolic.algebra.evaluation import Orthogonal, Sealed, ball
from bspdefd._symbolic.algebra.quotient import (
    Multivariate,
    Quotient,
    convert,
    horner,
    leaves,
    to_fmpq,
    to_sympy,
    univariate,
    variables,
)

HIGHEST_FIELD_DEGREE = 64
_X = sp.Dummy("x")
_HYPERBOLIC = (sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch)


def precisions(start: int = 128) -> Iterator[int]:
    """Work at ever higher precision until the caller leaves the loop."""
    for doubling in range(9):
        yield start << doubling
    raise Undecided("ball arithmetic did not settle it at any precision tried")


@lru_cache(maxsize=1024)
def _rewritten(leaf: sp.Expr) -> sp.Expr:
    """Return ``leaf`` in terms of fewer kinds of constant, which shows more of its relations."""
    if isinstance(leaf, Sealed):
        return leaf.value
    if isinstance(leaf, _HYPERBOLIC):
        return leaf.rewrite(sp.exp)
    if isinstance(leaf, sp.exp):
        exponent = sp.expand_mul(leaf.exp.rewrite([sp.acosh, sp.asinh, sp.atanh], sp.log))
        return sp.Mul(*map(sp.exp, sp.Add.make_args(exponent)))
    if isinstance(leaf, sp.log) and leaf.args[0].is_Rational and len(str(leaf)) < 30:
        return sp.Add(*(k * sp.log(p) for p, k in sp.factorrat(leaf.args[0]).items()))
    if isinstance(leaf, sp.cos | sp.sin | sp.tan) and leaf.has(sp.acos, sp.asin, sp.atan):
        return sp.expand_trig(leaf)
    return sp.S.Half + sp.sqrt(5) / 2 if leaf == sp.GoldenRatio else leaf


def _root_and_power(leaf: sp.Expr) -> tuple[sp.Expr, int]:
    """Return (g, k) with leaf = g^k, so that exp(2) and 1/e have one generator."""
    base, exponent = leaf.as_base_exp()
    factor, rest = exponent.as_coeff_Mul(rational=True)
    root = base ** (rest / factor.q)
    return (root, factor.p) if leaves(root) == {root} and abs(factor.p) <= 4096 else (leaf, 1)


def _generators(constant: sp.Expr) -> set[sp.Expr]:
    found = set()
    for leaf in leaves(constant):
        if isinstance(leaf, Orthogonal):
            found |= _generators(leaf.args[-1])
        elif (other := _rewritten(leaf)) != leaf:
            found |= _generators(other)
        else:
            found.add(_root_and_power(leaf)[0])
    return found


def _degree_at_most(constant: sp.Expr) -> float:
    if isinstance(constant, Sealed):
        return _degree_at_most(constant.value)
    if isinstance(constant, sp.CRootOf):
        return int(constant.poly.degree())
    if constant.is_Pow and constant.exp.is_Rational and not constant.exp.is_Integer:
        return constant.exp.q * _degree_at_most(constant.base)
    if isinstance(constant, sp.cos | sp.sin | sp.tan):
        turn = constant.args[0] / sp.pi
        return int(sp.totient(4 * turn.q)) // 2 if turn.is_Rational and turn.q < 999 else math.inf
    parts = leaves(constant)
    return math.inf if parts == {constant} else math.prod(map(_degree_at_most, parts))


def _vanishing_factor(polynomial: fmpq_poly, constant: sp.Expr) -> fmpq_poly:
    """Return the irreducible factor of which ``constant`` is a root."""
    candidates = [factor for factor, _ in polynomial.factor()[1]]
    for bits in precisions():
        with ctx.workprec(bits):
            candidates = [f for f in candidates if arb_poly(f)(ball(constant)).contains(0)]
        if len(candidates) == 1:
            break
    return candidates[0]


def _minimal_polynomial(constant: sp.Expr) -> fmpq_poly:
    if isinstance(constant, sp.CRootOf):
        found = constant.poly
    else:
        plain = constant.replace(lambda node: isinstance(node, Sealed), lambda node: node.value)
        found = sp.minimal_polynomial(plain, _X, polys=True)
    return _vanishing_factor(fmpq_poly(list(map(to_fmpq, found.all_coeffs()[::-1]))), constant)


def _joined(first: fmpq_poly, second: fmpq_poly) -> tuple[int, fmpq_poly, fmpq_poly]:
    """For roots a and b of these, return k, a polynomial with the root c = a + k b, and b in c."""
    a, b = variables(2)
    basis = list(itertools.product(range(first.degree()), range(second.degree())))
    moduli = horner(first.coeffs(), a), horner(second.coeffs(), b)
    for k in itertools.count(1):
        powers = [a**0]
        for _ in basis:
            powers.append(powers[-1] * (a + k * b) % moduli[0] % moduli[1])
        lower, wanted = (
            fmpq_mat([[p[monomial] for p in columns] for monomial in basis])
            for columns in (powers[:-1], [powers[-1], b % moduli[1]])
        )
        if lower.det() != 0:
            break
    highest, image = lower.solve(wanted).transpose().tolist()
    return k, fmpq_poly([*(-c for c in highest), 1]), fmpq_poly(image)


class Element(Quotient):
    """A rational function over a `Field`."""

    def __init__(self, field: Field, top: Multivariate, bottom: Multivariate | None = None) -> None:
        self.field = field
        if bottom is not None:
            bottom %= field.modulus
            if bottom.degrees()[field.place] == sum(bottom.degrees()) > 0:
                inverse = univariate(bottom, field.place).xgcd(field.minimal)[1]
                top, bottom = top * horner(inverse.coeffs(), field.variables[field.place]), None
        super().__init__(top % field.modulus, bottom)

    def _new(self, top: Multivariate, bottom: Multivariate | None = None) -> Element:
        return Element(self.field, top, bottom)

    def __pow__(self, power: int) -> Any:
        if power < 0 and self and not self.has(*range(self.field.place)):
            self.confirm()
        return super().__pow__(power)

    def ball(self) -> arb:
        """Return a ball around this constant, at the working precision."""
        values = self.field.balls()
        spend((len(self.top) + len(self.bottom)) * 9 * product_cost(ctx.prec + 999), "evaluation")
        top, bottom = (
            sum((c * math.prod(map(pow, values, powers)) for powers, c in part.terms()), arb(0))
            for part in (self.top, self.bottom)
        )
        return top / bottom

    def confirm(self) -> None:
        """Raise unless this constant, which does not look like 0, is shown not to be 0."""
        if self.has(*range(self.field.place + 1, len(self.field.variables))):
            for bits in (128, 1024, 8192):
                with ctx.workprec(bits):
                    if not self.ball().contains(0):
                        return
            raise Undecided(f"{str(self.expression())[:80]} may be 0, or not real")

    def expression(self, *symbols: sp.Expr) -> sp.Expr:
        """Return this in sympy, with ``symbols`` for the field's free variables."""
        names = [*(symbols or [sp.S.Zero] * self.field.place), *self.field.names]
        return to_sympy(self.top, names) / to_sympy(self.bottom, names)


class Field:
    """The field of some constants. Its ring has ``place`` free variables before its own."""

    def __init__(self, generators: Iterable[sp.Expr], place: int) -> None:
        self.place, self.minimal = place, fmpq_poly([0, 1])
        primitive, images, self.unknowns = sp.S.Zero, dict[sp.Expr, fmpq_poly](), []
        for generator in sorted(generators, key=sp.default_sort_key):
            if (
                _degree_at_most(generator) * self.minimal.degree() > HIGHEST_FIELD_DEGREE
                or not ball(generator).is_finite()
            ):
                self.unknowns.append(generator)
                continue
            k, joined, image = _joined(self.minimal, _minimal_polynomial(generator))
            primitive += k * generator
            self.minimal = _vanishing_factor(joined, primitive)
            former = fmpq_poly([0, 1]) - k * image
            images = {g: p(former) % self.minimal for g, p in images.items()}
            images[generator] = image % self.minimal
        self.variables = variables(place + 1 + len(self.unknowns))
        own, *others = self.variables[place:]
        self.modulus = horner(self.minimal.coeffs(), own)
        self.names = [Sealed(name) for name in (primitive, *self.unknowns)]
        self.one = Element(self, own**0)
        self._known = {g: Element(self, horner(p.coeffs(), own)) for g, p in images.items()}
        self._known |= {g: Element(self, x) for g, x in zip(self.unknowns, others, strict=True)}
        self._balls: dict[int, list[arb]] = {}

    def balls(self) -> list[arb]:
        """Return the values of the variables; the free ones are 1."""
        if ctx.prec not in self._balls:
            self._balls[ctx.prec] = [arb(1)] * self.place + list(map(ball, self.names))
        return self._balls[ctx.prec]

    def element(self, expression: sp.Expr, *symbols: sp.Expr, divisors: Any = None) -> Element:
        """Return a rational function of ``symbols``, which stand for the free variables."""

        def leaf(node: sp.Expr) -> Element:
            if node.is_Rational:
                return self.one.lift(node)
            if node in symbols:
                return Element(self, self.variables[symbols.index(node)])
            if isinstance(node, Orthogonal):
                return node.at(convert(node.args[-1], leaf, divisors))
            if node in self._known:
                return self._known[node]
            if (other := _rewritten(node)) != node:
                return convert(other, leaf)
            root, power = _root_and_power(node)
            return self._known[root] ** power

        return convert(sp.sympify(expression), leaf, divisors)

    def norm(self, polynomial: Multivariate) -> Multivariate:
        """Return a polynomial with rational coefficients that has the zeros of this one."""
        if self.unknowns:
            raise Undecided(f"{self.unknowns[0]} is not an algebraic number of low degree")
        polynomial %= self.modulus
        if polynomial.degrees()[self.place] <= 0:
            return polynomial
        spend(1e-6 * (len(polynomial) * self.minimal.degree()) ** 1.5, "taking a norm")
        return polynomial.resultant(self.modulus, self.place)


_field = lru_cache(maxsize=256)(Field)


def field_with(expressions: Iterable[sp.Expr], *symbols: sp.Expr) -> Field:
    """Return the field over which ``expressions`` are rational functions of ``symbols``."""
    generators = set().union(*map(_generators, expressions)) - set(symbols)
    for generator in sorted(generators, key=sp.default_sort_key):
        if generator.free_symbols:
            names = ", ".join(sorted(map(str, generator.free_symbols)))
            raise Undecided(f"{generator} is not rational in {names}")
    return _field(frozenset(generators), max(len(symbols), 1))


def as_rational(constant: sp.Expr) -> sp.Rational | None:
    """Return the value of a constant that is found to be rational."""
    if constant.is_Rational:
        return constant
    try:
        return field_with([constant]).element(constant).number()
    except Undecided:
        return None


def sign(constant: sp.Expr) -> int:
    """Return -1, 0 or 1, or raise `Undecided`."""
    if constant.is_Rational or constant in (sp.oo, -sp.oo):
        return int(sp.sign(constant))
    for bits in (128, 1024, 8192, 65536):
        with ctx.workprec(bits):
            value = ball(constant)
            if not value.contains(0):
                return 1 if value > 0 else -1
        if bits == 128 and (exact := as_rational(constant)) is not None:
            return sign(exact)
    raise Undecided(f"{str(constant)[:80]} may be 0, or not real")
