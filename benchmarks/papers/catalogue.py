"""The verifier against NodePy's catalogue of Runge-Kutta and multistep methods.

Each tableau is declared twice: as NodePy holds it, and rounded to 15 digits. The truth is NodePy's
own order and intervals. Where it has none, or one that fails, the truth is its stability function
sampled in floats.
"""

from typing import Any

import numpy as np
import sympy as sp
from nodepy import linear_multistep_method as multistep
from nodepy import runge_kutta_method as runge_kutta

import bspdefd as bs
from benchmarks.suite import say
from bspdefd.symbols import zeta

TOLERANCE = 1e-9


def _amplification(method: Any, points: Any) -> Any:
    a, b = np.array(method.A, dtype=float), np.array(method.b, dtype=float)
    if np.triu(a, 1).any():
        systems = np.eye(len(b)) - np.multiply.outer(points, a)
        return 1 + points * (np.linalg.solve(systems, np.ones(len(b))) @ b)
    stages = np.zeros((len(b), len(points)), dtype=points.dtype)
    for k, row in enumerate(a):
        stages[k] = (1 + points * (row @ stages)) / (1 - points * row[k])
    return 1 + points * (b @ stages)


def _linear_order(method: Any) -> int:
    """Return how many of the conditions b a^(k-1) 1 = 1/k! hold."""
    a, b = np.array(method.A, dtype=float), np.array(method.b, dtype=float)
    vector, order = np.ones(len(b)), 0
    while abs(b @ vector - 1) < 1e-11:
        order += 1
        vector = (order + 1) * a @ vector
    return order


def _disagreements(method: Any, report: Any) -> list[str]:
    """Return the names of the results that the truth contradicts."""
    if _linear_order(method) == 0:
        # Its table is short of digits, by NodePy's own verdict too.
        return ["consistency"] * (report.ok or method.order(tol=1e-11) > 0)
    sizes = np.geomspace(1e-3, 1e5, 2000)
    half_plane = np.multiply.outer(np.exp(1j * np.linspace(np.pi / 2, np.pi, 19)), sizes).ravel()
    a_stable = np.abs(_amplification(method, half_plane)).max() <= 1 + TOLERANCE
    l_stable = a_stable and abs(_amplification(method, np.array([-1e7]))[0]) < 1e-4
    reach = float(report.imaginary_interval)
    agrees = {
        "order": method.order(tol=1e-11) <= report.linear_order == _linear_order(method),
        "A-stability": report["A-stability"].verdict == ("proved" if a_stable else "refuted"),
        "L-stability": report["L-stability"].verdict == ("proved" if l_stable else "refuted"),
    }
    axis = np.linspace(0, min(reach, 1e4), 2000)
    agrees["imaginary interval"] = np.abs(
        _amplification(method, 1j * axis)
    ).max() <= 1 + TOLERANCE and (
        reach == np.inf
        or (
            np.abs(_amplification(method, 1j * (reach + np.linspace(0, 0.5, 50)))) > 1 + 1e-14
        ).any()
    )
    if method.is_explicit():
        real = float(method.__num__().real_stability_interval(mode="float"))
        agrees["real interval"] = report.ok and 0 < real - float(report.L) < 1.1e-3
    if report.ok:
        points = -np.geomspace(1e-4, min(float(report.L), 1e7), 20_000)
        A = _amplification(method, points)
        limit = min(1.0, np.sqrt((-points * (1 + A) / (2 * (1 - A))).min()))
        agrees["correlation limit"] = -1e-6 <= limit - report.correlation_limit <= 0.01
    return [name for name, holds in agrees.items() if not holds]


def _tableaux() -> tuple[int, int]:
    say(f"\n{'tableau':<14}{'linear order':<14}{'stability':<11}{'L':<12}{'imaginary':<12}ρ")
    rounded = np.vectorize(lambda x: float(f"{float(x):.15g}"))
    count = missed = 0
    for name, method in sorted(runge_kutta.loadRKM("All").items()):
        # Some hold fractions that only approximate their entries, and exact input stays exact.
        held = method if abs(sp.N(sum(method.b) - 1, chop=1e-40)) == 0 else method.__num__()
        pairs = [(held.A, held.b), (rounded(method.A), rounded(method.b))]
        reports: list[Any] = [bs.verify(bs.StabilityScheme.from_tableau(*pair)) for pair in pairs]
        faults = [_disagreements(method, report) for report in reports]
        count, missed, report = count + 2, missed + sum(map(bool, faults)), reports[0]
        kind = next((k for k in "LA" if report[f"{k}-stability"].holds), "-")
        say(
            f"{name:<14}{report.linear_order:<14}{kind:<11}{float(report.L):<12.6g}"
            f"{float(report.imaginary_interval):<12.6g}{report.correlation_limit:<8}"
            + f"differs: {faults[0]}, in 15 digits {faults[1]}"
            * any(faults)
        )
    return count, missed


def _backward_differences() -> tuple[int, int]:
    say(f"\n{'BDF':<6}{'order':<8}{'zero-stable':<14}{'angle':<8}NodePy's")
    missed = 0
    for steps in range(1, 9):
        method = multistep.backward_difference_formula(steps)
        weights = [sp.nsimplify(alpha / method.beta[-1]) for alpha in method.alpha[::-1]]
        report: Any = bs.verify(bs.MultistepScheme(sum(d * zeta**j for j, d in enumerate(weights))))
        # NodePy rounds the angle down to whole degrees.
        ours = report.order, report.ok, int(report.sector_angle + 1e-9) if report.ok else None
        is_stable = bool(method.is_zero_stable())
        theirs = int(method.order()), is_stable, method.A_alpha_stability() if is_stable else None
        missed += ours != theirs
        say(f"{steps:<6}{ours[0]:<8}{ours[1]!s:<14}{ours[2]!s:<8}{theirs}")
    return 8, missed


def main() -> bool:
    """Print both tables."""
    count, missed = map(sum, zip(_tableaux(), _backward_differences(), strict=True))
    say(f"{count - missed} of {count} declarations agree")
    return not missed
