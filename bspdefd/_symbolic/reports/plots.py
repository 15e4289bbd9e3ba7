"""Pictures of what a report says."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from flint import arb, ctx

from bspdefd._errors import SchemeError
from bspdefd._figures import File, finished, new_figure
from bspdefd._symbolic.algebra.evaluation import (
    BallFunction,
    Jacobi,
    Orthogonal,
    Undecided,
    at_stage,
)
from bspdefd._symbolic.conditions.amplification import level_weights, mu
from bspdefd._symbolic.conditions.verdict import Witness
from bspdefd.symbols import z

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STAGES_DRAWN = 64


def _values(function: sp.Expr, stages: int, points: np.ndarray) -> np.ndarray:
    try:
        with ctx.workprec(256 + 3 * stages):
            value = BallFunction(function, stages)
            return np.array([float(value(arb(float(point)))) for point in points])
    except Undecided:
        exact = at_stage(function, stages)
        return np.array([complex(exact.subs(z, point)).real for point in points])


def _without_parameters(report: Any) -> Any:
    if report.scheme._free_symbols():
        raise SchemeError("a scheme with free symbols cannot be drawn: give them values")
    return report.scheme


def _modulus(A: sp.Expr, stages: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return |A| on complex arrays. Floats will do, as orthogonal polynomials are not expanded."""

    def value(node: sp.Expr, points: np.ndarray) -> Any:
        if z not in node.free_symbols:
            return complex(node.n(17))
        if isinstance(node, Jacobi):
            n, a, b = map(float, node.args[:3])
            return _jacobi(n, a, b, value(node.args[3], points))
        if isinstance(node, Orthogonal):
            return node.at(value(node.args[1], points))
        if node == z:
            return points
        parts = sp.symbols(f"x:{len(node.args)}")
        return sp.lambdify(parts, node.func(*parts))(*(value(x, points) for x in node.args))

    return lambda points: np.abs(value(at_stage(A, stages), points) + 0 * points)


def _jacobi(n: float, a: float, b: float, x: np.ndarray) -> np.ndarray:
    earlier, latest = 1 + 0 * x, a + 1 + (a + b + 2) * (x - 1) / 2
    for k in range(2, int(n) + 1):
        c = 2 * k + a + b
        rise = (c - 1) * (c * (c - 2) * x + a * a - b * b) * latest
        fall = 2 * (k + a - 1) * (k + b - 1) * c * earlier
        earlier, latest = latest, (rise - fall) / (2 * k * (k + a + b) * (c - 2))
    return latest if n else earlier


def _draw_region(
    axes: Axes, modulus: Callable[[np.ndarray], np.ndarray], reach: float, name: str
) -> None:
    """Shade where ``modulus`` is at most 1, at least as far as -``reach``."""
    left = max(reach, 6.0) if reach else 10.0
    right, top = (max(2.0, left / 20), max(4.0, 1.2 * math.sqrt(left))) if reach else (left, left)
    with np.errstate(all="ignore"):
        for _ in range(3):
            x, y = np.linspace(-left, right, 700), np.linspace(-top, top, 300)
            try:
                values = np.nan_to_num(modulus(x + 1j * y[:, None]), nan=2.0).clip(0, 2)
            except (TypeError, NameError):
                values = np.full((len(y), len(x)), 2.0)  # NumPy lacks one of its functions.
            if not reach or not values[-1].min() <= 1 < values[-1].max():
                break
            top *= 2
    axes.contourf(x, y, values, levels=[-1, 1], colors=["C0"], alpha=0.4)
    if values.min() < 1 < values.max():
        axes.contour(x, y, values, levels=[1], colors=["C0"], linewidths=0.8)
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.axvline(0, color="0.4", linewidth=0.8)
    axes.set(xlabel=f"Re {name}", ylabel=f"Im {name}", title="Stability region")


def stability_functions(report: Any, file: File, stages: int | None) -> Figure:
    """Draw A and B of a `StabilityReport`."""
    scheme = _without_parameters(report)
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

    figure, (axes, plane) = new_figure(2)
    _draw_region(plane, _modulus(scheme.A, stages), 1.1 * length if length < 1e6 else 0, "z")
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


def amplification_factors(report: Any, file: File) -> Figure:
    """Draw the factors of a one-step backward scheme against dt λ."""
    figure, (axes, plane) = new_figure(2)
    weights = [sp.lambdify(mu, level_weights(e)) for e in _without_parameters(report)._step()]

    def modulus(points: np.ndarray) -> np.ndarray:
        pairs = [weight(-points) for weight in weights]
        return np.max([np.abs((later + 0 * points) / now) for now, later in pairs], axis=0)

    limit = float(report.step_limit)
    _draw_region(plane, modulus, 1.1 * limit if limit < math.inf else 0, "(-dt λ)")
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


def boundary_locus(report: Any, file: File) -> Figure:
    """Draw the roots and the boundary locus of a `MultistepReport`."""
    delta = np.polynomial.Polynomial([float(d) for d in _without_parameters(report).coefficients])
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
