"""The result of a backward solve."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives

from bspdefd._backward.grid import XiGrid
from bspdefd._backward.operations import Discretisation
from bspdefd._blocks.native import Block
from bspdefd._errors import ProblemError


class BackwardSolution:
    """The fields at time ``t`` (0 after a whole solve) and w = start, on every ensemble member.

    ``y`` and ``z`` are Functions; z has the shape ``y.shape + (noise_dim,)``. ``xi_grid`` holds the
    settings of the ξ-grid that was used, and ``xi_error`` is the estimate of its relative L2 error.
    """

    def __init__(
        self, of: Discretisation, t: float, y: Block, z: Block, xi_grid: XiGrid, xi_error: float
    ) -> None:
        self._problem = of.problem
        self.t, self.xi_grid, self.xi_error = t, xi_grid, xi_error
        self.y = of.rows.function(y, "y")
        self.z = fd.Function(_with_noise_axis(of.problem.V, len(z)), name="z")
        self.z.dat.data_wo[...] = np.reshape(z.T, self.z.dat.data_ro.shape)

    def errors(self) -> dict[str, float]:
        """Return the norms of y and z minus the exact ones. H1 is the full norm.

        The keys are "y_L2", "z_L2", "y_H1" and "z_H1". Call it on every rank.
        """
        problem = self._problem
        if problem._exact is None:
            raise ProblemError("errors() needs the problem to be stated with exact=")
        problem._t.assign(self.t)
        problem._w.assign(problem.start)
        dx = fd.dx(domain=problem._forms.mesh, degree=2 * problem._forms.element_degree + 6)
        fields = {"y": self.y, "z": self.z}
        norms = {
            name: _norms(field - exact, dx)
            for (name, field), exact in zip(fields.items(), problem._exact, strict=True)
        }
        return {f"{name}_{norm}": norms[name][norm] for norm in ("L2", "H1") for name in norms}

    def __repr__(self) -> str:
        return f"<BackwardSolution at t = {self.t:g}, estimated ξ-grid error {self.xi_error:.1e}>"


def _norms(error: Any, dx: Any) -> dict[str, float]:
    gradient = expand_derivatives(fd.grad(error))
    value, slope = (fd.assemble(fd.inner(e, e) * dx) for e in (error, gradient))
    return {"L2": math.sqrt(value), "H1": math.sqrt(value + slope)}


def _with_noise_axis(space: Any, noise_dim: int) -> Any:
    element = space.ufl_element()
    if not space.value_shape:
        return fd.VectorFunctionSpace(space.mesh(), element, dim=noise_dim)
    shape = (*space.value_shape, noise_dim)
    return fd.TensorFunctionSpace(space.mesh(), element.sub_elements[0], shape=shape)
