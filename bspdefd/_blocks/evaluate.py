"""Loads and interpolants for blocks of members: compiled, or by Firedrake member by member."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import BaseFormOperator, Expr

from bspdefd._blocks.kernels import parloop
from bspdefd._blocks.kernels.native import Block, Unsupported
from bspdefd._blocks.kernels.parloop import BlockParloop, Varying
from bspdefd._blocks.kernels.pieces import run_in_pieces
from bspdefd._blocks.ranks.messages import concatenated
from bspdefd._blocks.ranks.rows import RowExchange, Rows, put_values, values_in
from bspdefd._blocks.replay.recording import on_blocks
from bspdefd._errors import PerformanceWarning, ProblemError
from bspdefd._forms.reductions import Reduction, shallow_reductions, substitute, terminals
from bspdefd._forms.spaces import split
from bspdefd._forms.symbols import Placeholder


def assign(placeholder: fd.Function | fd.Constant, values: Block) -> None:
    """Give a Function its owned values, or a Constant its values."""
    if isinstance(placeholder, fd.Function):
        put_values(placeholder, values)
    else:
        placeholder.assign(values.reshape(placeholder.ufl_shape))


def _rows_of(function: fd.Function, known: Rows) -> Rows:
    space = function.function_space()
    return known if space == known.space else Rows(space)


class Evaluator(ABC):
    """Evaluates UFL in which the ``placeholders`` take a different value for each member.

    A placeholder is a Constant, or a Function. A call takes one block for
    each. ``fast=False`` chooses the general path, which is also the fast one's test oracle.
    """

    def __init__(
        self, name: str, expression: Expr | ufl.Form, rows: Rows, placeholders: Varying, fast: bool
    ) -> None:
        self._rows, self._leaves = rows, terminals(expression)
        # Each reduction is evaluated first, and is then one more placeholder.
        reductions = shallow_reductions(expression)
        self._reductions = [reduced(name, each, rows, placeholders, fast) for each in reductions]
        values = [Placeholder(0.0, name=f"reduction {i:04}") for i in range(len(reductions))]
        expression = substitute(expression, dict(zip(reductions, values, strict=True)))
        self._expression = expression
        self._placeholders = placeholders = [*placeholders, *values]
        leaves = terminals(expression)
        self._used = [placeholder in leaves for placeholder in placeholders]
        self._ghosts = [
            (k, _rows_of(placeholder, rows).ghosts)
            for k, placeholder in enumerate(placeholders)
            if rows.comm.size > 1 and self._used[k] and isinstance(placeholder, fd.Function)
        ]
        self._loops: list[BlockParloop] | None = None
        if not fast:
            return
        try:
            if extract_type(expression, BaseFormOperator):
                raise Unsupported("an interpolation or external operator inside it")
            self._loops = self._compile(placeholders)
        except parloop.UNKNOWN_INTERNALS as reason:
            parloop.warn_of_unknown_internals(reason)
        except Unsupported as reason:
            message = f"{name} is evaluated member by member: the fast path cannot handle {reason}"
            warnings.warn(message, PerformanceWarning, stacklevel=2)
        except ValueError as error:
            raise ProblemError(f"Firedrake cannot compile {name}: {error}") from error

    def uses(self, leaf: fd.Function | fd.Constant) -> bool:
        """Return whether the expression has this Function or Constant."""
        return leaf in self._leaves

    def _with_reductions(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return [*blocks, *(reduction(*blocks) for reduction in self._reductions)]

    @abstractmethod
    def _compile(self, varying: Varying) -> list[BlockParloop]:
        """Return the loops of the fast path."""

    def _finish(self, total: Block) -> Block:
        """Return the result, given the sum of the outputs of the loops."""
        return total

    @abstractmethod
    def _evaluate_one(self) -> Block:
        """Return the result for the values that the placeholders have."""

    @PETSc.Log.EventDecorator("bspdefd.evaluate")
    def __call__(self, *given: Block) -> Block:
        """Return the result for each member."""
        blocks = self._with_reductions(given) if self._reductions else given
        if self._loops is None:
            return self._member_by_member(blocks)
        if self._rows.comm.size > 1:
            return self._finish(self._on_ranks(self._loops, blocks))
        first, *others = [
            on_blocks(loop.operation(), blocks, loop.inputs_among(blocks)) for loop in self._loops
        ]
        return self._finish(sum(others, first))

    def _on_ranks(self, loops: list[BlockParloop], blocks: Sequence[Block]) -> Block:
        """Return the sum of the loops' outputs, with ghosts going in and coming out."""
        pieces = [[np.asarray(block)] for block in blocks]
        for k, ghosts in self._ghosts:
            pieces[k].append(ghosts.fetch(pieces[k][0]))
        shapes = [np.empty((0, sum(piece.shape[1] for piece in each))) for each in pieces]
        for loop in loops:
            loop.inputs_among(shapes)  # checks the lengths
        operations = [(loop.operation(), [pieces[k] for k in loop.used]) for loop in loops]
        own = np.empty((len(blocks[0]), self._length()))
        others = np.empty((len(own), operations[0][0].rows - own.shape[1]))
        run_in_pieces(operations, [own, others])
        if owners := self._owners():
            owners.add_up(own, others)
        return own

    def _owners(self) -> RowExchange | None:
        """Return what takes the ghost rows of the output to their ranks, if it has such."""
        return None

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

    def _compile(self, varying: Varying) -> list[BlockParloop]:
        return parloop.form_loops(self._expression, varying)

    def _owners(self) -> RowExchange | None:
        return self._rows.ghosts

    def _evaluate_one(self) -> Block:
        return values_in(fd.assemble(self._expression))

    def has_rows(self, position: int) -> bool:
        """Return whether a placeholder is a field that is used, and split over spatial ranks."""
        return position in dict(self._ghosts)

    @cached_property
    def gathered_loops(self) -> list[BlockParloop] | None:
        """The loops over the whole mesh; None unless all fields are in the load's own space."""
        rows = self._rows
        if self._loops is None or self._reductions:
            return None
        if any(ghosts is not rows.ghosts for _, ghosts in self._ghosts):
            return None
        own = rows.start + np.arange(rows.size, dtype=float)
        numbers = rows.ghosts.extend(own[None])[0].astype(np.int32)
        gather = partial(concatenated, rows.comm)
        return [loop.gathered(gather, numbers, rows.total) for loop in self._loops]


class Functional(Load):
    """The value of a form without arguments, as a block of one column on all spatial ranks."""

    def _finish(self, total: Block) -> Block:
        return self._rows.sum(total)

    def _owners(self) -> None:
        return None

    def _evaluate_one(self) -> Block:
        return np.array([fd.assemble(self._expression)])

    def _length(self) -> int:
        return 1


class Interpolant(Evaluator):
    """The interpolant of an expression, at the rows ``where`` (all, by default)."""

    def __init__(
        self,
        name: str,
        expression: Expr | ufl.Form,
        rows: Rows,
        placeholders: Varying,
        fast: bool,
        where: NDArray[np.intp] | None = None,
    ) -> None:
        self._where = np.arange(rows.size) if where is None else where
        self._targets = [fd.Function(part.space) for part in rows.parts]
        super().__init__(name, expression, rows, placeholders, fast)

    @cached_property
    def _pieces(self) -> list[Expr]:
        return [without_idle(piece) for piece in split(self._expression, self._rows.space)]

    def _compile(self, varying: Varying) -> list[BlockParloop]:
        length, to = len(self._where), np.full(self._rows.size, -1, dtype=np.int32)
        to[self._where] = np.arange(length)
        return [
            parloop.interpolation_loop(piece, target, varying, to[own], length)
            for piece, target, own in zip(
                self._pieces, self._targets, self._rows.slices, strict=True
            )
        ]

    def _evaluate_one(self) -> Block:
        parts = zip(self._targets, self._pieces, strict=True)
        return np.concatenate([values_in(f.interpolate(piece)) for f, piece in parts])[self._where]

    def _length(self) -> int:
        return len(self._where)


def without_idle(expression: Expr) -> Expr:
    """Take out the Constants that vanish on simplifying, which Firedrake would miscount."""
    constants = extract_type(expression, fd.Constant)
    if not constants or extract_type(expression, BaseFormOperator):
        return expression
    idle = parloop.idle_constants(expression, constants)
    # They do not matter, and 1 is a value that UFL can divide by.
    ones = {x: ufl.as_tensor(np.ones(x.ufl_shape).tolist()) if x.ufl_shape else 1 for x in idle}
    return substitute(expand_derivatives(expression), ones) if idle else expression


def reduced(
    name: str, reduction: Reduction, rows: Rows, placeholders: Varying, fast: bool
) -> Callable[..., Block]:
    """Return the evaluator of a reduction, which gives one column, on all spatial ranks."""
    if reduction.space is None:
        return functional(name, reduction.operand, rows, placeholders, fast)
    nodal = Interpolant(name, reduction.operand, Rows(reduction.space), placeholders, fast)
    return lambda *blocks: reduction.extreme(nodal(*blocks))[:, None]


def functional(
    name: str, form: ufl.Form, rows: Rows, placeholders: Varying, fast: bool
) -> Callable[..., Block]:
    """Return the `Functional` of a form, which may be identically zero."""
    if expand_derivatives(form).empty():
        return lambda *blocks: np.zeros((len(blocks[0]), 1))
    return Functional(name, form, rows, placeholders, fast)
