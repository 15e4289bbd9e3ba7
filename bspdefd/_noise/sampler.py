"""What a noise is sampled for, and what its sampler offers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix, mass_matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows, values_in
from bspdefd._forms import data
from bspdefd._forms.spaces import Space, degree_of
from bspdefd._forms.spatial import SpatialForms
from bspdefd._noise.nesting import Map, Nesting
from bspdefd._noise.normals import Normals
from bspdefd._numbers import TimeGrid

Stream = Callable[[int], Block]
"""Gives the increments of a block of samples over step n."""


@dataclass(frozen=True)
class Setting:
    """The run that noises and random inputs are sampled for.

    With ``early_laws`` they are drawn as for a checkpoint of version 1. ``warns`` is false for the
    coarse levels of a study, which need not resolve them.
    """

    forms: SpatialForms
    linear: LinearPart
    time: TimeGrid
    seed: int
    fast: bool
    early_laws: bool = False
    warns: bool = True


@dataclass(frozen=True)
class Site:
    """One noise's place in a run: a ``space`` of its shape, and a ``key`` for its own numbers.

    A random input is the increment over a unit of time, and is wanted in that very space.
    """

    setting: Setting
    space: Space
    key: tuple[int, ...] = ()
    is_input: bool = False

    @property
    def time(self) -> TimeGrid:
        """The steps that there are increments for."""
        return TimeGrid(1, 1.0) if self.is_input else self.setting.time

    @property
    def degree(self) -> int:
        """The degree of the space."""
        return degree_of(self.space)

    @property
    def lumped(self) -> bool:
        """Whether the noise is integrated at the nodes."""
        return self.setting.forms.lumped and not self.is_input

    @cached_property
    def rows(self) -> Rows:
        """The rows of the space."""
        known = self.setting.linear.rows
        return known if self.space == known.space else Rows(self.space)

    def rows_of(self, space: Space) -> Rows:
        """Return the rows of a space that may be this one."""
        return self.rows if space == self.space else Rows(space)

    @cached_property
    def mass(self) -> Matrix:
        """The matrix of the L2 product, which is diagonal if the noise is `lumped`."""
        forms, linear = self.setting.forms, self.setting.linear
        if self.rows is linear.rows and not forms.has_own_mass and self.lumped == forms.lumped:
            return linear.mass
        if not self.lumped:
            return mass_matrix(self.rows)
        form = fd.inner(fd.TrialFunction(self.space), fd.TestFunction(self.space)) * forms.dx
        return Matrix.of_diagonal(Matrix.assemble(form, self.rows).csr.sum(axis=1), self.rows)

    def solver(self, matrix: Matrix) -> Solver:
        """Return a solver for a positive definite matrix."""
        linear = self.setting.linear
        # Options for a mixed problem's own matrix need not suit this one.
        parameters = None if linear.rows.is_mixed else linear.mass_solver.parameters
        return Solver(matrix, np.arange(0), parameters)

    def normals(self, seed: int, identities: NDArray[np.integer]) -> Normals:
        """Return normal numbers that are independent of those of every other key."""
        if self.key:
            words = np.random.SeedSequence(seed, spawn_key=self.key).generate_state(4)
            seed = sum(int(word) << 32 * i for i, word in enumerate(words))
        return Normals(seed, identities)


class Sampler(ABC):
    """Samples a noise. Its increments are fields with these ``rows``, or else plain numbers.

    An increment is made in two linear stages. The *raw* one adds up over steps, and a coarser mesh
    can take its own from it; `finished` makes the increment of that.
    """

    rows: Rows | None = None
    numbers_per_sample = 0
    """How many numbers a stream holds for each sample, beside one increment."""
    stated: Sequence[Expr | float] = ()
    """The UFL and the numbers that it was made from, beyond the noise's own parameters."""

    def __init__(self, site: Site, identities: NDArray[np.integer]) -> None:
        self.site, self._identities = site, identities
        self._normals = site.normals(site.setting.seed, identities)

    def reseeded(self, seed: int) -> Self:
        """Return a sampler of the same law for another seed."""
        other = copy.copy(self)
        other._normals = self.site.normals(seed, self._identities)
        return other

    @property
    def size(self) -> int:
        """How many numbers of an increment this rank has."""
        return len(self._identities) if self.rows is None else self.rows.size

    @abstractmethod
    def raw_stream(self, samples: range) -> Stream:
        """Return the raw increments of ``samples``."""

    def finished(self, raw: Block) -> Block:
        """Return the increments that belong to raw ones."""
        return raw

    def stream(self, samples: range) -> Stream:
        """Return the increments of ``samples``."""
        raw = self.raw_stream(samples)
        return lambda n: self.finished(raw(n))

    def projected(self, fine: Self) -> Map:
        """Return the L2 projection here of the increments of the same noise on a finer mesh."""
        if self.rows is None or fine.rows is None or self.rows.space == fine.rows.space:
            return lambda increments: increments
        return Nesting(self.rows, fine.rows).projection(self.site.solver)

    def coupled(self, fine: Self) -> Map:
        """Return what turns the raw increments of ``fine`` into raw ones of exactly this law."""
        return self.projected(fine)

    def value(self, increment: Block) -> fd.Function | fd.Constant:
        """Return one sample's increment as UFL."""
        if self.rows is None:
            return fd.Constant(np.reshape(increment, self.site.space.value_shape))
        return self.rows.function(increment, "dW")

    def block(self, given: object) -> Block:
        """Return an increment that a user has given, as a block of one member."""
        assert self.rows is not None
        forms, space = self.site.setting.forms, self.rows.space
        like = forms.space if space.value_shape == forms.shape else space
        value = data.field(given, "an increment", like)
        return values_in(fd.Function(space).interpolate(value))[None]


class WienerSampler(Sampler):
    """Samples a noise that is white in time."""

    def raw(self, samples: range, draw: int, duration: float) -> Block:
        """Return raw increments over ``duration``, independent for each ``draw``."""
        return self._normals(samples, draw, duration)

    def field(self, samples: range, draw: int, duration: float) -> Block:
        """Return those increments, finished."""
        return self.finished(self.raw(samples, draw, duration))

    def raw_stream(self, samples: range) -> Stream:
        """Return the raw increments of ``samples``."""
        steps = self.site.time.steps
        return lambda n: self.raw(samples, n, steps[n])
