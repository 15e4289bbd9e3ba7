"""A backward problem's fields at one time and one value of the Brownian motion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.spaces import scalar_element, space_of


class Fields:
    """The Functions ``y`` and ``z`` at time ``t`` and at ``w``.

    z has the shape ``y.shape + (noise_dim,)``. For a Stokes problem ``u`` is another name of y, and
    ``p`` is the pressure; it is None at T, where no step has determined it.
    """

    def __init__(
        self, t: float, w: Block, values: Mapping[str, Block], rows: Mapping[str, Rows]
    ) -> None:
        self.t, self.w = float(t), np.array(w)
        V = rows["y"].space
        self.y = rows["y"].function(values["y"], "u" if "p" in rows else "y")
        z_space = space_of(V.mesh(), (*V.value_shape, len(w)), scalar_element(V))
        self.z = fd.Function(z_space, name="z")
        self.z.dat.data_wo[...] = np.reshape(values["z"].T, self.z.dat.data_ro.shape)
        if "p" in rows:
            self.u = self.y
            self.p: Any = rows["p"].function(values["p"], "p") if "p" in values else None

    def __repr__(self) -> str:
        return f"<Fields at t = {self.t:g}, w = {self.w.tolist()}>"
