"""The exact set of real parameters at which a decidable statement holds.

The caller names polynomials off whose zeros the answer cannot change. One point then stands for
each open region. The zeros themselves are solved for a parameter, and treated in the same way.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb, ctx, fmpq_poly
from sympy.logic.boolalg import Boolean

from bspdefd._symbolic.algebra.budget import Undecided, spend
from bspdefd._symbolic.algebra.evaluation import ball
from bspdefd._symbolic.algebra.fields import field_with, precisions, sign
from bspdefd._symbolic.algebra.projection import between_roots, irreducible, open_points
from bspdefd._symbolic.algebra.quotient import to_rational, to_sympy, univariate

Point = dict[sp.Symbol, sp.Expr]
Critical = Callable[[Point, list[sp.Symbol]], list[sp.Expr]]
"""Given what some parameters are in terms of the others, it returns polynomials in those."""

_Signs = frozenset[int]
_Clause = dict[sp.Expr, _Signs]
_ANY = frozenset((-1, 0, 1))
_RELATIONS = {
    (1,): sp.Gt, (0, 1): sp.Ge, (0,): sp.Eq, (-1, 0): sp.Le, (-1,): sp.Lt, (-1, 1): sp.Ne,
}  # fmt: skip
_X = sp.Symbol("x")


@dataclass
class _Stratum:
    """Where ``given`` holds: ``points`` that stand for all the signs that ``atoms`` take there."""

    given: _Clause
    atoms: list[sp.Expr]
    points: list[Point]


def zeros_of(expressions: Sequence[sp.Expr], symbols: list[sp.Symbol]) -> list[sp.Expr]:
    """Return rational polynomials that vanish where one of these rational functions is 0 or oo."""
    field, divisors = field_with(expressions, *symbols), list[Any]()
    values = [field.element(e, *symbols, divisors=divisors) for e in expressions]
    parts = irreducible(field.norm(value.top) for value in (*values, *divisors))
    return [to_sympy(part, [*symbols, *field.names]) for part in parts]


def real_roots(polynomial: fmpq_poly) -> list[sp.Expr]:
    """Return those of an irreducible polynomial, in order."""
    written = sp.Poly([int(c) for c in polynomial.numer().coeffs()[::-1]], _X)
    count = len(between_roots([polynomial], None)) - 1
    return [sp.CRootOf(written, k, radicals=True) for k in range(count)]


def _in_order(numbers: list[sp.Expr]) -> list[sp.Expr]:
    for bits in precisions():
        with ctx.workprec(bits):
            found = sorted(((ball(x), x) for x in numbers), key=lambda pair: arb.mid(pair[0]))
            if all(a[0] < b[0] for a, b in itertools.pairwise(found)):
                break
    return [x for _, x in found]


def _is_allowed(point: Point) -> bool:
    """Return whether the values have the signs that their symbols were declared with."""
    for symbol, value in point.items():
        side = sign(value)
        if (symbol.is_negative, symbol.is_zero, symbol.is_positive)[side + 1] is False:
            return False
    return True


def _strata(
    symbols: list[sp.Symbol], critical: Critical, solved: Point, given: _Clause
) -> Iterator[_Stratum]:
    spend(0.02, "dividing the parameters into regions")
    signed = [x for x in [*symbols, *solved] if False in (x.is_positive, x.is_negative, x.is_zero)]
    kept = [e.xreplace(solved) for e in (*signed, *given)] + list(map(sp.denom, solved.values()))
    curves, sections = zeros_of([*critical(solved, symbols), *kept], symbols), []
    for curve in curves if len(symbols) > 1 else ():
        for symbol, value, equation, slope in _solutions(curve, symbols):
            sections.append((symbol, value, {equation: frozenset([0]), slope: _ANY - {0}}))
            curves += [other for other in zeros_of([slope], symbols) if other not in curves]
    field = field_with(curves, *symbols)
    parts = [field.element(curve, *symbols).top for curve in curves]

    def completed(points: list[Point]) -> list[Point]:
        whole = [{**p, **{x: e.xreplace(p) for x, e in solved.items()}} for p in points]
        return [p for p in whole if _meets(p, given) and _is_defined(p) and _is_allowed(p)]

    inside = [
        {symbols[k]: to_rational(value) for k, value in point.items()}
        for point in open_points(parts, range(len(symbols)))
    ]
    if len(symbols) == 1:
        roots = _in_order([root for part in parts for root in real_roots(univariate(part, 0))])
        line = [
            p for pair in zip(inside, roots, strict=False) for p in (pair[0], {symbols[0]: pair[1]})
        ]
        yield _Stratum(given, [symbols[0] - r for r in roots], completed([*line, inside[-1]]))
        return
    yield _Stratum(_both(dict.fromkeys(curves, _ANY - {0}), given), curves, completed(inside))
    for symbol, value, clause in sections:
        deeper = {x: sp.cancel(e.xreplace({symbol: value})) for x, e in solved.items()}
        if all(_is_defined({x: e}) for x, e in deeper.items()):
            rest = [x for x in symbols if x != symbol]
            yield from _strata(rest, critical, {**deeper, symbol: value}, _both(given, clause))


def _solutions(curve: sp.Expr, symbols: list[sp.Symbol]) -> list[tuple[Any, ...]]:
    """Return (symbol, value, equation, slope): where the slope is not 0, these are the zeros."""
    polynomials = [sp.Poly(curve, x) for x in symbols if curve.has(x)]
    if linear := [p for p in polynomials if p.degree() == 1]:
        best = min(linear, key=lambda p: len(p.LC().free_symbols))
        slope, offset = best.all_coeffs()
        return [(best.gen, sp.cancel(-offset / slope), curve, slope)]
    if len(polynomials) > 1:
        raise Undecided(f"the answer may change on {curve} = 0, which is linear in no parameter")
    (only,) = polynomials
    roots = real_roots(fmpq_poly([int(c) for c in only.clear_denoms()[1].all_coeffs()[::-1]]))
    return [(only.gen, root, only.gen - root, sp.S.One) for root in roots]


def _is_defined(point: Point) -> bool:
    return not any(value.has(sp.zoo, sp.nan) for value in point.values())


def _sign_at(atom: sp.Expr, point: Point) -> int | None:
    spend(1e-4, "dividing the parameters into regions")
    value = atom.xreplace(point)
    return None if value.has(sp.zoo, sp.nan) else sign(value)


def _meets(point: Point, clause: _Clause) -> bool:
    return all(_sign_at(atom, point) in signs for atom, signs in clause.items())


def _both(first: _Clause, second: _Clause) -> _Clause:
    return {a: first.get(a, _ANY) & second.get(a, _ANY) for a in {**first, **second}}


def _cover(atoms: list[sp.Expr], signs: list[list[Any]], truths: list[bool]) -> list[_Clause]:
    """Return few and short clauses that hold for just those rows of ``signs`` that are true."""
    false = [row for row, truth in zip(signs, truths, strict=True) if not truth]
    true = [row for row, truth in zip(signs, truths, strict=True) if truth]

    def within(row: list[Any], allowed: list[_Signs]) -> bool:
        return all(side in sides for side, sides in zip(row, allowed, strict=True))

    found: list[list[_Signs]] = []
    for row in sorted(true, key=lambda row: len(atoms) > 0 and 0 in row):
        if any(within(row, allowed) for allowed in found):
            continue
        if row in false:
            raise _Inseparable("the signs of its polynomials do not tell its regions apart")
        allowed = [frozenset([side]) for side in row]
        for additions in ([_ANY], [{0}, {1}, {-1}]):
            for k, more in ((k, more) for k in range(len(atoms)) for more in additions):
                spend(2e-6 * len(false), "writing a condition")
                wider = [*allowed[:k], allowed[k] | more, *allowed[k + 1 :]]
                if not any(within(other, wider) for other in false):
                    allowed = wider
        found.append(allowed)
    for allowed in list(found):
        others = [other for other in found if other is not allowed]
        if all(any(within(row, other) for other in others) for row in true):
            found = others
    return [{a: x for a, x in zip(atoms, each, strict=True) if x != _ANY} for each in found]


def _formula(clauses: list[_Clause]) -> Boolean:
    def relation(atom: sp.Expr, signs: _Signs) -> Boolean:
        if not signs:
            return sp.false
        number, rest = atom.as_independent(*atom.free_symbols, as_Add=True)
        scale, rest = rest.as_content_primitive()
        return _RELATIONS[tuple(sorted(signs))](rest, -number / scale).canonical

    return sp.Or(*(sp.And(*(relation(*pair) for pair in clause.items())) for clause in clauses))


def _described(
    strata: list[_Stratum], truths: list[list[bool]], signs: list[list[list[Any]]]
) -> list[_Clause]:
    return [
        _both(stratum.given, clause)
        for stratum, rows, own in zip(strata, signs, truths, strict=True)
        for clause in _cover(stratum.atoms, rows, own)
    ]


def _shortened(symbols: list[sp.Symbol], formulas: list[list[_Clause]]) -> list[list[_Clause]]:
    """Return the same sets without the seams between the strata."""
    atoms = {a for clauses in formulas for clause in clauses for a in clause if a.free_symbols}
    ordered = sorted(atoms, key=lambda a: (-sp.count_ops(a), sp.default_sort_key(a)))

    def critical(solved: Point, _: Any) -> list[sp.Expr]:
        return [atom.xreplace(solved) for atom in ordered]

    points = [p for stratum in _strata(symbols, critical, {}, {}) for p in stratum.points]
    signs = list(map(list, dict.fromkeys(tuple(_sign_at(a, p) for a in ordered) for p in points)))

    def holds(row: list[Any], clauses: list[_Clause]) -> bool:
        known = dict(zip(ordered, row, strict=True))
        return any(
            all((known[a] if a in known else sign(a)) in x for a, x in clause.items())
            for clause in clauses
        )

    return [_cover(ordered, signs, [holds(row, f) for row in signs]) for f in formulas]


class _Inseparable(Undecided):
    """Two regions with different answers have the same signs."""


def _refined(critical: Critical) -> Critical:
    """Add the polynomials that tell apart the branches of a curve."""

    def more(solved: Point, symbols: list[sp.Symbol]) -> list[sp.Expr]:
        curves = zeros_of(critical(solved, symbols), symbols)
        if len(symbols) == 1:
            return curves
        return curves + [curve.diff(x) for curve in curves for x in symbols]

    return more


def where(
    symbols: list[sp.Symbol], critical: Critical, answers: Callable[[Point], Sequence[bool]]
) -> list[Any]:
    """Return a sympy condition for each of the ``answers``. Raises `Undecided`."""
    for _ in range(2):
        with suppress(_Inseparable):
            return _where(symbols, critical, answers)
        critical = _refined(critical)
    return _where(symbols, critical, answers)


def _where(
    symbols: list[sp.Symbol], critical: Critical, answers: Callable[[Point], Sequence[bool]]
) -> list[Any]:
    strata = [stratum for stratum in _strata(symbols, critical, {}, {}) if stratum.points]
    known: dict[Any, Sequence[bool]] = {}

    def answered(point: Point) -> Sequence[bool]:
        if (key := tuple(point[x] for x in symbols)) not in known:
            spend(0.01, "verifying a member of each region")
            known[key] = answers(point)
        return known[key]

    truths = [list(map(answered, stratum.points)) for stratum in strata]
    signs = [[[_sign_at(a, p) for a in st.atoms] for p in st.points] for st in strata]
    formulas = []
    for k in range(len(truths[0][0])):
        own = [[answer[k] for answer in rows] for rows in truths]
        formulas.append([{}] if all(map(all, own)) else _described(strata, own, signs))
    if len(symbols) > 1:
        # If this fails, they are exact as they are.
        with suppress(Undecided):
            formulas = _shortened(symbols, formulas)
    return list(map(_formula, formulas))
