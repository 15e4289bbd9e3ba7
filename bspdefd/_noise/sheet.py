"""The fractional Brownian sheet on an interval."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.fft

from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.data import space_of
from bspdefd._forms.spatial import SpatialForms
from bspdefd._noise.base import Noise, Sampler, Setting, Stream
from bspdefd._noise.normals import Normals
from bspdefd._numbers import real_number

MOST_UNEVEN_CELLS = 10_000


@dataclass(frozen=True)
class FractionalSheet(Noise):
    """The mixed derivative of a fractional Brownian sheet W, averaged over space-time cells.

    With the Hurst indices H1 = ``space`` and H2 = ``time``, both in (0, 1/2]::

        E[W(x, t) W(y, s)] = (x^2H1 + y^2H1 - |x - y|^2H1) (t^2H2 + s^2H2 - |t - s|^2H2) / 4

    The averages are sampled exactly. H1 = H2 = 1/2 is white noise. The mesh must be an interval.
    """

    space: float = 0.5
    time: float = 0.5

    def __post_init__(self) -> None:
        for name in ("space", "time"):
            index = real_number(getattr(self, name), f"the Hurst index in {name}")
            if not 0 < index <= 0.5:
                raise ProblemError(f"the Hurst index in {name} must be in (0, 1/2], not {index:g}")
            object.__setattr__(self, name, index)

    def _sampler(self, setting: Setting) -> Sampler:
        return _SheetSampler(self, setting)

    def _regularity(self, dimension: int) -> float:
        return self.space + 2 * self.time - 1

    def _hurst_indices(self) -> tuple[float, float]:
        return self.space, self.time

    def _require_supported(self, forms: SpatialForms) -> None:
        mesh = forms.mesh
        ends = mesh.comm.allreduce(mesh.exterior_facets.set.size)
        if mesh.geometric_dimension != 1 or ends != 2:
            found = (
                f"is {mesh.geometric_dimension}D"
                if mesh.geometric_dimension > 1
                else f"has {ends} ends"
            )
            raise ProblemError(
                f"FractionalSheet needs a 1D mesh of one interval, not periodic, and this mesh "
                f"{found}. Use MaternNoise or QWiener"
            )

    def _ill_posed(self, alpha: float, dimension: int) -> str | None:
        value = 2 * self.time + (self.space - 1) * alpha
        if value > 1e-12:
            return None
        return (
            "the equation is ill-posed: it needs 2 H2 + (H1 - 1) alpha > 0, but "
            f"2 * {self.time:g} + ({self.space:g} - 1) * {alpha:g} = {round(value, 12) + 0.0:g}"
        )


class FractionalIncrements:
    """Makes the increments of a fractional Brownian motion over cells from ``draws`` normals.

    Equal cells use circulant embedding (Davies and Harte), which is non-negative for H <= 1/2.
    Others use Cholesky's factor.
    """

    def __init__(self, lengths: Block, hurst: float) -> None:
        self._count = self.draws = count = len(lengths)
        self._scale = lengths**hurst
        self._spectrum = self._factor = None
        if hurst == 0.5 or count == 1:
            return
        if np.ptp(lengths) <= 1e-9 * lengths.max():
            half = scipy.fft.next_fast_len(count, real=True)
            k = np.arange(half + 1.0)
            covariance = ((k + 1) ** (2 * hurst) + np.abs(k - 1) ** (2 * hurst)) / 2 - k ** (
                2 * hurst
            )
            self._spectrum = np.sqrt(np.maximum(scipy.fft.dct(covariance, type=1), 0.0))
            self.draws = 2 * half
            return
        if count > MOST_UNEVEN_CELLS:
            raise ProblemError(
                f"FractionalSheet has {count} cells or steps of unequal length; "
                f"the limit is {MOST_UNEVEN_CELLS}"
            )
        edges = np.cumsum([0, *lengths], dtype=np.longdouble)
        powers = np.abs(edges[:, None] - edges) ** (2 * hurst)
        covariance = -np.diff(np.diff(powers, axis=0), axis=1).astype(float) / 2
        self._factor = np.linalg.cholesky(covariance / np.outer(self._scale, self._scale))

    def __call__(self, normals: Block) -> Block:
        """Return the increments, along the last axis."""
        if self._spectrum is not None:
            coloured = scipy.fft.irfft(scipy.fft.rfft(normals) * self._spectrum, self.draws)
            normals = coloured[..., : self._count]
        elif self._factor is not None:
            normals = normals @ self._factor.T
        return normals * self._scale


class _SheetSampler(Sampler):
    """The covariance is a product, so the normals are coloured in space and then in time."""

    def __init__(self, sheet: FractionalSheet, setting: Setting) -> None:
        mesh = setting.forms.mesh
        self.rows = rows = Rows(space_of(mesh, setting.forms.shape, "DG", 0))
        test = fd.TestFunction(rows.space)
        ones = fd.Constant(np.ones(test.ufl_shape))
        self._own_lengths = fd.assemble(fd.inner(ones, test) * fd.dx).dat.data_ro.ravel().copy()
        # The numbering runs from left to right.
        lengths = np.zeros(rows.total)
        lengths[rows.numbering.rows] = self._own_lengths
        self._space = FractionalIncrements(rows.sum(lengths)[:: rows.width], sheet.space)
        self._time = FractionalIncrements(setting.time.steps, sheet.time)
        cell, component = np.divmod(rows.numbering.rows, rows.width)
        self._own = component * (rows.total // rows.width) + cell
        self._normals = Normals(setting.seed, np.arange(rows.width * self._space.draws))
        self._roots = np.sqrt(setting.time.steps) if sheet.time == 0.5 else None
        if self._roots is None:
            per_rank = rows.total // rows.comm.size + 1
            self.numbers_per_sample = self._time.draws * per_rank

    def _white_in_time(self, samples: range, draw: int) -> Block:
        normals = self._normals(samples, draw).reshape(len(samples), self.rows.width, -1)
        return self._space(normals).reshape(len(samples), -1)[:, self._own] / self._own_lengths

    def stream(self, samples: range) -> Stream:
        """Return the increments of ``samples``. If they are correlated in time, all are held."""
        roots = self._roots
        if roots is not None:
            return lambda n: roots[n] * self._white_in_time(samples, n)
        white = np.empty((len(samples), self._time.draws, self.rows.size))
        for draw in range(self._time.draws):
            white[:, draw] = self._white_in_time(samples, draw)
        for sample in white:
            coloured = self._time(np.ascontiguousarray(sample.T)).T
            sample[: len(coloured)] = coloured
        return lambda n: white[:, n]
