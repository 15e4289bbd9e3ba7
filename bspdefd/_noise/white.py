"""Space-time white noise."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Self

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.spaces import Shape, Space
from bspdefd._noise.base import Noise, checked_shape, infinite_correction
from bspdefd._noise.nesting import Map, Nesting
from bspdefd._noise.roots import broken_space, inverse_root_of_mass
from bspdefd._noise.sampler import Sampler, Site, WienerSampler


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """Space-time white noise: the load of an increment has the covariance ``dt M``, exactly.

    M is the matrix of the L2 product, lumped if the problem is. The noise has this ``shape``, or
    that of u; its components are independent.
    """

    shape: Shape | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked_shape(self.shape)

    def _space(self, space: Space, lumped: bool) -> Space:
        return space if lumped else broken_space(space)

    def _sampler(self, site: Site) -> Sampler:
        return _WhiteSampler(site, site.rows_of(self._space(site.space, site.lumped)))

    def _regularity(self, dimension: int) -> float:
        return 1 - dimension / 2

    def _hurst_indices(self) -> tuple[float, float]:
        return 0.5, 0.5

    def _ill_posed(self, alpha: float, dimension: int, multiplicative: bool) -> str | None:
        if dimension == 1:
            return None
        return (
            f"with white noise in {dimension}D the equation has no function-valued solution, and "
            "the results diverge as the mesh is refined. Use MaternNoise or QWiener"
        )

    def _not_stratonovich(self, dimension: int) -> str:
        return infinite_correction("white noise")


class _WhiteSampler(WienerSampler):
    """The projection of white noise on a space whose mass matrix is block diagonal."""

    rows: Rows

    def __init__(self, site: Site, rows: Rows) -> None:
        super().__init__(site, rows.numbering.rows)
        self.rows = rows
        if site.lumped:
            self._root = Matrix(site.mass.csr.power(-0.5), rows)
        else:
            self._root = inverse_root_of_mass(rows)

    def raw(self, samples: range, draw: int, duration: float) -> Block:
        """Return increments over ``duration``."""
        if self._root.diagonal is not None:
            return self._normals.in_step(samples, draw, duration * self._root.diagonal**2)
        return self._root @ self._normals.in_step(samples, draw, duration)

    def projected(self, fine: Self) -> Map:
        """Return the projection, which is white again."""
        if self.site.lumped and self.rows.space != fine.rows.space:
            return Nesting(self.rows, fine.rows).lumped_white(self.site.mass, fine.site.mass)
        return super().projected(fine)
