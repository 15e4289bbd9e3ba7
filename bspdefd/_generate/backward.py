"""The Python source of a backward scheme's step, written against the block operations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import replace
from functools import lru_cache

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._generate.source import execute, function, number, weighted_sum
from bspdefd._symbolic.algebra.exact import simplified
from bspdefd._symbolic.conditions.step import Equation, Term
from bspdefd._symbolic.scheme import BackwardScheme

_FIELDS = ("y", "z", "F", "G", "push")


class BackwardProgram:
    """The functions ``terminal(op, t)`` and ``step(op, t, dt, later)``, and their ``source``.

    Both return the fields of a level by name. ``later[j]`` is the level j steps on, up to
    ``levels``, and ``op`` is an ``Operations``. The ``starters`` are steps that need 1, 2, ...
    later levels. What is ``absent`` from the problem is left out: the loads "F" and "G", the
    pressure "p", an obstacle's "exercise" and "push", "constraints", and a "nonlinearity" in F.
    """

    def __init__(
        self, scheme: BackwardScheme, absent: Set[str], starters: Sequence[BackwardScheme] = ()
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
        self.levels = max(level for level, _ in _later(steps["step"]))
        self.carried = [f for f in _FIELDS if any(field == f for _, field in later)]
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
        equations = []
        for each in scheme._step():
            terms = list(each.terms)
            if each.unknown == "z":
                # An obstacle's push balances the operator, as a flux does. For y it is implicit.
                terms += [replace(t, field="push") for t in terms if t.field == "G" and t.level]
            kept = tuple(term for term in terms if term.field not in self._absent)
            equations.append(Equation(each.unknown, kept))
        return equations

    def _return(self, *others: str) -> str:
        kept = [f for f in _FIELDS if f in ("y", "z") or f in self.carried]
        kept += [f for f in others if f not in self._absent]
        return f"return dict({', '.join(f'{field}={field}' for field in kept)})"

    def _terminal(self) -> list[str]:
        lines = ["y = op.terminal_y(t)", "z = op.terminal_z(t)"]
        lines += ["y = op.consistent(t, y, z)"] * ("constraints" not in self._absent)
        lines += ["F = op.driver(t, y, z)"] * ("F" in self.carried)
        lines += ["G = op.flux(t)"] * ("G" in self.carried)
        lines += ["push = 0 * y"] * ("push" in self.carried)
        lines += ["exercise = op.contact(t, y)"] * ("exercise" not in self._absent)
        return [*lines, self._return("exercise")]

    def _step(self, equations: list[Equation]) -> list[str]:
        singular = "constraints" not in self._absent
        expected = _Expected(equations, singular)
        solves = [line for each in equations for line in ("", *self._solve(each, expected))]
        lines = ["M = op.mass()", *["R = op.regular_mass()"] * singular, *expected.lines()]
        lines += ["G = op.flux(t)"] * ("G" not in self._absent)
        return [*lines, *solves, self._return("p", "exercise")]

    def _solve(self, equation: Equation, expected: _Expected) -> list[str]:
        unknown = equation.unknown
        own = {
            t.matrix: t.coefficient for t in equation.terms if (t.field, t.level) == (unknown, 0)
        }
        if simplified(own.get("M", sp.S.Zero)) == 0:
            raise SchemeError(f"this scheme does not determine {unknown}: its coefficient is zero")
        stiffness = sp.cancel(own.get("K", 0) / own["M"])
        moved = [
            replace(term, coefficient=sp.cancel(-term.coefficient / own["M"]))
            for term in equation.terms
            if (term.field, term.level) != (unknown, 0)
        ]
        now = {term.field: term.coefficient for term in moved if not term.level}
        weight = now.pop("F", sp.S.Zero)
        known = [(sp.S.One, expected.sum(unknown, [term for term in moved if term.level]))]
        known += [(coefficient, field) for field, coefficient in now.items()]

        left = f"(M + {number(stiffness)} * K) {unknown}" if stiffness else f"M {unknown}"
        right = f"rhs + {number(weight)} * F(y, z)" if weight else "rhs"
        lines = [f"# {left} = {right}", f"rhs = {weighted_sum(known)}"]
        if unknown == "z":
            return [*lines, "z = op.solve_z(t, rhs, op.boundary_z(t))"]
        nearest = min(t.level for t in equation.terms if t.field == "y" and t.level)
        iterates = (weight and "nonlinearity" not in self._absent) or "exercise" not in self._absent
        guess = f", guess={expected.guess(nearest)}" if iterates else ""
        if weight:
            arguments = f"{number(stiffness)}, {number(weight)}, rhs, op.boundary_y(t), z"
            lines.append(f"y, F = op.iterate(t, {arguments}{guess})")
        else:
            lines.append(f"y = op.solve_y(t, {number(stiffness)}, rhs, op.boundary_y(t){guess})")
            lines += ["F = op.driver(t, y, z)"] * ("F" in self.carried)
        # A multiplier goes with the operator, and so has all of its weight.
        total = sp.cancel(sum(t.coefficient for t in equation.terms if t.matrix == "K") / own["M"])
        lines += [f"p = op.pressure({number(total)})"] * ("p" not in self._absent)
        lines += [f"push = op.push({number(total)})"] * ("push" in self.carried)
        return lines + ["exercise = op.exercise(dt)"] * ("exercise" not in self._absent)


@lru_cache(maxsize=16)
def program_of(scheme: BackwardScheme, absent: frozenset[str], order: int) -> BackwardProgram:
    """Return the program of a scheme of this ``order``. It has no state, so loops may share it."""
    return BackwardProgram(scheme, absent, scheme._starters(order))


class _Expected:
    """Collects a step's expectations, so that the ensemble exchanges the later fields once.

    Matrices are applied first, as K(w) has to be, and what can be summed then is. Only an M that
    multiplies everything comes afterwards, which is cheaper for many levels.
    """

    def __init__(self, equations: list[Equation], singular: bool) -> None:
        self._mass_last = all(t.matrix == "M" for e in equations for t in e.terms if t.level)
        self._singular = singular
        self._definitions: dict[str, str] = {}
        self._sums: dict[str, str] = {}

    def sum(self, unknown: str, terms: list[Term]) -> str:
        """Return Python for the sum of these terms of the equation for ``unknown``."""
        # Where y has no mass, z is the covariation of the later y alone.
        mass = "R" if self._singular and unknown == "z" else "M"
        groups: dict[tuple[int, bool], list[tuple[sp.Expr, str]]] = defaultdict(list)
        for term in terms:
            groups[term.level, term.weighted].append((term.coefficient, self._load(term, mass)))
        parts = []
        for (level, weighted), inside in sorted(groups.items()):
            factor, load = inside[0] if len(inside) == 1 else (sp.S.One, weighted_sum(inside))
            parts.append((factor, f"{self._over(level)}.E{'_dW' * weighted}({load})"))
        self._sums[f"for_{unknown}"] = weighted_sum(parts)
        return f"{mass} @ for_{unknown}" if self._mass_last else f"for_{unknown}"

    def guess(self, level: int) -> str:
        """Return the name of the expectation of y at a later level."""
        text = f"{self._over(level)}.E({self._field('y', level)})"
        name = next((name for name, other in self._sums.items() if other == text), "guess")
        self._sums[name] = text
        return name

    def _define(self, name: str, value: str) -> str:
        self._definitions[name] = value
        return name

    def _over(self, level: int) -> str:
        return self._define(f"over{level}", f"op.transition(later[{level}])")

    def _field(self, field: str, level: int) -> str:
        return self._define(f"{field}{level}", f'later[{level}].fields["{field}"]')

    def _load(self, term: Term, mass: str) -> str:
        name = self._field(term.field, term.level)
        if self._mass_last:
            return name
        if term.matrix == "M":
            return self._define(f"{mass}{name}", f"{mass} @ {name}")
        if term.matrix == "K":
            name = self._define(f"K{name}", f"op.operator(later[{term.level}]) @ {name}")
        return name if mass == "M" else f"op.without_constraints({name})"

    def lines(self) -> list[str]:
        """Return the lines that compute all that has been asked for."""
        return [
            *(f"{name} = {value}" for name, value in self._definitions.items()),
            "",
            "# Expectations of the later fields, given the state at t",
            f"{', '.join(self._sums)} = op.expectations(",
            *(f"    {text}," for text in self._sums.values()),
            ")",
        ]


def _later(equations: list[Equation]) -> list[tuple[int, str]]:
    """Return the level and the field of each term that is not at the step's own level."""
    return [(t.level, t.field) for e in equations for t in e.terms if t.level]
