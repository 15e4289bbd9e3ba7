"""Noise that is white in time and has a Matérn covariance in space."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import is_continuous, space_of
from bspdefd._generate.rational import partial_fractions
from bspdefd._noise.base import Noise, Sampler, Setting, WienerSampler
from bspdefd._noise.normals import Normals
from bspdefd._noise.roots import root_of_mass
from bspdefd._numbers import Parameter, positive_number, real_number

# This Robin condition keeps the variance near σ² at the boundary (Roininen et al., 2014).
_ROBIN = 1 / 1.42
_TOLERANCE = 1e-6
_SMOOTHEST = 20


def _smoothness(given: Any, name: str) -> float:
    smoothness = positive_number(given, name)
    if smoothness > _SMOOTHEST:
        raise ProblemError(f"smoothness is {smoothness:g}; the limit is {_SMOOTHEST}")
    return smoothness


def _deviation(given: Any, name: str) -> float:
    sigma = real_number(given, name)
    if sigma < 0:
        raise ProblemError(f"sigma must not be negative, but is {sigma:g}")
    return sigma


@dataclass(frozen=True)
class MaternNoise(Noise):
    """A Q-Wiener process whose covariance at distance r is Matérn's, away from the boundary::

        sigma^2 2^(1-ν) / Γ(ν) (κ r)^ν K_ν(κ r),    ν = smoothness,  κ = sqrt(2 ν) / length

    An increment solves ``(κ^2 - Δ)^(ν/2 + d/4) ξ = c * white noise`` on the mesh (Lindgren, Rue and
    Lindström, 2011), which should resolve ``length``. Components of a vector are independent.
    """

    length: Any = Parameter("length", positive_number)
    smoothness: Any = Parameter("smoothness", _smoothness, 1)
    sigma: Any = Parameter("sigma", _deviation, 1)

    def _sampler(self, setting: Setting) -> Sampler:
        return _MaternSampler(self, setting)

    def _regularity(self, dimension: int) -> float:
        # It does not vanish on a Dirichlet boundary, which allows no more than 3/2.
        return min(1 + self.smoothness, 1.5)


class _MaternSampler(WienerSampler):
    """Applies (1 + S)^-power to white noise, S = -Δ/κ²; a fractional part by partial fractions."""

    def __init__(self, noise: MaternNoise, setting: Setting) -> None:
        super().__init__(setting.time)
        forms, mesh = setting.forms, setting.forms.mesh
        degree, nu, d = max(forms.element_degree, 1), noise.smoothness, mesh.topological_dimension
        self.rows = rows = setting.linear.rows
        if not is_continuous(forms.space):
            self.rows = rows = Rows(space_of(mesh, forms.shape, "CG", degree))
        kappa = math.sqrt(2 * nu) / noise.length
        gammas = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))
        self._variance = noise.sigma**2 * gammas * (4 * math.pi / kappa**2) ** (d / 2)

        u, v = fd.TrialFunction(rows.space), fd.TestFunction(rows.space)
        identities, self._root = root_of_mass(rows, degree)
        self._normals = Normals(setting.seed, identities)
        boundary = fd.ds_v + fd.ds_t + fd.ds_b if mesh.extruded else fd.ds
        laplacian = fd.Constant(kappa**-2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        laplacian += fd.Constant(_ROBIN / kappa) * fd.inner(u, v) * boundary
        stiffness = Matrix.assemble(laplacian, rows)
        self._mass = mass_matrix(rows)

        def solver(weight: float) -> Solver:
            return setting.linear.mass_solver.for_matrix(
                self._mass.plus(weight, stiffness), np.arange(0)
            )

        whole, fraction = divmod(round(nu / 2 + d / 4, 12), 1)
        self._factors = [[(1.0, solver(1.0))]] * int(whole) if whole else []
        if fraction:
            terms = _fractional_power(fraction, _eigenvalue_bound(stiffness, self._mass))
            self._factors.append([(weight, solver(shift)) for weight, shift in terms])

    def field(self, samples: range, draw: int, duration: float) -> Block:
        """Return increments over ``duration``."""
        load = self._normals(samples, draw, duration * self._variance)
        for factor in self._root:
            load = factor @ load
        for i, terms in enumerate(self._factors):
            first, *others = (
                solver.solve(load if weight == 1 else weight * load) for weight, solver in terms
            )
            field = sum(others, first)
            if i + 1 < len(self._factors):
                load = self._mass @ field
        return field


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
