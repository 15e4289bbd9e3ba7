"""Taking a field apart into the scalars and vectors that can be shown."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl
from ufl.classes import Expr

from bspdefd._forms.spaces import degree_of


def pieces(field: fd.Function, name: str, vectors: Sequence[int]) -> dict[str, Expr]:
    """Return the parts of a field, sliced along the last axis until they are scalars or vectors.

    A vector stays whole if its length is one of ``vectors``. The last axis of z is never one.
    Parts are called after their spaces, if each of those has a name of its own.
    """
    parts = field.subfunctions
    labels = [part.function_space().name for part in parts]
    if not all(labels) or len(set(labels)) < len(parts):
        labels = list(range(len(parts)))
    names = [f"{name}_{label}" for label in labels] if len(parts) > 1 else [name]
    whole: dict[str, Expr] = {}
    for label, part in zip(names, parts, strict=True):
        whole |= _sliced(part, label, vectors, field.name() == "z")
    return whole


def _sliced(value: Expr, name: str, vectors: Sequence[int], force: bool) -> dict[str, Expr]:
    shape = value.ufl_shape
    if not shape or (len(shape) == 1 and shape[0] in vectors and not force):
        return {name: value}
    slices: dict[str, Expr] = {}
    for k in range(shape[-1]):
        others = ufl.indices(len(shape) - 1)
        part = ufl.as_tensor(value[(*others, k)], others) if others else value[k]
        slices |= _sliced(part, f"{name}_{k}", vectors, False)
    return slices


def highest_degree(fields: Sequence[fd.Function]) -> int:
    """Return the highest degree of any part of the ``fields``."""
    return max(degree_of(part.function_space()) for field in fields for part in field.subfunctions)
