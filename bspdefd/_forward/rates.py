"""The strong convergence rates that the theory predicts for a forward problem."""

from __future__ import annotations

from bspdefd._forward.problem import ForwardStatement

Rates = dict[str, dict[str, float]]


def predicted_rates(problem: ForwardStatement, order: int) -> Rates:
    """Return the rates by "time" or "space", and then by norm; those not known are left out.

    For a noise of regularity β they are dt^(β/2) and h^β in L2, and β + 1 takes its place in H^-1
    (Yan, 2003), up to orders 1 and 2. Those for a sheet are from Nie, Sun and Deng.
    """
    forms, noise, alpha = problem.forms, problem.noise, problem.alpha
    if noise is None:
        degree = forms.element_degree
        return {
            "time": {"L2": order, "H-1": order},
            "space": {"L2": degree + 1, "H-1": degree + 1 + (degree > 1)},
        }
    dimension, hurst = forms.mesh.topological_dimension, noise.hurst_indices()
    if hurst is not None and hurst[1] > 0.5:
        return {"time": {}, "space": {}}
    if hurst is not None and dimension == 1 and (alpha, *hurst) != (1, 0.5, 0.5):
        in_space, in_time = hurst
        return {
            "time": {"L2": (2 * in_time + (in_space - 1) * alpha) / 2},
            "space": {"L2": min(2 * in_time / alpha + in_space - 1, in_space + 0.5)},
        }
    beta = noise.regularity(dimension)
    if beta is None or beta <= 0 or alpha < 1:
        return {"time": {}, "space": {}}
    fastest = 0.5 if problem.is_multiplicative else 1.0
    return {
        "time": {"L2": min(beta / 2, fastest), "H-1": min((beta + 1) / 2, fastest)},
        "space": {"L2": min(beta, 2.0), "H-1": min(beta + 1, 2.0)},
    }
