"""A drift or driver linearised about a member's state, and the modes in which that matters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import as_members
from bspdefd._guard.bases import orthonormal, shared_basis
from bspdefd._guard.models import Complexes, Modes

# The relative sizes of perturbations: for the derivative, and for a secant.
_SMALL, _FINITE = 1e-6, 1e-2
_DEPTH = 6
_LARGEST_MODEL = 128
_CHUNK = 8
_PIECES, _NOTABLE_MOVE = 15, 0.05

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Situation:
    """A few members at one step. ``states`` has the axes member, field (u; or y and z) and row.

    ``load(states, members)`` gives the drift's or driver's load, and is None if that does not
    depend on the state. ``smooth(v, load)`` is about what a step does to a perturbation v whose
    drift has this load. Unless it is ``constrained``, its components can be moved one by one.
    """

    t: float
    dt: float
    states: Block
    load: Callable[[Block, Indices], Block] | None
    smooth: Callable[[Block, Block], Block]
    constrained: bool = False
    earlier: int = 0
    """How many of the members, the first, are states from before the step."""
    explicit: bool = False
    """Whether the load was taken at the first member, and the step went from it to member
    ``earlier``."""
    operator_time: float | None = None
    """The time at which the operator is taken, if that is not ``t``."""
    own: LinearPart | None = None
    """The members' matrices, if they are not those of the whole run."""

    @property
    def operator_at(self) -> float:
        """The time at which the operator is taken."""
        return self.t if self.operator_time is None else self.operator_time

    def stiffness(self, linear: LinearPart) -> Matrix:
        """Return K."""
        return (self.own or linear).stiffness(self.operator_at)


class Linearised:
    """Difference quotients of the load. All spatial ranks must call the methods."""

    def __init__(self, linear: LinearPart, situation: Situation) -> None:
        self._linear, self._rows, self._at = situation.own or linear, linear.rows, situation
        rows, states = linear.rows, situation.states
        sizes = rows.largest_of_each(as_members(states)).max(axis=0, initial=0.0)
        self.is_at_rest = not (np.isfinite(sizes).all() and sizes.any())
        self.largest = sizes
        # Each component of y has its own unit, and z has that over sqrt(dt).
        values = rows.largest_of_each(states[:, 0]).max(axis=0, initial=0.0)
        values = np.where(values > 1e-9 * sizes, values, sizes)
        self._constrained = situation.constrained or linear.is_singular
        if self._constrained or linear.couples_components:
            values = np.where(rows.sum_of_each(linear.masses < np.inf) > 0, values, 0.0)
            values = np.full_like(values, values.max())
        self._units = rows.in_each_row(np.where(values > 0, values, sizes.max() or 1.0))
        self._loads: dict[int, Block] = {}
        self._random = np.random.default_rng(rows.start)

    def _acting(self, loads: Block) -> Block:
        """Return ``loads`` as they act on the unknowns that have a derivative in time."""
        return (self._at.own or self._linear).effective(self._at.operator_at, loads)

    def _response(self, members: Indices, fields: Indices, v: Block, size: float) -> Block:
        """Return j v or c v, as loads, each in one of the ``members`` and ``fields``. NaN stays."""
        at = self._at
        if at.load is None:
            return np.zeros_like(v)
        lengths = self._rows.largest(v / self._units)
        steps = (size / np.where(lengths > 0, lengths, 1.0))[:, None]
        distinct, position = np.unique(members, return_inverse=True)
        everyone = np.concatenate([members, distinct])
        states = at.states[everyone]
        scales = np.where(fields, 1 / math.sqrt(at.dt), 1.0)[:, None]
        states[np.arange(len(v)), fields] += (steps * scales) * v
        loads = at.load(states, everyone)
        self._loads.update(zip(distinct.tolist(), loads[len(v) :], strict=True))
        change = loads[: len(v)] - loads[len(v) + position]
        change *= at.dt / steps
        change[:, self._linear.fixed] = 0.0
        return change

    def _finite_response(self, member: int, field: int, v: Block, size: float) -> Block:
        """Do so for one member, with shorter differences where the data are not defined."""
        parts = []
        for first in range(0, len(v), 3 * _CHUNK - 1):
            some = v[first : first + 3 * _CHUNK - 1]
            for trial in (size, size / 100, size / 1e4) if size > _SMALL else (size,):
                change = self._response(
                    np.full(len(some), member), np.full(len(some), field), some, trial
                )
                if np.isfinite(self._rows.largest(change)).all():
                    break
            parts.append(np.nan_to_num(change, nan=0.0, posinf=0.0, neginf=0.0))
        return np.concatenate(parts)

    def sizes(self, probes: Block) -> Block:
        """Return for each member about the least and the greatest j, and the sizes of j and c.

        They come from perturbing it by the ``probes``, of which the first is constant.
        """
        shape = (*self._at.states.shape[:2], len(probes))
        members, fields, which = np.indices(shape).reshape(3, -1)
        change = self._response(members, fields, (probes * self._units)[which], _SMALL)
        change = self._acting(change) / (self._linear.masses * self._units)
        change[~np.isfinite(change)] = 0.0
        sizes = self._rows.largest(change).reshape(shape).max(axis=2)
        constant = change[(fields == 0) & (which == 0)]
        least, greatest = (self._rows.largest((sign * constant).clip(0)) for sign in (-1, 1))
        return np.transpose([-least, greatest, sizes[:, 0], np.linalg.norm(sizes[:, 1:], axis=1)])

    def crossed(self, alpha: float, peak: Block) -> Modes | None:
        """Return the stiffest piece of a step that overshot, as one mode; None if it did not.

        A step that is small beside the ``peak`` of each component does no harm.
        """
        at, rows = self._at, self._rows
        move = self._free(at.states[[at.earlier], 0] - at.states[[0], 0])
        units = rows.in_each_row(np.where(peak > 0, peak, np.inf))
        units[self._linear.masses == np.inf] = np.inf
        if at.load is None or rows.largest(move / units)[0] < _NOTABLE_MOVE:
            return None
        test = move / units**2
        length = rows.dot(test, self._linear.metric @ move)[0]
        # `sizes` has evaluated the ends, and between those that push alike no oscillation lasts.
        change = self._acting((self._loads[at.earlier] - self._loads[0])[None])
        if not at.dt * rows.dot(test, change)[0] < -length / 2:
            return None
        along = at.states[[0]] + np.linspace(0, 1, _PIECES + 1)[:, None, None] * move
        loads = self._acting(at.load(along, np.zeros(len(along), np.intp)))
        pushes = at.dt * rows.dot(test, loads) / length
        if not (length > 0 and np.isfinite(pushes).all() and pushes.min() < pushes[0] - 1.1):
            return None
        k = at.dt**alpha * rows.dot(test, self._acting(at.stiffness(self._linear) @ move)) / length
        return Modes(k + 0j, np.array([_PIECES * np.diff(pushes).min() + 0j]), 0j * k)

    def basis(self, member: int) -> Block:
        """Return an M-orthonormal basis, in the units, of a Krylov space of the step."""
        rows, at = self._rows, self._at
        ones = self._free(self._units[None].copy())
        local = self._acting(self._finite_response(member, 0, ones, _SMALL)) / self._linear.masses
        peaks = self._units * self._scaled(local) ** 3
        random = self._units * self._random.standard_normal(
            (3 if rows.width == 1 else 1, rows.size)
        )
        v = self._free(np.concatenate([ones, peaks, at.states[[member], 0], random]))
        if self._constrained:
            # Of a pure gradient, such as a flow that starts from rest, a step leaves only rounding.
            v = self._units * (self._scaled(v) + 1e-3 * self._scaled(v[-1:]))
        vectors = [] if self._constrained else [self._scaled(v)]
        for _ in range(_DEPTH):
            v = at.smooth(v, self._finite_response(member, 0, v, _SMALL))
            v = self._scaled(np.nan_to_num(v, nan=0.0, posinf=0.0, neginf=0.0))
            vectors.append(v)
            v = v * self._units
        scaled = np.concatenate(vectors)
        if rows.width == 1 or self._constrained:
            return orthonormal(scaled, self._linear.metric, _LARGEST_MODEL)
        return shared_basis(scaled, self._linear, max(_LARGEST_MODEL // rows.width, 6))

    def modes(self, member: int, basis: Block, alpha: float) -> tuple[Modes, Complexes]:
        """Return the eigenmodes of the equation and of a plain step, with vectors in ``basis``."""
        at, count, moves = self._at, len(basis), basis * self._units

        def projected(loads: Block) -> Block:
            return self._rows.sum(basis @ (self._acting(loads) / self._units).T)

        K = at.dt**alpha * projected(at.stiffness(self._linear) @ moves)
        J, *others = (
            projected(self._finite_response(member, field, moves, _SMALL))
            for field in range(at.states.shape[1])
        )
        identity = np.eye(count)
        matrices = [J - K, np.linalg.lstsq(identity + K, identity + J, rcond=None)[0]]
        C = np.zeros_like(K)
        if np.any(others):
            # The direction in w along which z acts most.
            stacked = np.reshape(others, (len(others), -1))
            C = (np.linalg.eigh(stacked @ stacked.T)[1][:, -1] @ stacked).reshape(K.shape)
            matrices.append(np.linalg.lstsq(identity + K, identity + J + 1j * C, rcond=None)[0])
        vectors = np.hstack([np.linalg.eig(matrix)[1] for matrix in matrices]).astype(complex)
        k, j, c = (np.einsum("im,im->m", vectors.conj(), matrix @ vectors) for matrix in (K, J, C))
        # Beside a penalty or a great contrast, a slow growth cannot be told from rounding.
        k.real[(k.real < 0) & (-k.real < 1e-12 * np.abs(K).max())] = 0.0
        return Modes(k, j, c), vectors.T

    def secants(self, member: int, v: Complexes) -> Complexes:
        """Return j for the unit vectors ``v``, from a perturbation along each that is not small."""
        moves = np.concatenate([v.real, v.imag]) * self._units
        real, imaginary = np.split(
            self._acting(self._finite_response(member, 0, moves, _FINITE)) / self._units, 2
        )
        dot = self._rows.dot
        along, across = dot(v.real, real) + dot(v.imag, imaginary), dot(v.real, imaginary)
        return np.asarray(along + 1j * (across - dot(v.imag, real)), dtype=np.complex128)

    def _free(self, v: Block) -> Block:
        v[:, self._linear.fixed] = 0.0
        return v

    def _scaled(self, v: Block) -> Block:
        """Return ``v`` in its units, with 1 as its largest entry."""
        v = v / self._units
        lengths = self._rows.largest(v * (self._linear.masses < np.inf))
        return v / np.where(lengths > 0, lengths, 1.0)[:, None]
