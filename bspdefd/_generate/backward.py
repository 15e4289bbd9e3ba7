"""The Python source of a backward scheme's step, written against the block operations."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._generate.source import execute, function, number, weighted_sum
from bspdefd._symbolic.exact import simplified
from bspdefd._symbolic.scheme import BackwardScheme
from bspdefd._symbolic.step import Equation, Term

_FIELDS = ("y", "z", "F", "G")


class BackwardProgram:
    """The functions ``terminal(op, t)`` and ``step(op, t, dt, later)``, and their ``source``.

    Both return the fields of a level by name. ``later[j]`` is the level j steps on, and ``op`` is
    an ``Operations``. The loads that are ``absent`` from the problem are left out.
    """

    def __init__(self, scheme: BackwardScheme, absent: set[str]) -> None:
        equations = [
            Equation(e.unknown, tuple(t for t in e.terms if t.field not in absent))
            for e in scheme._step()
        ]
        terms = [term for equation in equations for term in equation.terms]
        if symbols := scheme._free_symbols():
            names = ", ".join(sorted(map(str, symbols)))
            raise SchemeError(f"{scheme} has the free symbols {names}: give them values to run it")
        self._later = sorted(
            {(t.level, t.field, t.weighted) for t in terms if t.level},
            key=lambda item: (item[0], _FIELDS.index(item[1]), item[2]),
        )
        self.carried = [f for f in _FIELDS if any(field == f for _, field, _ in self._later)]
        self._uses_flux = any(term.field == "G" for term in terms)
        self.source = "\n\n".join(
            [
                function(
                    "terminal(op, t)", "Return the level at the final time.", self._terminal()
                ),
                function(
                    "step(op, t, dt, later)",
                    f"Return the level at t by {scheme}.",
                    self._step(equations),
                ),
            ]
        )
        defined = execute(self.source)
        self.terminal, self.step = defined["terminal"], defined["step"]

    def _return(self) -> str:
        kept = [f for f in _FIELDS if f in ("y", "z") or f in self.carried]
        return f"return dict({', '.join(f'{field}={field}' for field in kept)})"

    def _terminal(self) -> list[str]:
        lines = ["y = op.terminal_y(t)", "z = op.terminal_z(t)"]
        lines += ["F = op.driver(t, y, z)"] * ("F" in self.carried)
        lines += ["G = op.flux(t)"] * ("G" in self.carried)
        return [*lines, self._return()]

    def _step(self, equations: list[Equation]) -> list[str]:
        lines = ["# Expectations of the later fields, given the Brownian motion at t"]
        gathered = None
        for level, field, weighted in self._later:
            if gathered != (level, field):
                gathered = (level, field)
                lines.append(f'near = op.gather(later[{level}], "{field}")')
            name = _name(field, level, weighted)
            lines.append(f"{name} = near.{'E_dW' if weighted else 'E'}()")
        lines += ["", "M = op.mass()"]
        stiff = {t.level for e in equations for t in e.terms if t.matrix == "K" and t.level}
        lines += [f"K{level} = op.operator(later[{level}].t)" for level in sorted(stiff)]
        lines += ["G = op.flux(t)"] * self._uses_flux
        for equation in equations:
            lines += ["", *self._solve(equation)]
        return [*lines, self._return()]

    def _solve(self, equation: Equation) -> list[str]:
        unknown = equation.unknown
        own = {
            t.matrix: t.coefficient for t in equation.terms if (t.field, t.level) == (unknown, 0)
        }
        if simplified(own.get("M", sp.S.Zero)) == 0:
            raise SchemeError(f"this scheme does not determine {unknown}: its coefficient is zero")
        stiffness = sp.cancel(own.get("K", 0) / own["M"])
        weight = sp.S.Zero
        groups: dict[str | None, list[tuple[sp.Expr, str]]] = defaultdict(list)
        for term in equation.terms:
            coefficient = sp.cancel(-term.coefficient / own["M"])
            if (term.field, term.level) == ("F", 0):
                weight = coefficient
            elif (term.field, term.level) != (unknown, 0):
                name = _name(term.field, term.level, term.weighted)
                groups[_matrix_name(term)].append((coefficient, name))

        left = f"(M + {number(stiffness)} * K) {unknown}" if stiffness else f"M {unknown}"
        right = f"rhs + {number(weight)} * F(y, z)" if weight else "rhs"
        lines = [f"# {left} = {right}", *_right_hand_side(groups)]
        solver = f"op.solver(t, {number(stiffness)})"
        boundary = f"op.boundary_{unknown}(t)"
        if weight:
            return [
                *lines,
                f"y, F = op.iterate({solver}, rhs, {boundary}, t, {number(weight)}, z, guess=E_y1)",
            ]
        lines.append(f"{unknown} = {solver}.solve(rhs, {boundary})")
        return lines + ["F = op.driver(t, y, z)"] * (unknown == "y" and "F" in self.carried)


def _name(field: str, level: int, weighted: bool) -> str:
    return f"E_{field}{level}{'_dW' * weighted}" if level else field


def _matrix_name(term: Term) -> str | None:
    return f"K{term.level}" if term.matrix == "K" else term.matrix


def _right_hand_side(groups: dict[str | None, list[tuple[sp.Expr, str]]]) -> list[str]:
    """Return the lines that sum the terms into ``rhs``, with one product for each matrix."""
    lines: list[str] = []
    for matrix in sorted(groups, key=lambda name: (name != "M", name is None, name)):
        terms = groups[matrix]
        subtract = bool(lines) and all(coefficient.is_negative for coefficient, _ in terms)
        if subtract:
            terms = [(-coefficient, name) for coefficient, name in terms]
        value = weighted_sum(terms)
        if matrix:
            value = f"{matrix} @ {value if value.isidentifier() else f'({value})'}"
        lines.append(f"rhs {'-=' if subtract else '+=' if lines else '='} {value}")
    return lines
