"""The order in which symbols first appear in UFL, whatever the order in which they were made.

UFL sorts the operands of a sum or a product by, among other things, the age of their leaves. So
they are sorted again here by what they say: by their structure first, which is the same on every
level of a study, and only then by their numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._forms.digest import digest_of
from bspdefd._forms.reductions import Reduction, terminals
from bspdefd._forms.symbols import Symbol

_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
_TRANSPARENT = (classes.Conj, classes.Variable)
_MARK = "!"


class Key(NamedTuple):
    """What an expression says. Keys sort as operands are read: long sums were begun earlier."""

    minus_size: int
    """Minus the number of random inputs in it."""
    structure: str
    numbers: tuple[float, ...] = ()
    ages: tuple[int, ...] = ()
    """Those of the Constants and Functions."""
    path: tuple[int, ...] | None = None
    """The places of the operands that lead to the symbol which is looked for."""


def in_order_of_appearance(
    symbols: Sequence[Expr], values: Sequence[Expr | ufl.Form], names: Mapping[Expr, str]
) -> list[Expr]:
    """Return ``symbols`` by the first of ``values`` that has them, and then by their place there.

    Other symbols may have ``names``. Symbols that the first value treats alike are told apart by
    the later ones; if all treat them alike, their order cannot matter.
    """
    if len(symbols) < 2:
        return list(symbols)
    leaves = list(map(terminals, values))
    labels = {**dict.fromkeys(symbols, "?"), **{x: f"named {name}" for x, name in names.items()}}
    left, ordered = list(symbols), []

    def place(symbol: Expr) -> tuple[Any, ...]:
        marked = {**labels, symbol: _MARK}
        own = [x for x, has in zip(values, leaves, strict=True) if symbol in has]
        keys = [_key(value, marked) for value in own]
        absent = [symbol not in has for has in leaves]
        paths, structures = [key.path for key in keys], [key.structure for key in keys]
        return absent.index(False), paths[0], absent, paths, structures, keys

    while left:
        places = {symbol: place(symbol) for symbol in left}
        left.sort(key=places.__getitem__)
        tied = [i for i in range(len(left) - 1) if places[left[i]] == places[left[i + 1]]]
        # Once one of those that are alike has its number, that may tell the rest apart.
        count = tied[0] + 1 if tied else len(left)
        for symbol in left[:count]:
            labels[symbol] = f"number {len(ordered)}"
            ordered.append(symbol)
        left = left[count:]
    return ordered


def _joined(kind: str, keys: Sequence[Key], commutes: bool = False) -> Key:
    keys = sorted(keys, key=lambda key: key[:4]) if commutes else keys
    sizes = [key.minus_size for key in keys]
    # Operands of one size share a place, as nothing but the mark may tell them apart.
    places = list(map(sizes.index, sizes)) if commutes else range(len(keys))
    paths = [(i, *key.path) for i, key in zip(places, keys, strict=True) if key.path is not None]
    return Key(
        sum(sizes),
        digest_of(kind, [key.structure for key in keys]),
        tuple(number for key in keys for number in key.numbers),
        tuple(age for key in keys for age in key.ages),
        min(paths, default=None),
    )


def _key(value: Expr | ufl.Form, labels: Mapping[Expr, str]) -> Key:
    if isinstance(value, ufl.Form):
        keys = [
            _joined(f"{x.integral_type()} {x.subdomain_id()}", [_key(x.integrand(), labels)])
            for x in value.integrals()
        ]
        return _joined("form", keys, commutes=True)
    known: dict[Expr, Key] = {}
    for node in unique_post_traversal(value):
        operands = [known[x] for x in node.ufl_operands]
        if not operands:
            known[node] = _leaf(node, labels)
        elif isinstance(node, _TRANSPARENT):
            known[node] = operands[0]
        else:
            known[node] = _joined(type(node).__name__, operands, isinstance(node, _COMMUTATIVE))
    return known[value]


def _leaf(node: Expr, labels: Mapping[Expr, str]) -> Key:
    if node in labels:
        kind = "field" if isinstance(node, fd.Function) else "number"
        return Key(-1, f"{kind} {labels[node]}", path=() if labels[node] == _MARK else None)
    if isinstance(node, Symbol):
        return Key(0, node.label)
    if isinstance(node, Reduction):
        return _joined(node.kind, [_key(node.operand, labels)])
    if isinstance(node, fd.Constant | fd.Function):
        # Their values may change between runs, and the inputs must stay who they are.
        kind = "function" if isinstance(node, fd.Function) else "constant"
        return Key(0, kind, ages=(node.count(),))
    if isinstance(node, classes.RealValue):
        return Key(0, "literal", (float(node),))
    if isinstance(node, classes.MultiIndex):
        return Key(0, str([int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node]))
    if isinstance(node, classes.Argument):
        return Key(0, f"argument {node.number()}")
    return Key(0, type(node).__name__)
