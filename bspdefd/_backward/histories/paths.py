"""Reading the values of the Brownian motion that users give."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError
from bspdefd._numbers import real_array, whole_number


def point(w: Any, dimension: int) -> Block:
    """Return ``w`` as a vector."""
    value = np.atleast_1d(real_array(w, "w"))
    if value.shape != (dimension,):
        raise ProblemError(f"w has shape {value.shape}, but must have shape ({dimension},)")
    return value


def path_values(path: Any, times: Block, start: Block) -> Block:
    """Return w at each of ``times``, from a seed, a function of t, or the values themselves."""
    if isinstance(path, numbers.Integral):
        generator = np.random.default_rng(whole_number(path, "the seed of a path", 0))
        increments = generator.standard_normal((len(times) - 1, len(start)))
        increments *= np.sqrt(np.diff(times))[:, None]
        return start + np.vstack([np.zeros(len(start)), increments.cumsum(axis=0)])
    if callable(path):
        return np.array([point(path(float(t)), len(start)) for t in times])
    values = real_array(path, "a path")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(times), len(start)):
        raise ProblemError(
            f"a path is a seed, a function of t, or w at each of the {len(times)} times, of shape "
            f"({len(times)}, {len(start)}); this one has shape {values.shape}"
        )
    return values


def require_covered(t: float, w: Block, start: Block, distance: float, advice: str = "") -> None:
    """Raise unless ``w`` is within ``distance`` of the start on every axis."""
    if np.abs(w - start).max() > distance + 1e-12:
        raise ProblemError(
            f"(t, w) = ({t:g}, {w.tolist()}) is outside what was stored: at that time the ξ-grid "
            f"covers w within {distance:.4g} of the start {start.tolist()}. "
            f"Solve with starts=(a, b) to widen it{advice}"
        )
