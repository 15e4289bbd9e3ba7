"""Pictures of what a report says."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, ctx

from bspdefd._errors import SchemeError
from bspdefd._figures import finished, new_figure
from bspdefd._symbolic.conditions.amplification import level_weights, mu
from bspdefd._symbolic.evaluation import BallFunction, Undecided, at_stage
from bspdefd._symbolic.report import Witness
from bspdefd.symbols import z

_MOST_STAGES_DRAWN = 64


def _values(function: sp.Expr, stages: int, points: np.ndarray) -> np.ndarray:
    try:
        with ctx.workprec(256 + 3 * stages):
            value = BallFunction(function, stages)
            return np.array([float(value(arb(float(point)))) for point in points])
    except Undecided:
        exact = at_stage(function, stages)
        return np.array([complex(exact.subs(z, point)).real for point in points])


def stability_functions(report: Any, file: Any, stages: int | None) -> Any:
    """Draw A and B of a `StabilityReport`."""
    scheme = report.scheme
    witnesses = [(c.name, c.witness) for c in report.failures if isinstance(c.witness, Witness)]
    if stages is None:
        failing = [w.s for _, w in witnesses if w.s and w.s <= _MOST_STAGES_DRAWN]
        stages = failing[0] if failing else max(7, scheme.min_stages)
    try:
        length = scheme._length(stages)
    except (Undecided, ZeroDivisionError):
        length = math.inf
    marks = [(name, w.z) for name, w in witnesses if w.s in (None, stages)]
    reach = 1.03 * length
    if length == math.inf:
        reach = max([1e3, *(-2 * point for _, point in marks if math.isfinite(point))])
        points = -np.geomspace(1e-3, reach, 1500)
    else:
        points = -reach * np.sin(np.linspace(1e-4, np.pi / 2, 400 + 20 * stages)) ** 2

    figure, axes = new_figure()
    axes.axvspan(-min(length, reach), 0, color="0.93", label=f"[-L, 0], L = {length:.6g}")
    for bound in (-1, 1):
        axes.axhline(bound, color="0.4", linewidth=0.8, linestyle=":")
    for name, function in (("A", scheme.A), ("B", scheme.B)):
        values = _values(function, stages, points)
        axes.plot(points, np.where(np.abs(values) < 5, values, np.nan), label=f"{name}(z)")
    for name, point in marks:
        where = "-∞" if math.isinf(point) else f"{point:.6g}"
        label = f"{name} fails at z = {where}"
        axes.axvline(
            max(point, -0.97 * reach if math.isinf(point) else point),
            color="red",
            linestyle="--",
            label=label,
        )
    if length == math.inf:
        axes.set_xscale("symlog", linthresh=1)
    title = ("ok" if report.ok else "not ok") + f", s = {stages}" * scheme._is_family
    axes.set(
        xlim=(-reach, 0), ylim=(-1.25, 1.25), xlabel="z", title=f"Stability functions: {title}"
    )
    return finished(figure, file)


def amplification_factors(report: Any, file: Any) -> Any:
    """Draw the factors of a one-step backward scheme against dt λ."""
    if report.scheme._free_symbols():
        raise SchemeError("a scheme with free symbols cannot be drawn")
    figure, axes = new_figure()
    points = np.geomspace(1e-2, 1e3, 400)
    for equation in reversed(report.scheme._step()):
        now, later = (
            sp.lambdify(mu, weight)(points) + 0 * points for weight in level_weights(equation)
        )
        with np.errstate(all="ignore"):
            axes.plot(points, -later / now, label=equation.unknown)
    axes.axhspan(-1, 1, color="0.93")
    if 0 < report.step_limit < sp.oo:
        axes.axvline(float(report.step_limit), color="red", linestyle="--", label="step limit")
    axes.set(
        xscale="log", xlim=points[[0, -1]], ylim=(-1.6, 1.6), xlabel="dt λ", ylabel="amplification"
    )
    axes.set_title(f"One step of an eigenmode: {report._summary()}")
    return finished(figure, file)


def boundary_locus(report: Any, file: Any) -> Any:
    """Draw the roots and the boundary locus of a `MultistepReport`."""
    delta = np.polynomial.Polynomial([float(d) for d in report.scheme.coefficients])
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 1000))
    figure, (left, right) = new_figure(2)
    left.plot(circle.real, circle.imag, color="0.4", linestyle=":")
    for root in map(complex, delta.roots()):
        left.plot(root.real, root.imag, "o", color="red" if abs(root) < 1 - 1e-7 else "C0")
    left.set(aspect="equal", xlabel="Re ζ", ylabel="Im ζ", title="Roots of δ")
    right.fill(delta(circle).real, delta(circle).imag, color="C1", alpha=0.5)
    right.axhline(0, color="0.4", linewidth=0.8)
    right.axvline(0, color="0.4", linewidth=0.8)
    right.set(aspect="equal", xlabel="Re(-dt λ)", ylabel="Im(-dt λ)", title="Where a mode grows")
    return finished(figure, file)
