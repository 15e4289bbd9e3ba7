"""The program that each kind of scheme supplies for a forward problem, and its guard."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from bspdefd._blocks.algebra.history import HistorySum
from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.pencil import require_suited, require_unlimited
from bspdefd._errors import SchemeError
from bspdefd._forward.constraints import require_damping, without_mass_solves
from bspdefd._forward.operations import Operations
from bspdefd._forward.problem import ForwardStatement
from bspdefd._forward.stages import SectorGuard, StageGuard
from bspdefd._generate.forward import (
    ForwardProgram,
    convolution_program,
    recurrence_program,
    stability_program,
)
from bspdefd._guard.models import ConvolutionModel, Model, StabilityModel
from bspdefd._numbers import TimeGrid, whole_number
from bspdefd._symbolic.multistep import MultistepReport
from bspdefd._symbolic.quadrature import power_series
from bspdefd._symbolic.reports.report import Report
from bspdefd._symbolic.scheme import Scheme, Stages, certify
from bspdefd._symbolic.stability import MOST_STAGES


@dataclass(frozen=True)
class Fit:
    """A scheme's ``program`` for one operator, the ``guard`` of its steps, and its ``model``."""

    program: ForwardProgram
    guard: StageGuard | SectorGuard
    model: Model
    limit: float
    """The scheme's bound on dt λ."""
    reach: float
    """Up to this dt λ, the program serves any other symmetric, non-negative operator too."""
    depth: int = 1
    """The blocks that a state takes."""
    solvers: int = 1
    stages: int | None = None
    recurs: bool = False
    """Whether it is a multistep scheme's recurrence, and not its convolution."""
    undamped: float | None = None
    """A one-step scheme's |A| for the stiffest modes."""
    key: Hashable = None
    """The same for those that compute the same."""


class Method(ABC):
    """A scheme that suits a problem, and the ``report`` on it."""

    report: Report
    counts_stages = False
    """Whether the stage count follows the operator."""
    joins_loads = False
    """Whether a step takes the drift and the noise as one load."""

    @abstractmethod
    def fit(self, op: Operations, spectrum: Spectrum, stages: int | None = None) -> Fit:
        """Return the program for this operator, or raise if its steps are too long."""

    def more_stages(self, stages: int, needed: float) -> int | None:
        """Return the first of 1.5, 1.5², ... times ``stages`` that reaches dt λ = ``needed``."""
        return None


@dataclass(frozen=True)
class Methods:
    """What a scheme chooses its `Method` from, given the problem and the user's options.

    ``integrated`` keeps a multistep scheme in the form that checkpoints of version 1 hold.
    """

    problem: ForwardStatement
    time: TimeGrid
    unsafe: bool
    fast: bool
    stages: int | None
    implicit_drift: bool
    integrated: bool

    def one_step(self, family: Stages) -> Method:
        """Return the method of a scheme that is given by its stability functions."""
        return _OneStep(family, self)

    def multistep(self, scheme: Scheme) -> Method:
        """Return the method of a scheme that is given by δ."""
        return _Multistep(scheme, self)


class _OneStep(Method):
    joins_loads = True

    def __init__(self, family: Stages, asked: Methods) -> None:
        scheme, alpha = family.scheme, asked.problem.alpha
        if alpha < 1 or asked.implicit_drift:
            what = f"a time-fractional problem (alpha = {alpha:g})"
            raise SchemeError(
                f"{what if alpha < 1 else 'implicit_drift=True'} needs a MultistepScheme, "
                f"such as MultistepScheme(1 - zeta), which is bdf1, or bdf2; not {scheme}"
            )
        self._family, self._asked, self._stages = family, asked, None
        if asked.stages is not None:
            self._stages = whole_number(asked.stages, "stages", family.least, MOST_STAGES)
        if asked.problem.forms.constraints:
            # Before the verdict, as Crank-Nicolson's would not say which scheme to take.
            require_damping(family, self._stages, has_load=False)
        self.report = certify(scheme, asked.unsafe)
        self.counts_stages = family.depends_on_s and asked.stages is None

    def fit(self, op: Operations, spectrum: Spectrum, stages: int | None = None) -> Fit:
        """Return the program for this operator, or raise if its steps are too long."""
        asked, stages = self._asked, stages or self._stages
        family, linear = self._family, op.linear
        if linear.is_singular:
            require_damping(family, stages, bool(op.terms))
        if not linear.is_definite:
            require_unlimited(family.scheme, family.length(stages or family.least) < np.inf)
        guard = StageGuard(family, spectrum, asked.time, stages, asked.unsafe)
        recipe, limit = guard.recipe, float(guard.length)
        if not linear.is_definite:
            recipe = without_mass_solves(recipe, family.scheme)
        stages = guard.stage.count if self._family.depends_on_s else None
        there = {"b": op.terms, "r": op.has_boundary_data}
        absent = {name for name in there if not there[name]}
        with np.errstate(all="ignore"):
            stiffest = abs(recipe.values(np.array([-min(limit, 1e8) + 0j]))[0, 0])
        return Fit(
            stability_program(recipe, stages, absent, op.has_singular_drift),
            guard,
            StabilityModel(recipe.values),
            limit,
            min(guard.reach, limit) if self.counts_stages else guard.reach,
            solvers=max(len({stage.pole for stage in recipe.resolvents}), 1),
            stages=stages,
            # Without poles the step is short, or has stages, and no mode is infinitely stiff.
            undamped=min(stiffest, 1.0) if recipe.resolvents else 0.0,
            key=(recipe.resolvents, recipe.series, recipe.length),
        )

    def more_stages(self, stages: int, needed: float) -> int | None:
        """Return the first of 1.5, 1.5², ... times ``stages`` that reaches dt λ = ``needed``."""
        while self.counts_stages and stages < MOST_STAGES:
            stages = min(stages + (stages + 1) // 2, MOST_STAGES)
            if self._family.length(stages) >= needed:
                return stages
        return None


class _Multistep(Method):
    def __init__(self, scheme: Scheme, asked: Methods) -> None:
        self.report, self._asked = certify(scheme, asked.unsafe), asked
        asked.time.require_even("a multistep scheme")
        if asked.stages is not None:
            raise SchemeError("stages is for a StabilityScheme that depends on s")

    def fit(self, op: Operations, spectrum: Spectrum, stages: int | None = None) -> Fit:
        """Return the program for this operator, or raise if its steps are too long."""
        asked, report = self._asked, self.report
        scheme, steps, alpha = report.scheme, asked.time.steps, asked.problem.alpha
        # The operator is taken at the newest level alone, which damps unless steps are limited.
        require_suited(
            op.linear, scheme, alpha == 1 and report.ok and report.step_limit != sp.oo, 0.0
        )
        assert isinstance(report, MultistepReport)
        guard = SectorGuard(report, alpha, spectrum, asked.time, asked.unsafe)
        delta, order = [float(d) for d in scheme.coefficients], max(report.order, 1)
        if delta[0] <= 0:
            raise SchemeError(f"{scheme} has no real fractional power, as δ(0) is not positive")
        terms = ({"F", "W"} - set(op.terms), asked.implicit_drift, op.has_singular_drift)
        recurs = alpha == 1 and bool(report.order) and not asked.integrated
        if recurs:
            op.weight = float(steps[0]) / delta[0]
            program, levels = recurrence_program(scheme, order, *terms), len(delta)
        else:
            weights = steps[0] ** alpha * power_series(delta, -alpha, len(steps))
            op.history, op.weight = HistorySum(weights, not asked.fast), float(weights[0])
            program, levels = convolution_program(scheme, order, *terms), op.history.depth
        return Fit(
            program,
            guard,
            ConvolutionModel(delta, order, alpha, asked.implicit_drift),
            float(report.step_limit or 0) if alpha == 1 else np.inf,
            guard.reach,
            # Turning a window of the history makes a second copy of it.
            depth=2 * (levels + order + len(delta)),
            recurs=recurs,
        )
