"""The report on a `StabilityScheme`: for one member, for a family in s, or with parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from bspdefd._figures import File
from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.evaluation import with_values
from bspdefd._symbolic.algebra.regions import Point
from bspdefd._symbolic.conditions import critical, parameters, plane
from bspdefd._symbolic.conditions.ratio import is_rational
from bspdefd._symbolic.conditions.stage import SMOOTHING, STATEMENTS, Stage
from bspdefd._symbolic.conditions.verdict import Condition, Witness, judge
from bspdefd._symbolic.families import checking, sampling
from bspdefd._symbolic.families.verdicts import Members
from bspdefd._symbolic.reports.plots import stability_functions
from bspdefd._symbolic.reports.report import Report, answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMOOTH_NOISE = ("(30) order 1 for smooth noise", "min(1, |z|)/(1 - A(z)^2) is bounded on [-L, 0]")
_FAR = (2**10, 2**10 + 1, 2**48, 2**48 + 1)
_OPTIONAL: dict[str, tuple[str, Callable[..., Witness | None]]] = {
    "A-stability": ("|A(z)| <= 1 for Re z <= 0", lambda A, B: plane.not_a_stable(A)),
    "L-stability": ("that, and A(z) -> 0 as z -> -oo", lambda A, B: plane.not_l_stable(A)),
    "invariant measure": ("A(z)^2 - 2 z B(z)^2 = 1", plane.changes_the_measure),
}


def decided(scheme: Any, members: Members, symbols: list[sp.Symbol], thorough: bool) -> Report:
    """Return the report, or raise `Undecided`."""
    if symbols:
        return _with_parameters(scheme, members, symbols)
    if members.is_family:
        conditions, length = members.verdicts(thorough)
    else:
        stage = members.stage(members.least)
        conditions, length = stage.conditions, members.L or _own_length(stage)
    smooth = _smooth_noise(conditions)
    return StabilityReport(
        scheme, (*conditions, smooth), int(smooth.holds), length, members=members
    )


def undecided(scheme: Any, members: Members, reason: str) -> Report:
    """Return the report for when the verifier has given up."""
    conditions = [Condition(*pair, "undecided", reason) for pair in STATEMENTS.items()]
    return StabilityReport(
        scheme, (*conditions, _smooth_noise(conditions)), 0, members.L, members=members
    )


def _own_length(stage: Stage) -> sp.Expr | None:
    try:
        return stage.length
    except (Undecided, ZeroDivisionError):
        return None


def _smooth_noise(conditions: Sequence[Condition]) -> Condition:
    """Return (30), which with (24) and (27) is the same as (26).

    Those two give 1 - A^2 = 2|z| + O(z^2) uniformly in s, and (26) bounds it away from 0.
    """
    consistency, _, damping, analyticity = conditions
    name, statement = _SMOOTH_NOISE
    if not (consistency.holds and analyticity.holds):
        return Condition(name, statement, "undecided", "it needs (24) and (27)", required=False)
    if not damping.holds:
        return Condition(name, statement, damping.verdict, damping.witness, required=False)
    is_proved = all(c.verdict == "proved" for c in (consistency, damping, analyticity))
    witness = "it follows from (24), (26) and (27)"
    return Condition(name, statement, "proved" if is_proved else "checked", witness, required=False)


def _stage_at(members: Members, length: sp.Expr | None, point: Point) -> Stage:
    A, B = (parameters.put(with_values(f, {}), point) for f in (members.A, members.B))
    return Stage(A, B, None if length is None else parameters.put(length, point), None)


def _with_parameters(scheme: Any, members: Members, symbols: list[sp.Symbol]) -> Report:
    if members.is_family:
        raise Undecided(
            f"a family in s is verified only with values for {', '.join(map(str, symbols))}"
        )
    length = members.L
    if length is None and not members.A.has(*symbols):
        length = _own_length(Stage(members.A, sp.S.One, None, None))
    near_a_pole = set()
    may_cancel = members.B.has(*symbols) and not is_rational(with_values(members.B, {}))

    def curves(solved: Point, rest: list[sp.Symbol]) -> list[sp.Expr]:
        A, B, L = (
            f if f is None else parameters.put(f, solved) for f in (members.A, members.B, length)
        )
        return critical.assumption(A, B, L, rest)

    def answers(point: Point) -> list[bool]:
        stage = _stage_at(members, length, point)
        consistent, smooth, damped, analytic = found = list(map(parameters.holds, stage.conditions))
        if not smooth and may_cancel and -math.inf < stage.condition(SMOOTHING).witness.z < 0:
            raise Undecided("B has a pole, which its exponentials may cancel for some parameters")
        is_endless = _own_length(stage) == sp.oo
        if length is None and consistent and damped and analytic and not is_endless:
            near_a_pole.add(smooth)
        return [*found, consistent and damped and analytic, all(found), is_endless]

    *truths, smooth, ok, endless = parameters.sets(symbols, curves, answers, 7)
    if len(near_a_pole) > 1:
        raise Undecided("a pole of B passes the L that each member rounds for itself: declare L")
    pairs = zip(STATEMENTS.items(), truths, strict=True)
    conditions = [judge(*named, truth, parameters.NOWHERE) for named, truth in pairs]
    conditions.append(judge(*_SMOOTH_NOISE, smooth, parameters.NOWHERE, required=False))
    if length is None:
        length = parameters.limit_of_members(
            symbols, lambda point: _own_length(scheme.subs(point)._stage(1)), endless
        )
    order = int(smooth != sp.false)
    return StabilityReport(scheme, tuple(conditions), order, length, holds_if=ok, members=members)


def _optional(name: str, stage: Stage) -> Condition:
    statement, fails = _OPTIONAL[name]
    try:
        witness = fails(*stage.functions)
    except ZeroDivisionError:
        witness = Witness("the scheme is not defined")
    return Condition(name, statement, "refuted" if witness else "proved", witness, required=False)


class StabilityReport(Report):
    """The report on a `StabilityScheme`. ``step_limit`` is L; None if it is computed for each s.

    For a family, the optional conditions and the figures are those of its first 12 members. The
    correlation limit is also proved for s = 16, 32 and 64, and lowered to what far larger counts
    show in samples.
    """

    def __init__(self, *values: Any, members: Members, holds_if: Boolean | None = None) -> None:
        super().__init__(*values, holds_if=holds_if)
        self._members, self._is_sampled = members, False

    @property
    def _is_complete(self) -> bool:
        """Whether the verifier did not give up on all conditions at once."""
        return any(c.verdict != "undecided" for c in self._decided)

    @property
    def L(self) -> sp.Expr | None:
        """The length of the stability interval."""
        return self.step_limit

    @property
    def _awaits_a_proof(self) -> bool:
        verdicts = {condition.verdict for condition in self.failures}
        return verdicts == {"undecided"} and self._members.is_family and self._is_complete

    def _counts(self) -> list[int]:
        return list(self._members.first)[: None if self._members.is_family else 1]

    def _least(self, figure: Callable[[Any], Any]) -> Any:
        return min(figure(self._members.stage(n).functions[0]) for n in self._counts())

    @cached_property
    def linear_order(self) -> sp.Expr | None:
        """The largest p with A(z) = exp(z) + O(z^(p+1)); for general values of any parameters."""
        if self._has_parameters:
            return self._figure("linear_order", lambda: plane.general_order(self._members.A), True)
        return self._figure("linear_order", lambda: self._least(plane.linear_order))

    @cached_property
    def imaginary_interval(self) -> sp.Expr | None:
        """The largest y with |A| <= 1 on [-iy, iy]. One that is not simple is rounded down."""
        return self._figure("imaginary_interval", lambda: self._least(plane.imaginary_interval))

    def _correlation_limit(self) -> float:
        members, found = self._members, 1.0
        if members.is_family:
            members = members.with_length(self.L)
        for count in self._counts() + checking.larger_members(members.least) * members.is_family:
            stage = members.stage(count)
            A, B = stage.functions
            found = plane.correlation_limit(A, B, stage.length, found)
        if members.is_family and members.L is not None:
            counts = [*checking.suspects((members.A, members.B, members.L), members.least), *_FAR]
            with suppress(Undecided):
                sampled = min(
                    sampling.correlation(members.A, members.B, members.L, n) for n in counts
                )
                self._is_sampled = True
                if sampled < found - 1e-9:
                    found = max(math.floor(1000 * sampled) - 2, 0) / 1000
        return found

    def _figures(self) -> list[str]:
        return ["linear_order", "imaginary_interval", "correlation_limit"]

    def _scope(self, figure: str) -> str:
        members = self._members
        if not members.is_family:
            return ""
        if figure != "correlation_limit":
            return f" (the least for {checking.listed(self._counts())})"
        counts = checking.listed(self._counts() + checking.larger_members(members.least))
        return f" (proved for {counts}{', and sampled beyond' * self._is_sampled})"

    def _further(self) -> list[Condition]:
        def give_up(names: Sequence[str]) -> Callable[[str], list[Condition]]:
            return lambda why: [
                Condition(n, _OPTIONAL[n][0], "undecided", why, False) for n in names
            ]

        if self._has_parameters:
            return answer(self._for_parameters, give_up(list(_OPTIONAL)), 6, 12)
        return [
            answer(lambda name=name: [self._for_members(name)], give_up([name]), 2, 3)[0]  # type: ignore[misc]
            for name in _OPTIONAL
        ]

    def _for_members(self, name: str) -> Condition:
        for count in self._counts():
            condition = _optional(name, self._members.stage(count))
            if not self._members.is_family:
                return condition
            if not condition.holds:
                witness = Witness(f"{condition.witness}, s = {count}")
                witness.z, witness.s = condition.witness.z, count
                return replace(condition, witness=witness)
        return replace(condition, verdict="checked", witness=checking.listed(self._counts()))

    def _for_parameters(self) -> list[Condition]:
        members = self._members
        if members.is_family:
            raise Undecided("it has both s and parameters")
        symbols = [x for x in self.scheme._parameters() if sp.Tuple(members.A, members.B).has(x)]

        def curves(solved: Point, rest: list[sp.Symbol]) -> list[sp.Expr]:
            A, B = (parameters.put(f, solved) for f in (members.A, members.B))
            return critical.plane(A, B, rest)

        def answers(point: Point) -> list[bool]:
            return [_optional(name, _stage_at(members, None, point)).holds for name in _OPTIONAL]

        if not symbols:
            return [_optional(name, _stage_at(members, None, {})) for name in _OPTIONAL]
        truths = zip(_OPTIONAL, parameters.sets(symbols, curves, answers, 3), strict=True)
        return [judge(n, _OPTIONAL[n][0], truth, parameters.NOWHERE, False) for n, truth in truths]

    def _summary(self) -> str:
        if self.L is not None:
            shown = f"L = {self.L}"
        elif self.ok:
            counts = [self._members.least + k for k in (0, 1, 6)]
            shown = ", ".join(f"L = {self._members.stage(n).length} at s = {n}" for n in counts)
        else:
            return super()._summary()
        is_news = self._members.L is None or len(shown) < 100
        return f"{super()._summary()}, {shown}" if is_news else super()._summary()

    def plot(self, file: File = None, stages: int | None = None) -> Figure:
        """Draw A and B with any witness marked, and the stability region; return the figure."""
        return stability_functions(self, file, stages)
