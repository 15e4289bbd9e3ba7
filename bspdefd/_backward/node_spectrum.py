"""What step limits need to know about an operator that differs from node to node."""

from __future__ import annotations

import bisect
import hashlib
from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np

from bspdefd._backward.discretisation import Discretisation
from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.member_form import MemberForm
from bspdefd._blocks.algebra.pencil import spectrum_of
from bspdefd._blocks.algebra.probes import diagonal_sizes, random_block
from bspdefd._blocks.algebra.region import Region
from bspdefd._blocks.algebra.spectrum import member_ranges
from bspdefd._blocks.kernels.native import Block
from bspdefd._numbers import TimeGrid

_DIRECTIONS, _STIFFEST = 3, 3
_CHUNK = 2**17


class NodeSpectrum(Spectrum):
    """Facts that hold for K(t, w) at all the nodes that it is told to `cover`.

    They are those of a few extreme nodes. The numerical range of a weighted mean of operators is
    within the hull of their ranges, so if the operators lie on a line, as they do for one
    coefficient, its two ends decide. Otherwise the eigenvalues of every node are looked at.
    """

    def __init__(self, of: Discretisation, step: float) -> None:
        super().__init__(of.linear, of.team)
        self._of, self._step = of, step
        self._spectra: dict[bytes, Spectrum] = {}
        self.cover({of.problem.T: of.problem.start[None]})

    def cover(self, nodes: Mapping[float, Block]) -> None:
        """Speak of these nodes, which are this ensemble member's at each time."""
        if not self.varies_in_time:
            distinct = {id(w): w for w in nodes.values()}.values()
            nodes = {max(nodes): np.unique(np.concatenate(list(distinct)), axis=0)}
        self._times, self._nodes = sorted(nodes), nodes
        self._extremes: dict[tuple[float, bytes], Block] = {}

    def _extreme_nodes(self, t: float) -> Block:
        stored = self._times[min(bisect.bisect_left(self._times, t), len(self._times) - 1)]
        key = (stored, self._linear.state(t))
        if key not in self._extremes:
            with self._team.together():
                own = self._fewer(self._nodes[stored], t)
            w = np.concatenate(self._team.members.allgather(own))
            self._extremes[key] = self._team.everyone.bcast(self._fewer(w, t))
        return self._extremes[key]

    def _fewer(self, w: Block, t: float) -> Block:
        chunk = max(self._of.rows.members_per_chunk(_CHUNK), 32)
        while len(w) > chunk:
            w = np.concatenate([self._among(w[k : k + chunk], t) for k in range(0, len(w), chunk)])
        return self._among(w, t) if len(w) else w

    def _among(self, w: Block, t: float) -> Block:
        """Return the extreme ones of these nodes. A step will report those that are not finite."""
        linear, rows = self._linear, self._of.rows
        stiffness = linear.of(w, strict=False).stiffness(t)
        u = self._probes
        with np.errstate(all="ignore"):
            images = stiffness @ np.tile(u, (len(w), 1, 1))
            sketches = rows.dot(u[None, :, None], images[:, None]).reshape(len(w), -1)
        w, sketches = w[stiffness.finite_members], sketches[stiffness.finite_members]
        if len(w) <= 2:
            return w
        places, spreads, _ = np.linalg.svd(sketches - sketches.mean(axis=0), full_matrices=False)
        rank = int((spreads > 1e-11 * np.linalg.norm(sketches)).sum())
        places = places[:, : min(max(rank, 1), _DIRECTIONS)]
        chosen = [*places.argmin(axis=0), *places.argmax(axis=0)]
        if rank > 1:
            symmetric = self._symmetric(w)
            start = random_block(rows, 1, linear.fixed)[0]
            solver = linear.mass_solver
            solver = solver if linear.is_definite else solver.for_matrix(linear.plain_mass)
            least, largest = member_ranges(symmetric.__matmul__, len(w), solver, start)
            products = sketches.reshape(len(w), len(u), len(u))
            skew = np.linalg.norm(products - products.swapaxes(1, 2), axis=(1, 2))
            chosen += [*np.argsort(largest)[-_STIFFEST:], least.argmin(), skew.argmax()]
        return w[rows.comm.bcast(np.unique(chosen))]

    @cached_property
    def _symmetric(self) -> MemberForm:
        problem = self._of.problem
        form = 0.5 * (problem.forms.operator + fd.adjoint(problem.forms.operator))
        return MemberForm("operator", form, self._of.rows, [problem.w], self._of.fast)

    def _each(self, t: float) -> list[Spectrum]:
        nodes = self._extreme_nodes(t)
        for w in nodes:
            if w.tobytes() not in self._spectra:
                self._spectra[w.tobytes()] = spectrum_of(
                    self._linear.of(w[None]).member(0), self._team, self._step
                )
        return [self._spectra[w.tobytes()] for w in nodes]

    def stiffest_node(self, t: float) -> Block:
        """Return the node that has the greatest eigenvalue."""
        return self._extreme_nodes(t)[np.argmax([each.range(t)[1] for each in self._each(t)])]

    def key(self, t: float) -> bytes:
        """Return what changes when the facts may."""
        return self._linear.state(t) + hashlib.sha1(self._extreme_nodes(t).tobytes()).digest()

    def is_symmetric(self, t: float) -> bool:
        """Return whether K(t) is symmetric at every node."""
        return all(each.is_symmetric(t) for each in self._each(t))

    def range(self, t: float) -> tuple[float, float]:
        """Return about the least eigenvalue of any node, and a bound on the greatest."""
        least, largest = np.reshape(
            [each.range(t) for each in self._each(t)] or [(0.0, 0.0)], (-1, 2)
        ).T
        return float(least.min()), float(largest.max())

    def least(self, t: float, span: float) -> float:
        """Return a lower bound for the symmetric part at any node."""
        return min((each.least(t, span) for each in self._each(t)), default=0.0)

    def _enclosure(self, t: float, span: float, tight: bool) -> Region:
        return Region(z for each in self._each(t) for z in each._enclosure(t, span, tight).corners)

    def _sketch(self, t: float, span: float) -> Block:
        # Those of different nodes are in the same units only if the probes are the same.
        for each in self._each(t):
            each._vectors = self._probes
        sketches = [each._sketch(t, span) for each in self._each(t)]
        return np.concatenate([np.min(sketches, axis=0), np.max(sketches, axis=0)])

    @cached_property
    def _probes(self) -> Block:
        linear = self._linear
        sizes = diagonal_sizes((1.0, linear.plain_mass))
        return random_block(linear.rows, 4, linear.fixed) / np.sqrt(sizes)

    def require_resolved(self, time: TimeGrid, alpha: float = 1.0) -> None:
        """Raise if the rounding of the operator at the start adds up to a wrong answer."""
        at_start = self._linear.of(self._of.problem.start[None]).member(0)
        Spectrum(at_start, self._team).require_resolved(time, alpha)
