"""What every declaration offers to the verifier and to the generator."""

from __future__ import annotations

from abc import ABC, abstractmethod

from bspdefd._errors import SchemeError
from bspdefd._symbolic.report import Report
from bspdefd._symbolic.step import Step, dt


class Scheme(ABC):
    """A declared time scheme."""

    @abstractmethod
    def _declaration(self) -> tuple[object, ...]:
        """Return the exact values that define the scheme."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        return self._declaration() == other._declaration()

    def __hash__(self) -> int:
        return hash(self._declaration())

    @abstractmethod
    def _verify(self) -> Report:
        """Decide the conditions of this kind of scheme."""


class BackwardScheme(Scheme):
    """A scheme for backward equations."""

    @abstractmethod
    def _step(self) -> Step:
        """Return the symbolic step."""

    def _starters(self, order: int) -> list[BackwardScheme]:
        """Return the schemes of 1, 2, ... levels that make the starting values, if it needs any."""
        return []

    def _free_symbols(self) -> set[object]:
        """Return the symbols that need values before the scheme can run."""
        terms = [term for equation in self._step() for term in equation.terms]
        return set().union(*(term.coefficient.free_symbols for term in terms)) - {dt}


def verify(scheme: Scheme) -> Report:
    """Prove or refute the stability and order conditions of ``scheme``.

    A bad scheme is reported, not raised: see ``Report.ok``.
    """
    if not isinstance(scheme, Scheme):
        raise SchemeError(
            f"expected a scheme, a ThetaScheme, MultistepScheme or StabilityScheme, not {scheme!r}"
        )
    return scheme._verify()


def certify(scheme: Scheme, unsafe: bool) -> Report:
    """Return the report on ``scheme``; raise if it is not ok, unless ``unsafe``."""
    report = verify(scheme)
    if not report.ok and not unsafe:
        failures = "".join(f"\n  {condition}" for condition in report.failures)
        raise SchemeError(
            f"{scheme} does not pass verification:{failures}\nPass unsafe=True to run it anyway."
        )
    return report
