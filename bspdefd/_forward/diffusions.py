"""Reading a problem's diffusions into the terms g(u) dW, one for each noise."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.classes import Expr, Grad

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data, tracing
from bspdefd._forms.components import nonzero_pattern
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.reductions import shallow_reductions, substitute, terminals
from bspdefd._forms.spaces import Shape, is_continuous, space_of
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.terms import is_linear_in
from bspdefd._noise.base import Noise, NoiseRecord

Term: TypeAlias = Expr | ufl.Form
_WEAK = "lambda t, u, dW, v: -inner(dW, grad(v)) * dx"


@dataclass(frozen=True)
class NoiseTerm:
    """``term`` is g(u) dW, where dW is the symbol ``increment``; ``stated`` is what was given."""

    increment: Expr
    stated: Term
    term: Term


def noises_of(given: object) -> list[Noise]:
    """Return the noises that ``noise=`` lists."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    noises = [each for each in listed if isinstance(each, Noise)]
    if len(noises) < len(listed):
        raise ProblemError(
            f"noise must be a noise, such as WhiteNoise(), a list of noises, or None; not {given!r}"
        )
    return noises


class Diffusions:
    """The user's ``diffusion``, traced when a noise first needs it."""

    def __init__(self, given: object, forms: SpatialForms, t: Expr, u: Expr) -> None:
        self._given = tuple(given) if isinstance(given, list) else given
        self._forms, self._t, self._u = forms, t, u
        self._values: dict[int, object] = {}
        self._terms: dict[tuple[object, ...], NoiseTerm | None] = {}
        self._patterns: dict[tuple[object, ...], list[list[int]]] = {}

    def terms(self, noises: Sequence[NoiseRecord], listed: bool) -> list[NoiseTerm | None]:
        """Return the term of each noise, or None if it is silent. ``listed`` noises are a list."""
        found, forms = [], self._forms
        for i, (noise, given) in enumerate(
            zip(noises, self._for_each(noises, listed), strict=True)
        ):
            key = (i, listed, noise.settings()[0], noise.shape(forms))
            if key not in self._terms or self._patterns[key] != self._pattern(self._terms[key]):
                noise.require_supported(forms)
                self._terms[key] = self._read(given, noise, i, f"[{i}]" * (len(noises) > 1))
                self._patterns[key] = self._pattern(self._terms[key])
            found.append(self._terms[key])
        return found

    def _pattern(self, read: NoiseTerm | None) -> list[list[int]]:
        """Return which data are zero now, as that decides which equations a term may reach."""
        forms = self._forms
        return nonzero_pattern([forms.mass, read.stated]) if read and forms.has_own_mass else []

    def warn_if_unused(self) -> None:
        """Warn, for a problem without noise, of a diffusion that was surely meant to act."""
        given = self._given
        each = given if isinstance(given, list | tuple) else [given]
        values = [None if _is_weak(x) else self._value(x, "diffusion") for x in each]
        if any(x is None or (isinstance(x, Expr) and self._u in terminals(x)) for x in values):
            warn(
                "the problem has a diffusion but no noise, so it is solved without either. Give a "
                "noise, such as noise=WhiteNoise(). If you meant the k of -div(k grad u), that is "
                "operator=",
                StatementWarning,
            )

    def _for_each(self, noises: Sequence[NoiseRecord], listed: bool) -> Sequence[object]:
        given, count = self._given, len(noises)
        if not isinstance(given, list | tuple):
            if count <= 1 or isinstance(given, numbers.Real):
                return [given] * count
        elif not listed and not any(map(tracing.is_callable, given)):
            return [given] * count
        elif len(given) == count or not count:
            return given[:count]
        has = f"has {len(given)} entries" if isinstance(given, list | tuple) else "is not a list"
        raise ProblemError(
            f"there {'is one noise' if count == 1 else f'are {count} noises'}, and diffusion "
            f"{has}: give one for each, as in noise=[W1, W2], diffusion=[g1, g2]"
        )

    def _value(self, given: object, name: str) -> object:
        if len(tracing.required_parameters(given)) > 2:
            raise ProblemError(
                f"{name} must take the arguments (t, u), or be a weak form such as {_WEAK}"
            )
        if id(given) not in self._values:
            forms = self._forms
            self._values[id(given)] = forms.call(given, name, forms.dx, t=self._t, u=self._u)
        return self._values[id(given)]

    def _read(self, given: object, noise: NoiseRecord, i: int, which: str) -> NoiseTerm | None:
        forms, name = self._forms, f"diffusion{which}"
        dW = noise.symbol(forms, f"dW{i or ''}")
        if _is_weak(given):
            value = forms.call(given, name, forms.dx, t=self._t, u=self._u, dW=dW, v=forms.test)
            if data.is_zero(value):
                return None
            stated = term = _weak_term(value, name, dW, noise, forms)
            if term is None:
                return None
        else:
            value = self._value(given, name)
            if data.is_zero(value):
                return None
            stated = _coefficient(value, name, dW.ufl_shape, noise.is_brownian, forms)
            term = _applied(stated, dW, forms)
        if forms.reaches_constraints(term):
            raise ProblemError(
                f"{name} is not zero in a component that has no mass. That equation is a "
                "constraint, which white noise in time cannot drive: put 0 there"
            )
        return NoiseTerm(dW, stated, term)


def _is_weak(given: object) -> bool:
    return len(tracing.required_parameters(given)) == 4


def _coefficient(
    value: object, name: str, noise: Shape, brownian: bool, forms: SpatialForms
) -> Expr:
    """Return g, with a shape that takes an increment of the shape ``noise`` to one of u's."""
    if isinstance(value, ufl.Form):
        raise ProblemError(f"{name} is a form, so it must take dW and v too, as in {_WEAK}")
    own = forms.shape
    if isinstance(value, list | tuple) and len(forms.space) > 1 and noise in (own, ()):
        g = _by_parts(value, name, forms)
    else:
        g = data.as_ufl(value, name)
    if brownian and not noise and g.ufl_shape == (*own, 1):
        g = g[..., 0]
    allowed = [own + noise, *[()] * (noise == own), *[own] * (noise == own and not brownian)]
    if g.ufl_shape not in allowed:
        shapes = " or ".join(map(str, dict.fromkeys(reversed(allowed))))
        raise ProblemError(
            f"{name} has shape {g.ufl_shape}, but must have shape {shapes}, as u has shape {own} "
            f"and the noise has shape {noise}"
        )
    g = data.expression(g, name, g.ufl_shape, forms.mesh)
    advice = "A diffusion may have first derivatives, on a continuous space, or be a weak form"
    require_no_lost_jumps(g, name, advice)
    if len(own) == 2 and g.ufl_shape == own == noise and own[0] == own[1] > 1:
        warn(
            f"{name} is a square matrix on a space of square matrices, which can be read two "
            "ways. It is taken to scale each component of the noise, not as a matrix product. For "
            "the product, state the problem on a VectorFunctionSpace, where a matrix mixes them",
            StatementWarning,
        )
    return g


def _by_parts(value: Sequence[object], name: str, forms: SpatialForms) -> Expr:
    """Read a list on a mixed space: a vector or a matrix, or else an entry for each part."""
    try:
        whole = data.as_ufl(value, name)
        if whole.ufl_shape[:1] == forms.shape:
            return whole
    except ProblemError:
        pass
    return forms.value(value, name)


def _applied(g: Expr, dW: Expr, forms: SpatialForms) -> Expr:
    if not g.ufl_shape and dW.ufl_shape:
        return forms.only_with_mass(g * dW)
    if not dW.ufl_shape:
        return g * dW
    if g.ufl_shape == forms.shape:
        return ufl.elem_mult(g, dW)
    kept, summed = ufl.indices(len(forms.shape)), ufl.indices(len(dW.ufl_shape))
    product = g[(*kept, *summed)] * dW[summed]
    return ufl.as_tensor(product, kept) if kept else product


def _weak_term(
    value: object, name: str, dW: Expr, noise: NoiseRecord, forms: SpatialForms
) -> ufl.Form | None:
    if not isinstance(value, ufl.Form):
        raise ProblemError(f"{name} takes dW and v, so it must return a form, as in {_WEAK}")
    data.require_usable(value, name, forms.mesh)
    expanded = expand_derivatives(value)
    if expanded.empty():
        return None
    stand_in = fd.TrialFunction(space_of(forms.mesh, dW.ufl_shape, "CG", 1))
    if not _is_linear_in_noise(value, dW, stand_in, forms.test):
        raise ProblemError(
            f"each term of {name} must be linear in dW and in v, as in {_WEAK}. A term without dW "
            "belongs in the drift"
        )
    space = noise.space(forms)
    if space is None:
        return value
    regularity = noise.regularity(forms.mesh.topological_dimension)
    rough = not is_continuous(space) or (regularity is not None and regularity < 1)
    if rough and _differentiates(expanded, {dW}):
        raise ProblemError(
            f"{name} has a derivative of dW, which this noise does not have. Move the derivative "
            f"to v, as in {_WEAK}, or use MaternNoise"
        )
    if regularity is not None and regularity <= 1 and _has_no_limit(expanded, forms):
        warn(
            f"{name} takes the divergence of a noise that is too rough for an operator of second "
            "order: the variance at a point diverges as the mesh is refined, and only averages "
            "against smooth functions have a limit. MaternNoise gives a solution with values",
            StatementWarning,
        )
    on_facets = [each for each in expanded.integrals() if each.integral_type() != "cell"]
    if on_facets and regularity is not None and regularity < 1:
        raise ProblemError(
            f"{name} integrates over facets, where so rough a noise has no values. Use "
            "BrownianNoise or MaternNoise"
        )
    return value


def _has_no_limit(expanded: ufl.Form, forms: SpatialForms) -> bool:
    second_order = forms.is_diffusion or not forms.shape
    return second_order and _differentiates(expanded, {forms.test})


def _is_linear_in_noise(form: ufl.Form, dW: Expr, stand_in: Expr, *tests: Expr) -> bool:
    """Return whether ``form`` is linear in dW, inside its integrals over the domain too."""
    mapping = {dW: stand_in}
    for reduction in shallow_reductions(form):
        if dW in terminals(reduction):
            if reduction.space is not None:
                return False
            if not _is_linear_in_noise(reduction.operand, dW, stand_in):
                return False
            mapping[reduction] = stand_in[(0,) * len(dW.ufl_shape)] if dW.ufl_shape else stand_in
    return is_linear_in(substitute(form, mapping), *tests, stand_in)


def _differentiates(expanded: ufl.Form, leaves: set[Expr]) -> bool:
    return any(terminals(each) & leaves for each in extract_type(expanded, Grad))


def has_gradient(load: ufl.Form, u: Expr) -> bool:
    """Return whether ``load`` has a derivative of u or of v, or terms between cells."""
    expanded = expand_derivatives(load)
    between = any("interior" in each.integral_type() for each in expanded.integrals())
    return between or _differentiates(expanded, {u, *extract_arguments(expanded)})


def multiplies_on_facets(term: Term, u: Expr, forms: SpatialForms) -> bool:
    """Return whether ``term`` has u on facets that have no mass, other than as a transport's flux.

    The jump that it causes there grows like 1/h.
    """
    if not isinstance(term, ufl.Form):
        return False
    expanded = expand_derivatives(term)
    between = any("interior" in each.integral_type() for each in expanded.integrals())
    if _differentiates(expanded, {u, forms.test}) or (between and not is_continuous(forms.space)):
        return False
    with_mass = {"cell", *(each.integral_type() for each in forms.mass.integrals())}
    return any(
        each.integral_type() not in with_mass and u in extract_coefficients(each)
        for each in expanded.integrals()
    )
