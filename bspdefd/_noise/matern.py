"""Noise that is white in time and has a Matérn covariance in space."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, ResolutionWarning, warn
from bspdefd._forms.spaces import Shape, Space, degree_of, is_continuous, scalar_element, space_of
from bspdefd._noise.base import Noise, checked_shape
from bspdefd._noise.geometry import widest_cell
from bspdefd._noise.nesting import Map, Nesting
from bspdefd._noise.roots import root_of_mass
from bspdefd._noise.sampler import Sampler, Site, WienerSampler
from bspdefd._noise.variance import exact_variances, variances
from bspdefd._noise.whittle import WhittleFilter
from bspdefd._numbers import Parameter, positive_number, real_number

_SMOOTHEST = 20
# A field whose variance is this near to σ² at every node is left as it is.
_NEAR = 0.1


def _smoothness(given: object, name: str) -> float:
    smoothness = positive_number(given, name)
    if smoothness > _SMOOTHEST:
        raise ProblemError(f"smoothness is {smoothness:g}; the limit is {_SMOOTHEST}")
    return smoothness


def _deviation(given: object, name: str) -> float:
    sigma = real_number(given, name)
    if sigma < 0:
        raise ProblemError(f"sigma must not be negative, but is {sigma:g}")
    return sigma


@dataclass(frozen=True)
class MaternNoise(Noise):
    """A Q-Wiener process whose covariance at distance r is Matérn's::

        sigma^2 2^(1-ν) / Γ(ν) (κ r)^ν K_ν(κ r),    ν = smoothness,  κ = sqrt(2 ν) / length

    An increment solves ``(κ^2 - Δ)^(ν/2 + d/4) ξ = c * white noise`` on the mesh (Lindgren, Rue and
    Lindström, 2011), which must resolve ``length``. Its variance is within 10% of sigma^2 at every
    node. The noise has this ``shape``, or that of u; its components are independent.
    """

    length: Any = Parameter("length", positive_number)
    smoothness: Any = Parameter("smoothness", _smoothness, 1)
    sigma: Any = Parameter("sigma", _deviation, 1)
    shape: Shape | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked_shape(self.shape)

    def _space(self, space: Space, lumped: bool) -> Space:
        if is_continuous(space):
            return space
        return space_of(space.mesh(), space.value_shape, "CG", max(degree_of(space), 1))

    def _sampler(self, site: Site) -> Sampler:
        return _MaternSampler(self, site, site.rows_of(self._space(site.space, site.lumped)))


class _MaternSampler(WienerSampler):
    """Its raw increments are the loads of white noise on the ``nodes``."""

    rows: Rows

    def __init__(self, noise: MaternNoise, site: Site, nodes: Rows) -> None:
        identities, self._root = root_of_mass(nodes)
        super().__init__(site, identities)
        # A piecewise constant input has the field's values at the centres of the cells.
        self.nodes, self.rows = nodes, site.rows if site.is_input and not site.degree else nodes
        self._sigma = noise.sigma
        self._scale: Block | None = None
        whole = (nodes, self.rows)
        early = site.setting.early_laws
        scalar = whole if early else (_scalar(nodes), _scalar(self.rows))
        self._filter = WhittleFilter(*scalar, noise.length, noise.smoothness, site.solver, early)
        if not early:
            self._calibrate(noise)
            if scalar[0] is not nodes:
                self._filter = self._filter.on(*whole)

    def _calibrate(self, noise: MaternNoise) -> None:
        """Unless the variance is right already, fit the boundary to the domain, and scale to σ²."""
        plain = self._filter
        spacing = widest_cell(plain.nodes.mesh) / degree_of(plain.nodes.space)
        if self.site.setting.warns and noise.sigma and noise.length <= spacing * (1 + 1e-9):
            warn(
                f"the mesh cannot resolve a MaternNoise of length {noise.length:g}, as its nodes "
                f"are up to {spacing:.3g} apart. The variance at the nodes is right, but the "
                "noise is correlated over a cell, and so acts too strongly. Refine the mesh until "
                f"they are at most {noise.length / 3:.3g} apart",
                ResolutionWarning,
            )
        root = (self._identities, self._root) if plain.nodes is self.nodes else None
        reach = max(2.5 * noise.length * (1 + 1 / math.sqrt(2 * noise.smoothness)), 8 * spacing)
        # The first and the last node are on the boundary, so they mostly settle the question.
        ends = exact_variances(plain, [0, plain.rows.total - 1])
        found = variances(plain, reach, root) if np.abs(ends - 1).max() <= _NEAR else None
        if found is not None and plain.rows.largest(found[None] - 1)[0] <= _NEAR:
            return
        self._filter = plain.fitted_to_the_domain()
        if found is None or self._filter is not plain:
            found = variances(self._filter, reach, root)
        self._scale = np.repeat(found**-0.5, self.rows.width)

    def raw(self, samples: range, draw: int, duration: float) -> Block:
        """Return loads of white noise over ``duration``, times the strength of the source."""
        load = self._normals.in_step(samples, draw, duration * self.strength)
        for factor in self._root:
            load = factor @ load
        return load

    @property
    def strength(self) -> float:
        """The variance of the source."""
        return self._sigma**2 * self._filter.strength

    def finished(self, raw: Block) -> Block:
        """Return the fields."""
        fields = self._filter(raw)
        return fields if self._scale is None else fields * self._scale

    def coupled(self, fine: Self) -> Map:
        """Return what tests the white noise of ``fine`` with this space's functions."""
        ratio = math.sqrt(self.strength / fine.strength) if fine.strength else 0.0
        if self.nodes.space == fine.nodes.space:
            return lambda loads: ratio * loads
        nesting = Nesting(self.nodes, fine.nodes)
        return lambda loads: ratio * nesting.loads(loads)


def _scalar(rows: Rows) -> Rows:
    space = rows.space
    return Rows(space_of(rows.mesh, (), scalar_element(space))) if space.value_shape else rows
