"""A digest of what UFL says, whatever the names, counts and order of its parts.

UFL's own signature would not do: it changes between releases, and with the order in which
Constants were made.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._forms.reductions import Reduction
from bspdefd._forms.symbols import Symbol

Binding = dict[int, int]
"""The values of free indices, by their counts."""

_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
_TRANSPARENT = (classes.Conj, classes.Real, classes.Variable)
_DEFERRED = (classes.VariableDerivative, classes.CoefficientDerivative)


def digest_of(*parts: object) -> str:
    """Return a digest of strings, integers, and lists and tuples of them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def element_name(element: Any) -> str:
    """Return the family, the degree and the variant of one component of ``element``."""
    if factors := getattr(element, "factor_elements", None):
        return " x ".join(map(element_name, factors))
    if element.sub_elements:
        return " + ".join(dict.fromkeys(map(element_name, element.sub_elements)))
    degree = np.ravel(element.degree()).tolist()
    return f"{element.family()} {degree} {element.variant() or ''}".strip()


def explicit(value: Any) -> Any:
    """Return ``value`` without derivatives in variables, which refer to UFL's own labels."""
    return expand_derivatives(value) if extract_type(value, _DEFERRED) else value


def parts_with_values(value: Any) -> Iterator[Any]:
    """Yield the numbers, Constants, Functions and marked integrals of an `explicit` value."""
    if isinstance(value, ufl.Form):
        yield from filter(is_marked, value.integrals())
    kinds = (classes.RealValue, classes.Zero, fd.Constant, fd.Function)
    leaves = extract_type(value, kinds)
    # All ranks must meet the Functions in one order.
    for leaf in sorted(leaves, key=lambda x: x.count() if hasattr(x, "count") else -1):
        if isinstance(leaf, Reduction):
            yield from parts_with_values(explicit(leaf.operand))
        elif not isinstance(leaf, Symbol):
            yield leaf


def is_marked(integral: Any) -> bool:
    """Return whether ``integral`` is over marked cells or facets only."""
    return not isinstance(integral.subdomain_id(), str)


class Digester:
    """Digests UFL, in which ``tokens(part)`` stands for each of the `parts_with_values`.

    That has a string for each component of a leaf, and any number of them for an integral.
    """

    def __init__(self, tokens: Callable[[Any], list[str]]) -> None:
        self._tokens = tokens

    def __call__(self, value: Any) -> str:
        """Return the digest of an `explicit` expression or form."""
        if isinstance(value, ufl.Form):
            return digest_of(sorted(map(self._integral, value.integrals())))
        known: dict[Any, dict[tuple[int, ...], np.ndarray]] = {}

        def of(node: Any, binding: Binding) -> np.ndarray:
            return known[node][tuple(binding[index] for index in node.ufl_free_indices)]

        for node in unique_post_traversal(value):
            if not isinstance(node, classes.MultiIndex | classes.Label):
                free = node.ufl_free_indices
                known[node] = {
                    values: self._components(node, dict(zip(free, values, strict=True)), of)
                    for values in itertools.product(*map(range, node.ufl_index_dimensions))
                }
        return digest_of(of(value, {}).tolist())

    def _integral(self, integral: Any) -> str:
        where = self._tokens(integral) if is_marked(integral) else []
        rule = sorted((key, _option(value)) for key, value in integral.metadata().items())
        return digest_of(integral.integral_type(), where, rule, self(integral.integrand()))

    def _components(
        self, node: Any, binding: Binding, of: Callable[[Any, Binding], np.ndarray]
    ) -> np.ndarray:
        """Return a digest of each component of ``node``. Index notation is written out."""
        operands, shape = node.ufl_operands, node.ufl_shape

        def at(indices: Any, values: Any) -> np.ndarray:
            bound = {index.count(): value for index, value in zip(indices, values, strict=True)}
            return of(operands[0], {**binding, **bound})

        def each(token: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
            return np.array([str(token(index)) for index in np.ndindex(*shape)]).reshape(shape)

        if isinstance(node, _TRANSPARENT):
            return of(operands[0], binding)
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            index = [int(i) if isinstance(i, fixed) else binding[i.count()] for i in operands[1]]
            return np.array(of(operands[0], binding)[tuple(index)])
        if isinstance(node, classes.ComponentTensor):
            return each(lambda index: at(operands[1], index))
        if isinstance(node, classes.ListTensor):
            return np.stack([of(operand, binding) for operand in operands])
        if isinstance(node, classes.IndexSum):
            terms = [at(operands[1], [k]) for k in range(node.dimension())]
            return each(lambda index: digest_of("sum", sorted(str(x[index]) for x in terms)))
        if isinstance(node, classes.Sum):
            terms = [of(operand, binding) for operand in operands]
            return each(lambda index: digest_of("sum", sorted(str(x[index]) for x in terms)))
        if node._ufl_is_terminal_:
            whole = self._leaf(node)
            if isinstance(whole, list):
                return np.array(whole).reshape(shape)
        else:
            parts = [digest_of(of(operand, binding).tolist()) for operand in operands]
            parts = sorted(parts) if isinstance(node, _COMMUTATIVE) else parts
            if isinstance(node, classes.BaseFormOperator):
                parts.append(element_name(node.ufl_function_space().ufl_element()))
            whole = digest_of(type(node).__name__, parts)
        return each(lambda index: digest_of(whole, index))

    def _leaf(self, node: Any) -> str | list[str]:
        if isinstance(node, Symbol):
            return node.label
        if isinstance(node, Reduction):
            nodes = "" if node.space is None else element_name(node.space.ufl_element())
            return digest_of(node.kind, nodes, self(explicit(node.operand)))
        if isinstance(node, classes.Argument):
            return f"argument {node.number()} in {element_name(node.ufl_element())}"
        if isinstance(node, classes.RealValue | classes.Zero | fd.Constant | fd.Function):
            return self._tokens(node)
        return type(node).__name__


def _option(value: Any) -> str:
    if hasattr(value, "weights"):
        numbers = [*np.ravel(value.point_set.points), *np.ravel(value.weights)]
        return " ".join(f"{number:.10f}" for number in numbers)
    return value if isinstance(value, str) else str(np.ravel(value).tolist())
