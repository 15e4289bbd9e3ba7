"""The eigenvalues of K v = λ M v for a mass that is singular, or gives no inner product."""

from __future__ import annotations

import numpy as np

from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.probes import random_block
from bspdefd._blocks.algebra.region import Complexes, Region
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import SchemeError

_STEPS = 60
_ROUNDING, _MARGIN = 1e-8, 1.02
WOULD_DO = (
    "Implicit Euler or BDF2 would do (implicit_euler or euler, and bdf2, in the catalogue), as "
    "would any L-stable scheme"
)


def spectrum_of(linear: LinearPart, team: Team, step: float) -> Spectrum:
    """Return what the step limits ask about the operator, for steps of about this length."""
    return Spectrum(linear, team) if linear.is_definite else _Projected(linear, team, step)


def require_suited(linear: LinearPart, scheme: object, limited: bool, stiffest: float) -> None:
    """Raise unless the mass allows a scheme that multiplies the stiffest modes by ``stiffest``.

    It is ``limited`` if it has a step limit.
    """
    if linear.is_singular:
        require_damped(scheme, limited, stiffest)
    if not linear.is_definite:
        require_unlimited(scheme, limited)


def require_damped(scheme: object, limited: bool, stiffest: float) -> None:
    """Do so for a mass that is singular."""
    if limited or not stiffest < 1 - 1e-6:
        fault = (
            "has a step limit, which no step meets"
            if limited
            else f"multiplies them by a factor of size {stiffest:.3g} in each step"
        )
        raise SchemeError(
            "the mass is singular, and its constraints are infinitely stiff modes, which the "
            f"scheme must damp. But {scheme} {fault}. {WOULD_DO}"
        )


def require_unlimited(scheme: object, limited: bool) -> None:
    """Do so for a mass that gives no inner product."""
    if limited:
        raise SchemeError(
            f"{scheme} has a step limit, which can be checked only for a mass that is symmetric, "
            f"positive definite and not random. {WOULD_DO}"
        )


class _Projected(Spectrum):
    """Estimates from Arnoldi's method for (M + step K)^-1 M, whose range obeys the constraints.

    It finds best the eigenvalues near 1 / step, which decide whether a scheme is stable.
    """

    def __init__(self, linear: LinearPart, team: Team, step: float) -> None:
        super().__init__(linear, team)
        self._step = step

    def _projection(self, t: float) -> Block:
        linear, rows = self._linear, self._linear.rows
        solver, metric = linear.solver(self._step, t), linear.metric

        def stepped(v: Block) -> Block:
            return np.asarray(solver.solve(linear.mass @ v))

        basis, small = np.empty((0, rows.size)), np.zeros((_STEPS + 1, _STEPS + 1))
        v = stepped(random_block(rows, 1, linear.fixed))
        for k in range(_STEPS + 1):
            before = rows.dot(v, np.asarray(metric @ v))[0]
            for _ in range(2):
                parts = rows.sum(basis @ np.asarray(metric @ v)[0])
                v, small[:k, k] = v - parts @ basis, small[:k, k] + parts
            square = rows.dot(v, np.asarray(metric @ v))[0]
            if k == _STEPS or not square > 1e-16 * before:
                break
            small[k, k] = np.sqrt(square)
            basis = np.vstack([basis, v / small[k, k]])
            v = stepped(basis[-1:])
        return small[:k, 1 : k + 1]

    def _ritz(self, t: float) -> tuple[bool, Complexes]:
        def find() -> tuple[bool, Complexes]:
            small = self._projection(t)
            size = np.abs(small).max(initial=0.0)
            symmetric = bool(np.abs(small - small.T).max(initial=0.0) <= 1e-6 * size)
            factors = np.linalg.eigvalsh(small) if symmetric else np.linalg.eigvals(small)
            # Those that are zero to rounding are the constraints' own.
            z = (1 / factors[np.abs(factors) > _ROUNDING * size] - 1).astype(complex)
            z.real[np.abs(z.real) < _ROUNDING * (1 + np.abs(z))] = 0.0
            return symmetric or not z.imag.any(), z / self._step if len(z) else np.zeros(1, complex)

        return self._fact("ritz", t, find)

    def is_symmetric(self, t: float) -> bool:
        """Return whether the eigenvalues are real."""
        return self._ritz(t)[0]

    def range(self, t: float) -> tuple[float, float]:
        """Return the least and the greatest real part."""
        real = self._ritz(t)[1].real
        return float(real.min()), float(real.max())

    def least(self, t: float, span: float) -> float:
        """Return the least real part."""
        return self.range(t)[0]

    def _enclosure(self, t: float, span: float, tight: bool) -> Region:
        return Region([0j, *_MARGIN * self._ritz(t)[1]])
