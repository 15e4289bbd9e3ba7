"""Schemes for forward equations that are declared by their stability functions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp
from flint import ctx

from bspdefd._errors import SchemeError
from bspdefd._symbolic import tableau
from bspdefd._symbolic.algebra.budget import OutOfTime, Undecided, within
from bspdefd._symbolic.algebra.evaluation import BallFunction, at_stage
from bspdefd._symbolic.algebra.exact import (
    Typed,
    expression_in,
    one_symbol_a_name,
    real_parameter,
    rounded_floats,
    with_floats,
)
from bspdefd._symbolic.algebra.fields import sign
from bspdefd._symbolic.algebra.sizes import require_modest
from bspdefd._symbolic.conditions import floats, parameters
from bspdefd._symbolic.conditions.stage import Stage
from bspdefd._symbolic.families.verdicts import Members, members
from bspdefd._symbolic.reports import stability as reports
from bspdefd._symbolic.reports.report import Report
from bspdefd._symbolic.scheme import ForwardMethods, Method, Scheme, Stages
from bspdefd.symbols import s, z

MOST_STAGES = 2000

_TABLEAU = "the tableau gives its stability function only: the step is A u + B (drift and noise)"


class StabilityScheme(Scheme):
    """The scheme ``u' = A(dt Λ) u + B(dt Λ) P_h (dt F(u) + g(u) dW)``, with Λ = -M^-1 K.

    A and B are sympy expressions in ``z``: polynomials, rational functions, or rational in z and
    exp(z). They and L may depend on the stage count ``s``, from ``min_stages`` on, and on free
    parameters. The scheme may be used while ``dt λ_max <= L``. Left out, L is oo if |A| never
    returns to 1, and else just inside the first point where it does.

    >>> from bspdefd import verify
    >>> verify(StabilityScheme(A=1 + z, B=1)).step_limit
    1999/1000
    """

    def __init__(self, A: Typed, B: Typed, L: Typed | None = None, *, min_stages: int = 1) -> None:
        self.A, self.B = expression_in(A, "A", z, s), expression_in(B, "B", z, s)
        self.L = None if L is None else expression_in(L, "L", s)
        if not isinstance(min_stages, int) or not 1 <= min_stages <= MOST_STAGES:
            raise SchemeError(f"min_stages must be from 1 to {MOST_STAGES}, not {min_stages!r}")
        self.min_stages = min_stages
        self._members.require_modest(min_stages)
        one_symbol_a_name(self._free_symbols())
        if self.L is not None and not self.L.free_symbols and not _is_positive(self.L):
            raise SchemeError(f"L must be positive, not {self.L}")
        self._typed = self.A, self.B
        if rounded := rounded_floats(A, B):
            self._move(floats.Floats(rounded), with_floats(A, z, s), with_floats(B, z, s))

    @classmethod
    def from_tableau(
        cls, a: Any, b: Any, B: Typed | None = None, L: Typed | None = None
    ) -> StabilityScheme:
        """Return the scheme with ``A = 1 + z b (I - z a)^-1 1``, and by default B = (A - 1)/z.

        ``a`` is a square matrix, or the rows of its lower triangle. The tableau gives its
        stability function only: the drift and the noise are not taken at its stages.

        >>> StabilityScheme.from_tableau([[0, 0], [1, 0]], [1 / 2, 1 / 2]).A
        z**2/2 + z + 1
        """
        table = tableau.entries(a, b)
        flat = [x for row in table for x in row]
        if any(real_parameter(x, "an entry of the tableau").has(sp.Symbol("z")) for x in flat):
            raise SchemeError("the entries of a tableau cannot depend on z")
        builders = [[with_floats(x) for x in row] for row in table]

        def A(values: floats.Values) -> sp.Expr:
            return tableau.stability_function([[x(values) for x in row] for row in builders])

        rounded = floats.Floats(rounded_floats(*flat), unit=1)
        try:
            typed, notes = within(15, lambda: A(rounded.values)), rounded.notes()
        except (Undecided, OutOfTime) as reason:
            raise SchemeError(f"the tableau cannot be read: {reason}") from None
        if rounded.values and typed.free_symbols <= {z}:
            moved = floats.attempt(lambda: floats.rational_functions(rounded, A, None))
            typed, _, more = moved or (typed, None, [])
            notes += more
        scheme = cls(typed, (typed - 1) / z if B is None else B, L)
        scheme._notes = (_TABLEAU, *notes, *scheme._notes)
        return scheme

    def _move(self, rounded: floats.Floats, A: Typed, B: Typed) -> None:
        """Take the nearest scheme that meets the equalities which rounding has broken."""
        self.A, self.B, notes = A(rounded.values), B(rounded.values), rounded.notes()
        if not self._free_symbols():
            found = None
            if not sp.Tuple(self.A, self.B).has(s):
                found = floats.attempt(lambda: floats.rational_functions(rounded, A, B))
            found = found or floats.attempt(
                lambda: floats.normalised(self.A, self.B, self.min_stages)
            )
            self.A, self.B, more = found or (self.A, self.B, [])
            notes += more
        self._notes = tuple(notes)

    def _declaration(self) -> tuple[object, ...]:
        return self.A, self.B, self.L, self.min_stages

    def _variables(self) -> set[sp.Symbol]:
        return {s, z}

    def _written(self, A: sp.Expr, B: sp.Expr) -> str:
        length = "" if self.L is None else f", L={self.L}"
        least = "" if self.min_stages == 1 else f", min_stages={self.min_stages}"
        return f"StabilityScheme(A={A}, B={B}{length}{least})"

    def __repr__(self) -> str:
        # Checkpoints know a scheme by this, so it has the floats as they were typed.
        return self._as_typed

    @cached_property
    def _as_typed(self) -> str:
        return self._written(*self._typed)

    def __str__(self) -> str:
        whole = self._written(self.A, self.B)
        return whole if len(whole) <= 100 else f"{whole[:96]}...)"

    def _member(self, values: Mapping[sp.Symbol, sp.Expr]) -> StabilityScheme:
        parts = [self.A, self.B, *[self.L] * (self.L is not None)]
        for part in parts:
            require_modest(part, "the member", values)
        if s in values:
            parts = [at_stage(part, int(values[s])) for part in parts]
        found = [parameters.put(part, values) for part in parts]
        return StabilityScheme(*found, min_stages=1 if s in values else self.min_stages)

    @property
    def _members(self) -> Members:
        return members(*self._declaration())

    @property
    def _is_family(self) -> bool:
        return self._members.is_family

    def _stage(self, count: int) -> Stage:
        """Return the member of the family, which remembers what has been decided about it."""
        return self._members.stage(count)

    def _length(self, count: int) -> float:
        """Return L for this stage count."""
        if self.L is None or sp.oo == self.L or not self._is_family:
            return float(self._stage(count).length)
        return _stated_length(self.L, count)

    def _forward(self, methods: ForwardMethods[Method]) -> Method:
        family = Stages(self, self.min_stages, self._is_family, self._stage, self._length)
        return methods.one_step(family)

    def _verify(self, thorough: bool) -> Report:
        return reports.decided(self, self._members, self._parameters(), thorough)

    def _undecided(self, reason: str) -> Report:
        return reports.undecided(self, self._members, reason)


@lru_cache(maxsize=256)
def _stated_length(length: sp.Expr, count: int) -> float:
    with ctx.workprec(128 + 3 * count * length.has(sp.legendre, sp.gegenbauer, sp.jacobi)):
        return float(BallFunction(length, count)(None))


def _is_positive(length: sp.Expr) -> bool:
    try:
        return sign(length) > 0
    except Undecided:
        return bool(length.is_extended_positive)
