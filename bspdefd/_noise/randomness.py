"""All that is random in one run: its noises and its random inputs, independent of each other."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.spaces import space_of
from bspdefd._noise.base import NoiseRecord
from bspdefd._noise.brownian import NumberSampler
from bspdefd._noise.inputs import InputRecord, name_taken
from bspdefd._noise.nesting import Map
from bspdefd._noise.sampler import Sampler, Setting, Site

Streams = Callable[[int], list[Block]]
"""Gives the increments of a block of samples over step n, for each noise."""


class Randomness:
    """Has ``samplers`` for the noises, and ``sources`` for the inputs. All ranks must build it.

    A noise that is None is silent, and keeps its place, so that the others keep their numbers. Runs
    can share their samples if they have the same ``kinds``.
    """

    def __init__(
        self,
        noises: Sequence[NoiseRecord | None],
        input_records: Sequence[InputRecord],
        setting: Setting,
    ) -> None:
        self.samplers = [x.sampler(setting, i) for i, x in enumerate(noises) if x is not None]
        self.sources = [_source(record, setting) for record in input_records]
        self._placings = list(map(_placing, self.sources))
        self._require_namesakes_alike(input_records)
        self.kinds = [
            f"{noise.settings()[0]} {i}, of shape {noise.shape(setting.forms)}"
            for i, noise in enumerate(noises)
            if noise is not None
        ]
        for each in input_records:
            kind = "a number" if each.noise is None else each.noise.settings()[0]
            self.kinds.append(f"{each.label}, {kind} of shape {each.symbol.ufl_shape}")

    def _require_namesakes_alike(self, records: Sequence[InputRecord]) -> None:
        """Compare a sample of fields of one name, as their settings do not have all of a law."""
        labels = [each.label for each in records]
        if len(set(labels)) == len(labels):
            return
        drawn = self.inputs(range(1))
        for record, source, values in zip(records, self.sources, drawn, strict=True):
            if record.noise is not None:
                largest = source.site.rows.largest
                first = drawn[labels.index(record.label)]
                if largest(values - first)[0] > 1e-6 * largest(first)[0]:
                    raise name_taken(record)

    @property
    def stated(self) -> list[Expr | float]:
        """The UFL and the numbers that the laws were made from, beyond the records' settings."""
        return [x for each in (*self.samplers, *self.sources) for x in each.stated]

    @property
    def numbers_per_sample(self) -> int:
        """About how many numbers a sample holds on a rank; the same on all."""
        return sum(
            each.numbers_per_sample
            + (each.size if each.rows is None else 3 * each.rows.total // each.rows.comm.size)
            for each in (*self.samplers, *self.sources)
        )

    def reseeded(self, seed: int) -> Randomness:
        """Return the same laws for another seed, which builds nothing."""
        other = copy.copy(self)
        other.samplers = [each.reseeded(seed) for each in self.samplers]
        other.sources = [each.reseeded(seed) for each in self.sources]
        return other

    def stream(self, samples: range) -> Streams | None:
        """Return the increments of ``samples``, if there is a noise."""
        streams = [each.stream(samples) for each in self.samplers]
        return (lambda n: [stream(n) for stream in streams]) if streams else None

    def raw_stream(self, samples: range) -> Streams | None:
        """Return the same, for a `Coupling` to finish."""
        streams = [each.raw_stream(samples) for each in self.samplers]
        return (lambda n: [stream(n) for stream in streams]) if streams else None

    def inputs(self, samples: range) -> list[Block]:
        """Return the values of the random inputs."""
        return self.finished_inputs(self.raw_inputs(samples))

    def raw_inputs(self, samples: range) -> list[Block]:
        """Return the same, for a `Coupling` to finish."""
        return [np.asarray(each.raw_stream(samples)(0)) for each in self.sources]

    def finished_inputs(self, raw: Sequence[Block]) -> list[Block]:
        """Return the values that belong to raw ones."""
        return [
            np.asarray(place(source.finished(block)))
            for source, place, block in zip(self.sources, self._placings, raw, strict=True)
        ]


def _source(record: InputRecord, setting: Setting) -> Sampler:
    if record.noise is not None:
        return record.noise.input_sampler(setting, record.symbol.function_space(), record.key)
    space = space_of(setting.forms.mesh, record.symbol.ufl_shape, "DG", 0)
    return NumberSampler(Site(setting, space, record.key, is_input=True))


def _placing(source: Sampler) -> Map:
    """Return the L2 projection of a source's fields on the space of its input."""
    site, rows = source.site, source.rows
    if rows is None or rows.space == site.space:
        return lambda fields: fields
    form = fd.inner(fd.TrialFunction(rows.space), fd.TestFunction(site.space)) * fd.dx
    load, solver = Matrix.assemble(form, site.rows, rows), site.solver(site.mass)
    return lambda fields: solver.solve(load @ fields)
