"""The symbols that a problem is traced on, and the placeholders that a loop puts in their place."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import Space, flat, split

_asked: ContextVar[list[Symbol] | None] = ContextVar("symbols asked for data", default=None)


class Named(fd.Constant):
    """A Constant that UFL knows by its name alone."""

    def __repr__(self) -> str:
        # UFL orders operands by repr, and a changed order would mean another compilation.
        return f"Placeholder({self.name!r})"

    def __str__(self) -> str:
        return str(self.name)

    def _ufl_signature_data_(self, renumbering: dict[Expr, int]) -> tuple[object, ...]:
        # Firedrake leaves out the shape, and would give dot(a, w) the kernel of another length.
        return (*super()._ufl_signature_data_(renumbering), *self.ufl_shape)


class Placeholder(Named):
    """A Constant of our own, such as the t or w of a running loop."""

    @cached_property
    def _values(self) -> Any:
        return self.dat.data

    def assign(self, value: Any) -> Placeholder:
        """Set the value, without the checks and the taping that would slow a small step."""
        self._values[...] = value
        return self


class Symbol:
    """Holds no data, since whatever was computed from it would stay frozen for the whole solve."""

    label: str
    is_random = False

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Raise, and tell `asked_for_data` too, as the caller may swallow the error."""
        if (asked := _asked.get()) is not None:
            asked.append(self)
        raise ProblemError(f"{self.label} is a UFL symbol, and holds no data")


class ConstantSymbol(Symbol, Named):
    """t or w."""

    def __init__(self, label: str, shape: tuple[int, ...] = ()) -> None:
        self.label = label
        fd.Constant.__init__(self, np.zeros(shape), name=label)

    dat = property(Symbol.refuse, lambda self, _: None)
    evaluate = Symbol.refuse

    def placeholder(self) -> Placeholder:
        """Return a Constant that can take its place."""
        return Placeholder(np.zeros(self.ufl_shape), name=self.label)


class Time(ufl.classes.Variable):
    """The variable t, which ``if t`` and ``if t == 0`` would silently take for a fixed value."""

    __slots__ = ()

    def _refuse_a_user(self) -> None:
        caller = sys._getframe(2).f_globals.get("__name__", "")
        if not caller.startswith(("ufl.", "firedrake.", "tsfc.", "numpy.", "bspdefd._")):
            self.ufl_operands[0].refuse()

    def __bool__(self) -> bool:
        self._refuse_a_user()
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            self._refuse_a_user()
        return bool(super().__eq__(other))

    def __ne__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            self._refuse_a_user()
        return not super().__eq__(other)

    __hash__ = ufl.classes.Variable.__hash__


def sub(whole: fd.Function | fd.Argument, i: int) -> Expr:
    """Return a part or a component of a field, counted as Firedrake does."""
    space = whole.function_space()
    if len(space) == 1:
        return flat(whole)[i]
    part = split(whole, space)[i]
    return _Part(*part.ufl_operands) if isinstance(part, ufl.classes.ListTensor) else part


class _Part(ufl.classes.ListTensor):
    """A vector or tensor part of a mixed field, which has components as a Function's part does."""

    __slots__ = ()

    def sub(self, i: int) -> Expr:
        """Return component ``i``."""
        return flat(self)[i]


class FunctionSymbol(Symbol, fd.Function):
    """u, y or a component of z."""

    def __init__(self, space: Space, label: str) -> None:
        self.label = label
        fd.Function.__init__(self, space, name=label)

    dat = topological = property(Symbol.refuse)
    evaluate = at = vector = __float__ = Symbol.refuse

    @property
    def subfunctions(self) -> tuple[Expr, ...]:
        """Its parts; the symbol itself, if it is not mixed."""
        return tuple(split(self, self.function_space()))

    def sub(self, i: int) -> Expr:
        """Return part ``i``; or, if it is not mixed, component ``i``."""
        return sub(self, i)

    def placeholder(self) -> fd.Function:
        """Return a Function that can take its place."""
        return fd.Function(self.function_space(), name=self.label)


@contextmanager
def asked_for_data() -> Iterator[list[Symbol]]:
    """Yield a list that collects the symbols whose data the body asks for."""
    asked: list[Symbol] = []
    token = _asked.set(asked)
    try:
        yield asked
    finally:
        _asked.reset(token)
