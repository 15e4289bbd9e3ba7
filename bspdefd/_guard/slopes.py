"""Bounds on a pointwise drift's or driver's derivatives, from the ranges of its unknowns alone.

They cost far less than the loads of a look, and most often show that none is needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from flint import arb
from mpi4py import MPI
from ufl import classes as ufl
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.reductions import terminals

_ANY, _ZERO, _ONE, _SIGN = arb("nan"), arb(0), arb(1), arb(0, 1)

# For each operation on balls: its value, and its derivative in each operand.
_RULES: dict[type, Callable[..., tuple[arb, ...]]] = {
    ufl.Sum: lambda a, b: (a + b, _ONE, _ONE),
    ufl.Product: lambda a, b: (a * b, b, a),
    ufl.Division: lambda a, b: (a / b, 1 / b, -a / b / b),
    ufl.Power: lambda a, b: (a**b, b * a ** (b - 1), a**b * a.log()),
    ufl.Abs: lambda a: (abs(a), _SIGN),
    ufl.MaxValue: lambda a, b: (a.union(b), _SIGN, _SIGN),
    ufl.MinValue: lambda a, b: (a.union(b), _SIGN, _SIGN),
    ufl.Sin: lambda a: (a.sin(), a.cos()),
    ufl.Cos: lambda a: (a.cos(), -a.sin()),
    ufl.Exp: lambda a: (a.exp(), a.exp()),
    ufl.Tanh: lambda a: (a.lower().tanh().union(a.upper().tanh()), _SIGN),
}


def ball(lowest: float, highest: float) -> arb:
    """Return a ball that holds both numbers."""
    return arb(float(lowest)).union(arb(float(highest)))


class Slopes:
    """Differentiates a scalar ``driver`` in y and in each of ``z``, in ball arithmetic."""

    def __init__(self, driver: ufl.Expr, y: fd.Function, z: Sequence[fd.Function]) -> None:
        self._unknowns = [y, *z]
        # A source has no slope, and is often the longest part.
        while isinstance(driver, ufl.Sum):
            kept = [x for x in driver.ufl_operands if not terminals(x).isdisjoint(self._unknowns)]
            if len(kept) != 1:
                break
            (driver,) = kept
        nodes = list(unique_post_traversal(driver))
        place = {node: k for k, node in enumerate(nodes)}
        self._nodes = [(node, [place[x] for x in node.ufl_operands]) for node in nodes]

    def bounds(self, y: arb, z: arb, others: Mapping[fd.Constant, arb]) -> Block:
        """Return bounds of |df/dy| and of the length of df/dz; not finite if none are known.

        Constants have their present values, unless they are among the ``others``.
        """
        given = {x: (z if k else y, {k: _ONE}) for k, x in enumerate(self._unknowns)}
        given |= {x: (value, {}) for x, value in others.items()}
        found: list[tuple[arb, dict[int, arb]]] = []
        for node, places in self._nodes:
            if not places:
                found.append(given.get(node) or (_value_of(node), {}))
                continue
            operands, rule = [found[k] for k in places], _RULES.get(type(node))
            value, *factors = (
                rule(*(x for x, _ in operands)) if rule else [_ANY] * (len(places) + 1)
            )
            slopes: dict[int, arb] = {}
            for factor, (_, inner) in zip(factors, operands, strict=True):
                for k, slope in inner.items():
                    slopes[k] = slopes.get(k, _ZERO) + factor * slope
            found.append((value, slopes))
        sizes = {
            k: float(x.abs_upper()) if x.is_finite() else np.inf for k, x in found[-1][1].items()
        }
        return np.array([sizes.pop(0, 0.0), math.hypot(*sizes.values())])


def _value_of(leaf: ufl.Expr) -> arb:
    if isinstance(leaf, fd.Constant) and not leaf.ufl_shape:
        return arb(float(leaf.values()[0]))
    is_number = isinstance(leaf, ufl.RealValue | ufl.Zero) and not leaf.ufl_shape
    return arb(float(leaf)) if is_number else _ANY


class Ranges:
    """Bounds scalar fields between their nodes too. All spatial ranks must call the methods."""

    def __init__(self, rows: Rows) -> None:
        self._rows, element = rows, rows.space.ufl_element()
        self.are_known = (
            not (rows.is_mixed or rows.space.value_shape or rows.space.mesh().extruded)
            and element.family() in ("Lagrange", "Q")
            and element.degree() <= 2
            and element.variant() in (None, "spectral", "equispaced")
        )
        # Their Lebesgue constants are 1 and at most 2: so much of the nodes' spread can be added.
        self._overshoot = 0.5 if self.are_known and element.degree() == 2 else 0.0

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.ascontiguousarray(self._rows.space.cell_node_list.T, dtype=np.intp)

    def within(self, size: float) -> arb:
        """Return a ball with the values of any field of at most this ``size`` at its nodes."""
        return arb(0, float(size) * (1 + 2 * self._overshoot))

    def of(self, blocks: Sequence[Block], by_cell: bool) -> arb:
        """Return a ball with 0 and all the fields' values. ``by_cell`` it is closer, and dearer."""
        rows = self._rows
        ends = np.zeros((len(blocks), 3))
        for row, block in zip(ends, blocks, strict=True):
            row[0], row[1] = -block.min(initial=0.0), block.max(initial=0.0)
            if by_cell and self._overshoot and len(block):
                fields = block.reshape(math.prod(block.shape[:-1]), rows.size)
                cells = np.take(rows.ghosts.extend(fields), self._cells, axis=1)
                row[2] = np.ptp(cells, axis=1).max(initial=0.0)
        largest = ends.max(axis=0)
        largest[np.isnan(largest)] = np.inf
        if rows.comm.size > 1:
            rows.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        below, above, spread = largest.tolist()
        room = self._overshoot * (spread if by_cell else below + above)
        return ball(-below - room, above + room)
