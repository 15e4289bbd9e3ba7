"""Loads and interpolants for blocks of members: compiled, or by Firedrake member by member."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyop2 import op2
from ufl.algorithms import extract_type
from ufl.classes import BaseFormOperator, Terminal

from bspdefd._blocks.native import Block
from bspdefd._blocks.parloop import BlockParloop
from bspdefd._blocks.printer import Unsupported
from bspdefd._blocks.rows import Rows
from bspdefd._errors import PerformanceWarning


def terminals(expression: Any) -> set[Any]:
    """Return the Functions, Constants and other leaves of a UFL expression or form."""
    return extract_type(expression, Terminal)


def assign(placeholder: Any, values: Block) -> None:
    """Give a Function its owned values, or a Constant its values."""
    if isinstance(placeholder, fd.Function):
        placeholder.dat.data_wo[...] = values.reshape(placeholder.dat.data_ro.shape)
    else:
        placeholder.assign(values.reshape(placeholder.ufl_shape))


def _rows_of(function: Any, known: Rows) -> Rows:
    space = function.function_space()
    return known if space == known.space else Rows(space)


class Evaluator(ABC):
    """Evaluates UFL in which the ``placeholders`` take a different value for each member.

    A placeholder is a Constant, or a Function. A call takes one block for
    each. ``fast=False`` chooses the general path, which is also the fast one's test oracle.
    """

    def __init__(
        self, name: str, expression: Any, rows: Rows, placeholders: Sequence[Any], fast: bool
    ) -> None:
        self._expression = expression
        self._rows = rows
        self._placeholders = placeholders
        self._leaves = terminals(expression)
        self._used = list(map(self.uses, placeholders))
        self._ghosts = [
            _rows_of(placeholder, rows).ghosts if isinstance(placeholder, fd.Function) else None
            for placeholder in placeholders
        ]
        self._loops: list[BlockParloop] | None = None
        if not fast:
            return
        try:
            if extract_type(expression, BaseFormOperator):
                raise Unsupported("an interpolation or external operator inside it")
            self._loops = self._compile([placeholder.dat for placeholder in placeholders])
        # The last two mean a Firedrake whose internals differ from those known here.
        except (Unsupported, AttributeError, ImportError) as reason:
            message = f"{name} is evaluated member by member: the fast path cannot handle {reason}"
            warnings.warn(message, PerformanceWarning, stacklevel=2)

    def uses(self, leaf: Any) -> bool:
        """Return whether the expression has this Function or Constant."""
        return leaf in self._leaves

    @abstractmethod
    def _compile(self, varying: list[Any]) -> list[BlockParloop]:
        """Return the loops of the fast path."""

    @abstractmethod
    def _finish(self, outputs: list[Block]) -> Block:
        """Return the result, given the outputs of the loops."""

    @abstractmethod
    def _evaluate_one(self) -> Block:
        """Return the result for the values that the placeholders have."""

    @PETSc.Log.EventDecorator("bspdefd.evaluate")
    def __call__(self, *blocks: Block) -> Block:
        """Return the result for each member."""
        if self._loops is None:
            return self._member_by_member(blocks)
        inputs = []
        for block, ghosts, used in zip(blocks, self._ghosts, self._used, strict=True):
            if used and ghosts is not None:
                block = ghosts.extend(block)
            if used and block.strides[1] != block.itemsize:
                block = np.ascontiguousarray(block)
            inputs.append(block)
        return self._finish([loop(inputs) for loop in self._loops])

    def _member_by_member(self, blocks: Sequence[Block]) -> Block:
        out = np.empty((len(blocks[0]), self._length()))
        for member in range(len(out)):
            self._select(blocks, member)
            out[member] = self._evaluate_one()
        return out

    def _select(self, blocks: Sequence[Block], member: int) -> None:
        for block, placeholder, used in zip(blocks, self._placeholders, self._used, strict=True):
            if used:
                assign(placeholder, block[member])

    def _length(self) -> int:
        return self._rows.size


class Load(Evaluator):
    """The vector of a linear form."""

    def _compile(self, varying: list[Any]) -> list[BlockParloop]:
        from firedrake.assemble import OneFormAssembler, ZeroFormAssembler

        kind = OneFormAssembler if self._expression.arguments() else ZeroFormAssembler
        assembler = kind(self._expression)
        parloops = assembler.parloops(assembler.allocate())
        if not parloops:
            raise Unsupported("a form that is identically zero")
        return [BlockParloop(parloop, varying) for parloop in parloops]

    def _finish(self, outputs: list[Block]) -> Block:
        return self._rows.ghosts.reduce(sum(outputs[1:], outputs[0]))

    def _evaluate_one(self) -> Block:
        return fd.assemble(self._expression).dat.data_ro.ravel()

    def jacobian(self, unknown: Any, *blocks: Block) -> Any:
        """Return the derivative in the placeholder ``unknown`` for a block of one member."""
        self._select(blocks, 0)
        return fd.derivative(self._expression, unknown)


class Functional(Load):
    """The value of a form without arguments, as a block of one column on all spatial ranks."""

    def _finish(self, outputs: list[Block]) -> Block:
        return self._rows.sum(sum(outputs[1:], outputs[0]))

    def _evaluate_one(self) -> Block:
        return np.array([fd.assemble(self._expression)])

    def _length(self) -> int:
        return 1


class Interpolant(Evaluator):
    """The interpolant of an expression, at the rows ``where`` (all, by default)."""

    def __init__(
        self,
        name: str,
        expression: Any,
        rows: Rows,
        placeholders: Sequence[Any],
        fast: bool,
        where: NDArray[np.intp] | None = None,
    ) -> None:
        self._where = np.arange(rows.size) if where is None else where
        self._target = fd.Function(rows.space)
        super().__init__(name, expression, rows, placeholders, fast)

    def _compile(self, varying: list[Any]) -> list[BlockParloop]:
        from firedrake.interpolation import _build_interpolation_callables

        symbolic = fd.interpolate(self._expression, self._rows.space)
        (parloop,) = _build_interpolation_callables(symbolic, self._target.dat, op2.WRITE)
        return [BlockParloop(parloop, varying, self._where)]

    def _finish(self, outputs: list[Block]) -> Block:
        return outputs[0]

    def _evaluate_one(self) -> Block:
        return self._target.interpolate(self._expression).dat.data_ro.ravel()[self._where]

    def _length(self) -> int:
        return len(self._where)
