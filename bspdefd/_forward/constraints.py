"""What a mass that is singular asks of a forward scheme, and of the data in each step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import firedrake as fd
import numpy as np
import sympy as sp

from bspdefd._blocks.algebra.balance import Balance
from bspdefd._blocks.algebra.pencil import WOULD_DO, require_damped, require_unlimited
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, SchemeError
from bspdefd._forms.statement import present
from bspdefd._forward.loads import Blocks
from bspdefd._forward.operations import Operations
from bspdefd._forward.problem import ForwardStatement
from bspdefd._generate.rational import WORST_ACCURACY
from bspdefd._generate.resolvents import Recipe
from bspdefd._symbolic.algebra.evaluation import Undecided
from bspdefd._symbolic.conditions.ratio import Ratio
from bspdefd._symbolic.scheme import Stages


def _limit(function: Ratio, power: int) -> float:
    """Return the limit of z^power times ``function`` as z goes to -∞."""
    growth, factor = function.at_infinity()
    order = growth + power
    return 0.0 if order < 0 else float(factor) if order == sp.S.Zero else math.inf


def require_damping(family: Stages, stages: int | None, has_load: bool) -> None:
    """Raise unless a one-step scheme takes infinitely stiff modes to where the load holds them."""
    count = stages or family.least
    try:
        (A, B), length = family.stage(count).functions, family.length(count)
        stiffest, response = _limit(A, 0), -_limit(B, 1)
    except (Undecided, ZeroDivisionError, TypeError):
        return  # verifying or applying it says why
    require_damped(family.scheme, length < math.inf, abs(stiffest))
    if has_load and not math.isclose(response, 1 - stiffest, rel_tol=1e-9):
        raise SchemeError(
            f"the mass is singular, so -z B(z) must tend to 1 - A(-∞) = {1 - stiffest:g} as z goes "
            f"to -∞, or a pressure and the source of a constraint would be scaled. For "
            f"{family.scheme} it tends to {response + 0:g}: take B = (A - 1)/z. {WOULD_DO}"
        )


def without_mass_solves(recipe: Recipe, scheme: object) -> Recipe:
    """Return ``recipe`` without what a fit has left in the terms that need the inverse of M."""
    of_u, *of_loads = recipe.series
    left = max((abs(c) for series in of_loads for c in series), default=0.0)
    require_unlimited(scheme, len(of_u) > 1 or left > WORST_ACCURACY)
    return replace(recipe, series=(of_u, (), ()))


class ConstraintChecks:
    """Refuses, step by step, the data that the constraints of ``problem`` cannot meet."""

    def __init__(self, problem: ForwardStatement, op: Operations, fast: bool) -> None:
        self._problem, self._fast = problem, fast
        self._balance: Balance | None = None
        self._is_read = False
        rows, algebraic = op.linear.rows, op.linear.algebraic
        whole = np.isin(rows.component[algebraic], problem.forms.constraints).all()
        # The statement has been searched for noise in whole components that have no mass.
        self._partly = "W" in op.terms and bool(rows.comm.allreduce(int(not whole)))

    def _read(self, op: Operations, t: float) -> None:
        problem, linear = self._problem, op.linear
        if linear.by_member:
            finite = linear.stiffness(t).finite_members
            if not finite.any():
                return
            linear = linear.member(int(finite.argmax()))
        sources = present(problem.drift, problem.forms.flux)
        placeholders = problem.inputs or [fd.Constant(0.0)]
        self._balance = Balance.of(
            linear.instant(t), problem.forms, sources, placeholders, self._fast
        )
        self._is_read = True

    @contextmanager
    def during(self, op: Operations, n: int, u: Block, dW: Blocks | None) -> Iterator[None]:
        """Check the data of step ``n``, which the body takes from ``u``."""
        t, t_next, _ = op.times(n)
        if self._partly and dW is not None and (n + 1).bit_count() == 1:
            self._require_no_noise(op, np.asarray(op.load(t, u, 0.0, dW)))
        if not self._is_read:
            self._read(op, t_next)
        if self._balance is None:
            yield
            return
        self._problem.t.assign(t_next)
        inflow = self._balance.inflow
        if (leaks := inflow.leaks(*(op.inputs or [np.zeros((1, 1))]))).any():
            raise inflow.refusal(leaks[np.abs(leaks).argmax()], f"at t = {t_next:g}")
        with self._balance.during(t_next):
            yield

    @staticmethod
    def _require_no_noise(op: Operations, load: Block) -> None:
        rows = op.linear.rows
        if (rows.largest(load[:, op.linear.algebraic]) > 1e-12 * rows.largest(load)).any():
            raise ProblemError(
                "the noise acts where the mass is zero. The equation is a constraint there, which "
                "white noise in time cannot drive: make the diffusion zero there too"
            )
