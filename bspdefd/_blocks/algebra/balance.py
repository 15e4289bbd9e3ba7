"""Refusing data that a constraint cannot meet, such as a net inflow into a closed domain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from ufl.classes import Expr

from bspdefd._blocks.algebra.gauge import Gauge
from bspdefd._blocks.algebra.instant import Instant
from bspdefd._blocks.algebra.mass import magnitudes
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.evaluate import Functional
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms.components import reaches
from bspdefd._forms.flux import Flux, net_flux, normal_flux
from bspdefd._forms.spatial import SpatialForms

# Shares of the sources that quadrature may leave, or interpolated boundary data; a gross fault.
_QUADRATURE, _INTERPOLATION, _GROSS = 1e-3, 3e-2, 0.25


class Inflow:
    """The net ``fluxes`` of the Dirichlet data through a closed boundary, which must vanish."""

    def __init__(
        self,
        forms: SpatialForms,
        fluxes: Sequence[Flux],
        rows: Rows,
        placeholders: Sequence[Expr],
        fast: bool,
    ) -> None:
        pairs = [] if forms.homogeneous else [net_flux(forms, flux) for flux in fluxes]
        self._pairs = [
            [Functional("dirichlet", form, rows, placeholders, fast) for form in pair]
            for pair in pairs
            if pair
        ]

    def leaks(self, *blocks: Block) -> Block:
        """Return each member's net flux, or zero where quadrature may explain it."""
        leaks = np.zeros(len(blocks[0]))
        for pair in self._pairs:
            net, allowed = (np.asarray(functional(*blocks))[:, 0] for functional in pair)
            leaks = np.where(np.abs(net) > allowed, net, leaks)
        return leaks

    @staticmethod
    def refusal(net: float, where: str) -> ProblemError:
        """Return the error for a leak."""
        return ProblemError(
            f"the Dirichlet data have a net flux of {net:.3g} through a closed boundary {where}, "
            "which the constraint, such as div u = 0, forbids. Balance the inflow and the outflow, "
            "or leave a subdomain out of dirichlet as an outflow boundary."
        )


class Balance:
    """Checks that the equations of a ``gauge``'s components can be solved.

    If Dirichlet data are their only ``sources``, the exact ``inflow`` tells. Otherwise the solves
    are watched `during` each step.
    """

    def __init__(
        self,
        forms: SpatialForms,
        gauge: Gauge,
        stiffness: Matrix,
        fixed: np.ndarray,
        sources: Sequence[Expr | ufl.Form],
        placeholders: Sequence[Expr],
        fast: bool,
    ) -> None:
        self._gauge, rows, components = gauge, gauge.rows, gauge.components
        inside = gauge.weights(stiffness)
        inside[:, fixed] = 0.0
        rounding = 1e-9 * rows.largest(gauge.weights(magnitudes(stiffness)))
        fluxes = [normal_flux(forms, i) for i in components]
        known = [flux for flux in fluxes if flux is not None]
        self._watched = (
            bool((rows.largest(inside) > rounding).any())
            or any(reaches(forms.load(source), forms.test, components) for source in sources)
            or not (forms.homogeneous or len(known) == len(fluxes))
        )
        self.inflow = Inflow(forms, [] if self._watched else known, rows, placeholders, fast)
        self._allowed = _QUADRATURE if forms.homogeneous else _INTERPOLATION

    @classmethod
    def of(
        cls,
        instant: Instant,
        forms: SpatialForms,
        sources: Sequence[Expr | ufl.Form],
        placeholders: Sequence[Expr],
        fast: bool,
    ) -> Balance | None:
        """Return the check for one member's constraints; None if they leave no constant free."""
        solver, stiffness = instant.solver, instant.stiffness
        assert isinstance(stiffness, Matrix)
        if solver.gauge is None:
            return None
        return cls(forms, solver.gauge, stiffness, solver.fixed, sources, placeholders, fast)

    @contextmanager
    def during(self, t: float) -> Iterator[None]:
        """Raise, or warn, if the sources of the body's solves are out of balance."""
        gauge = self._gauge
        gauge.watches, gauge.net[:], gauge.gross[:] = self._watched, 0.0, 0.0
        try:
            yield
        finally:
            gauge.watches = False
        if not (gauge.net > self._allowed * gauge.gross).any():
            return
        shares = gauge.net / np.where(gauge.gross > 0, gauge.gross, np.inf)
        message = (
            f"the equation of component {gauge.components[shares.argmax()]} has no solution at "
            f"t = {t:g}: it leaves a constant free, so its sources and the flux through the "
            f"boundary must add up to zero, but {shares.max():.1%} of them is left over. Take out "
            "the mean, as in f - bs.integral(f) / bs.integral(1), or balance the boundary data"
        )
        if shares.max() > _GROSS:
            raise ProblemError(message)
        self._allowed = _GROSS
        warn(f"{message}. The rest has been spread evenly", StatementWarning)
