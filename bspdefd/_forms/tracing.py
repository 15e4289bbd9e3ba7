"""Calling a user's callables, once, on symbols."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import sympy as sp
import ufl
from ufl.classes import Expr

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms.symbols import FunctionSymbol, Symbol, asked_for_data, sub

_FOR_CONSTANTS = (
    "Use Firedrake's sin, exp, conditional and so on, not those of math or numpy, if, or float(); "
    "return the expression itself, not what interpolate, project or assign make of it; and write "
    "bs.integral(f) for assemble(f * dx)"
)
_FOR_FUNCTIONS = (
    "Write bs.integral(f) for assemble(f * dx), sqrt(bs.integral(inner(f, f))) for norm(f), and "
    "bs.maximum(f) or bs.minimum(f) for an extreme; use the expression itself, not what "
    "interpolate, project, assign or copy make of it; and use Firedrake's sin, exp and so on, not "
    "those of math or numpy. A value at a point is bs.integral of the field times a narrow kernel"
)
_UNKNOWNS = {"u", "y"}
_NUMPY_REDUCTIONS = {"mean", "average", "median", "sum", "max", "min", "amax", "amin", "var", "std"}


class NeedsDataError(ProblemError):
    """A callable tried to compute with the values of a symbol."""


def is_callable(given: Any) -> bool:
    """Return whether ``given`` is a Python callable, and not a value that can be called."""
    return callable(given) and not isinstance(given, Expr | ufl.BaseForm | sp.Basic)


def required_parameters(given: Any) -> list[str]:
    """Return the names of the positional parameters that have no default."""
    try:
        parameters = inspect.signature(given).parameters.values() if is_callable(given) else ()
    except ValueError:
        return []
    return [
        each.name
        for each in parameters
        if each.default is each.empty
        and each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]


def call(given: Any, name: str, alternative: str = "", /, **arguments: Any) -> Any:
    """Return ``given(*arguments)`` if it is a Python callable, else ``given`` itself.

    ``alternative`` ends the message for a callable that takes other arguments.
    """
    if not is_callable(given):
        return given
    try:
        inspect.signature(given).bind(*arguments.values())
    except TypeError:
        raise ProblemError(
            f"{name} must take the arguments ({', '.join(arguments)}){alternative}"
        ) from None
    except ValueError:
        pass  # a builtin, which has no signature to check
    _warn_of_names(required_parameters(given), name, list(arguments))
    failure = result = None
    with asked_for_data() as asked, _strict_ufl():
        try:
            result = given(*arguments.values())
        except Exception as error:
            failure = error
    if asked:
        raise _needs_data(name, arguments, asked[0]) from failure
    if failure is None:
        return result
    if isinstance(failure, ProblemError):
        raise failure
    if isinstance(failure, TypeError) and "__float__" in str(failure):
        raise _needs_data(name, arguments, None) from failure
    shapes = ", ".join(f"{k} {v.ufl_shape}" for k, v in arguments.items() if isinstance(v, Expr))
    # What only a Function can do, such as being assigned from, fails in these ways.
    lacking = isinstance(failure, NotImplementedError) or (
        isinstance(failure, AttributeError) and isinstance(failure.obj, Expr)
    )
    raise ProblemError(
        f"{name} raised {type(failure).__name__}: {failure} (the shapes of its arguments: {shapes})"
        + f". They are UFL symbols, and hold no data. {_FOR_FUNCTIONS}" * lacking
    ) from failure


def _needs_data(name: str, arguments: dict[str, Any], symbol: Symbol | None) -> ProblemError:
    advice = _FOR_FUNCTIONS if isinstance(symbol, FunctionSymbol) else _FOR_CONSTANTS
    return NeedsDataError(
        f"{name} takes {', '.join(arguments)} as UFL symbols, not numbers, and is called only "
        f"once, so it cannot compute with their values. {advice}"
    )


def _warn_of_names(theirs: list[str], name: str, ours: list[str]) -> None:
    """Warn if the parameters are named as if they came in another order, or were a position."""

    def role(parameter: str) -> str:
        return "u" if parameter in _UNKNOWNS else parameter

    roles = [role(each) for each in ours]
    for parameter, meant in zip(theirs, ours, strict=False):
        misplaced = role(parameter) in roles and role(parameter) != role(meant)
        if misplaced or {parameter, meant} in ({"x", "t"}, {"t", "w"}):
            warn(
                f"{name} is called with ({', '.join(ours)}) in this order, whatever its parameters "
                f"are named: its {parameter} is {meant}. If you meant {parameter}, put them in "
                "that order, and take a position from SpatialCoordinate(mesh); if you meant "
                f"{meant}, name it so",
                StatementWarning,
            )
            return


def _is_real(function: Any) -> bool:
    return bool(function.ufl_element().family() == "Real")


def _numpy_function(self: Any, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
    if function.__name__.removeprefix("nan") in _NUMPY_REDUCTIONS and not self.ufl_shape:
        raise ProblemError(
            f"numpy's {function.__name__} takes a UFL expression for one number, and would return "
            "it unchanged: use bs.integral, bs.maximum or bs.minimum"
        )
    return function._implementation(*arguments, **keywords)


@contextmanager
def _strict_ufl() -> Iterator[None]:
    """Stop what would vanish before we saw it: a piecewise constant's gradient, numpy's mean.

    Test and trial functions get the ``sub`` that the unknowns have.
    """
    wanted = {
        (fd.Function, "is_cellwise_constant"): _is_real,
        (fd.Argument, "sub"): sub,
        (Expr, "__array_function__"): _numpy_function,
    }
    added = [(kind, name) for kind, name in wanted if name not in vars(kind)]
    for kind, name in added:
        setattr(kind, name, wanted[kind, name])
    try:
        yield
    finally:
        for kind, name in added:
            delattr(kind, name)
