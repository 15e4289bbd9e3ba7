"""Looking for what the data do away from the nodes of a sparse grid.

Surpluses see only what has a trace on coarser grids; w0 w1 has none, nor has a jump at 2 standard
deviations. So the data are compared with their sparse interpolant at random points, and along each
axis. What the frontier's surpluses cannot account for is traced to the axes that cause it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.special import ndtr

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.sparse import indices
from bspdefd._backward.sparse.batch import Batch, batches
from bspdefd._backward.sparse.indices import Index
from bspdefd._backward.sparse.levels import HIGHEST
from bspdefd._backward.sparse.space import Space
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import share
from bspdefd._forms.reductions import terminals

_POINTS, _TAILS = 256, np.array([2.6, 3.4, 4.2, 5.0])
# As many points again have about so many axes spread wider, to find corners such as w0, w1 > 2.
_WIDE_AXES, _WIDER, _WIDEST = 4, 2.5, 5.5
_MOST_TIMES, _WITNESSES, _MOST_AXES = 32, 8, 6
_EXPLAINED = 3
# In standard deviations: a drift through z that takes the answer from beyond the coarse grids.
_NOTABLE_DRIFT, _FURTHEST = 2.5, 30.0
_CHUNK = 2**19


class Search:
    """An `adaptation.Search`.

    The terminal value stands in for the solution in the driver and the operator. So does its
    ``outline``, as `Surpluses` has it, since the solution may owe its size to other data.
    """

    def __init__(
        self,
        of: Discretisation,
        space: Space,
        times: Block,
        outline: tuple[Block, Block] | None = None,
    ) -> None:
        self._of, self._space, self._outline, dimension = of, space, outline, of.problem.noise_dim
        self._times = times[np.unique(np.linspace(1, len(times) - 1, _MOST_TIMES).astype(int))]
        # The same on every layout of ranks, and with no pattern that a field could have.
        numbers = of.rows.numbering.rows
        self._signs = [np.sin(phase * (1.0 + numbers) ** 2) for phase in (1.1, 2.3)]
        self._masses = abs(of.linear.plain_mass.csr).sum(axis=1)
        tails = np.concatenate([_TAILS, -_TAILS])
        random, weights = _random_points(dimension)
        drift = self._drift()
        if np.linalg.norm(drift) > _NOTABLE_DRIFT:
            random[:_POINTS:4] += drift
        self._x = np.concatenate([random, np.kron(np.eye(dimension), tails[:, None])])
        chances = np.tile(ndtr(0.4 - np.abs(tails)), dimension)
        self._chances = np.concatenate([weights, chances])
        self._at_nodes: dict[Index, Block] = {}
        self._values, norms = self._data(self._x)
        norms = self._chances @ np.nan_to_num(norms, posinf=0.0)
        norms = np.maximum(norms.reshape(-1, of.rows.width), 1e-3 * norms[: of.rows.width])
        floors = 1e-9 * norms.max(axis=1, keepdims=True) + 1e-300
        self._units = np.tile(np.maximum(norms, floors).ravel(), len(self._signs))
        self.terminal_size = norms[0] * math.sqrt(
            of.rows.sum(self._masses.sum()[None])[0] / of.rows.total
        )
        """About the L2 norm of each component of the terminal value."""

    def _drift(self) -> Block:
        """Return how far the driver's terms in z carry x, going by their slopes at the start."""
        of, problem = self._of, self._of.problem
        count, slopes = problem.noise_dim, np.zeros(problem.noise_dim)
        if not of.driver_parts:
            return slopes
        w = np.tile(problem.start, (count + 1, 1))
        with of.team.together(), np.errstate(all="ignore"):
            of.set_time(problem.T)
            y = np.asarray(of.terminal_y(w))
            nudge = 1e-6 * (of.rows.largest(y)[0] or 1.0)
            z = np.repeat(nudge * np.eye(count + 1, count)[..., None], of.rows.size, axis=2)
            for t in self._times:
                of.set_time(t)
                totals = of.rows.sum(np.asarray(of.driver(w, y, z)).sum(axis=1))
                slopes += (totals[:-1] - totals[-1]) / nudge / len(self._times)
        slopes *= math.sqrt(problem.T) / of.rows.sum(self._masses.sum()[None])[0]
        # Rounded, so that every layout of ranks has the same points.
        drift = np.nan_to_num(slopes).clip(-_FURTHEST, _FURTHEST).round(2)
        return np.asarray(of.team.everyone.bcast(drift))

    def _fields(self, x: Block) -> Iterator[Block]:
        """Yield each datum that depends on w, in the units of y, and averaged over time."""
        of, problem, forms = self._of, self._of.problem, self._of.problem.forms
        final = self._space.place(problem.T, x)
        of.set_time(problem.T)
        yield (y := np.asarray(of.terminal_y(final)))
        if of.obstacle is not None:
            yield np.maximum(y, of.obstacle(final))
        per_load = problem.T / self._masses
        if of.driver_parts:
            # Each part of z is tied to its own axis, so that a product of two of them shows.
            z = x[..., None] * of.terminal_z(final, np.where(x != 0, np.arange(x.shape[1]), -1))
            yield per_load * of.driver(final, y, z)

        def boundary(t: float, w: Block) -> Block:
            values = np.zeros(y.shape)
            values[:, of.linear.fixed] = of.boundary_y(w)
            return values

        timed = [
            (problem.driver, lambda t, w: per_load * of.driver(w, y, z, only_random=True)),
            (forms.flux, lambda t, w: per_load * cast(Load, of.flux)(w)),
            (problem.obstacle, lambda t, w: np.maximum(cast(Interpolant, of.obstacle)(w), -1e100)),
            (
                forms.operator,
                lambda t, w: of.linear.of(w, strict=False).stiffness(t) @ (y + self._signs[0]),
            ),
            *((g, boundary) for _, g in forms.dirichlet),
        ]
        random = [f for stated, f in timed if stated is not None and problem.w in terminals(stated)]
        for datum in dict.fromkeys(random):
            total = np.zeros(y.shape)
            for t in self._times:
                of.set_time(t)
                total += datum(t, self._space.place(t, x))
            yield total / len(self._times)
        if self._outline is not None:
            yield from per_load * self._on_outline(x, *self._outline)

    def _on_outline(self, x: Block, middle: Block, changes: Block) -> Block:
        """Return the loads of the driver and the operator for that solution, at a few times."""
        of, T = self._of, self._of.problem.T
        times, z = self._times[:: -max(len(self._times) // 4, 1)], x[..., None] * (changes / T**0.5)
        totals = np.zeros((2, len(x), len(middle)))
        for t in times:
            of.set_time(t)
            w, y = self._space.place(t, x), middle + math.sqrt(t / T) * x @ changes
            if of.driver_parts:
                totals[0] += of.driver(w, y, z)
            if of.linear.by_member:
                totals[1] += of.linear.of(w, strict=False).stiffness(t) @ y
        return totals[[bool(of.driver_parts), bool(of.linear.by_member)]] / len(times)

    def _data(self, x: Block) -> tuple[Block, Block]:
        """Return a few projections of the data at the points ``x``, and the norms of the data."""
        of, team, parts = self._of, self._of.team, []
        own = np.arange(len(x))[share(len(x), team.rank, team.size)]
        chunk = of.rows.members_per_chunk(_CHUNK // x.shape[1])
        with team.together(), np.errstate(all="ignore"):
            for first in range(0, len(own), chunk):
                some = own[first : first + chunk]
                fields = np.stack([*self._fields(x[some])], axis=1)
                sums = [of.rows.sum_of_each(fields * by) for by in (*self._signs, fields)]
                parts.append(np.reshape(sums, (len(sums), len(some), -1)))
        *projections, squares = np.hstack(
            [p for each in team.members.allgather(parts) for p in each]
        )
        return np.hstack(projections), np.sqrt(squares)

    def _interpolants(self, grids: Sequence[Index], x: Block) -> Block:
        """Return each grid's interpolant of the data, by grid, point and projection."""
        parts = []
        for some in batches(grids, 4 * _CHUNK / len(x)):
            batch = Batch(some, x.shape[1])
            firsts = np.searchsorted(batch.grid_of, np.arange(len(some)))
            if any(index not in self._at_nodes for index in some):
                values = self._data(batch.x)[0]
                self._at_nodes.update(zip(some, np.split(values, firsts[1:]), strict=True))
            weights, values = batch.weights(x), np.concatenate([self._at_nodes[k] for k in some])
            parts.append([np.add.reduceat(weights * each, firsts, axis=1) for each in values.T])
        return np.concatenate(parts, axis=2).T

    @PETSc.Log.EventDecorator("bspdefd.probe")
    def __call__(
        self, grids: Sequence[Index], frontier: Mapping[Index, float]
    ) -> tuple[float, list[Index]]:
        """Return the mean relative size of what is missed, and grids that would see it."""
        grids = indices.coarse_first(grids)
        place = {index: k for k, index in enumerate(grids)}
        entries = [(place[k], place[j], sign) for k in grids for j, sign in indices.differences(k)]
        rows, columns, signs = np.transpose(entries)
        surplus = scipy.sparse.csr_array((signs.astype(float), (rows, columns)))
        coefficients, counts = surplus.sum(axis=0), np.array([frontier.get(k, 0.0) for k in grids])
        with np.errstate(all="ignore"):
            each = self._interpolants(grids, self._x)
            residuals = np.abs(self._values - np.tensordot(coefficients, each, 1)) / self._units
            explained = (counts @ np.abs(surplus @ each.reshape(len(grids), -1))).reshape(
                each.shape[1:]
            )
            explained = explained / self._units
            # Data that are not finite are reported by the solve, which knows where they matter.
            residuals, explained = np.nan_to_num([residuals, explained], posinf=0.0)
            missed = self._chances @ residuals
            missed = np.where(missed > _EXPLAINED * self._chances @ explained, missed, 0)
        missed, column = self._of.team.everyone.bcast((float(missed.max()), int(missed.argmax())))
        if missed < 1e-9:
            return 0.0, []
        used = np.flatnonzero(coefficients)

        def residual(x: Block) -> Block:
            each = self._interpolants([grids[k] for k in used], x)[..., column]
            return self._of.team.everyone.bcast(
                self._data(x)[0][:, column] - coefficients[used] @ each
            )

        worst = self._of.team.everyone.bcast(
            np.argsort(-self._chances * residuals[:, column], kind="stable")
        )
        found = [
            _unknown_grid(_axes_at_fault(residual, x), place) for x in self._x[worst[:_WITNESSES]]
        ]
        return missed, [index for index in found if max(indices.levels_of(index)) <= HIGHEST]


def _random_points(dimension: int) -> tuple[Block, Block]:
    """Return points and their weights in a mean over the standard normal law."""
    generator, often = np.random.default_rng(0), min(_WIDE_AXES / dimension, 1.0)
    x = generator.standard_normal((2 * _POINTS, dimension))
    x[_POINTS:] *= np.where(generator.random((_POINTS, dimension)) < often, _WIDER, 1.0)
    ratios = (1 - often + often / _WIDER * np.exp((1 - _WIDER**-2) * x**2 / 2)).prod(axis=1)
    return x.clip(-_WIDEST, _WIDEST), 1 / (_POINTS * (1 + ratios))


def _axes_at_fault(residual: Callable[[Block], Block], x: Block) -> list[int]:
    """Return axes that together cause much of the residual at ``x``, by moving them one by one."""
    found: list[int] = []
    others = np.flatnonzero(x)
    while len(found) < _MOST_AXES and len(others):
        points = np.zeros((2, len(others) + 1, len(x)))
        points[..., others] = np.tri(len(others) + 1, len(others), -1) * x[others]
        points[..., found] = x[found]
        # Only what involves the first axis found is of interest from then on.
        points[1, :, found[:1]] = 0.0
        moved, frozen = residual(points.reshape(-1, len(x))).reshape(2, -1)
        values = moved - frozen if found else moved
        changes = np.abs(np.diff(values))
        if found and abs(values[0]) >= changes.max():
            break
        found.append(int(others[changes.argmax()]))
        others = others[: changes.argmax()]
    return found


def _unknown_grid(axes: list[int], known: Mapping[Index, int]) -> Index:
    """Return the coarsest grid on these ``axes`` that is not ``known``."""
    index = indices.as_index((axis, 1) for axis in axes)
    while index in known:
        index = indices.shifted(index, min(index, key=lambda pair: pair[1])[0], 1)
    return index
