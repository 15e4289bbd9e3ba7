"""The generalised θ-scheme for backward equations."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import Undecided, allowance
from bspdefd._symbolic.algebra.exact import (
    Typed,
    one_symbol_a_name,
    positive,
    real_parameter,
    rounded_floats,
    simplified,
    with_floats,
)
from bspdefd._symbolic.conditions import floats, parameters
from bspdefd._symbolic.conditions.amplification import (
    Bound,
    a_stability,
    factor_at_rest,
    least,
    step_limits,
)
from bspdefd._symbolic.conditions.step import Equation, Step, Term, dt, operator_terms
from bspdefd._symbolic.conditions.truncation import order_conditions
from bspdefd._symbolic.conditions.verdict import Condition, judge
from bspdefd._symbolic.reports.report import Report
from bspdefd._symbolic.scheme import BackwardScheme


class ThetaScheme(BackwardScheme):
    """The θ-scheme of Sun, Zhao and Zhao (2024). With primes on the later level::

        θ5 dt M z = θ6 dt M E[z'] + (θ5 - θ6) M E[y' dW]
                    + (1 - θ4) dt E[F' dW] - (1 - θ3) dt K' E[y' dW]
        (M + θ1 dt K) y = (M - (1 - θ1) dt K') E[y'] + (1 - θ2) dt E[F'] + θ2 dt F(y, z)

    M is the mass matrix, K the operator's matrix and F the driver's load. Each parameter is a real
    number or an expression in free symbols; ``theta`` holds the exact values.
    ``stiff_term="z"`` ends the z equation with ``dt^2 K' E[z']``, as the paper prints it, which
    brings a step limit.

    >>> from bspdefd import verify
    >>> verify(ThetaScheme(0.5, 0.5, 0, 0, 1, 0)).order
    2
    """

    def __init__(
        self,
        theta1: Typed,
        theta2: Typed,
        theta3: Typed,
        theta4: Typed,
        theta5: Typed,
        theta6: Typed,
        *,
        stiff_term: str = "y",
    ) -> None:
        if stiff_term not in ("y", "z"):
            raise SchemeError(f'stiff_term must be "y" or "z", not {stiff_term!r}')
        given = (theta1, theta2, theta3, theta4, theta5, theta6)
        self.theta = tuple(
            real_parameter(value, f"θ{i} (theta{i})") for i, value in enumerate(given, start=1)
        )
        self.stiff_term, self._typed = stiff_term, self.theta
        self._certified: tuple[object, Report] | None = None
        one_symbol_a_name(self._free_symbols())
        if found := rounded_floats(*given):
            rounded, builders = floats.Floats(found, unit=1), list(map(with_floats, given))

            def listed(values: floats.Values) -> floats.Lists:
                return [[build(values) for build in builders]]

            (theta,), notes = listed(rounded.values), list[str]()
            if not self._free_symbols():
                moved = floats.attempt(lambda: floats.thetas(*rounded.measured(listed)))
                theta, notes = moved or (theta, notes)
            self.theta, self._notes = tuple(theta), (*rounded.notes(), *notes)

    def _written(self, theta: tuple[sp.Expr, ...]) -> str:
        printed = ', stiff_term="z"' if self.stiff_term == "z" else ""
        return f"ThetaScheme({', '.join(map(str, theta))}{printed})"

    def __repr__(self) -> str:
        # Checkpoints know a scheme by this, so it has the floats as they were typed.
        return self._written(self._typed)

    def __str__(self) -> str:
        return self._written(self.theta)

    def _member(self, values: Mapping[sp.Symbol, sp.Expr]) -> ThetaScheme:
        theta = [parameters.put(x, values) for x in self.theta]
        return ThetaScheme(*theta, stiff_term=self.stiff_term)

    def _declaration(self) -> tuple[object, ...]:
        return self.theta, self.stiff_term

    def _step(self) -> Step:
        th1, th2, th3, th4, th5, th6 = self.theta
        stiff, flux = operator_terms(-(1 - th3) * dt, 1, weighted=True)
        if self.stiff_term == "z":
            stiff = Term(stiff.coefficient * dt, "K", "z", 1)
        z_equation = Equation.of(
            "z",
            [Term(th5 * dt, "M", "z", 0)],
            [
                Term(th6 * dt, "M", "z", 1),
                Term(th5 - th6, "M", "y", 1, weighted=True),
                Term((1 - th4) * dt, None, "F", 1, weighted=True),
                stiff,
                flux,
            ],
        )
        y_equation = Equation.of(
            "y",
            [Term(sp.S.One, "M", "y", 0), *operator_terms(th1 * dt, 0)],
            [
                Term(sp.S.One, "M", "y", 1),
                *operator_terms(-(1 - th1) * dt, 1),
                Term((1 - th2) * dt, None, "F", 1),
                Term(th2 * dt, None, "F", 0),
            ],
        )
        return z_equation, y_equation

    def _ranges(self) -> list[Condition]:
        *_, th5, th6 = self.theta
        conditions = []
        for i, theta in enumerate(self.theta[:5], start=1):
            closed = i != 5
            truth = positive(theta, or_zero=closed) & positive(1 - theta, or_zero=True)
            statement = f"0 {'<=' if closed else '<'} θ{i} <= 1"
            conditions.append(judge(f"range of θ{i}", statement, truth, f"θ{i} = {theta}"))
        return [
            *conditions,
            judge("range of θ6", "0 <= θ6", positive(th6, or_zero=True), f"θ6 = {th6}"),
            judge("damping of z", "θ6 < θ5", positive(th5 - th6), f"θ6 = {th6}, θ5 = {th5}"),
        ]

    def _verify(self, thorough: bool) -> Report:
        if thorough:
            return self._decided()
        # Each solve asks, and a small one takes little longer than the answer.
        if self._certified is None or self._certified[0] != self._declaration():
            self._certified = self._declaration(), self._decided()
        return self._certified[1]

    def _decided(self) -> Report:
        ranges = self._ranges()
        if simplified(self.theta[4]) == 0:
            # The step has no equation for z, so there is nothing to derive from.
            return Report(self, tuple(ranges), 0, sp.S.Zero, holds_if=sp.false)
        step = self._step()
        bounds, stability = step_limits(step)
        order, accuracy = 0, list[Condition]()
        if all(condition.verdict != "refuted" for condition in stability):
            order, accuracy = order_conditions(step, z_accumulates=factor_at_rest(step[0]) == 1)
        conditions = [*ranges, *accuracy, *stability, a_stability(step)]
        ok = sp.And(*(_truth(condition) for condition in conditions if condition.required))
        if 0 < len(self._free_symbols()) <= 2:
            # With more symbols, or with ones under a root, the conditions stay as they are written.
            with suppress(Undecided), allowance(3):
                conditions, ok, bounds = self._simplified(conditions, ok, bounds)
        return Report(self, tuple(conditions), order, least(bounds), holds_if=ok)

    def _simplified(
        self, conditions: list[Condition], ok: Boolean, bounds: list[Bound]
    ) -> tuple[list[Condition], Any, list[Bound]]:
        """Solve the conditions, and drop from the step limit what is settled wherever it is ok."""
        unsure = [condition for condition in conditions if condition.holds_if is not None]
        cases = [ok & side for _, applies in bounds for side in (applies, ~applies)]
        ok, *found = parameters.plainest([ok, *(c.holds_if for c in unsure), *cases], self.theta)
        solved = {
            c.name: judge(c.name, c.statement, truth, parameters.NOWHERE, c.required)
            for c, truth in zip(unsure, found, strict=False)
        }
        somewhere = [truth != sp.false for truth in found[len(unsure) :]]
        if ok != sp.false:
            triples = zip(bounds, somewhere[::2], somewhere[1::2], strict=True)
            bounds = [
                (bound, applies if spared else sp.true)
                for (bound, applies), applied, spared in triples
                if applied
            ]
        return [solved.get(c.name, c) for c in conditions], ok, bounds


def _truth(condition: Condition) -> Boolean:
    return condition.holds if condition.holds_if is None else condition.holds_if
