"""Reading ``--set NAME=VALUE`` by the type of the problem's parameter."""

from __future__ import annotations

import ast
import enum
import inspect
import math
import numbers
import sys
import types
import typing
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import PurePath
from typing import Any

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
_WORDS = {
    bool: "true or false",
    int: "an integer, such as 100 or 1e4",
    float: "a number, such as 0.5, 1e-3 or 1/3",
    type(None): "None",
}
_UNREADABLE = (ValueError, SyntaxError, TypeError, KeyError, ArithmeticError, RecursionError)


def read_setting(function: Callable[..., Any], name: str, text: str) -> Any:
    """Return ``text`` as the parameter's annotation, or else its default, asks.

    Without either it is a Python literal, or else text. A ValueError says what was expected.
    """
    parameter = inspect.signature(function).parameters.get(name)
    if parameter is None:
        return _untyped(text)
    kind, default = _annotation(function, parameter), parameter.default
    if kind is Any:
        # A default shows one type that the parameter takes, not all: T=1 also takes 0.5.
        if default is None or default is parameter.empty or text.strip() == "None":
            return _untyped(text)
        kind = type(default)
        if isinstance(default, tuple | list) and default and all(map(_is_real, default)):
            reals = tuple[numbers.Real, ...] if isinstance(default, tuple) else list[numbers.Real]
            kind = reals | kind
        if _is_real(default):
            if text.lstrip()[:1] in ("(", "["):
                return read_as(text, Sequence)
            kind = numbers.Real if isinstance(default, numbers.Integral) else float
    elif default is None:
        kind = kind | None
    return read_as(text, kind)


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | enum.Enum)


def _annotation(function: Any, parameter: inspect.Parameter) -> Any:
    if parameter.annotation is parameter.empty:
        return Any
    function = getattr(function, "func", function)
    module = sys.modules.get(getattr(function, "__module__", ""))
    # One at a time, as another parameter's may name what only a type checker imports.
    holder = types.SimpleNamespace(__annotations__={"it": parameter.annotation})
    try:
        return typing.get_type_hints(holder, vars(module) if module else {})["it"]
    except Exception:
        return Any


def _untyped(text: str) -> Any:
    with suppress(*_UNREADABLE):
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    with suppress(*_UNREADABLE):
        if "/" in text:
            return float(Fraction(text))
    return text


def read_as(text: str, kind: Any) -> Any:
    """Return ``text`` as a value of the type ``kind``. A ValueError says what was expected."""
    try:
        return _as(text, kind)
    except _UNREADABLE:
        raise ValueError(_in_words(kind)) from None


def _is_union(kind: object) -> bool:
    return typing.get_origin(kind) in (typing.Union, types.UnionType)


def _in_words(kind: Any) -> str:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if _is_union(kind):
        return "; or ".join(map(_in_words, parts))
    if origin is typing.Literal:
        return f"one of {', '.join(map(str, parts))}"
    if origin in (tuple, list, Sequence):
        if origin is list and parts in ((int,), (float,)):
            return f"{'integers' if parts == (int,) else 'numbers'} with commas between"
        return f"values with commas between, for a {kind if parts else origin.__name__}"
    if isinstance(kind, enum.EnumMeta):
        return f"one of {', '.join(kind.__members__)}"
    return _WORDS.get(float if kind is numbers.Real else kind, f"a {kind}")


def _as(text: str, kind: Any) -> Any:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    word = text.strip().replace("−", "-")
    if _is_union(kind):
        # From the choosiest to text, which takes anything.
        order = {type(None): 0, int: 1, float: 2, bool: 3, str: 5}
        for part in sorted(parts, key=lambda part: order.get(part, 4)):
            with suppress(*_UNREADABLE):
                return _as(text, part)
        raise ValueError(text)
    if origin is typing.Literal:
        for choice in parts:
            with suppress(*_UNREADABLE):
                if _as(text, type(choice)) == choice:
                    return choice
        raise ValueError(text)
    if origin in (tuple, list, Sequence):
        return _sequence(word, origin, parts)
    if kind is type(None):
        return {"none": None}[word.lower()]
    if kind is bool:
        return _TRUTHS[word.lower()]
    if kind in (int, float, numbers.Real):
        return _number(word, kind)
    if kind is str:
        return quoted if isinstance(quoted := _untyped(text), str) else text
    if isinstance(kind, enum.EnumMeta):
        return kind.__members__.get(word) or kind(_untyped(word))
    if isinstance(kind, type) and issubclass(kind, PurePath):
        return kind(_as(text, str))
    return _untyped(text)


def _number(word: str, kind: type) -> float:
    if kind is not float:
        with suppress(ValueError):
            return int(word)
    number = float(Fraction(word)) if "/" in word else float(word)
    if math.isnan(number) or (kind is int and not (number.is_integer() and abs(number) < 2**53)):
        raise ValueError(word)
    return int(number) if kind is int else number


def _sequence(word: str, origin: Any, parts: tuple[Any, ...]) -> Any:
    literal = _untyped(word)
    if isinstance(literal, tuple | list):
        words = [repr(item) for item in literal]
    else:
        literal = ()
        bare = word[1:-1] if word[:1] + word[-1:] in ("()", "[]") else word
        words = [item.strip() for item in bare.split(",")]
    fixed = origin is tuple and parts and parts[-1] is not Ellipsis
    kinds = parts if fixed else [parts[0] if parts else Any] * len(words)
    values = [_as(item, kind) for item, kind in zip(words, kinds, strict=True)]
    return (type(literal) if origin is Sequence else origin)(values)
