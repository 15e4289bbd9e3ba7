"""The fractional Brownian sheet on an interval."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import scipy.fft
from firedrake.petsc import PETSc
from scipy.linalg.blas import dtrmm

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import Shape, Space, space_of
from bspdefd._noise.base import Noise, checked_shape, infinite_correction
from bspdefd._noise.sampler import Sampler, Site, Stream
from bspdefd._numbers import Parameter, real_number

MOST_UNEVEN_CELLS = 10_000
# Up to this many cells a dense factor is faster than the FFT, and needs half the normals.
_MOST_FOR_FACTOR = 512
_CHUNK = 2**16


def _index_in_space(given: object, name: str) -> float:
    index = real_number(given, name)
    if not 0 < index <= 0.5:
        raise ProblemError(f"{name} must be in (0, 1/2], not {index:g}")
    return index


def _index_in_time(given: object, name: str) -> float:
    index = real_number(given, name)
    if not 0 < index < 1:
        raise ProblemError(f"{name} must be in (0, 1), not {index:g}")
    return index


@dataclass(frozen=True)
class FractionalSheet(Noise):
    """The mixed derivative of a fractional Brownian sheet W, averaged over space-time cells.

    With the Hurst indices H1 = ``space`` in (0, 1/2] and H2 = ``time`` in (0, 1)::

        E[W(x, t) W(y, s)] = (x^2H1 + y^2H1 - |x - y|^2H1) (t^2H2 + s^2H2 - |t - s|^2H2) / 4

    The averages are sampled exactly. H1 = H2 = 1/2 is white noise. The mesh must be an interval.
    A diffusion that depends on u gives Itô's integral for H2 = 1/2 and the pathwise (Young's) one
    above it. Below it the steps have no limit, and need ``unsafe=True``.
    The noise has this ``shape``, or that of u; its components are independent.
    """

    space: Any = Parameter("the Hurst index in space", _index_in_space, 0.5)
    time: Any = Parameter("the Hurst index in time", _index_in_time, 0.5)
    shape: Shape | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked_shape(self.shape)

    def _space(self, space: Space, lumped: bool) -> Space:
        return space_of(space.mesh(), space.value_shape, "DG", 0)

    def _sampler(self, site: Site) -> Sampler:
        return _SheetSampler(self, site, site.rows_of(self._space(site.space, site.lumped)))

    def _not_stratonovich(self, dimension: int) -> str | None:
        if self.time < 0.5:
            return (
                f"the Hurst index in time is {self.time:g}, and below 1/2 the steps have no limit"
            )
        # Above 1/2 the integral is Young's, which has the ordinary chain rule already.
        return infinite_correction("this sheet") if self.time == 0.5 else None

    def _regularity(self, dimension: int) -> float:
        return self.space + 2 * self.time - 1

    def _hurst_indices(self) -> tuple[float, float]:
        return self.space, self.time

    def _require_supported(self, mesh: fd.MeshGeometry) -> None:
        ends = round(fd.assemble(1 * fd.ds(mesh))) if mesh.geometric_dimension == 1 else 0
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

    def _ill_posed(self, alpha: float, dimension: int, multiplicative: bool) -> str | None:
        value = 2 * self.time + (self.space - 1) * alpha
        if value > 1e-12 and multiplicative and self.time < 0.5:
            return (
                f"the diffusion depends on u, and the Hurst index in time is {self.time:g}, below "
                "1/2. Such multiplicative noise has no limit as the steps shrink. Use a diffusion "
                "without u, or an index of 1/2 or more"
            )
        if value > 1e-12:
            return None
        return (
            "the equation is ill-posed: it needs 2 H2 + (H1 - 1) alpha > 0, but "
            f"2 * {self.time:g} + ({self.space:g} - 1) * {alpha:g} = {round(value, 12) + 0.0:g}"
        )


class FractionalIncrements:
    """Makes the increments of a fractional Brownian motion over cells from ``draws`` normals.

    Many equal cells use circulant embedding (Davies and Harte), which is non-negative for every H.
    Others use Cholesky's factor.
    """

    def __init__(self, lengths: Block, hurst: float) -> None:
        self._count = self.draws = count = len(lengths)
        self._scale = lengths**hurst
        self._spectrum = self._factor = None
        if hurst == 0.5 or count == 1:
            return
        if count > _MOST_FOR_FACTOR and np.ptp(lengths) <= 1e-9 * lengths.max():
            half = scipy.fft.next_fast_len(count, real=True)
            k = np.arange(half + 1.0)
            after, here, before = (np.abs(k + shift) ** (2 * hurst) for shift in (1, 0, -1))
            covariance = (after + before) / 2 - here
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
        correlation = covariance / np.outer(self._scale, self._scale)
        self._factor = np.asfortranarray(self._scale[:, None] * np.linalg.cholesky(correlation))

    def __call__(self, normals: Block) -> Block:
        """Return the increments for each row of ``normals``, in the place of those."""
        if self._factor is not None:
            PETSc.Log.logFlops(self._count * normals.size)
            if normals.flags.f_contiguous:
                return dtrmm(1, self._factor, normals, side=1, lower=1, trans_a=1, overwrite_b=1)
            return dtrmm(1, self._factor, normals.T, lower=1, overwrite_b=1).T
        increments = normals[:, : self._count]
        if self._spectrum is not None:
            # In chunks, as the transforms take as much memory again.
            rows = max(_CHUNK // self.draws, 16)
            for first in range(0, len(normals), rows):
                spectrum = scipy.fft.rfft(normals[first : first + rows]) * self._spectrum
                coloured = scipy.fft.irfft(spectrum, self.draws)
                increments[first : first + rows] = coloured[:, : self._count]
        increments *= self._scale
        return increments


class _SheetSampler(Sampler):
    """The covariance is a product, so the normals are coloured in space and then in time."""

    rows: Rows

    def __init__(self, sheet: FractionalSheet, site: Site, rows: Rows) -> None:
        self.rows = rows
        test = fd.TestFunction(rows.space)
        ones = fd.Constant(np.ones(test.ufl_shape))
        own_lengths = fd.assemble(fd.inner(ones, test) * fd.dx).dat.data_ro.ravel()
        self._inverse_lengths = 1 / own_lengths
        # The numbering runs from left to right.
        lengths = np.zeros(rows.total)
        lengths[rows.numbering.rows] = own_lengths
        self._space = FractionalIncrements(rows.sum(lengths)[:: rows.width], sheet.space)
        self._time = FractionalIncrements(site.time.steps, sheet.time)
        cell, component = np.divmod(rows.numbering.rows, rows.width)
        self._own = component * (rows.total // rows.width) + cell
        super().__init__(site, np.arange(rows.width * self._space.draws))
        self._steps = site.time.steps if sheet.time == 0.5 else None
        if self._steps is None:
            per_rank = rows.total // rows.comm.size + 1
            self.numbers_per_sample = self._time.draws * per_rank

    def _white_in_time(self, samples: range, draw: int, duration: float) -> Block:
        normals = self._normals(samples, draw, duration).reshape(-1, self._space.draws)
        averages = self._space(normals).reshape(len(samples), -1).take(self._own, axis=1)
        averages *= self._inverse_lengths
        return averages

    def raw_stream(self, samples: range) -> Stream:
        """Return the increments of ``samples``. If they are correlated in time, all are held."""
        steps = self._steps
        if steps is not None:
            return lambda n: self._white_in_time(samples, n, steps[n])
        draws = self._time.draws
        held = np.empty((draws, len(samples), self.rows.size))
        for draw in range(draws):
            held[draw] = self._white_in_time(samples, draw, 1.0)
        increments = self._time(held.reshape(draws, -1).T).T if held.size else held
        return lambda n: increments[n].reshape(held.shape[1:])
