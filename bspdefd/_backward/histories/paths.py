"""Reading the values of the state that users give, and drawing its paths."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.survey.chart import bounds_of
from bspdefd._backward.survey.points import PointData
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._numbers import real_array, whole_number

Draw = Callable[[int, Block], Block]
"""Gives the w of a random path at some times, from a seed."""

_FINE_STEPS = 2048


def point(w: Any, dimension: int) -> Block:
    """Return ``w`` as a vector."""
    value = np.atleast_1d(real_array(w, "w"))
    if value.shape != (dimension,):
        raise ProblemError(f"w has shape {value.shape}, but must have shape ({dimension},)")
    return value


def interval_of_starts(starts: Any, problem: BackwardStatement) -> tuple[Block, float]:
    """Return the interval of each axis that y(0, w) is wanted on, and its reach from the start."""
    start = problem.start[:, None]
    if starts is None:
        return np.hstack([start, start]), 0.0
    given = real_array(starts, "starts")
    if given.shape not in ((2,), (len(start), 2)) or (np.diff(given) < 0).any():
        raise ProblemError(
            f"starts must be an interval (a, b), or one for each component of w, not {starts!r}"
        )
    reach = float(np.abs(given - start).max())
    if problem.state is None and given.ndim == 1:
        return start + np.array([-reach, reach]), reach
    given = np.broadcast_to(given, (len(start), 2))
    for k in range(len(start)) if problem.state else ():
        lower, upper = bounds_of(PointData(problem), k)
        if given[k, 0] < lower or given[k, 1] > upper:
            raise ProblemError(
                f"starts has the interval {tuple(given[k].tolist())} for w[{k}], which stays "
                f"between {lower:g} and {upper:g}" + ": give one for each state" * (len(start) > 1)
            )
    return np.hstack([np.minimum(given[:, :1], start), np.maximum(given[:, 1:], start)]), reach


def brownian_path(start: Block, seed: int, times: Block) -> Block:
    """Return start + W at the ``times``."""
    increments = np.random.default_rng(seed).standard_normal((len(times) - 1, len(start)))
    increments *= np.sqrt(np.diff(times))[:, None]
    return start + np.vstack([np.zeros(len(start)), increments.cumsum(axis=0)])


def drawing(problem: BackwardStatement) -> Draw:
    """Return what draws the state's paths: by short Euler steps along the seed's Brownian path."""
    start = problem.start
    if problem.state is None:
        return lambda seed, times: brownian_path(start, seed, times)
    data = PointData(problem)
    each = [(data.coefficients(k), bounds_of(data, k)) for k in range(len(start))]

    def draw(seed: int, times: Block) -> Block:
        increments = np.diff(brownian_path(0 * start, seed, times), axis=0)
        count, generator = -(-_FINE_STEPS // len(increments)), np.random.default_rng([seed, 1])
        path = np.tile(start, (len(times), 1))
        for n, dt in enumerate(np.diff(times) / count):
            bridge = generator.standard_normal((len(start), count)) * np.sqrt(dt)
            bridge += (increments[n] - bridge.sum(axis=1))[:, None] / count
            for k, (coefficients, (lower, upper)) in enumerate(each):
                w = path[n, k]
                for j, dW in enumerate(bridge[k]):
                    drift, volatility = coefficients(times[n] + j * dt, w)
                    w = min(max(w + drift * dt + volatility * dW, lower), upper)
                path[n + 1, k] = w
        return path

    return draw


def path_values(path: Any, times: Block, dimension: int, draw: Draw | None) -> Block:
    """Return w at each of ``times``, from a seed, a function of t, or the values themselves."""
    if isinstance(path, numbers.Integral):
        if draw is None:
            raise ProblemError(
                "a path of a Diffusion is drawn from its drift and volatility: give open_history "
                "the problem, and not just its function space"
            )
        return draw(whole_number(path, "the seed of a path", 0), times)
    if callable(path):
        return np.array([point(path(float(t)), dimension) for t in times])
    values = real_array(path, "a path")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(times), dimension):
        raise ProblemError(
            f"a path is a seed, a function of t, or w at each of the {len(times)} times, of shape "
            f"({len(times)}, {dimension}); this one has shape {values.shape}"
        )
    return values


def require_covered(t: float, w: Block, intervals: Block) -> None:
    """Raise unless each component of ``w`` is in its interval."""
    slack = 1e-12 * np.abs(intervals).max(axis=1, initial=1.0)
    if ((w < intervals[:, 0] - slack) | (w > intervals[:, 1] + slack)).any():
        shown = " and ".join(f"from {low:.6g} to {high:.6g}" for low, high in intervals)
        raise ProblemError(
            f"(t, w) = ({t:g}, {w.tolist()}) is outside what was stored: at that time the ξ-grid "
            f"covers w {shown}. Solve with starts=(a, b) to widen it"
        )
