"""Telling when a step is unstable because z enters through its gradient too strongly."""

from __future__ import annotations

import numpy as np

from bspdefd._guard.models import Modes
from bspdefd._symbolic.reports.report import Report

BDF2 = "BDF2, MultistepScheme((1 - zeta) + (1 - zeta)**2 / 2)"
# The limit is a lower bound within 0.01, and a mode of the mesh shows a little less than all of ρ.
_SLACK = 0.02
# Below this ρ, or this dt λ, a mode tells nothing of gradients.
_NOTABLE, _STIFF = 0.1, 0.05


def past_the_correlation_limit(report: Report, modes: Modes, worst: int) -> str | None:
    """Return what to say if that is why the ``worst`` of the modes grows.

    The driver ρ sqrt(2k) z_x gives a mode with dt λ = a²/2 the coefficient c = i ρ a.
    """
    stiffness = modes.k.real
    rho = np.where(stiffness > _STIFF, np.abs(modes.c.imag) / np.sqrt(2 * np.abs(stiffness)), 0.0)
    if rho[worst] < _NOTABLE or abs(modes.j[worst]) > stiffness[worst] / 4:
        return None
    largest = float(rho[stiffness >= min(stiffness[worst], 1.0)].max())
    found = f"the gradient of z in the driver amounts to a correlation of about {largest:.2f}"
    if largest > 1 + _SLACK:
        return (
            f"{found}. That is past the correlation limit of every scheme: above 1 the equation "
            "itself is ill-posed. The result cannot be trusted. Compare it with the operator."
        )
    limit = report.correlation_limit
    if limit is None or limit > 1 - _SLACK / 4 or rho[worst] < limit - _SLACK:
        return None
    return (
        f"{found}, which is past the correlation limit, {limit:.3g}, of {report.scheme}. That "
        "makes the step unstable, and the result cannot be trusted. A finer mesh makes it worse. Use "
        f"{BDF2}, whose limit is 1."
    )
