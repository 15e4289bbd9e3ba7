"""The Python source of a forward scheme's step, written against the block operations.

It defines ``start(op, u)`` and ``step(op, n, state, dW)``, which takes step n, counted from 0. Both
return the state of a block of samples by name; its "u" is the solution.
"""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterable
from typing import Any

from bspdefd._generate.resolvents import Recipe, Resolvent
from bspdefd._generate.source import execute, function
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.quadrature import extrapolation_weights, sampling_weights

_TIMES = "t, t_next, dt = op.times(n)"
_SOURCE = "op.singular_source(t, dt)"


class ForwardProgram:
    """The functions ``start`` and ``step``, and their ``source``."""

    def __init__(
        self, constants: list[str], start: list[str], summary: str, step: list[str]
    ) -> None:
        parts = ["\n".join(constants) + "\n"] if constants else []
        parts.append(function("start(op, u)", "Return the state at t = 0.", start))
        parts.append(function("step(op, n, state, dW)", summary, [_TIMES, *step]))
        self.source = "\n\n".join(parts)
        defined = execute(self.source)
        self.start, self.step = defined["start"], defined["step"]


def _literal(value: complex) -> str:
    return repr(value) if value.imag else repr(value.real)


def _table(name: str, values: Iterable[Any]) -> str:
    lines = textwrap.wrap(", ".join(map(str, values)) + ",", 96)
    return "\n".join([f"{name} = [", *(f"    {line}" for line in lines), "]"])


def _combination(terms: Iterable[tuple[complex, str]]) -> str:
    written = [name if c == 1 else f"{_literal(c)} * {name}" for c, name in terms if c != 0]
    return " + ".join(written).replace("+ -", "- ")


def _resolvent(stage: Resolvent, first: bool, absent: set[str]) -> list[str]:
    carried = (-stage.carry, "dt * (K @ v)") if stage.stiff else (stage.carry, "(M @ v)")
    inputs = zip(stage.weights, ("Mu", "b", "r"), strict=True)
    terms = [carried] * (not first) + [(c, name) for c, name in inputs if name not in absent]
    # The first term must have a member for each sample, which r has not.
    rhs = _combination(terms) if any(c and name != "r" for c, name in terms) else ""
    rhs = rhs or " + ".join(filter(None, ["0 * Mu", _combination(terms)]))
    solved = f"op.solver(t_next, {_literal(1 / stage.pole)} * dt).solve(rhs)"
    solved += ".real" * bool(stage.pole.imag)
    keep = 0.0 if first else stage.keep
    update = "v +=" if keep == 1 else f"v = {keep!r} * v +" if keep else "v ="
    return [f"rhs = {rhs}", f"{update} {solved}"]


def _resolvents(recipe: Recipe, started: bool, absent: set[str]) -> list[str]:
    if not recipe.resolvents:
        return []
    lines = ["", "# One stored factorisation of M + dt K / pole for each pole", "M = op.mass()"]
    lines += ["K = op.operator(t_next)"] * any(stage.stiff for stage in recipe.resolvents)
    lines.append("Mu = M @ u")
    for i, stage in enumerate(recipe.resolvents):
        lines += _resolvent(stage, i == 0 and not started, absent)
    return lines


def _series(recipe: Recipe, started: bool, absent: set[str]) -> tuple[list[str], list[str]]:
    """Return the constants of the Chebyshev series, and the lines that add them to v."""
    inputs = {"A": "u", "B": "op.solve_mass(b)", "C": "op.solve_mass(r)"}
    series = {
        name: coefficients
        for name, load, coefficients in zip("ABC", "ubr", recipe.series, strict=True)
        if load not in absent and any(coefficients)
    }
    lines = []
    constants = [_table(name, c) for name, c in series.items() if len(c) > 1]
    if constants:
        constants = ["# Chebyshev coefficients on [-L, 0]", f"L = {recipe.length!r}", *constants]
        lines += ["", "# Clenshaw's recurrence in 1 + 2 dt Λ / L, with Λ = -M^-1 K"]
        lines.append("chebyshev = op.chebyshev(t_next, 2 * dt / L)")
    # The boundary load is the same for all samples, so it is a block of one member.
    for group in ("AB", "C"):
        names = [name for name in group if name in series]
        long = [f"({name}, {inputs[name]})" for name in names if len(series[name]) > 1]
        terms = [f"chebyshev({', '.join(long)})"] * bool(long)
        terms += [
            f"{series[name][0]!r} * {inputs[name]}" for name in names if len(series[name]) == 1
        ]
        for term in terms:
            lines.append(f"v += {term}" if started else f"v = {term}")
            started = True
    return constants, lines


def stability_program(
    recipe: Recipe, stages: int | None, absent: set[str], singular: bool = False
) -> ForwardProgram:
    """Return the step u' = A u + B M^-1 b + C M^-1 r, where C = (A - 1)/z.

    b is the load of the drift and the noise, and r that of the boundary data; either may be
    ``absent``. With C, and not B, a steady state that the boundary data hold stays exact. Of a
    drift that is ``singular`` at t = 0, the value at u0 is taken out, and integrated over the step.
    """
    lines = ['u = state["u"]']
    if "b" not in absent:
        lines.append("b = op.load(t, u, dt, dW)  # dt F(u) + g(u) dW")
        lines += [f"b += {_SOURCE}"] * singular
    if "r" not in absent:
        lines += ["r = op.boundary_load(t_next, dt, u)", "u = op.without_boundary(u)"]
    if recipe.series_first:
        constants, series = _series(recipe, False, absent)
        lines += [*series, *_resolvents(recipe, bool(series), absent)]
    else:
        constants, series = _series(recipe, bool(recipe.resolvents), absent)
        lines += [*_resolvents(recipe, False, absent), *series]
    if not (series or recipe.resolvents):
        lines.append("v = 0 * u")
    lines.append(
        "return dict(u=v)" if "r" in absent else "return dict(u=op.with_boundary(v, t_next))"
    )

    summary = "Take step n" + (f", with {stages} stages." if stages else ".")
    summary += f" The error in A and B is {max(recipe.accuracy, 1e-16):.1e}, sampled on "
    summary += "the real axis and off it." if recipe.off_axis else "[-L, 0]."
    return ForwardProgram(constants, ["return dict(u=u)"], summary, lines)


def _rows(table: list[list[Any]]) -> list[str]:
    return [f"[{', '.join(map(str, row))}]" for row in table]


def _data_weights(order: int) -> list[str]:
    return [
        "# Weights of the data at times 0, dt, ... in the first steps, which keep the order",
        _table("DATA", _rows(sampling_weights(order))) if order > 1 else "DATA = []",
    ]


class _Multistep:
    """The parts of a multistep scheme's program, and what its two forms have in common."""

    def __init__(
        self, scheme: MultistepScheme, order: int, absent: set[str], implicit: bool, singular: bool
    ) -> None:
        self.d0, *self.later = scheme.coefficients
        self._order, self.implicit = order, implicit and "F" not in absent
        self.constants, self.kept = _data_weights(order), ["u"]
        self.start: list[str] = []
        self.lines: list[str] = []
        known = ["op.load(t, u, 0, dW)"] * ("W" not in absent) + [_SOURCE] * singular
        self.increment = " + ".join(known)
        """The load of what is known as an integral over the step; empty if there is none."""

    def keep(self, name: str, first: str) -> None:
        """Add an entry to the state."""
        self.start.append(f"state.update({name}={first})")
        self.kept.append(name)

    def known_drift(self) -> str:
        """Add what evaluates the drift, and return the known part of its load at the step's end."""
        order, pushed = self._order, 'op.pushed(state["F"], op.load(t, u, dt, None))'
        if self.implicit:
            return ""
        self.keep("F", f"op.zeros(u, {order})")
        self.lines.append(f"F = {pushed}")
        if order == 1:
            return "F[:, -1]"
        self.constants += [
            "# The same for the drift, which is extrapolated; the last row serves on",
            _table("DRIFT", _rows(extrapolation_weights(order))),
        ]
        self.lines.append(f"weights = DRIFT[min(n, {order - 1})]")
        return "(weights @ F[:, -len(weights) :])"

    def solve(self, from_u0: bool = False) -> None:
        """Add the solve for v, which is u, or u - u0."""
        self.lines += ["", "solver = op.solver(t_next, op.weight)"]
        if not self.implicit:
            self.lines.append("v = solver.solve(rhs, boundary)")
            return
        self.lines += [
            "# The drift at the step's end is on the right too, as newest = weight * F",
            f"weight = {_combination([(float(1 / self.d0), 'dt')])}",
            f"equation = op.implicit(solver, rhs, boundary, t_next, u, from_u0={from_u0})",
        ]
        if self._order == 1:
            self.lines.append("v, newest = equation.solve(weight)")
            return
        self.keep("anchor", "u.copy()")
        self.lines += [
            'anchor = state["anchor"] if n else equation.anchor(weight * sum(DATA[0]))',
            "correction = op.drift_correction(n, DATA, anchor) if n < len(DATA) else 0.0",
            "v, newest = equation.solve(weight, weight * correction)",
        ]

    def program(self, summary: str) -> ForwardProgram:
        """Return the whole."""
        state = ", ".join(f"{name}={name}" for name in self.kept)
        lines = [*self.lines, "u = op.with_boundary(v, t_next)", f"return dict({state})"]
        start = ["state = dict(u=u)", *self.start, "return state"]
        return ForwardProgram(self.constants, start, summary, lines)


def recurrence_program(
    scheme: MultistepScheme,
    order: int,
    absent: set[str],
    implicit: bool = False,
    singular: bool = False,
) -> ForwardProgram:
    """Return the step of `convolution_program` for alpha = 1, multiplied by δ::

        sum_j d_j M u_(n-j) + dt (K u_n - G_n) = dt F + sum_j (d_0 + ... + d_j) b_(n-j)

    Before t = 0, u is u0, and the noise's load b is zero. No term is a sum from the start, so a
    solution can decay below the rounding of u0.
    """
    parts = _Multistep(scheme, order, absent, implicit, singular)
    d0, later, lines = parts.d0, parts.later, parts.lines
    parts.keep("U", f"op.zeros(u, {len(later)}) + u[:, None]")
    past = _combination((float(-d / d0), f"U[:, {-j}]") for j, d in enumerate(later, 1))
    lines += ['u, U = state["u"], state["U"]', "G, boundary = op.data(n, DATA)", ""]
    lines.append(f"rhs = op.mass() @ ({past}) + op.weight * G")
    if "F" not in absent and (drift := parts.known_drift()):
        lines.append(f"rhs += {_combination([(float(1 / d0), drift)])}")
    if parts.increment:
        parts.keep("b", f"op.zeros(u, {len(later)})")
        lines.append(f'b = op.pushed(state["b"], {parts.increment})')
        sums = itertools.accumulate(scheme.coefficients[:-1])
        noise = _combination((float(c / d0), f"b[:, {-j}]") for j, c in enumerate(sums, 1))
        lines.append(f"rhs += {noise}")
    parts.solve()
    lines.append("U = op.pushed(U, v)")
    return parts.program(f"Take step n by {scheme}.")


def convolution_program(
    scheme: MultistepScheme,
    order: int,
    absent: set[str],
    implicit: bool = False,
    singular: bool = False,
) -> ForwardProgram:
    """Return the step of the equation integrated once in time, for v = u - u0::

        M v_n + sum_{j<=n} w_(n-j) (K u_j - G_j) = I_n + W_n,    sum_j w_j ζ^j = (dt / δ(ζ))^alpha

    I is the drift's load integrated by δ, and W is the sum of the noise's loads. For δ = 1 - ζ this
    is scheme (18) of Nie, Sun and Deng. The drift "F" and the noise "W" may be ``absent``. The
    drift is extrapolated, unless it is ``implicit``. If it is ``singular`` at t = 0, its value at
    u0 is taken out, and integrated into W.
    """
    parts = _Multistep(scheme, order, absent, implicit, singular)
    d0, later, lines = parts.d0, parts.later, parts.lines
    parts.keep("past", "op.history.empty(*u.shape)")
    lines += ['u = state["u"]', "r, boundary = op.corrected_data(n, DATA)  # K u0 - G, and v there"]
    lines += ["", 'rhs = -op.weight * r - op.history.total(state["past"], n)']
    if "F" not in absent:
        drift = parts.known_drift()
        parts.keep("I", f"op.zeros(u, {len(later)})")
        terms = [(float(-d / d0), f"I[:, {-j}]") for j, d in enumerate(later, 1)]
        terms += [(float(1 / d0), drift)] * bool(drift)
        lines += ['I = state["I"]', f"integral = {_combination(terms)}", "rhs += integral"]
    if parts.increment:
        parts.keep("W", "0 * u")
        lines += [f'W = state["W"] + {parts.increment}', "rhs += W"]
    parts.solve(from_u0=True)
    if "F" not in absent:
        lines.append(f"I = op.pushed(I, integral{' + newest' * parts.implicit})")
    lines.append('past = op.history.record(state["past"], n, op.operator(t_next) @ v + r)')
    lines.append("v += op.initial()")
    return parts.program(f"Take step n by the convolution quadrature of {scheme}.")
