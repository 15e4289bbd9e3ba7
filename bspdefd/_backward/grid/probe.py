"""A look at the data between the ξ nodes, for features that both lattices could step over."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from scipy.special import erfc

from bspdefd._backward.discretisation import Discretisation
from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.reductions import terminals

_OVERSAMPLING = 5.618
_WIDTH = 6.0
_CHUNK = 2**17

Data = Callable[[Block], Block]


class Probe:
    """Compares Gaussian means of the data on a lattice with those on a much finer one.

    It looks along each axis through the start, at the final time.
    """

    def __init__(self, of: Discretisation) -> None:
        self._of, problem = of, of.problem
        forms = problem.forms

        def if_random(data: Data | None, *expressions: object) -> list[Data]:
            random = any(e is not None and problem.w in terminals(e) for e in expressions)
            return [data] if data is not None and random else []

        self._terminal = if_random(of.terminal_y, problem.terminal)
        self._others = [
            *if_random(of.boundary_y, *(g for _, g in forms.dirichlet)),
            *if_random(of.flux, forms.flux),
            *if_random(
                self._driver if any(p.uses(problem.w) for p in of.driver_parts) else None,
                problem.driver,
            ),
        ]

    def _driver(self, w: Block) -> Block:
        """Return the driver with y and z frozen, which leaves its own dependence on w."""
        y, z = self._frozen
        y, z = (np.broadcast_to(f, (len(w), *f.shape[1:])) for f in (y, z))
        return self._of.driver(w, y, z, only_random=True)

    @PETSc.Log.EventDecorator("bspdefd.probe")
    def errors(self, spacing: float, terminal_only: bool = False) -> tuple[float, float]:
        """Return the relative sampling error of the terminal value, and the worst of all data."""
        of, start = self._of, self._of.problem.start[None]
        of.set_time(of.problem.T)
        self._frozen = of.terminal_y(start), np.stack([z(start) for z in of.terminal_z], axis=1)
        with np.errstate(all="ignore"):
            terminal, others = (
                max(
                    (self._error(d, spacing, k) for d in data for k in range(start.size)), default=0
                )
                for data in (self._terminal, [] if terminal_only else self._others)
            )
        return of.team.everyone.bcast((terminal, max(terminal, others)))

    def _error(self, data: Data, spacing: float, axis: int) -> float:
        coarse, fine = (self._moments(data, h, axis) for h in (spacing, spacing / _OVERSAMPLING))
        rows = self._of.rows
        difference = (coarse - fine)[:2]
        size = rows.largest(fine[2:])[0]
        error = rows.largest(difference).max() / size if size else 0.0
        # Data that are not finite are reported by the solve, which knows where they matter.
        return float(error) if np.isfinite(error) else 0.0

    def _moments(self, data: Data, spacing: float, axis: int) -> Block:
        """Return the means of g, of g times the standard normal variable, and of |g|."""
        of, team = self._of, self._of.team
        deviation = math.sqrt(of.problem.T)
        extent = math.ceil(_WIDTH * deviation / spacing)
        normal = np.arange(-extent, extent + 1) * spacing / deviation
        weights = np.exp(-(normal**2) / 2) * spacing / (deviation * math.sqrt(2 * math.pi))
        # A smooth window: where data grow fast, a cut would look like a sampling error.
        weights *= erfc((np.abs(normal) - (_WIDTH - 2)) / 0.6) / 2
        mine = np.arange(len(normal))[team.rank :: team.size]
        chunk = of.rows.members_per_chunk(_CHUNK)
        sums = np.zeros((3, of.rows.size))
        for first in range(0, len(mine), chunk):
            part = mine[first : first + chunk]
            w = np.tile(of.problem.start, (len(part), 1))
            w[:, axis] += deviation * normal[part]
            values = data(w)
            where = of.linear.fixed if data is of.boundary_y else slice(None)
            sums[0, where] += np.einsum("m,mr->r", weights[part], values)
            sums[1, where] += np.einsum("m,mr->r", (weights * normal)[part], values)
            sums[2, where] += np.einsum("m,mr->r", weights[part], np.abs(values))
        return team.sum(sums)
