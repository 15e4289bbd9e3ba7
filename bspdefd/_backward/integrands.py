"""Evaluating a given z, which has a part for each Brownian motion."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.symbols import Placeholder

Evaluate = Callable[..., Block]

# Past this many motions, compiling a kernel for each costs more than one kernel wastes.
_MOST_KERNELS = 3


class Integrands(Sequence[Evaluate]):
    """Item k is the evaluator that ``make`` gives for entry k of each list in ``values``."""

    def __init__(
        self,
        make: Callable[[Sequence[Expr], Sequence[fd.Constant]], Evaluate],
        values: Sequence[Sequence[Expr]],
        w: fd.Constant,
    ) -> None:
        count = len(w)
        self._along: Evaluate | None = None
        if count <= _MOST_KERNELS:
            self._each = [make([z[k] for z in values], [w]) for k in range(count)]
            return
        direction = Placeholder(np.zeros(count), name="direction")
        sums = [_total([direction[k] * part for k, part in enumerate(z)]) for z in values]
        self._along = make(sums, [w, direction])
        self._each = [partial(self._one, k) for k in range(count)]

    def _one(self, motions: int | np.ndarray, w: Block) -> Block:
        assert self._along is not None
        direction = np.zeros(w.shape)
        direction[np.arange(len(w)), motions] = 1.0
        return self._along(w, direction)

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, k: int) -> Evaluate:  # type: ignore[override]
        return self._each[k]

    def __call__(self, w: Block, motions: np.ndarray | None = None) -> Block:
        """Return z at the nodes ``w``; or only its parts for some ``motions``, and 0 for -1."""
        if motions is None:
            return np.stack([part(w) for part in self._each], axis=1)
        members, slots = np.nonzero(motions >= 0)
        if self._along is None:
            values = self(w)[members, motions[members, slots]]
        else:
            values = self._one(motions[members, slots], w[members])
        z = np.zeros((*motions.shape, values.shape[1]))
        z[members, slots] = values
        return z


def _total(terms: Sequence[Expr]) -> Expr:
    """Add in pairs, as UFL recurses once for each level of a sum."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]
