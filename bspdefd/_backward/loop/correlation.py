"""Telling when z enters the driver through its gradient more strongly than a scheme can bear.

The driver ρ sqrt(2k) z_x has the derivative C in z, and the operator k has the matrix K. For a wave
that the mesh resolves, -C M^-1 C is 2 ρ^2 K. So the largest ρ is found by a power iteration.
"""

from __future__ import annotations

import math

import numpy as np

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.probes import diagonal_sizes, random_block
from bspdefd._blocks.kernels.native import Block
from bspdefd._guard.linearised import Situation
from bspdefd._guard.models import BackwardModel, Modes, Reals
from bspdefd._symbolic.reports.report import Report

BDF2 = "BDF2, MultistepScheme((1 - zeta) + (1 - zeta)**2 / 2)"
_ITERATIONS, _SMALL = 8, 1e-6
# Below this dt λ a wave tells nothing of gradients. Below this ρ, or this growth, nothing is amiss.
_STIFF, _SLIGHT, _GROWTH = 0.25, 0.1, 0.05
_ILL_POSED = 1.02
# The mesh blurs the gradient of short waves. Longer ones are tried down to this dt λ, below which
# the terms without gradients would count.
_LONGER, _STIFF_ENOUGH = 6, 4.0


class _FineModel(BackwardModel):
    """Near its limit, a scheme is unstable only in a narrow band of waves in w."""

    @staticmethod
    def _waves(modes: Modes) -> Reals:
        waves = np.geomspace(0.01, 2.5, 24)
        return np.concatenate([[0.0], waves, -waves])[:, None]


def _measured(linear: LinearPart, at: Situation) -> tuple[float, float]:
    """Return the largest ρ of the members, and about the largest dt λ of that member."""
    assert at.load is not None
    load, rows, (members, fields, _) = at.load, linear.rows, at.states.shape
    everyone, stiffness = np.arange(members), at.stiffness(linear)
    sizes = np.maximum(rows.largest(at.states), 1e-100)[:, None]
    unmoved = np.asarray(load(at.states, everyone))

    def responses(u: Block, first: int, count: int) -> Block:
        """Return the driver's derivatives in some fields, each along its own one of ``u``."""
        states = np.repeat(at.states[:, None], count, axis=1)
        steps = (_SMALL * sizes / (rows.largest(u)[:, None] + 1e-300))[..., None]
        states[:, range(count), range(first, first + count)] += steps * u
        loads = load(states.reshape(members * count, fields, rows.size), np.repeat(everyone, count))
        change = (np.reshape(loads, (members, count, rows.size)) - unmoved[:, None]) / steps
        change[..., linear.fixed] = 0.0
        return np.nan_to_num(change, posinf=0.0, neginf=0.0)

    def rate(u: Block) -> Block:
        return rows.dot(u, stiffness @ u - responses(u[:, None], 0, 1)[:, 0])

    u = random_block(rows, members, linear.fixed) / np.sqrt(diagonal_sizes((1.0, linear.mass)))
    stiffest = 2 * at.dt * rate(u) / rows.dot(u, linear.mass @ u)
    twice, squares = linear.mass @ u, np.zeros(members)
    for count in range(-_ITERATIONS, _LONGER):
        source = twice if count < 0 else linear.mass @ u
        u = np.asarray(at.smooth(0 * u, source / (rows.largest(source)[:, None] + 1e-300)))
        once = linear.mass_solver.solve(responses(u[:, None], 1, fields - 1))
        twice = -responses(np.asarray(once), 1, fields - 1).sum(axis=1)
        if count >= -1:
            diffusion, least = rate(u), _STIFF if count < 0 else _STIFF_ENOUGH
            stiff = at.dt * diffusion > least * rows.dot(u, linear.mass @ u)
            found = np.nan_to_num(rows.dot(u, twice) / (2 * diffusion), posinf=0.0)
            squares = np.maximum(squares, np.where(stiff, found, 0.0))
            if not stiff.any():
                break
    return math.sqrt(max(squares.max(), 0.0)), float(stiffest[squares.argmax()])


def past_the_correlation_limit(
    report: Report, steps: int, linear: LinearPart, at: Situation
) -> str | None:
    """Return what to say if so many ``steps`` amplify a wave of the mesh for that reason."""
    rho, stiffest = _measured(linear, at)
    if not (rho > _SLIGHT and stiffest > _STIFF):
        return None
    found = (
        f"at t = {at.t:.4g} the gradient of z in the driver amounts to a correlation of about "
        f"{rho:.2f}, which is past the correlation limit"
    )
    if rho > _ILL_POSED:
        return (
            f"{found} of every scheme: above 1 the equation itself is ill-posed. The result cannot "
            "be trusted. The driver ρ sqrt(2k) z_x needs an operator of at least ρ^2 k."
        )
    k = np.geomspace(_STIFF / 4, min(stiffest, float(report.step_limit)), 24).astype(complex)
    modes = Modes(k, 0 * k, 1j * min(rho, 1.0) * np.sqrt(2 * k))
    factor = np.abs(_FineModel(report.scheme._step()).factors(modes)).max()
    limit, growth = report.correlation_limit, steps * math.log(factor)
    if growth < (1e-7 if limit is not None and rho > limit else _GROWTH):
        return None
    harm = (
        "That makes the step unstable, the more so on a finer mesh, and the result cannot be "
        "trusted"
    )
    if growth < _GROWTH:
        harm = (
            f"Short waves then grow, where they should decay: by {math.expm1(growth):.2%} in these "
            "steps, and by more in more steps on a finer mesh"
        )
    shown = "" if limit is None else f", {limit:.3g},"
    return f"{found}{shown} of {report.scheme}. {harm}. Use {BDF2}, whose limit is 1."
