"""The filter that makes a Matérn field of white noise."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._generate.rational import partial_fractions

# The Robin coefficient, over κ, of Roininen, Huttunen and Lasanen (2014).
_ROBIN = 1 / 1.42
_TOLERANCE = 1e-6


class WhittleFilter:
    """Applies (1 + S)^-(ν/2 + d/4), S = -Δ/κ², to loads on the ``nodes``.

    The fields have these ``rows``. White noise of the variance ``strength`` would give them the
    variance 1 in the whole space. A fractional part of the power is a sum of partial fractions.
    With ``seam`` a periodic extrusion has a wall there, as checkpoints of version 1 do.
    """

    def __init__(
        self,
        nodes: Rows,
        rows: Rows,
        length: float,
        smoothness: float,
        solver_for: Callable[[Matrix], Solver],
        seam: bool = False,
    ) -> None:
        self._seam = seam
        self._nu, self._solver_for = smoothness, solver_for
        self._kappa, d = math.sqrt(2 * smoothness) / length, nodes.mesh.topological_dimension
        gammas = math.exp(math.lgamma(smoothness + d / 2) - math.lgamma(smoothness))
        self.strength = gammas * (4 * math.pi / self._kappa**2) ** (d / 2)
        self._power = round(smoothness / 2 + d / 4, 12)
        self._robin: fd.Function | None = None
        self._place(nodes, rows)
        self._factorise()

    def _place(self, nodes: Rows, rows: Rows) -> None:
        self.nodes, self.rows, self.mass = nodes, rows, mass_matrix(nodes)
        self._onto = None
        if rows.space != nodes.space:
            form = fd.interpolate(fd.TrialFunction(nodes.space), rows.space)
            self._onto = Matrix.assemble(form, rows, nodes)

    def _boundary(self) -> ufl.Measure:
        mesh = self.nodes.mesh
        if not mesh.extruded:
            return fd.ds
        return fd.ds_v if mesh.extruded_periodic and not self._seam else fd.ds_v + fd.ds_t + fd.ds_b

    def _factorise(self) -> None:
        u, v = fd.TrialFunction(self.nodes.space), fd.TestFunction(self.nodes.space)
        robin = fd.Constant(_ROBIN / self._kappa) if self._robin is None else self._robin
        laplacian = fd.Constant(self._kappa**-2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        laplacian += robin * fd.inner(u, v) * self._boundary()
        self._stiffness = stiffness = Matrix.assemble(laplacian, self.nodes)
        whole, fraction = divmod(self._power, 1)
        self._factors = [[(1.0, self._solver(1.0))]] * int(whole) if whole else []
        if fraction:
            terms = _fractional_power(fraction, _eigenvalue_bound(stiffness, self.mass))
            self._factors.append([(weight, self._solver(shift)) for weight, shift in terms])

    def _solver(self, weight: float) -> Solver:
        return self._solver_for(self.mass.plus(weight, self._stiffness))

    def on(self, nodes: Rows, rows: Rows) -> WhittleFilter:
        """Return this filter for each component of a vector or tensor."""
        other = copy.copy(self)
        other._place(nodes, rows)
        other._factorise()
        return other

    def fitted_to_the_domain(self) -> WhittleFilter:
        """Return the scalar filter whose walls absorb less where the domain is thin.

        In a strip of width w the coefficient β κ turns κ² into κ² (1 + β φ), with φ = 2 / (κ w),
        which shortens the correlations. That exposure φ is 1 on a flat wall and about d in a
        corner, and is read from the response to a constant source. A strip's field is smoother by
        1/2, and so has the right length if β φ = 1 / (2 ν).
        """
        mesh = self.nodes.mesh
        solver = self._factors[0][0][1] if self._power >= 1 else self._solver(1.0)
        response = np.asarray(solver.solve(self.mass @ np.ones((1, self.nodes.size))))
        exposure = (1 / np.clip(response, 1e-12, 1.0) - 1) / _ROBIN
        excess = np.maximum(exposure - mesh.topological_dimension - 0.5, 0.0)
        if not self.nodes.largest(excess)[0]:
            return self
        beta = 1 / (1 / _ROBIN + 2 * self._nu * excess)
        other = copy.copy(self)
        other._robin = self.nodes.function(beta / self._kappa, "Robin coefficient")
        other._factorise()
        return other

    def _at_nodes(self, load: Block) -> Block:
        for i, terms in enumerate(self._factors):
            first, *others = (
                solver.solve(load if weight == 1 else weight * load) for weight, solver in terms
            )
            field = sum(others, first)
            if i + 1 < len(self._factors):
                load = self.mass @ field
        return field

    def __call__(self, load: Block) -> Block:
        """Return the fields."""
        fields = self._at_nodes(load)
        return fields if self._onto is None else self._onto @ fields

    def transposed(self, weights: Block) -> Block:
        """Return the fields on the nodes whose products with a load weigh the load's own field."""
        return self._at_nodes(
            weights if self._onto is None else self._onto.transposed_times(weights)
        )


def _eigenvalue_bound(stiffness: Matrix, mass: Matrix) -> float:
    """Return a generous bound, rounded so that it does not depend on the partition."""
    rows = mass.rows
    ratios = abs(stiffness.csr).sum(axis=1) / (mass.csr.diagonal(rows.start) if rows.size else 1.0)
    return 4.0 ** math.ceil(math.log(27.1828 * rows.largest(ratios[None])[0] + 27.1828, 4))


def _fractional_power(power: float, largest: float) -> list[tuple[float, float]]:
    """Return pairs (w, c) whose sum of w / (1 + c λ) is about (1 + λ)^-power up to ``largest``."""
    points = -np.geomspace(1e-6, largest, 600)
    values = (1 - points) ** -power
    poles, (constant,), (weights,) = partial_fractions(points, values[None], _TOLERANCE / 10)
    terms = [(constant, 0.0), *zip(weights.real, 1 / poles.real, strict=True)]
    fitted = sum(weight / (1 - shift * points) for weight, shift in terms)
    if not np.abs(fitted - values).max() <= _TOLERANCE:
        raise ProblemError("this smoothness cannot be approximated on this mesh; try another")
    return terms
