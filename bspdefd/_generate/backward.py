"""The Python source of a backward scheme's step, written against the block operations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._generate.source import execute, function, number, weighted_sum
from bspdefd._symbolic.algebra.exact import simplified
from bspdefd._symbolic.conditions.step import Equation, Term
from bspdefd._symbolic.scheme import BackwardScheme

_FIELDS = ("y", "z", "F", "G")


class BackwardProgram:
    """The functions ``terminal(op, t)`` and ``step(op, t, dt, later)``, and their ``source``.

    Both return the fields of a level by name. ``later[j]`` is the level j steps on, up to
    ``levels``, and ``op`` is an ``Operations``. The ``starters`` are steps that need 1, 2, ...
    later levels. What is ``absent`` from the problem is left out: the loads F and G, and the
    pressure p.
    """

    def __init__(
        self, scheme: BackwardScheme, absent: set[str], starters: Sequence[BackwardScheme] = ()
    ) -> None:
        if symbols := scheme._free_symbols():
            names = ", ".join(sorted(map(str, symbols)))
            raise SchemeError(f"{scheme} has the free symbols {names}: give them values to run it")
        self._absent = absent
        schemes = {f"start_{k}": starter for k, starter in enumerate(starters, 1)} | {
            "step": scheme
        }
        steps = {name: self._equations(each) for name, each in schemes.items()}
        later = [item for equations in steps.values() for item in _later(equations)]
        self.levels = max(level for level, _, _ in _later(steps["step"]))
        self.carried = [f for f in _FIELDS if any(field == f for _, field, _ in later)]
        parts = [
            function("terminal(op, t)", "Return the level at the final time.", self._terminal())
        ]
        for name, equations in steps.items():
            summary = f"Return the level at t by {schemes[name]}."
            parts.append(function(f"{name}(op, t, dt, later)", summary, self._step(equations)))
        self.source = "\n\n".join(parts)
        defined = execute(self.source)
        self.terminal = defined["terminal"]
        *self.starters, self.step = (defined[name] for name in steps)

    def _equations(self, scheme: BackwardScheme) -> list[Equation]:
        return [
            Equation(e.unknown, tuple(t for t in e.terms if t.field not in self._absent))
            for e in scheme._step()
        ]

    def _return(self, *others: str) -> str:
        kept = [f for f in _FIELDS if f in ("y", "z") or f in self.carried]
        return f"return dict({', '.join(f'{field}={field}' for field in [*kept, *others])})"

    def _terminal(self) -> list[str]:
        lines = ["y = op.terminal_y(t)", "z = op.terminal_z(t)"]
        lines += ["F = op.driver(t, y, z)"] * ("F" in self.carried)
        lines += ["G = op.flux(t)"] * ("G" in self.carried)
        return [*lines, self._return()]

    def _step(self, equations: list[Equation]) -> list[str]:
        lines = ["# Expectations of the later fields, given the Brownian motion at t"]
        gathered = None
        for level, field, weighted in _later(equations):
            if gathered != (level, field):
                gathered = (level, field)
                lines.append(f'near = op.gather(later[{level}], "{field}")')
            name = _name(field, level, weighted)
            lines.append(f"{name} = near.{'E_dW' if weighted else 'E'}()")
        lines += ["", "M = op.mass()"]
        stiff = {t.level for e in equations for t in e.terms if t.matrix == "K" and t.level}
        lines += [f"K{level} = op.operator(later[{level}].t)" for level in sorted(stiff)]
        lines += ["G = op.flux(t)"] * ("G" not in self._absent)
        for equation in equations:
            lines += ["", *self._solve(equation)]
        return [*lines, self._return(*{"p"} - self._absent)]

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
        if unknown == "z":
            return [*lines, "z = op.solve_z(t, rhs, op.boundary_z(t))"]
        if weight:
            nearest = min(t.level for t in equation.terms if t.field == "y" and t.level)
            arguments = f"{number(stiffness)}, {number(weight)}, rhs, op.boundary_y(t), z"
            lines.append(f"y, F = op.iterate(t, {arguments}, guess={_name('y', nearest, False)})")
        else:
            lines.append(f"y = op.solve_y(t, {number(stiffness)}, rhs, op.boundary_y(t))")
            lines += ["F = op.driver(t, y, z)"] * ("F" in self.carried)
        if "p" not in self._absent:
            # The pressure goes with the operator, so the multiplier has all of its weight.
            total = sp.cancel(
                sum(t.coefficient for t in equation.terms if t.matrix == "K") / own["M"]
            )
            lines.append(f"p = op.pressure({number(total)})")
        return lines


def _later(equations: list[Equation]) -> list[tuple[int, str, bool]]:
    """Return the level, the field and whether it is weighted, for each expectation."""
    found = {(t.level, t.field, t.weighted) for e in equations for t in e.terms if t.level}
    return sorted(found, key=lambda item: (item[0], _FIELDS.index(item[1]), item[2]))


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
