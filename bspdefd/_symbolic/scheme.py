"""What every declaration offers to the verifier and to the generator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.exact import real_parameter
from bspdefd._symbolic.conditions.correlation import correlation_limit
from bspdefd._symbolic.conditions.stage import Stage
from bspdefd._symbolic.conditions.step import Step
from bspdefd._symbolic.conditions.verdict import Condition
from bspdefd._symbolic.reports.report import Report, answer
from bspdefd.symbols import s, z, zeta

# The work, and the seconds, after which the required conditions are undecided.
_WORK, _SECONDS = 20, 30

Method = TypeVar("Method", covariant=True)


@dataclass(frozen=True)
class Stages:
    """The stability functions of ``scheme``, and their L, by stage count from ``least`` on."""

    scheme: Scheme
    least: int
    depends_on_s: bool
    stage: Callable[[int], Stage]
    length: Callable[[int], float]


class ForwardMethods(Protocol[Method]):
    """The kinds of step for a forward equation, of which a scheme chooses its own."""

    def one_step(self, family: Stages) -> Method:
        """Return that of u' = A u + B (drift and noise)."""

    def multistep(self, scheme: Scheme) -> Method:
        """Return that of a convolution quadrature."""


class Scheme(ABC):
    """A declared time scheme: the base of `ThetaScheme`, `MultistepScheme` and `StabilityScheme`.

    It is for annotations and ``isinstance``. A new scheme is a new declaration, not a subclass.
    """

    _notes: tuple[str, ...] = ()
    """What the report says of how the declaration was read."""

    @abstractmethod
    def _declaration(self) -> tuple[object, ...]:
        """Return the exact values that define the scheme."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        return self._declaration() == other._declaration()

    def __hash__(self) -> int:
        return hash(self._declaration())

    def _free_symbols(self) -> set[sp.Symbol]:
        """Return the parameters that need values before the scheme can run."""
        parts = [part for part in sp.flatten(self._declaration()) if isinstance(part, sp.Expr)]
        return set(sp.Tuple(*parts).free_symbols) - self._variables()

    def _variables(self) -> set[sp.Symbol]:
        return set()

    def _parameters(self) -> list[sp.Symbol]:
        return sorted(self._free_symbols(), key=str)

    def subs(self, values: Mapping[Any, Any]) -> Self:
        """Return the member with these ``values`` of its parameters, by symbol or by name."""
        known = {str(x): x for x in self._free_symbols() | self._variables() - {z, zeta}}
        if unknown := sorted(set(map(str, values)) - set(known)):
            raise SchemeError(f"{self} has no parameter {', '.join(unknown)}")
        exact = {known[str(x)]: real_parameter(value, str(x)) for x, value in values.items()}
        if s in exact and s in self._variables() and not (exact[s].is_Integer and exact[s] > 0):
            raise SchemeError(f"s must be a whole number of stages, not {exact[s]}")
        try:
            return self._member(exact)
        except ZeroDivisionError:
            where = ", ".join(f"{x} = {value}" for x, value in exact.items())
            raise SchemeError(f"{self} is not defined at {where}") from None

    @abstractmethod
    def _member(self, values: Mapping[sp.Symbol, sp.Expr]) -> Self:
        """Return the scheme with these exact values put in, or raise ZeroDivisionError."""

    @abstractmethod
    def _verify(self, thorough: bool) -> Report:
        """Decide the conditions. Unless ``thorough``, a check may stand in for a long proof."""

    def _forward(self, methods: ForwardMethods[Method]) -> Method | None:
        """Return its step for a forward equation, if it has one."""
        return None

    def _undecided(self, reason: str) -> Report:
        """Return the report for when the verifier has given up."""
        condition = Condition("verification", "the scheme converges", "undecided", reason)
        return Report(self, (condition,), 0, sp.S.Zero)


class BackwardScheme(Scheme):
    """A scheme for backward equations."""

    @abstractmethod
    def _step(self) -> Step:
        """Return the symbolic step."""

    def _starters(self, order: int) -> list[BackwardScheme]:
        """Return the schemes of 1, 2, ... levels that make the starting values, if it needs any."""
        return []

    def _correlation_limit(self, report: Report) -> float:
        if any(condition.verdict == "undecided" for condition in report.failures):
            raise Undecided("the step limit is not known")
        return correlation_limit(self._step(), report.step_limit)


def _report(scheme: Scheme, thorough: bool) -> Report:
    if not isinstance(scheme, Scheme):
        raise SchemeError(
            f"expected a scheme, a ThetaScheme, MultistepScheme or StabilityScheme, not {scheme!r}"
        )
    return answer(lambda: scheme._verify(thorough), scheme._undecided, _WORK, _SECONDS)


def verify(scheme: Scheme) -> Report:
    """Prove or refute the stability and order conditions of ``scheme``.

    A bad scheme is reported, not raised: see ``Report.ok``. What takes too long is "undecided".
    """
    return _report(scheme, thorough=True)


def forward_method(scheme: Scheme, methods: ForwardMethods[Method]) -> Method:
    """Return the step that ``scheme`` supplies for a forward equation."""
    method = scheme._forward(methods) if isinstance(scheme, Scheme) else None
    if method is None:
        raise SchemeError(
            f"a forward problem needs a StabilityScheme or a MultistepScheme, not {scheme}"
        )
    return method


def certify(scheme: Scheme, unsafe: bool) -> Report:
    """Return the report on a ``scheme`` to be run; raise if it is not ok, unless ``unsafe``."""
    if isinstance(scheme, Scheme) and (symbols := scheme._parameters()):
        raise SchemeError(
            f"{scheme} has the free symbols {', '.join(map(str, symbols))}: give them values to "
            "run it, as with scheme.subs. verify(scheme).holds_if says which values are ok"
        )
    report = _report(scheme, thorough=False)
    if not unsafe and report._awaits_a_proof:
        report = verify(scheme)
    if not report.ok and not unsafe:
        failures = "".join(f"\n  {condition}" for condition in report.failures)
        raise SchemeError(
            f"{scheme} does not pass verification:{failures}\nPass unsafe=True to run it anyway."
        )
    return report
