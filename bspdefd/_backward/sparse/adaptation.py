"""Choosing the tensor grids: the adaptive combination technique of Gerstner and Griebel (2003).

A solved grid is *closed* once the grids above it are wanted. The others are the frontier, and their
surpluses estimate the error. That estimate lags a level behind, and with many axes the next level
has most of the nodes. So wanted grids wait, and a sample of them tells what they would add.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bspdefd._backward.grid.lattice import WARNING_LEVEL
from bspdefd._backward.sparse import indices
from bspdefd._backward.sparse.indices import Index, count, levels_of
from bspdefd._backward.sparse.levels import HIGHEST, LAST_POLYNOMIAL
from bspdefd._backward.sparse.surpluses import Surpluses, coarsely
from bspdefd._blocks.kernels.native import Block

_SAMPLE, _WORTH_SAMPLING = 16, 3_000
# With an error above this, a few times the nodes will not bring it below the warning.
_HOPELESS = 1e-2
_MOST_SEARCHES = 40


@dataclass(frozen=True)
class Budget:
    """Up to ``usual`` nodes are spent on the ``tolerance``, and the ``most`` to avoid a warning.

    While the error is still large, the grid grows only to ``trial`` nodes.
    """

    tolerance: float
    usual: int
    trial: int
    most: int

    def nodes(self, error: float) -> int:
        """Return how many nodes a grid with this error may grow to."""
        return (
            self.usual
            if error <= WARNING_LEVEL
            else self.most
            if error <= _HOPELESS
            else self.trial
        )


@dataclass
class Progress:
    """The grids that are ``closed``, ``pending`` in this round, and ``waiting`` for a later one.

    ``sample`` says how many of those that wait each of some pending grids stands for.
    """

    closed: set[Index]
    pending: list[Index]
    waiting: list[Index] = field(default_factory=list)
    sample: dict[Index, float] = field(default_factory=dict)
    searches: int = 0
    error: float = math.inf
    """The estimate at the start, as of the last whole round."""
    path_error: float = 0.0
    ended: bool = False


Search = Callable[[Sequence[Index], dict[Index, float]], tuple[float, list[Index]]]
"""Given all grids and the frontier, returns what they miss of the data, and grids that see it."""


class Adaptation:
    """Decides on each round from the ``surpluses`` of those before. All ranks must call it."""

    def __init__(
        self, surpluses: Surpluses, dimension: int, budget: Budget, search: Search
    ) -> None:
        self._surpluses, self._dimension, self._budget = surpluses, dimension, budget
        self._search, self._known = search, surpluses.values
        self.progress = Progress({()}, [(), *(((axis, 1),) for axis in range(dimension))])

    @property
    def nodes(self) -> int:
        """The number of nodes that have been solved."""
        return _nodes(self._known)

    def next_round(self) -> None:
        """Estimate the error, and fill ``progress.pending``; or end."""
        now, scale = self.progress, self._surpluses.scale()
        frontier = [k for k in self._known if k not in now.closed and k not in now.sample]
        sizes = self._sizes(frontier) / scale
        ahead = self._ahead() / scale
        errors = np.hypot(sizes.sum(axis=0), ahead).max(axis=(0, 2))
        now.error, now.path_error = float(errors[0]), float(errors[1:].max(initial=0.0))
        if (error := coarsely(errors.max())) > self._budget.tolerance:
            self._refine([*frontier, *now.sample], scale, error, coarsely(ahead.max()))
        if not now.pending and now.error <= _HOPELESS:
            self._look_for_more(dict.fromkeys(frontier, 1.0) | now.sample)
        now.ended = not now.pending

    def _sizes(self, frontier: Sequence[Index]) -> Block:
        """Return the norms of the surpluses. On rough data one can be small by chance."""
        sizes = self._surpluses.sizes(frontier)
        for size, index in zip(sizes, frontier, strict=True):
            for axis, level in index:
                if level > 2:
                    below = self._surpluses.sizes([indices.shifted(index, axis, -1)])[0]
                    np.maximum(size, below / (4 if level > LAST_POLYNOMIAL else 30), out=size)
        return sizes

    def _ahead(self) -> Block | float:
        """Return what the grids would add that the sample stands for. Their kinds may cancel."""
        sample, norms, total = self.progress.sample, self._surpluses.norms, self._surpluses.sum
        if not sample:
            return 0.0
        apart = sum(norms(total({k: sample[k] for k in kind})) for kind in _kinds(sample).values())
        return np.maximum(norms(total(sample)), apart / 3)

    def _refine(self, frontier: list[Index], scale: Block, error: float, ahead: float) -> None:
        """Close the grids that add most, and solve what is thought best of those that wait."""
        now, goal = self.progress, self._budget.tolerance / 2
        closing = _most_profitable(frontier, self._sizes(frontier) / scale, goal)
        closing = [index for index in closing if HIGHEST not in levels_of(index)]
        opened = indices.opened(closing, now.closed, self._known, self._dimension)
        waiting, room = (
            indices.coarse_first({*now.waiting, *opened}),
            self._budget.nodes(error) - self.nodes,
        )
        chosen, sample = waiting, {}
        if _nodes(waiting) > min(room, _WORTH_SAMPLING):
            # Nothing is known of a grid above others that wait, and it cannot go without them.
            tied = {k for index in waiting if self._is_early(index) for k in indices.below(index)}
            tied, free = tied.difference(self._known), [k for k in waiting if k not in tied]
            guesses, tried = self._guesses(free, scale)
            best = _most_profitable(tried, np.array([guesses[k] for k in tried]), goal)
            spare = room - _nodes(tied) - _nodes(_sample_of(free, guesses))
            if ahead > _HOPELESS and _nodes(best) > room:
                return
            chosen = best[: np.searchsorted(np.cumsum([*map(count, best)]), spare, side="right")]
            # Part of a level gains little: the sample alone may show that none of it is needed.
            chosen = chosen if chosen == best or ahead > error / 2 else []
            sample = _sample_of(sorted(set(free).difference(chosen)), guesses)
            chosen = [*chosen, *tied]
            if _nodes([*chosen, *sample]) > room:
                return
        now.closed.update(closing)
        now.pending = indices.coarse_first([*chosen, *sample])
        now.waiting = indices.coarse_first(set(waiting).difference(now.pending))
        now.sample = {index: number for index, number in sample.items() if number > 1}
        if closing and not now.pending:
            # All above them wait for grids that add next to nothing, and so would add no more.
            self.next_round()

    def _is_early(self, index: Index) -> bool:
        return any(k not in self._known for k in indices.parents(index))

    def _guesses(self, grids: list[Index], scale: Block) -> tuple[dict[Index, float], list[Index]]:
        """Return the likely sizes of the surpluses, and the grids of kinds that have been tried."""
        relative = (self._surpluses.sizes([*self._known]) / scale).max(axis=(1, 2, 3))
        size = {k: coarsely(each) + 1e-12 for k, each in zip(self._known, relative, strict=True)}

        def product(index: Index) -> float:
            # Exact, but for a factor, if a surplus is a product of one number for each axis.
            return float(
                math.prod(size[k] for k in indices.parents(index)) ** (1 / max(len(index) - 1, 1))
            )

        guesses: dict[Index, float] = {}
        known, tried = _kinds(self._known), []
        for kind, members in _kinds(grids).items():
            like = known.get(kind, [])
            factor = sum(size[k] for k in like) / sum(map(product, like)) if like else 1.0
            guesses |= {index: factor * product(index) for index in members}
            tried += members if like else []
        return guesses, tried

    def _look_for_more(self, frontier: dict[Index, float]) -> None:
        """Add grids that see what the surpluses cannot, such as w0 w1, which is 0 on both axes."""
        now = self.progress
        missed, witnesses = self._search([*self._known], frontier)
        if missed <= max(self._budget.tolerance, now.error):
            return
        new = {k for index in witnesses for k in indices.below(index) if k not in self._known}
        now.error = missed
        if new and now.searches < _MOST_SEARCHES and self.nodes + _nodes(new) <= self._budget.most:
            now.searches += 1
            now.pending = indices.coarse_first(new)
            now.waiting = [index for index in now.waiting if index not in new]


def _nodes(grids: Iterable[Index]) -> int:
    return sum(map(count, grids))


def _kinds(grids: Iterable[Index]) -> dict[tuple[int, ...], list[Index]]:
    """Group the grids that have the same levels, on whichever axes."""
    kinds: dict[tuple[int, ...], list[Index]] = {}
    for index in grids:
        kinds.setdefault(tuple(sorted(levels_of(index))), []).append(index)
    return kinds


def _most_profitable(grids: Sequence[Index], sizes: Block, goal: float) -> list[Index]:
    """Return the grids of most size for each node, best first, so that the rest sum to ``goal``."""
    if not grids:
        return []
    sizes = sizes.reshape(len(grids), -1)
    profits = np.array(
        [coarsely(s) / count(k) for s, k in zip(sizes.max(axis=1), grids, strict=True)]
    )
    order = np.argsort(profits, kind="stable")
    least = profits[order[np.cumsum(sizes[order], axis=0).max(axis=1) > goal]].min(initial=np.inf)
    return [grids[k] for k in order[::-1] if profits[k] >= least and profits[k]]


def _sample_of(grids: Sequence[Index], guesses: dict[Index, float]) -> dict[Index, float]:
    """Return some grids of each kind, and how many each stands for: large ones are likelier."""
    sample: dict[Index, float] = {}
    for kind in _kinds(grids).values():
        guess = np.array([guesses[index] for index in kind])
        chances = np.minimum(_SAMPLE * guess / guess.sum(), 1.0)
        if len(kind) <= _SAMPLE:
            chances[:] = 1.0
        taken = np.diff(np.floor(np.cumsum([0.618, *chances]))) > 0
        sample.update(zip(itertools.compress(kind, taken), 1 / chances[taken], strict=True))
    return sample
