"""The tensor grids that make up a sparse grid, and how they are related."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache

from bspdefd._backward.sparse.levels import HIGHEST, points

Index = tuple[tuple[int, int], ...]
"""A tensor grid: the pairs (axis, level) of the axes that move, in order. The others are frozen."""


def as_index(pairs: Iterable[Iterable[int]]) -> Index:
    """Return the grid that has these levels, of which some may be 0."""
    return tuple(sorted((axis, level) for axis, level in pairs if level))


def shifted(index: Index, axis: int, change: int) -> Index:
    """Return ``index`` with the level of one axis changed."""
    levels = dict(index)
    levels[axis] = levels.get(axis, 0) + change
    return as_index(levels.items())


def parents(index: Index) -> list[Index]:
    """Return the grids that are one level lower on one axis."""
    return [shifted(index, axis, -1) for axis, _ in index]


def below(index: Index) -> list[Index]:
    """Return all the grids that are nowhere finer than ``index``, itself last."""
    boxes = itertools.product(*([(axis, k) for k in range(level + 1)] for axis, level in index))
    return list(map(as_index, boxes))


def differences(index: Index) -> Iterator[tuple[Index, int]]:
    """Yield the grids and signs of a surplus: the product over axes of (level - the one below)."""
    for lowered in itertools.product((0, 1), repeat=len(index)):
        pairs = ((axis, level - by) for (axis, level), by in zip(index, lowered, strict=True))
        yield tuple(pair for pair in pairs if pair[1]), (-1) ** sum(lowered)


def coefficients(surpluses: Mapping[Index, float]) -> dict[Index, float]:
    """Return the grids that count in this weighted sum of ``surpluses``, and their weights."""
    total: defaultdict[Index, float] = defaultdict(float)
    for index, weight in surpluses.items():
        for other, sign in differences(index):
            total[other] += sign * weight
    return {index: weight for index, weight in total.items() if weight}


def levels_of(index: Index) -> tuple[int, ...]:
    """Return the levels of the axes that move."""
    return tuple(level for _, level in index)


@lru_cache(maxsize=2**16)
def count(index: Index) -> int:
    """Return the number of a grid's nodes."""
    return math.prod(len(points(level)) for _, level in index)


def coarse_first(indices: Iterable[Index]) -> list[Index]:
    """Return the grids, each after those below it, and with those of the same levels together."""
    return sorted(indices, key=lambda index: (sum(levels_of(index)), levels_of(index), index))


def opened(
    closing: Collection[Index], closed: Collection[Index], known: Collection[Index], dimension: int
) -> list[Index]:
    """Return the grids that are not ``known``, and whose parents are ``closed`` or ``closing``.

    A grid that matters though a parent does not is refined on its own axes without waiting.
    """
    refined = {*closed, *closing}
    axes = [axis for axis in range(dimension) if ((axis, 1),) in refined]
    above = {shifted(index, axis, 1) for index in closing for axis in axes}
    found = {index for index in above if refined.issuperset(parents(index))}
    for index in closing:
        if not refined.issuperset(below(index)):
            found.update(k for axis, _ in index for k in below(shifted(index, axis, 1)))
    return coarse_first(k for k in found if k not in known and max(levels_of(k)) <= HIGHEST)
