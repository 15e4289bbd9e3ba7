"""Loads and interpolants for blocks of members: compiled, or by Firedrake member by member."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyop2 import op2
from tsfc.ufl_utils import preprocess_expression, simplify_abs
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import BaseFormOperator

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.parloop import BlockParloop
from bspdefd._blocks.kernels.printer import Unsupported
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import PerformanceWarning, ProblemError
from bspdefd._forms.reductions import Reduction, shallow_reductions, substitute, terminals
from bspdefd._forms.symbols import Placeholder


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
        self._rows, self._leaves = rows, terminals(expression)
        # Each reduction is evaluated first, and is then one more placeholder.
        reductions = shallow_reductions(expression)
        self._reductions = [reduced(name, each, rows, placeholders, fast) for each in reductions]
        values = [Placeholder(0.0, name=f"reduction {i:04}") for i in range(len(reductions))]
        expression = substitute(expression, dict(zip(reductions, values, strict=True)))
        self._expression = expression = self._prepared(expression)
        self._placeholders = placeholders = [*placeholders, *values]
        leaves = terminals(expression)
        self._used = [placeholder in leaves for placeholder in placeholders]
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
        except ValueError as error:
            raise ProblemError(f"Firedrake cannot compile {name}: {error}") from error

    def uses(self, leaf: Any) -> bool:
        """Return whether the expression has this Function or Constant."""
        return leaf in self._leaves

    def _prepared(self, expression: Any) -> Any:
        return expression

    def _with_reductions(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return [*blocks, *(reduction(*blocks) for reduction in self._reductions)]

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
    def __call__(self, *given: Block) -> Block:
        """Return the result for each member."""
        blocks = self._with_reductions(given) if self._reductions else given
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
        """Return the derivative in the placeholder ``unknown`` for a block of one member.

        Reductions are held fixed, which keeps it sparse.
        """
        self._select(self._with_reductions(blocks), 0)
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

    def _prepared(self, expression: Any) -> Any:
        """Take out the Constants that vanish on simplifying, which Firedrake would miscount."""
        if extract_type(expression, BaseFormOperator):
            return expression
        constants = extract_type(expression, fd.Constant)
        kept = simplify_abs(preprocess_expression(expression), False)
        idle = constants - extract_type(kept, fd.Constant)
        # They do not matter, and 1 is a value that UFL can divide by.
        ones = {x: ufl.as_tensor(np.ones(x.ufl_shape).tolist()) if x.ufl_shape else 1 for x in idle}
        return substitute(expand_derivatives(expression), ones) if idle else expression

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


def reduced(
    name: str, reduction: Reduction, rows: Rows, placeholders: Sequence[Any], fast: bool
) -> Callable[..., Block]:
    """Return the evaluator of a reduction, which gives one column, on all spatial ranks."""
    if reduction.space is None:
        return functional(name, reduction.operand, rows, placeholders, fast)
    nodal = Interpolant(name, reduction.operand, Rows(reduction.space), placeholders, fast)
    return lambda *blocks: reduction.extreme(nodal(*blocks))[:, None]


def functional(
    name: str, form: Any, rows: Rows, placeholders: Sequence[Any], fast: bool
) -> Callable[..., Block]:
    """Return the `Functional` of a form, which may be identically zero."""
    if expand_derivatives(form).empty():
        return lambda *blocks: np.zeros((len(blocks[0]), 1))
    return Functional(name, form, rows, placeholders, fast)
