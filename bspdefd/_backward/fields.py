"""A backward problem's fields at one time and one value of the Brownian motion."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows, put_values
from bspdefd._forms.spaces import with_axis


class Fields:
    """The Functions ``y`` and ``z`` at time ``t`` and at ``w``.

    z has the shape ``y.shape + (noise_dim,)``; on a mixed space, each of its parts has. For a
    Stokes problem ``u`` is another name of y, and ``p`` is the pressure; it is None at T, where no
    step has determined it. With an obstacle, ``exercise`` is 1 at the nodes where the obstacle
    holds y up, and 0 elsewhere; without one it is None.
    """

    def __init__(
        self, t: float, w: Block, values: Mapping[str, Block], rows: Mapping[str, Rows]
    ) -> None:
        self.t, self.w = float(t), np.array(w)
        self.y = rows["y"].function(values["y"], "u" if "p" in rows else "y")
        self.z = fd.Function(with_axis(rows["y"].space, len(w)), name="z")
        put_values(self.z, values["z"].T)
        self.exercise: fd.Function | None = None
        if "exercise" in values:
            self.exercise = rows["y"].function((values["exercise"] > 0.5).astype(float), "exercise")
        if "p" in rows:
            self.u = self.y
            self.p: fd.Function | None = (
                rows["p"].function(values["p"], "p") if "p" in values else None
            )

    def __repr__(self) -> str:
        return f"<Fields at t = {self.t:g}, w = {self.w.tolist()}>"
