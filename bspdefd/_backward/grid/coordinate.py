"""The coordinates ξ in which the nodes of an axis are uniform."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bspdefd._blocks.kernels.native import Block

# Each is even about the ends of its range that it reaches, where it has the slope zero.
_SHAPES: dict[str, tuple[Callable[[Block], Block], Callable[[Block], Block]]] = {
    "linear": (np.positive, np.positive),
    "sinh": (np.sinh, np.arcsinh),
    "square": (np.square, lambda u: np.sqrt(np.maximum(u, 0))),
    "exp": (np.exp, lambda u: np.log(np.maximum(u, 0))),
    "sine squared": (lambda x: np.sin(x) ** 2, lambda u: np.arcsin(np.sqrt(np.clip(u, 0, 1)))),
    "logistic": (expit, lambda u: logit(np.clip(u, 0, 1))),
}


@dataclass(frozen=True)
class Coordinate:
    """``w = anchor + scale * shape(±ξ)``, with the sign of ``scale``, so that w grows with ξ."""

    shape: str = "linear"
    anchor: float = 0.0
    scale: float = 1.0

    def w(self, xi: Block | float) -> Block:
        """Return w."""
        return self.anchor + self.scale * _SHAPES[self.shape][0](np.sign(self.scale) * xi)

    def xi(self, w: Block | float) -> Block:
        """Return ξ, which is infinite at an end that the shape never reaches."""
        with np.errstate(divide="ignore"):
            scaled = (np.asarray(w) - self.anchor) / self.scale
            return np.sign(self.scale) * _SHAPES[self.shape][1](scaled)
