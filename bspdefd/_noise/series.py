"""Q-Wiener processes that are given by the eigenpairs of their covariance."""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import dataclass, field
from typing import Any, Self

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data, tracing
from bspdefd._forms.reductions import reducing_on
from bspdefd._forms.spaces import Shape, Space
from bspdefd._noise.base import Noise, Plain, checked_shape, infinite_correction
from bspdefd._noise.eigenfunctions import loads_of
from bspdefd._noise.modes import ModeSampler
from bspdefd._noise.nesting import Map
from bspdefd._noise.sampler import Sampler, Site
from bspdefd._numbers import real_number, whole_number

MOST_NUMBERS = 5 * 10**8
MOST_TERMS = 10**6
_CHECKED_EARLY = 1000
# The decay is read from sums, since a series may leave out modes, such as the even ones.
_WINDOWS = (range(250, 262), range(1018, 1030))


@dataclass(frozen=True, eq=False)
class QWiener(Noise):
    """The process ``W = sum_j sqrt(eigenvalues(j)) beta_j(t) eigenfunctions(j)``, j = 1, 2, ...

    Each of the two is a function of the integer j, or a sequence; an eigenfunction is UFL. The sum
    has ``terms`` terms: by default as many as the field has unknowns, which loses no order (Yan,
    Lemma 5.1). The noise has this ``shape``, or that of u. Scalar eigenfunctions give each of its
    components its own copy of W.
    """

    eigenvalues: Any
    eigenfunctions: Any
    terms: int | None = None
    shape: Shape | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked_shape(self.shape)
        if self.terms is not None:
            whole_number(self.terms, "terms", 1, MOST_TERMS)
        lengths = self._lengths()
        if lengths and (min(lengths) < (self.terms or max(lengths)) or not min(lengths)):
            raise ProblemError(
                f"QWiener's sequences have lengths {lengths}, and terms={self.terms}"
            )
        # Early, for the usual mistakes; a sampler checks all that it uses.
        self._values(min(self.terms or min(lengths, default=1), _CHECKED_EARLY))
        if not self.terms and not any(map(_is_many, (self.eigenvalues, self.eigenfunctions))):
            raise _one_mode()

    def _as_now(self) -> Noise:
        return self

    def _parameters(self) -> list[Plain]:
        return []

    def _lengths(self) -> list[int]:
        parts = (self.eigenvalues, self.eigenfunctions)
        return [len(part) for part in parts if _is_sequence(part)]

    def _values(self, count: int, stated: list[Any] | None = None) -> Block:
        """Return the first eigenvalues, and add them to ``stated`` as they were given."""
        values = []
        for j in range(1, count + 1):
            name, given = f"eigenvalue {j} of the noise", _entry(self.eigenvalues, "eigenvalues", j)
            values.append(real_number(given, name))
            if stated is not None:
                stated.append(given if isinstance(given, Expr) else values[-1])
            if values[-1] < 0:
                raise ProblemError(f"{name} is negative: {values[-1]:g}")
        return np.array(values)

    def _sampler(self, site: Site) -> Sampler:
        return _SeriesSampler(self, site)

    def _terms(self) -> int | None:
        return self.terms or min(self._lengths(), default=None)

    def _modes(self, space: Space) -> list[Expr]:
        values = self._values(min(self._terms() or 8, 8))
        with reducing_on(space, fd.dx):
            given = [
                _entry(self.eigenfunctions, "eigenfunctions", j)
                for j in (np.flatnonzero(values) + 1).tolist()
            ]
        try:
            return [data.as_ufl(each, "an eigenfunction") for each in given]
        except ProblemError:
            return [data.field(each, "an eigenfunction", space) for each in given]

    def _not_stratonovich(self, dimension: int) -> str | None:
        regularity = self._regularity(dimension)
        if regularity is None or regularity > 1:
            return None
        return infinite_correction("a QWiener whose eigenvalues have no finite sum")

    def _regularity(self, dimension: int) -> float | None:
        """Read the decay j^-r of the eigenvalues; those of the Laplacian grow like j^(2/d)."""
        if self._terms() is not None:
            return math.inf
        try:
            early, late = (
                sum(float(_entry(self.eigenvalues, "eigenvalues", j)) for j in window)
                for window in _WINDOWS
            )
        except ProblemError:
            return None
        apart = sum(_WINDOWS[1]) / sum(_WINDOWS[0])
        decay = math.log(early / late, apart) if early > 0 and late > 0 else math.inf
        return round(1 + dimension * (decay - 1) / 2, 2) if math.isfinite(decay) else math.inf


def _is_sequence(given: Any) -> bool:
    return isinstance(given, Sized) and not isinstance(given, Expr | str)


def _is_many(given: Any) -> bool:
    return _is_sequence(given) or tracing.is_callable(given)


def _one_mode() -> ProblemError:
    return ProblemError(
        "QWiener has the same eigenfunction for every j, and no terms=, so that one mode would be "
        "added once for each unknown of the mesh. For one Brownian motion times that function, "
        "pass terms=1; for a series, make the eigenfunctions a function of j"
    )


def _entry(given: Any, name: str, j: int) -> Any:
    return given[j - 1] if _is_sequence(given) else tracing.call(given, name, j=j)


def _eigenfunction(noise: QWiener, j: int, site: Site) -> Expr:
    with reducing_on(site.space, fd.dx):
        given = _entry(noise.eigenfunctions, "eigenfunctions", j)
    forms, name = site.setting.forms, f"eigenfunction {j}"
    by_parts = len(forms.space) > 1 and site.space.value_shape == forms.shape and not site.is_input
    if by_parts and isinstance(given, list | tuple):
        return data.field(given, name, forms.space)
    return data.as_ufl(given, name)


def _warn_of_components(noise: QWiener, first: Expr) -> None:
    if not first.ufl_shape and not _is_sequence(noise.eigenvalues) and not noise.terms:
        warn(
            "QWiener's eigenfunctions are a sequence as long as u, which can be read two ways. It "
            "is taken as that many scalar modes; say so with terms=. For one mode that is a "
            "vector, write [as_vector(...)]",
            StatementWarning,
        )


def _require_distinct(loads: Block, rows: Rows) -> None:
    """Raise if several modes are all the same one."""
    if len(loads) > 1 and rows.largest(loads[:1])[0] and not rows.largest(loads - loads[0]).any():
        raise _one_mode()


class _SeriesSampler(ModeSampler):
    """Its modes are the L2 projections of the scaled eigenfunctions."""

    def __init__(self, noise: QWiener, site: Site) -> None:
        rows, linear, shape = site.rows, site.setting.linear, site.space.value_shape
        first = _eigenfunction(noise, 1, site)
        if _is_sequence(noise.eigenfunctions) and shape == (len(noise.eigenfunctions),):
            _warn_of_components(noise, first)
        copies = 1 if first.ufl_shape else rows.width
        fixed = linear.fixed if rows is linear.rows and not site.is_input else ()
        unknowns = (rows.total - rows.comm.allreduce(len(fixed))) // copies
        count = noise.terms or min(noise._lengths(), default=max(unknowns, 1))
        whole_number(count, "QWiener's number of terms", 1, MOST_TERMS)
        if count * rows.total > MOST_NUMBERS:
            raise ProblemError(
                f"{count} eigenfunctions of {rows.total} unknowns each would take "
                f"{8e-9 * count * rows.total:.3g} GB; the limit is {8e-9 * MOST_NUMBERS:g} GB. "
                "Give QWiener fewer terms, or use MaternNoise"
            )
        stated: list[Any] = []
        values = noise._values(count, stated)
        functions = [
            data.expression(
                _eigenfunction(noise, j, site),
                f"eigenfunction {j}",
                shape if first.ufl_shape else (),
                rows.mesh,
            )
            for j in range(1, count + 1)
        ]
        self.stated = [*stated, *functions]
        loads = loads_of(functions, values, site)
        if not noise.terms and not noise._lengths():
            _require_distinct(loads[values > 0], rows)
        modes = np.asarray(site.solver(site.mass).solve(loads))
        super().__init__(site, np.sqrt(values)[:, None] * modes[:, ::copies], copies)

    def coupled(self, fine: Self) -> Map:
        """Return what takes the Brownian motions of this sum's terms from those of ``fine``."""
        if self.count > fine.count:
            raise ProblemError(
                f"QWiener has {self.count} terms on a coarse mesh, and {fine.count} on a finer "
                "one. To share their noise, the finer needs at least as many"
            )
        return lambda normals: np.asarray(normals)[:, : self.count * self.copies]
