"""The strong convergence rates that the theory predicts for a forward problem."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices, extract_arguments, extract_type
from ufl.classes import Condition, Expr, GeometricQuantity, Grad

from bspdefd._blocks.ranks.rows import Rows, values_in
from bspdefd._forms import spaces
from bspdefd._forms.components import only, reaches
from bspdefd._forms.reductions import Reduction, substitute
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.symbols import Symbol
from bspdefd._forward.diffusions import Term
from bspdefd._forward.problem import ForwardStatement
from bspdefd._noise.base import NoiseRecord

Rates = dict[str, dict[str, float]]

# The regularity β that is left to a noise which jumps, or does not vanish on a Dirichlet boundary.
_AT_A_JUMP = 1.5


def predicted_rates(problem: ForwardStatement, order: int, singular: bool = False) -> Rates:
    """Return the rates by "time" or "space", and then by norm; those not known are left out.

    For a noise of regularity β they are dt^(β/2) and h^β in L2, and β + 1 takes its place in H^-1
    (Yan, 2003), up to orders 1 and 2. Those for a sheet are from Nie, Sun and Deng. Of several
    noises the slowest counts. A drift that is ``singular`` at t = 0 has no rate in time.
    """
    forms, dimension = problem.forms, problem.forms.mesh.topological_dimension
    degree = min(map(spaces.degree_of, forms.space.subspaces))
    fields = [x.noise.regularity(dimension) or 0.0 for x in problem.input_records if x.noise]
    roughest, parabolic = min(fields, default=math.inf), _is_parabolic(forms)
    found: list[Rates] = [
        {"time": _both(order), "space": {"L2": degree + 1, "H-1": degree + 1 + (degree > 1)}}
    ]
    if problem.terms:
        known = parabolic and roughest >= 1
        found = [
            _of_noise(problem, i, noise, roughest) if known else _none()
            for i, noise in enumerate(problem.active_noises)
        ]
    rates = {
        way: {
            norm: min(each[way][norm] for each in found)
            for norm in ("L2", "H-1")
            if all(norm in each[way] for each in found)
        }
        for way in ("time", "space")
    }
    if singular:
        rates["time"] = {}
    # A rough coefficient is itself approximated on each mesh, which the theorems do not cover.
    poorer = any(
        spaces.degree_of(x.symbol.function_space()) < degree
        for x in problem.input_records
        if x.noise
    )
    if not parabolic or roughest < math.inf or poorer:
        rates["space"] = {}
    return rates


def _both(rate: float) -> dict[str, float]:
    return {"L2": rate, "H-1": rate}


def _none() -> Rates:
    return {"time": {}, "space": {}}


def _of_noise(problem: ForwardStatement, i: int, noise: NoiseRecord, roughest: float) -> Rates:
    alpha, dimension = problem.alpha, problem.forms.mesh.topological_dimension
    term, hurst, multiplies = problem.terms[i], noise.hurst_indices(), problem.multiplies(i)
    if problem.has_gradient(i):
        # Transport by Brownian motions keeps Euler and Maruyama's order while u is smooth.
        transports = noise.is_brownian and multiplies and alpha == 1 and roughest == math.inf
        return {"time": _both(0.5), "space": {}} if transports else _none()
    if isinstance(term, ufl.Form) and any(x.integral_type() != "cell" for x in term.integrals()):
        return _none()
    if hurst is not None and hurst[1] > 0.5:
        return _none()
    if hurst is not None and dimension == 1 and (alpha, *hurst) != (1, 0.5, 0.5):
        in_space, in_time = hurst
        return {
            "time": {"L2": (2 * in_time + (in_space - 1) * alpha) / 2},
            "space": {"L2": min(2 * in_time / alpha + in_space - 1, in_space + 0.5)},
        }
    beta = noise.regularity(dimension)
    if beta is None or beta <= 0 or alpha < 1:
        return _none()
    beta = min(beta, roughest)
    if beta > _AT_A_JUMP and (_may_jump(term) or not _vanishes_on_dirichlet_boundary(problem, i)):
        beta = _AT_A_JUMP
    # For one Brownian motion the midpoint rule has Milstein's term.
    alone = len(problem.terms) == 1 and noise.is_brownian and not problem.increments[i].ufl_shape
    fastest = 0.5 if multiplies and not (problem.stratonovich and alone) else 1.0
    return {
        "time": {"L2": min(beta / 2, fastest), "H-1": min((beta + 1) / 2, fastest)},
        "space": {"L2": min(beta, 2.0), "H-1": min(beta + 1, 2.0)},
    }


def _is_parabolic(forms: SpatialForms) -> bool:
    """Return whether the mass is plain, and each component of a system diffuses, unlike a wave."""
    width = math.prod(forms.shape)
    if forms.has_own_mass or width == 1:
        return not forms.has_own_mass
    if forms.is_diffusion:
        return len(forms.space) == 1 or all(
            reaches(forms.operator, forms.test, [i]) for i in range(width)
        )
    operator = expand_derivatives(forms.operator)
    for i in range(width):
        block = ufl.replace(operator, {x: only(x, [i]) for x in (forms.trial, forms.test)})
        gradients = extract_type(expand_indices(expand_derivatives(block)), Grad)
        if len({x for each in gradients for x in extract_arguments(each)}) < 2:
            return False
    return True


def _may_jump(term: Term) -> bool:
    """Return whether ``term`` has a condition on x, or a given Function that is discontinuous."""

    def given(value: Term) -> list[fd.Function]:
        return [
            x for x in extract_type(value, fd.Function) if not isinstance(x, Symbol | Reduction)
        ]

    return any(
        extract_type(each, GeometricQuantity) or given(each)
        for each in extract_type(term, Condition)
    ) or any(
        x.ufl_element().family() != "Real" and not spaces.is_continuous(x.function_space())
        for x in given(term)
    )


def _vanishes_on_dirichlet_boundary(problem: ForwardStatement, i: int) -> bool:
    """Try term ``i`` at the nodes, with u at its boundary value and nothing else special."""
    forms, term = problem.forms, problem.terms[i]
    if not forms.dirichlet or isinstance(term, ufl.Form):
        return not forms.dirichlet
    typical = {x: _irregular(x.ufl_shape) for x in (problem.increments[i], *problem.inputs)}
    dW = problem.increments[i]
    if modes := problem.active_noises[i].modes(forms):
        field: Expr = sum((1 + math.sin(j + 1) / 2) * mode for j, mode in enumerate(modes))
        typical[dW] = field if field.ufl_shape else field * typical[dW]
    typical[problem.t] = fd.Constant(0.37 * problem.T)
    rows = Rows(forms.space)
    for where, g in forms.dirichlet:
        try:
            value = substitute(substitute(term, {problem.u: g}), typical)
        except (ValueError, ZeroDivisionError):
            return False
        values = values_in(spaces.interpolate(value, forms.space))[None]
        finite = np.where(np.isfinite(values), values, 0.0)
        if not rows.largest(values[:, rows.on(where)])[0] <= 1e-8 * rows.largest(finite)[0]:
            return False
    return True


def _irregular(shape: spaces.Shape) -> Expr:
    return spaces.tensor([0.5 + 0.25 * math.sin(k + 1) for k in range(math.prod(shape))], shape)
