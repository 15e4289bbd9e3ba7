"""The history sum of a convolution quadrature, in memory that does not grow with the steps."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import Block

TOLERANCE = 1e-10
"""The largest relative error of a weight."""

_RATIO = 1.45


class HistorySum:
    """Keeps sum_{j<n} weights[n - j] h_j for blocks h_0, h_1, ..., one ``window`` at a time.

    Weights up to a window or two back are exact. Older ones are a fitted sum of exponentials, which
    ``error`` bounds relative to each weight. The state of a sample has ``depth`` slots: the window,
    and one for each exponential. A slot of the window holds the sum over earlier windows until its
    step comes, and that step's h afterwards. ``direct`` makes the window the whole run.
    """

    def __init__(self, weights: Block, direct: bool = False) -> None:
        self._weights, steps = weights, len(weights)
        self.window, self.error = steps, 0.0
        rates = amplitudes = np.empty(0)
        for window in () if direct else (16 << k for k in range(steps.bit_length())):
            if 2 * window >= steps:
                break
            *fit, error = _fit(weights, window)
            if error <= TOLERANCE:
                (rates, amplitudes), self.window, self.error = fit, window, error
                break
        self.depth = self.window + len(rates)
        if self.window < steps:
            slots, window = np.arange(self.window), self.window
            recent = scipy.linalg.toeplitz(weights[window : 2 * window], weights[window:0:-1])
            older = amplitudes * np.exp(-np.outer(slots + window + 1, rates))
            absorbed = np.exp(-np.outer(rates, window - 1 - slots))
            self._turn = np.block([[recent, older], [absorbed, np.diag(np.exp(-window * rates))]])

    def empty(self, members: int, rows: int) -> Block:
        """Return the state before the first step."""
        return np.zeros((members, self.depth, rows))

    @PETSc.Log.EventDecorator("bspdefd.history_sum")
    def total(self, state: Block, n: int) -> Block:
        """Return the sum over the steps before step ``n``, counted from 0."""
        slot = n % self.window
        PETSc.Log.logFlops(2 * (slot + 1) * state[:, 0].size)
        return np.append(self._weights[slot:0:-1], 1.0) @ state[:, : slot + 1]

    @PETSc.Log.EventDecorator("bspdefd.history_sum")
    def record(self, state: Block, n: int, h: Block) -> Block:
        """Return the state after step ``n``. The old one is spent."""
        state[:, n % self.window] = h
        turning = (n + 1) % self.window == 0 and n + 1 < len(self._weights)
        PETSc.Log.logFlops(2 * self.depth * state.size * turning)
        return self._turn @ state if turning else state


def _fit(weights: Block, window: int) -> tuple[Block, Block, float]:
    """Return rates, amplitudes and the largest relative error of a fit past lag ``window``."""
    lags = np.arange(window + 1, len(weights))
    if not (weights[lags] > 0).all():
        return np.empty(0), np.empty(0), math.inf
    slowest, fastest = 0.2 / len(weights), 20 / window
    count = math.ceil(math.log(fastest / slowest, _RATIO))
    rates = np.concatenate([slowest * np.arange(3) / 3, np.geomspace(slowest, fastest, count)])
    used = np.unique(np.geomspace(lags[0], lags[-1], 600).round().astype(int))
    basis = np.exp(-np.outer(used, rates)) / weights[used, None]
    sizes = np.abs(basis).max(axis=0)
    amplitudes = np.linalg.lstsq(basis / sizes, np.ones(len(used)), rcond=1e-14)[0] / sizes
    fitted = sum(a * np.exp(-rate * lags) for a, rate in zip(amplitudes, rates, strict=True))
    return rates, amplitudes, float(np.abs(fitted / weights[lags] - 1).max())
