"""The order in which symbols first appear in UFL, whatever the order in which they were made.

UFL sorts the operands of a sum or a product by, among other things, the age of their leaves. So
they are sorted again here by what they say: by their structure first, which is the same on every
level of a study, and only then by their numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._forms.digest import digest_of
from bspdefd._forms.reductions import Reduction, terminals
from bspdefd._forms.symbols import Symbol

_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
_TRANSPARENT = (classes.Conj, classes.Variable)

Key = tuple[str, tuple[float, ...], tuple[int, ...]]
"""A digest of the structure; the numbers that are written out; the ages of the stored data."""


def in_order_of_appearance(
    symbols: Sequence[Any], values: Sequence[Any], names: Mapping[Any, str]
) -> list[Any]:
    """Return ``symbols`` by the first of ``values`` that has them, and then by their place there.

    Other symbols may have ``names``. Symbols that the first value treats alike are told apart by
    the later ones; if all treat them alike, their order cannot matter.
    """
    if len(symbols) < 2:
        return list(symbols)
    leaves = list(map(terminals, values))
    labels = {**dict.fromkeys(symbols, "?"), **{x: f"named {name}" for x, name in names.items()}}
    left, ordered = list(symbols), []

    def place(symbol: Any) -> tuple[list[bool], list[Key]]:
        marked = {**labels, symbol: "!"}
        own = [x for x, has in zip(values, leaves, strict=True) if symbol in has]
        keys = [_key(value, marked) for value in own]
        absent = [symbol not in has for has in leaves]
        return absent, [(a, (), ()) for a, _, _ in keys] + keys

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


def _joined(kind: str, keys: Sequence[Key]) -> Key:
    return (
        digest_of(kind, [key[0] for key in keys]),
        tuple(number for key in keys for number in key[1]),
        tuple(age for key in keys for age in key[2]),
    )


def _key(value: Any, labels: Mapping[Any, str]) -> Key:
    if isinstance(value, ufl.Form):
        keys = [
            _joined(
                f"{each.integral_type()} {each.subdomain_id()}", [_key(each.integrand(), labels)]
            )
            for each in value.integrals()
        ]
        return _joined("form", sorted(keys))
    nodes: dict[Any, Key] = {}
    for node in unique_post_traversal(value):
        operands = [nodes[x] for x in node.ufl_operands]
        if not operands:
            key = _leaf(node, labels)
        elif isinstance(node, _TRANSPARENT):
            key = operands[0]
        else:
            commutes = isinstance(node, _COMMUTATIVE)
            key = _joined(type(node).__name__, sorted(operands) if commutes else operands)
        nodes[node] = key
    return nodes[value]


def _leaf(node: Any, labels: Mapping[Any, str]) -> Key:
    if isinstance(node, Symbol):
        kind = "field" if isinstance(node, fd.Function) else "number"
        return f"{kind} {labels.get(node, node.label)}", (), ()
    if isinstance(node, Reduction):
        return _joined(node.kind, [_key(node.operand, labels)])
    if isinstance(node, fd.Constant | fd.Function):
        # Their values may change between runs, and the inputs must stay who they are.
        return "function" if isinstance(node, fd.Function) else "constant", (), (node.count(),)
    if isinstance(node, classes.RealValue):
        return "literal", (float(node),), ()
    if isinstance(node, classes.MultiIndex):
        return str([int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node]), (), ()
    if isinstance(node, classes.Argument):
        return f"argument {node.number()}", (), ()
    return type(node).__name__, (), ()
