"""The order in which symbols first appear in UFL, whatever the order in which they were made.

UFL sorts the operands of a sum or a product by, among other things, the age of their leaves. So
they are sorted again here. The one with more symbols comes first, as a long sum was begun earlier.
Then they go by their structure, which is the same on every level of a study, and last by their
numbers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import firedrake as fd
import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._forms.digest import digest_of
from bspdefd._forms.reductions import Reduction
from bspdefd._forms.symbols import Symbol

_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
_TRANSPARENT = (classes.Conj, classes.Variable)

Paths = dict[Expr, tuple[int, ...]]
"""For each symbol, the places of the operands that lead to its first appearance."""
Folded = TypeVar("Folded")


class Key(NamedTuple):
    """What an expression says. ``ages`` are those of its Constants and Functions."""

    structure: str
    numbers: tuple[float, ...] = ()
    ages: tuple[int, ...] = ()


def in_order_of_appearance(
    symbols: Sequence[Expr], values: Sequence[Expr | ufl.Form], names: Mapping[Expr, str]
) -> list[Expr]:
    """Return ``symbols`` by the first of ``values`` that has them, and then by their place there.

    Other symbols may have ``names``. Symbols that the first value treats alike are told apart by
    the later ones; if all treat them alike, their order cannot matter.
    """
    if len(symbols) < 2:
        return list(symbols)
    labels = {**dict.fromkeys(symbols, "?"), **{x: f"named {name}" for x, name in names.items()}}

    def at_leaf(leaf: Expr) -> Paths:
        return {leaf: ()} if leaf in labels else {}

    paths = [_fold(value, at_leaf, _paths) for value in values]
    places = {x: tuple((i, own[x]) for i, own in enumerate(paths) if x in own) for x in symbols}
    alike = Counter(places.values())

    def context(symbol: Expr) -> tuple[list[str], list[Key]]:
        marked = {**labels, symbol: "!"}
        keys = [
            _fold(values[i], lambda leaf: _leaf(leaf, marked), _joined) for i, _ in places[symbol]
        ]
        return [key.structure for key in keys], keys

    left = sorted(symbols, key=places.__getitem__)
    ordered: list[Expr] = []
    while left:
        count = alike[places[left[0]]]
        first = min(left[:count], key=context) if count > 1 else left[0]
        # Once one of those that are alike has its number, that may tell the rest apart.
        labels[first] = f"number {len(ordered)}"
        alike[places[first]] -= 1
        ordered.append(first)
        left = [x for x in left if x is not first]
    return ordered


def _fold(
    value: Expr | ufl.Form,
    of_leaf: Callable[[Expr], Folded],
    join: Callable[[str, list[Folded], bool], Folded],
) -> Folded:
    """Combine the leaves, by ``join(kind, operands, commutes)``, inside reductions too."""
    if isinstance(value, ufl.Form):
        terms = [
            join(
                f"{x.integral_type()} {x.subdomain_id()}",
                [_fold(x.integrand(), of_leaf, join)],
                False,
            )
            for x in value.integrals()
        ]
        return join("form", terms, True)
    known: dict[Expr, Folded] = {}
    for node in unique_post_traversal(value):
        operands = [known[x] for x in node.ufl_operands]
        if isinstance(node, Reduction):
            known[node] = join(node.kind, [_fold(node.operand, of_leaf, join)], False)
        elif not operands:
            known[node] = of_leaf(node)
        elif isinstance(node, _TRANSPARENT):
            known[node] = operands[0]
        else:
            known[node] = join(type(node).__name__, operands, isinstance(node, _COMMUTATIVE))
    return known[value]


def _paths(kind: str, operands: list[Paths], commutes: bool) -> Paths:
    found: Paths = {}
    for i, paths in enumerate(operands):
        place = sum(len(other) > len(paths) for other in operands) if commutes else i
        for symbol, path in paths.items():
            found[symbol] = min((place, *path), found.get(symbol, (len(operands),)))
    return found


def _joined(kind: str, operands: list[Key], commutes: bool) -> Key:
    keys = sorted(operands) if commutes else operands
    return Key(
        digest_of(kind, [key.structure for key in keys]),
        tuple(number for key in keys for number in key.numbers),
        tuple(age for key in keys for age in key.ages),
    )


def _leaf(node: Expr, labels: Mapping[Expr, str]) -> Key:
    kind = "function" if isinstance(node, fd.Function) else "constant"
    if isinstance(node, Symbol):
        return Key(f"{kind} {labels.get(node, node.label)}")
    if isinstance(node, fd.Constant | fd.Function):
        # Their values may change between runs, and the inputs must stay who they are.
        return Key(kind, ages=(node.count(),))
    if isinstance(node, classes.RealValue):
        return Key("literal", (float(node),))
    if isinstance(node, classes.MultiIndex):
        return Key(str([int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node]))
    if isinstance(node, classes.Argument):
        return Key(f"argument {node.number()}")
    return Key(type(node).__name__)
