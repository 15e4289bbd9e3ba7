"""Space-time white noise."""

from __future__ import annotations

from dataclasses import dataclass

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._noise.base import Noise, Sampler, Setting, WienerSampler
from bspdefd._noise.normals import Normals
from bspdefd._noise.roots import broken_rows, inverse_root_of_mass


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """Space-time white noise: the load of an increment has the covariance ``dt M``, exactly.

    M is the mass matrix, lumped if the problem's is. Components of a vector are independent.
    """

    def _sampler(self, setting: Setting) -> Sampler:
        return _WhiteSampler(setting)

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


class _WhiteSampler(WienerSampler):
    """The projection of white noise on a space whose mass matrix is block diagonal."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.time)
        mass = setting.linear.mass
        if setting.forms.lumped:
            self.rows = mass.rows
            self._root = Matrix(mass.csr.power(-0.5), mass.rows)
        else:
            self.rows = broken_rows(setting.forms.space, setting.forms.element_degree)
            self._root = inverse_root_of_mass(self.rows)
        self._normals = Normals(setting.seed, self.rows.numbering.rows)

    def field(self, samples: range, draw: int, duration: float) -> Block:
        """Return increments over ``duration``."""
        if self._root.diagonal is not None:
            return self._normals(samples, draw, duration * self._root.diagonal**2)
        return self._root @ self._normals(samples, draw, duration)
