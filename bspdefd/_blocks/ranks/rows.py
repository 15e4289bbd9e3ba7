"""How the degrees of freedom of a function space are split over a spatial communicator."""

from __future__ import annotations

import copy
import itertools
import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import LANES, Block, address, routine
from bspdefd._blocks.ranks.messages import Post, add_up, require_32_bit
from bspdefd._blocks.ranks.numbering import Numbering
from bspdefd._blocks.replay.deferred import is_recorded
from bspdefd._blocks.replay.recording import largest_in, largest_of_components
from bspdefd._forms.boundary import Subdomain
from bspdefd._forms.spaces import Space, mesh_of, parts_of


def as_members(block: Block) -> Block:
    """Return ``block`` as a contiguous matrix: its leading axes become one axis of members."""
    return np.ascontiguousarray(block).reshape(math.prod(block.shape[:-1]), block.shape[-1])


def values_in(function: fd.Function | fd.Cofunction) -> Block:
    """Return a copy of the rows that this rank owns."""
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def put_values(function: fd.Function | fd.Cofunction, values: Block) -> None:
    """Set the rows that this rank owns."""
    values, first = np.ravel(values), 0
    for part in function.subfunctions:
        data = part.dat.data_wo
        data[...] = values[first : first + data.size].reshape(data.shape)
        first += data.size


def _slices(sizes: list[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))


class RowExchange:
    """Fetches the rows with the global numbers ``wanted``, from ranks that own ``owned`` each."""

    def __init__(self, comm: MPI.Comm, owned: int, wanted: NDArray[np.integer]) -> None:
        self._comm, self._owned = comm, owned
        starts = np.cumsum([0, *comm.allgather(owned)])
        self._post = Post(comm, np.searchsorted(starts, wanted, side="right") - 1)
        self._sent = self._post.send(wanted.astype(np.int64)) - starts[comm.rank]

    def fetch(self, block: Block) -> Block:
        """Return the wanted rows of each member."""
        return np.ascontiguousarray(self._post.reply(block[:, self._sent].T).T)

    def extend(self, block: Block) -> Block:
        """Return the owned rows followed by the wanted ones."""
        return block if self._comm.size == 1 else np.hstack([block, self.fetch(block)])

    def reduce(self, extended: Block) -> Block:
        """Return the owned rows, plus what other ranks hold for them: the adjoint of `extend`."""
        if self._comm.size == 1:
            return extended
        block = extended[:, : self._owned].copy()
        self.add_up(block, extended[:, self._owned :])
        return block

    def add_up(self, block: Block, ghosts: Block) -> None:
        """Add to the owned rows, in place, the ``ghosts`` that other ranks hold for them."""
        arrived = self._post.send(ghosts.T)
        rows, gathering = self._sums
        block[:, rows] += (gathering @ arrived).T

    @cached_property
    def _sums(self) -> tuple[NDArray[np.int64], scipy.sparse.csr_array]:
        """The rows that other ranks hold, and the matrix that adds up what arrives for each."""
        rows, places = np.unique(self._sent, return_inverse=True)
        entries = np.ones(len(places)), (places, np.arange(len(places)))
        return rows, scipy.sparse.csr_array(entries, (len(rows), len(places)))


class Rows:
    """The ``size`` rows of ``space`` that this rank owns, from global number ``start``.

    Those of a mixed space are the rows of its ``parts``, one after another, in these ``slices``.
    ``width`` counts the components of all parts.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.mesh = space, mesh_of(space)
        self.comm = self.mesh.comm
        self.is_mixed = len(space) > 1
        self.parts: list[Rows] = [Rows(x) for x in parts_of(space)] if self.is_mixed else [self]
        numbers = fd.Function(space)
        sizes = [part.dat.data_ro.size for part in numbers.subfunctions]
        self._lay_out(sizes, [math.prod(part.value_shape) for part in parts_of(space)])
        halos = [np.empty(0)] * len(sizes)
        if self.comm.size > 1:
            put_values(numbers, self.start + np.arange(self.size, dtype=float))
            halos = [
                part.dat.data_ro_with_halos.ravel()[size:]
                for part, size in zip(numbers.subfunctions, sizes, strict=True)
            ]
        self.ghosts = RowExchange(self.comm, self.size, np.concatenate(halos).astype(np.intp))

    def _lay_out(self, sizes: list[int], widths: list[int]) -> None:
        self.size, self.width, self._widths = sum(sizes), sum(widths), widths
        self.block = 1 if self.is_mixed else self.width
        self.slices = _slices(sizes)
        self._sizes = np.array(self.comm.allgather(sizes))
        self.start = int(self._sizes[: self.comm.rank].sum())
        self.total = int(self._sizes.sum())
        require_32_bit(self.total, "a field", "Use a coarser mesh.")
        self.component = self.components_of(self.start + np.arange(self.size))

    def components_of(self, numbers: NDArray[np.integer]) -> NDArray[np.intp]:
        """Return the component that each of the rows with these global ``numbers`` belongs to."""
        if not self.is_mixed:
            return numbers.astype(np.intp) % self.width
        ends, widths = np.cumsum(self._sizes), np.array(self._widths)
        piece = np.searchsorted(ends, numbers, side="right")
        part = piece % len(widths)
        within = numbers - (ends - self._sizes.ravel())[piece]
        return (np.cumsum(widths) - widths)[part] + within % widths[part]

    def numbers_of_part(self, part: int) -> NDArray[np.intp]:
        """Return the global numbers here of all rows of a part, in the order of its own numbers."""
        ends = np.cumsum(self._sizes).reshape(self._sizes.shape)[:, part]
        return np.concatenate(list(map(np.arange, ends - self._sizes[:, part], ends)))

    @cached_property
    def numbering(self) -> Numbering:
        """The numbers of the rows that do not depend on the partition. All ranks must ask."""
        return Numbering(self.space)

    def resized(self, size: int, width: int) -> Rows:
        """Return the rows of a system with several for each of these, which belong to no space."""
        rows, factor = copy.copy(self), width // self.width
        assert size == factor * self.size
        sizes = [factor * (part.stop - part.start) for part in self.slices]
        rows._lay_out(sizes, [factor * each for each in self._widths])
        return rows

    def gathered(self) -> Rows:
        """Return all ranks' rows as one rank's, which belong to no space."""
        rows = copy.copy(self)
        rows.comm, rows.start, rows.size = MPI.COMM_SELF, 0, self.total
        rows.component = self.components_of(np.arange(self.total))
        return rows

    def joined(self, other: Rows) -> tuple[Rows, NDArray[np.intp]]:
        """Return rows in which each rank's ``other`` rows follow its own.

        With them come the new numbers of all these rows, and then of all the others.
        """
        sizes = np.array(self.comm.allgather((self.size, other.size)))
        owners = np.concatenate([np.repeat(np.arange(len(sizes)), part) for part in sizes.T])
        rows = copy.copy(self)
        rows._lay_out([self.size + other.size], [1])
        return rows, np.argsort(np.argsort(owners, kind="stable"))

    def members_per_chunk(self, numbers: int) -> int:
        """Return how many members have about this many numbers on a rank, in pairs of tiles."""
        return 2 * LANES * max(1, numbers * self.comm.size // (2 * LANES * self.total))

    def on(self, where: Subdomain) -> NDArray[np.intp]:
        """Return the owned rows in the closure of a subdomain, of the components that it has."""
        found = [np.arange(0)]
        for part, place, own in zip(self.parts, self.slices, _slices(self._widths), strict=True):
            if chosen := [i for i in range(own.start, own.stop) if where.has(i)]:
                rows = place.start + part.of_nodes(where.nodes(part.space))
                found.append(rows[np.isin(self.component[rows], chosen)])
        return np.concatenate(found)

    def of_nodes(self, nodes: NDArray[np.integer]) -> NDArray[np.intp]:
        """Return the owned rows of all components of the local ``nodes`` of a plain space."""
        first = np.unique(nodes).astype(np.intp) * self.width
        rows = (first[:, None] + np.arange(self.width)).ravel()
        return rows[rows < self.size]

    def function(self, values: Block, name: str) -> fd.Function:
        """Return a new Function that has the rows ``values``."""
        function = fd.Function(self.space, name=name)
        put_values(function, values)
        return function

    def sum(self, values: Block) -> Block:
        """Return ``values`` summed over the spatial ranks."""
        if self.comm.size > 1:
            values = np.array(values, order="C")
            add_up(self.comm, values)
        return values

    def dot(self, left: Block, right: Block) -> Block:
        """Return the Euclidean product of each member's rows, on all spatial ranks."""
        return self.sum(np.einsum("...r,...r->...", left, right))

    def largest(self, block: Block) -> Block:
        """Return the largest magnitude in each member, NaN if it has one, on all spatial ranks."""
        if is_recorded(block):
            return largest_in(block)
        block = np.ascontiguousarray(block)
        bits = np.empty(len(block), dtype=np.int64)
        routine("largest")(len(block), math.prod(block.shape[1:]), address(block), address(bits))
        return self._largest_of_ranks(bits)

    def largest_of_each(self, block: Block) -> Block:
        """Return the `largest` of each of the ``width`` components, along a second axis."""
        if is_recorded(block) and block.shape[-1] == self.size:
            return largest_of_components(block, self.component, self.width)
        found = []
        for place, width in zip(self.slices, self._widths, strict=True):
            part = np.ascontiguousarray(block[..., place] if self.is_mixed else block)
            found.append(np.empty((len(part), width), dtype=np.int64))
            routine("largest_of_each")(
                len(part), math.prod(part.shape[1:]), width, address(part), address(found[-1])
            )
        return self._largest_of_ranks(np.hstack(found) if self.is_mixed else found[0])

    def sum_of_each(self, block: Block | NDArray[np.bool_]) -> Block:
        """Return the sum of each component's rows, along the last axis, on all spatial ranks."""
        sums = [block[..., self.component == i].sum(axis=-1) for i in range(self.width)]
        return self.sum(np.stack(sums, axis=-1))

    def in_each_row(self, values: NDArray[Any]) -> Block:
        """Return the block whose rows have the ``values`` of their components."""
        if self.is_mixed:
            return np.take(values, self.component, axis=-1)
        return np.tile(values, self.size // self.width)

    def correct(self, image: Block, weight: float, step: Block) -> Block:
        """Scale ``step`` and add it to ``image``, in place; return `largest_of_each` of both."""
        if self.is_mixed:
            step *= weight
            image += step
            return np.array([self.largest_of_each(step), self.largest_of_each(image)])
        assert image.flags.c_contiguous and step.flags.c_contiguous and image.shape == step.shape
        bits = np.empty((2, len(image), self.width), dtype=np.int64)
        weights = np.array([weight], dtype=float)
        routine("correct")(*image.shape, self.width, *map(address, (weights, step, image, bits)))
        return self._largest_of_ranks(bits)

    def _largest_of_ranks(self, bits: NDArray[np.int64]) -> Block:
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, bits, op=MPI.MAX)
        return bits.view(np.float64)
