"""A stand-in for an array that is made only when something asks for its numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bspdefd._blocks.kernels.native import Block


def made(thing: Any) -> Any:
    """Return ``thing`` with arrays in the place of stand-ins, also inside lists and tuples."""
    if isinstance(thing, StandIn):
        return thing.array()
    return type(thing)(map(made, thing)) if type(thing) in (list, tuple) else thing


def plainly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call ``function`` with arrays in the place of stand-ins."""
    return function(*made(arguments), **{name: made(each) for name, each in options.items()})


class StandIn(NDArrayOperatorsMixin):
    """Does all that an array does, by becoming `array`. Subclasses do some of it lazily."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    def array(self) -> Block:
        """Return the array: from now on the same memory, which may be written to."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array(), dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return plainly(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return plainly(function, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.array(), name)

    def __matmul__(self, other: Any) -> Any:
        return self.array() @ made(other)  # NumPy's own function would not know a sparse matrix

    def __len__(self) -> int:
        return len(self.array())

    def __bool__(self) -> bool:
        return bool(self.array())

    def __iter__(self) -> Iterator[Any]:
        return iter(self.array())

    def __getitem__(self, key: Any) -> Any:
        return self.array()[made(key)]

    def __setitem__(self, key: Any, values: Any) -> None:
        self.array()[made(key)] = made(values)

    def __reduce__(self) -> Any:
        return self.array().copy().__reduce__()
