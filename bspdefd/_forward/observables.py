"""The numbers that users want of each sample."""

from __future__ import annotations

import dis
import hashlib
import inspect
import numbers
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type
from ufl.classes import Expr, GeometricQuantity

from bspdefd._blocks.evaluate import assign, functional, reduced
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms import data, tracing
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.reading import Reading
from bspdefd._forms.reductions import Reduction, reducing_on, shallow_reductions
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forward.problem import ForwardStatement
from bspdefd._noise.inputs import with_namesakes

_WANTED = (
    "must be a function of u that returns a number, a form such as u * u * dx, or a scalar made of "
    "bs.integral, bs.maximum and bs.minimum"
)
# Spatial ranks that do the same sums get the same number, to within this.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Observable:
    """``evaluate`` gives a number for each member, from a block of u and one of each random input.

    ``stated`` is the UFL that was traced; or, if it is ``eager``, what its code says and captures.
    """

    evaluate: Callable[..., Block]
    stated: list[Any]
    eager: bool = False


def observables(
    given: Any, reading: Reading[ForwardStatement], rows: Rows, fast: bool
) -> dict[str, Observable]:
    """Return the user's observables by name."""
    if not isinstance(given, Mapping | None) or not all(isinstance(k, str) for k in given or ()):
        raise ProblemError("observables must be a dictionary from names to functions of u")
    return {
        name: _observable(f"observable {name!r}", function, reading, rows, fast)
        for name, function in (given or {}).items()
    }


def _observable(
    datum: str, function: Any, reading: Reading[ForwardStatement], rows: Rows, fast: bool
) -> Observable:
    name, forms = f"the {datum}", reading.stated.forms
    if not tracing.is_callable(function):
        raise ProblemError(f"{name} {_WANTED}")
    try:
        traced = forms.call(function, name, u=reading.stated.u)
    except ProblemError as refusal:
        if refusal.__cause__ is None and not isinstance(refusal, tracing.NeedsDataError):
            raise
        return _eager(name, function, forms, rows, refusal)
    if _is_number(traced):
        return _eager(name, function, forms, rows, None)
    _require_scalar(traced, name, forms)
    traced = with_namesakes(traced, reading.stated.input_records)
    own, u = reading.adopt(datum, traced), [reading.own.u, *reading.own.inputs]
    if isinstance(own, ufl.Form):
        evaluator = functional(name, own, rows, u, fast)
    else:
        # What is the same everywhere is its own maximum.
        alone = isinstance(own, ufl.classes.Variable) and own.ufl_operands[0]
        cells = fd.FunctionSpace(forms.mesh, "DG", 0)
        whole = alone if isinstance(alone, Reduction) else Reduction("maximum", own, cells)
        evaluator = reduced(name, whole, rows, u, fast)
    return Observable(lambda *blocks: evaluator(*blocks)[:, 0], [traced])


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.ndim and value.dtype.kind in "biuf"
    return isinstance(value, numbers.Real | np.bool_)


def _require_scalar(value: Any, name: str, forms: SpatialForms) -> None:
    """Raise unless ``value`` is UFL for one number."""
    if isinstance(value, Expr):
        fields = extract_type(value, (fd.Function, GeometricQuantity, ufl.Argument))
        varies = any(
            not isinstance(x, fd.Function) or x.ufl_element().family() != "Real" for x in fields
        )
        if varies or isinstance(value, ufl.classes.Condition):
            raise ProblemError(f"{name} {_WANTED}")
        data.expression(value, name, (), forms.mesh)
        for extreme in (x for x in shallow_reductions(value) if x.space is not None):
            require_no_lost_jumps(extreme, name, "Use a space of higher degree")
    elif isinstance(value, ufl.Form) and not value.arguments():
        data.require_usable(value, name, forms.mesh)
    else:
        raise ProblemError(f"{name} {_WANTED}")


def _eager(
    name: str, function: Any, forms: SpatialForms, rows: Rows, refusal: ProblemError | None
) -> Observable:
    """Return the observable that calls ``function`` with each sample's values."""
    u = fd.Function(forms.space, name="u")

    def number() -> float:
        with reducing_on(forms.space, fd.dx):
            value = function(u)
        if not _is_number(value):
            _require_scalar(value, name, forms)
        return float(fd.assemble(value) if isinstance(value, ufl.Form) else value)

    def one_by_one(block: Block, *_: Block) -> Block:
        values = np.empty(len(block))
        for i, member in enumerate(block):
            assign(u, member)
            try:
                values[i] = number()
            except ProblemError:
                raise
            except Exception as error:
                raise ProblemError(f"{name} raised {type(error).__name__}: {error}") from error
        _require_agreed(values, name, rows)
        return values

    if refusal is not None and not isinstance(refusal, tracing.NeedsDataError):
        # It failed before it asked for data: by a mistake, or on what only a real Function can do.
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                number()
        except ArithmeticError:
            pass
        except Exception:
            raise refusal from refusal.__cause__
    return Observable(one_by_one, list(_said_by(function)), eager=True)


def _require_agreed(values: Block, name: str, rows: Rows) -> None:
    if rows.comm.size == 1:
        return
    everyone = np.array(rows.comm.allgather(values))
    same = np.isclose(everyone, everyone[0], rtol=_ROUNDING, atol=0, equal_nan=True)
    if not same.all():
        rank, sample = np.argwhere(~same)[0]
        raise ProblemError(
            f"{name} differs between the spatial ranks, as {everyone[0, sample]:.6g} and "
            f"{everyone[rank, sample]:.6g}: u.dat has one rank's nodes only. Use bs.maximum, "
            "bs.minimum or bs.integral, or reduce over the mesh's comm yourself"
        )
    values[:] = everyone[0]


def _said_by(thing: Any, depth: int = 3) -> Iterator[Any]:
    """Yield the names and numbers in a function's code, and the fixed values that it captures."""
    if isinstance(thing, numbers.Real):
        yield float(thing)
    elif isinstance(thing, str | fd.Constant | fd.Function):
        yield thing
    elif isinstance(thing, tuple):
        yield from (said for part in thing for said in _said_by(part, depth))
    elif isinstance(thing, list | dict) and depth:
        yield from _said_by(tuple(thing.items() if isinstance(thing, dict) else thing), depth - 1)
    elif isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        yield hashlib.sha256(thing.astype(np.float32).tobytes()).hexdigest()
    elif isinstance(thing, types.CodeType):
        yield from _said_by((thing.co_names, thing.co_consts), depth)
    elif inspect.isfunction(thing) and depth:
        captured = inspect.getclosurevars(thing)
        values = [value for _, value in sorted({**captured.globals, **captured.nonlocals}.items())]
        # A library's functions change between its releases.
        own = [x for x in values if not inspect.isfunction(x) or x.__module__ == thing.__module__]
        own += thing.__defaults__ or ()
        if _writes_to_containers(thing.__code__):
            own = [x for x in own if not isinstance(x, list | dict | np.ndarray)]
        yield from _said_by((thing.__code__, *own), depth - 1)


def _writes_to_containers(code: types.CodeType) -> bool:
    stores = any(step.opname == "STORE_SUBSCR" for step in dis.get_instructions(code))
    return stores or not {"append", "extend", "insert", "setdefault"}.isdisjoint(code.co_names)
