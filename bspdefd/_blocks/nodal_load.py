"""A load that is integrated at the nodes, as with a lumped mass."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import (
    BaseFormOperator,
    CellAvg,
    Conditional,
    Derivative,
    Expr,
    FacetAvg,
    GeometricQuantity,
    Restricted,
    SpatialCoordinate,
)
from ufl.corealg.traversal import unique_pre_traversal

from bspdefd._blocks.evaluate import Load, without_idle
from bspdefd._blocks.kernels import parloop
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.parloop import BlockParloop, Varying
from bspdefd._blocks.ranks.rows import RowExchange, Rows
from bspdefd._forms.reductions import Reduction

_NOT_POINTWISE = (BaseFormOperator, CellAvg, Derivative, FacetAvg, Reduction, Restricted)


def has_nodal_values(value: Expr, rows: Rows) -> bool:
    """Return whether ``value`` is sure to be the same at a node from each of its cells."""
    nodes = list(unique_pre_traversal(value))
    functions = [node for node in nodes if isinstance(node, ufl.Coefficient)]
    geometry = [node for node in nodes if isinstance(node, GeometricQuantity)]
    if geometry and any(isinstance(node, Conditional) for node in nodes):
        return False  # rounding may put a node on either side of a jump
    functions += [rows.mesh.coordinates] * bool(geometry)
    return (
        not any(isinstance(node, _NOT_POINTWISE) for node in nodes)
        and all(isinstance(node, SpatialCoordinate) for node in geometry)
        and all(function.ufl_element() in ufl.H1 for function in functions)
        and any(function.function_space() == rows.space for function in functions)
    )


class NodalLoad(Load):
    """The ``form`` that integrates a ``value`` which `has_nodal_values` by a rule at the nodes.

    That is the value times the nodes' ``weights``, so one of a node's cells is enough.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        rows: Rows,
        placeholders: Varying,
        value: Expr,
        weights: Block,
    ) -> None:
        self._value, self._weights = value, weights
        super().__init__(name, form, rows, placeholders, fast=True)

    def _compile(self, varying: Varying) -> list[BlockParloop]:
        target, rows = fd.Function(self._rows.space), np.arange(self._rows.size, dtype=np.int32)
        value = without_idle(self._value)
        return [parloop.interpolation_loop(value, target, varying, rows, len(rows), once=True)]

    def _owners(self) -> RowExchange | None:
        return None

    def _finish(self, total: Block) -> Block:
        return total * self._weights
