"""Blocks whose arithmetic is recorded. Whatever else is asked of one turns it into an array."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block, address
from bspdefd._blocks.kernels.operation import Operation, function, with_contiguous_rows
from bspdefd._blocks.replay.standin import StandIn, made, plainly
from bspdefd._blocks.replay.store import Store, Sum
from bspdefd._blocks.replay.tape import Tape, Value

_REAL = (float, int, np.floating, np.integer)
_FEW = 8
_ALL, _FIRST = slice(None), range(1)
_OPERATORS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.matmul: "matmul"}


class Deferred(StandIn):
    """Members by rows, if it views one slot of ``store``; members by slots by rows, if several."""

    __slots__ = ("shape", "slots", "store")
    dtype = np.dtype(float)

    def __init__(self, store: Store, slots: range, flat: bool) -> None:
        self.store, self.slots = store, slots
        members = store.tape.members
        self.shape = (members, store.rows) if flat else (members, len(slots), store.rows)

    @classmethod
    def of(cls, tape: Tape, value: Value) -> Deferred:
        """Return a new block that is ``value``."""
        return cls(Store(tape, value.rows, [((1.0, value),)]), _FIRST, True)

    @classmethod
    def given(cls, tape: Tape, block: Block) -> Deferred:
        """Return a block for an array, which nothing else may change while the tape is in use."""
        flat, rows = block.ndim == 2, block.shape[-1]
        parts = [block] if flat else block.swapaxes(0, 1)
        sums: list[Sum] = [((1.0, Value(rows, with_contiguous_rows(part))),) for part in parts]
        store = Store(tape, rows, sums, block[:, None] if flat else block)
        return cls(store, range(len(sums)), flat)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def array(self) -> Block:
        """Return the array: from now on the same memory, which may be written to."""
        store, slots = self.store, self.slots
        if store.array is None:
            store.request()
            store.tape.replay()
        assert store.array is not None
        return store.array[:, slots.start if self.ndim == 2 else slice(slots.start, slots.stop)]

    def value(self) -> Value:
        """Return the value of a block that has one slot."""
        return self.store.value(self.slots.start)

    def values(self) -> list[Value]:
        """Return the value in each slot."""
        return [self.store.value(slot) for slot in self.slots]

    def _sums(self) -> list[Sum]:
        return self.store.slots[self.slots.start : self.slots.stop]

    def _terms(self) -> list[tuple[float, Value]]:
        """Return one term for each slot. A sum is added up first, as NumPy would have done."""
        sums, value = self.store.slots, self.store.value
        return [sums[k][0] if len(sums[k]) == 1 else (1.0, value(k)) for k in self.slots]

    def _like(self, sums: list[Sum], flat: bool | None = None) -> Deferred:
        store = Store(self.store.tape, sums[0][0][1].rows, sums)
        return Deferred(store, range(len(sums)), len(self.shape) == 2 if flat is None else flat)

    def _become(self, other: Any) -> Deferred:
        alike = is_recorded(self) and is_recorded(other) and other.store.tape is self.store.tape
        if alike and other.shape == self.shape:
            for slot, terms in zip(self.slots, other._sums(), strict=True):
                self.store.put(slot, terms)
        else:
            np.copyto(self.array(), made(other))
        return self

    def copy(self, order: str = "C") -> Any:
        """Return a block with the same numbers."""
        return self._like(self._sums()) if is_recorded(self) else self.array().copy()

    def reshape(self, *shape: Any, **options: Any) -> Any:
        """Do as an array does."""
        same = shape in (self.shape, (self.shape,))
        return self if same else self.array().reshape(*shape, **options)

    def swapaxes(self, first: int, second: int) -> Any:
        """Do as an array does."""
        if self.ndim == 3 and {first, second} == {0, 1}:
            return _BySlot(self)
        return self.array().swapaxes(first, second)

    def _plus(self, sign: float, other: Any) -> Deferred | None:
        if self.store.array is not None:
            return None
        if isinstance(other, _REAL) and other == 0:
            return self._like(self._sums())
        if (other := on_tape(self.store.tape, other, self.shape)) is None:
            return None
        terms = [(sign * factor, value) for factor, value in other._terms()]
        return self._like([(*own, term) for own, term in zip(self._sums(), terms, strict=True)])

    def __add__(self, other: Any) -> Any:
        result = self._plus(1.0, other)
        return plainly(np.add, self, other) if result is None else result

    def __sub__(self, other: Any) -> Any:
        result = self._plus(-1.0, other)
        return plainly(np.subtract, self, other) if result is None else result

    def __mul__(self, other: Any) -> Any:
        if self.store.array is None:
            if isinstance(other, _REAL):
                return self._like([((float(other) * c, x),) for c, x in self._terms()])
            rows = self.store.rows
            if _is_real_array(other) and other.shape in ((rows,), (1, rows)):
                factors = np.array(other, dtype=float)
                scale = function("replay.c", "scale_rows")
                integers = (rows, address(factors))
                return self.through(Operation(scale, rows, integers, held=factors, in_place=True))
        return plainly(np.multiply, self, other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, _REAL) or (_is_real_array(other) and other.ndim == 1):
            return self * np.divide(1.0, other)
        return plainly(np.divide, self, other)

    def __rmatmul__(self, other: Any) -> Any:
        weights = np.asarray(other)
        if (
            is_recorded(self)
            and _is_real_array(weights)
            and self.shape[1:-1] == weights.shape != ()
        ):
            pairs = zip(weights.tolist(), self._terms(), strict=True)
            return self._like([tuple((w * c, x) for w, (c, x) in pairs)], flat=True)
        return plainly(np.matmul, other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __iadd__(self, other: Any) -> Any:
        return self._become(self + other)

    def __isub__(self, other: Any) -> Any:
        return self._become(self - other)

    def __imul__(self, other: Any) -> Any:
        return self._become(self * other)

    def through(self, operation: Operation) -> Deferred:
        """Return the output of an operation that has one input, for each slot."""
        record = self.store.tape.record
        return self._like([((1.0, record(operation, (x,))),) for x in self.values()])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = _OPERATORS.get(ufunc)
        if name and method == "__call__" and not options and not isinstance(inputs[0], StandIn):
            return getattr(self, f"__r{name}__")(inputs[0])
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        axes = {np.stack: 2, np.concatenate: 3}.get(function)
        if axes and len(arguments) == 1 and options == {"axis": 1} and is_recorded(self):
            tape, blocks = self.store.tape, arguments[0]
            ends = (tape.members, self.store.rows, axes)
            if all((len(x), x.shape[-1], x.ndim) == ends and x.shape[1] for x in blocks):
                parts = [on_tape(tape, x, x.shape) for x in blocks]
                if all(part is not None for part in parts):
                    sums = [s for part in parts if part is not None for s in part._sums()]
                    return self._like(sums, flat=False)
        return super().__array_function__(function, kinds, arguments, options)

    def __getitem__(self, key: Any) -> Any:
        few = type(key) is list and 0 < len(key) <= _FEW and all(type(k) is int for k in key)
        if few and self.ndim == 2 and is_recorded(self):
            return self._picked(np.arange(len(self))[key])
        members, *rest = key if type(key) is tuple and key else (key,)
        if type(members) is slice and members.indices(len(self)) == (0, len(self), 1):
            if all(type(each) is slice and each == _ALL for each in rest) and len(rest) < self.ndim:
                return self
            if len(rest) == 1 and self.ndim == 2 and rest[0] is None:
                return Deferred(self.store, self.slots, False)
            if len(rest) == 1 and self.ndim == 3 and type(rest[0]) is int:
                slot = self.slots[rest[0]]
                return Deferred(self.store, range(slot, slot + 1), True)
            if len(rest) == 1 and self.ndim == 3 and type(rest[0]) is slice:
                slots = self.slots[rest[0]]
                if slots and slots.step == 1:
                    return Deferred(self.store, slots, False)
        return super().__getitem__(key)

    def _picked(self, members: NDArray[np.intp]) -> Block:
        """Return a copy of some members. The others stay in lanes."""
        tape, out = self.store.tape, np.empty((len(members), self.store.rows))
        integers = (self.store.rows, len(members), address(members), address(out))
        pick = Operation(function("replay.c", "pick_members"), 0, integers, held=(members, out))
        tape.run(pick, self.values())
        tape.replay()
        return out

    def __setitem__(self, key: Any, values: Any) -> None:
        if not (is_recorded(self) and self._set_rows(key, values)):
            super().__setitem__(key, values)

    def _set_rows(self, key: Any, values: Any) -> bool:
        """Record ``self[..., rows] = values``, if that is what is asked."""
        if type(key) is not tuple or len(key) != 2 or type(key[1]) is not np.ndarray:
            return False
        lead, chosen = key
        whole = lead is Ellipsis or (type(lead) is slice and lead == _ALL and self.ndim == 2)
        if not whole or chosen.ndim != 1 or chosen.dtype.kind != "i":
            return False
        if not len(chosen):
            return True
        store, constant = self.store, isinstance(values, _REAL)
        inputs = [self.values()]
        if not constant:
            if (block := on_tape(store.tape, values, (*self.shape[:-1], len(chosen)))) is None:
                return False
            inputs.append(block.values())
        # Indexing checks the bounds, counts negative numbers from the end, and makes a copy.
        chosen = np.arange(store.rows)[chosen]
        integers = (store.rows, len(chosen), address(chosen), not constant)
        numbers = (float(values),) if constant else ()
        change = Operation(
            function("replay.c", "set_rows"), store.rows, integers, numbers, 0, 0, chosen, True
        )
        for slot, *its in zip(self.slots, *inputs, strict=True):
            store.put(slot, ((1.0, store.tape.record(change, its)),))
        return True


class _BySlot(StandIn):
    """A block with its first two axes swapped, of which each slot can be taken lazily."""

    __slots__ = ("_block",)

    def __init__(self, block: Deferred) -> None:
        self._block = block

    def array(self) -> Block:
        """Return the array."""
        return self._block.array().swapaxes(0, 1)

    def __len__(self) -> int:
        return self._block.shape[1]

    def __iter__(self) -> Iterator[Any]:
        return (self._block[:, slot] for slot in range(self._block.shape[1]))


def _is_real_array(thing: Any) -> bool:
    return type(thing) is np.ndarray and thing.dtype.kind in "fiu"


def is_recorded(block: object) -> TypeGuard[Deferred]:
    """Return whether ``block`` is on a tape, and has not become an array."""
    return type(block) is Deferred and block.store.array is None


def on_tape(tape: Tape, thing: Any, shape: Sequence[int]) -> Deferred | None:
    """Return ``thing`` as a block of this shape on ``tape``, or None if it cannot be one."""
    if is_recorded(thing) and thing.store.tape is tape:
        return thing if thing.shape == shape else None
    array = np.asarray(thing)
    if array.dtype.kind not in "fiu" or not array.size:
        return None
    try:
        array = array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        return None
    # A copy, since its owner may change it before the replay. Alike members need only one.
    copy = np.array(array if array.strides[0] else array[:1], dtype=float, order="C")
    block = Deferred.given(tape, copy)
    block.store.given = None
    return block
