"""Expectations to a tolerance, by multilevel Monte Carlo."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack, overload

import numpy as np

from bspdefd._errors import ProblemError, ToleranceWarning, warn
from bspdefd._forms.tracing import is_callable
from bspdefd._forward.plan import agreed_seed
from bspdefd._forward.problem import ForwardProblem
from bspdefd._forward.stepper import Stepper
from bspdefd._job.job import Job
from bspdefd._numbers import positive_number, whole_number
from bspdefd._options import SamplingOptions, require_known, with_defaults
from bspdefd._study.answer import Estimate, Level
from bspdefd._study.multilevel.climb import Climb
from bspdefd._study.multilevel.ladder import Ladder
from bspdefd._study.multilevel.rungs import CORRECTION, FACTORS, SPACE, TIME, Grid, Reals, Rung
from bspdefd._study.multilevel.strategy import Goal, Standing
from bspdefd._study.problems import Problems
from bspdefd._symbolic.scheme import Scheme
from bspdefd._threads import in_turn

Function = Callable[..., Any]
Maker = ForwardProblem | Callable[..., ForwardProblem]
_CELLS = 4
# A variance is not trusted if about this few samples carry it.
_FEW = 4


class _Observables:
    """The ``functions`` by name, however they were given."""

    def __init__(self, given: object) -> None:
        self._given = given
        self.functions: dict[str, Function] = {}
        if isinstance(given, Mapping):
            self.functions = dict(given)
        elif isinstance(given, list | tuple):
            self.functions = {str(i): function for i, function in enumerate(given)}
        elif callable(given) and is_callable(given):
            self.functions = {"value": given}
        if not self.functions:
            raise ProblemError(
                "observables must be a function of u, such as lambda u: u * u * dx, or a "
                "dictionary or a list of one or more"
            )

    def tolerances(self, given: object) -> Reals:
        """Return the tolerance of each."""
        names = list(self.functions)
        if isinstance(given, Mapping):
            each = [given[name] for name in names] if set(given) == set(names) else []
        elif isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
            each = list(given)
        else:
            each = [given] * len(names)
        if len(each) != len(names):
            raise ProblemError(
                f"tolerance must be one number, or one for each observable: {', '.join(names)}"
            )
        return np.array([positive_number(number, "tolerance") for number in each])

    def packed(self, numbers: Reals) -> Any:
        """Return a number for each, held as they were given."""
        if isinstance(self._given, Mapping):
            return dict(zip(self.functions, numbers.tolist(), strict=True))
        return numbers.tolist() if isinstance(self._given, list | tuple) else float(numbers[0])


# fmt: off
@overload
def estimate(
    problem: Maker, scheme: Scheme, observables: Function, *, tolerance: float,
    cells: int | None = ..., steps: int = ..., degree: int | None = ..., budget: float | None = ...,
    **options: Unpack[SamplingOptions],
) -> Estimate[float]: ...
@overload
def estimate(
    problem: Maker, scheme: Scheme, observables: Mapping[str, Function], *,
    tolerance: float | Mapping[str, float],
    cells: int | None = ..., steps: int = ..., degree: int | None = ..., budget: float | None = ...,
    **options: Unpack[SamplingOptions],
) -> Estimate[dict[str, float]]: ...
@overload
def estimate(
    problem: Maker, scheme: Scheme, observables: Sequence[Function], *,
    tolerance: float | Sequence[float],
    cells: int | None = ..., steps: int = ..., degree: int | None = ..., budget: float | None = ...,
    **options: Unpack[SamplingOptions],
) -> Estimate[list[float]]: ...
# fmt: on
@in_turn
def estimate(
    problem: Maker,
    scheme: Scheme,
    observables: Function | Mapping[str, Function] | Sequence[Function],
    *,
    tolerance: float | Mapping[str, float] | Sequence[float],
    cells: int | None = None,
    steps: int = 4,
    degree: int | None = None,
    budget: float | None = None,
    **options: Unpack[SamplingOptions],
) -> Estimate[Any]:
    """Return the expectations of ``observables`` at T, to a root mean square ``tolerance``.

    This is multilevel Monte Carlo (Giles, 2008). With P_l an observable on level l::

        E[P] ≈ E[P_0] + sum_l E[P_l - P_(l-1)]

    Each term has its own samples, in which both runs share the noise and the random inputs. A
    level has twice the cells, or four times the steps, or both, as the measured errors call for.
    Call it on every rank. One seed gives one answer on any layout.

    Parameters
    ----------
    problem : a function ``problem(cells=, degree=, comm=)`` that makes a `ForwardProblem`, on
        nested meshes. Or a problem: then only the steps are refined, and the mesh's error is not
        counted.
    observables : a function of u, as in `compile`, or a dictionary or a list of them.
    tolerance : absolute; one number, or one for each observable.
    cells, steps : those of the coarsest level; 4 of each by default.
    degree : passed to the function.
    budget : the most work to spend, in unknowns times steps times stages over all samples.

    The other options are those of `compile`. If the tolerance is not reached, the `Estimate` has
    what was, and a `ToleranceWarning` says why.
    """
    require_known(options, SamplingOptions, "estimate")
    given = with_defaults(options)
    problems = Problems(problem, "estimate", cells is not None, degree, given.pop("ensemble", None))
    if not isinstance(problem, ForwardProblem) and callable(problem):
        cells = whole_number(_CELLS if cells is None else cells, "cells")
    problems.forward(cells)
    team = problems.team(cells)
    with team.together():
        coarsest, wanted = Grid(cells, whole_number(steps, "steps")), _Observables(observables)
        tolerances, names = wanted.tolerances(tolerance), list(wanted.functions)
        budget = None if budget is None else positive_number(budget, "budget")
    team.require_same(
        level=coarsest, observables=names, tolerance=tolerances.tolist(), budget=budget
    )
    checkpoint, resume = given.pop("checkpoint", None), given.pop("resume", False)
    job = Job(team, checkpoint, resume, given.pop("progress", False))
    seed = agreed_seed(given.pop("seed", None), team, job)
    ladder = Ladder(problems, scheme, wanted.functions, coarsest, seed, **given)
    stepper = ladder.run(coarsest).stepper
    goal = _goal(stepper, tolerances, budget, cells is not None)
    settings = {
        "kind of problem": "an estimate",
        "scheme": repr(scheme),
        "cells": cells,
        "steps": coarsest.steps,
        "seed": seed,
        "alpha": stepper.problem.alpha,
        "stages": stepper.stages,
        "implicit drift": stepper.implicit_drift,
        "fast": bool(given["fast"]),
        "observables": names,
    }
    climb = Climb(ladder, coarsest, goal, job, settings)
    standing = climb.run()
    reached = bool((standing.error <= tolerances).all())
    reason = None if reached else climb.shortfall(standing)
    ladder.warn(climb.rungs[-1])
    _warn(climb.rungs, standing, goal, names, reason)
    figures = (standing.value, standing.error, standing.bias, standing.standard_error)
    value, error, bias, sampling = map(wanted.packed, figures)
    rest, asked = wanted.packed(standing.remainder), wanted.packed(tolerances)
    levels = [_level(rung, wanted) for rung in climb.rungs]
    return Estimate(
        value, error, bias, sampling, rest, asked, reached, reason, levels, standing.work, seed
    )


def _goal(stepper: Stepper, tolerances: Reals, budget: float | None, has_cells: bool) -> Goal:
    forms = stepper.problem.forms
    fastest = {SPACE: float(FACTORS[SPACE] ** (forms.element_degree + 1))} if has_cells else {}
    fastest[TIME] = float(FACTORS[TIME] ** max(stepper.report.order, 1))
    dimension = forms.mesh.topological_dimension
    return Goal(tolerances, budget, fastest, dimension, stepper.problem.is_random)


def _level(rung: Rung, wanted: _Observables) -> Level[Any]:
    sums = rung.sums[CORRECTION]
    mean, variance, error, of_variance = map(
        wanted.packed,
        (sums.mean, sums.variance, np.sqrt(sums.variance / sums.count), sums.variance_error),
    )
    return Level(*rung.grid, rung.samples, rung.work, mean, variance, error, of_variance)


def _warn(
    rungs: Sequence[Rung], standing: Standing, goal: Goal, names: list[str], reason: str | None
) -> None:
    if reason:
        i = int(np.argmax(standing.error / goal.tolerance))
        warn(
            f"the tolerance {goal.tolerance[i]:g} was not reached: {reason}. So far {names[i]} = "
            f"{standing.value[i]:.6g}, with an error of {standing.error[i]:.2g}",
            ToleranceWarning,
        )
    if not goal.is_random:
        return
    sums = [rung.sums[CORRECTION] for rung in rungs]
    for i, name in enumerate(names):
        notable = standing.standard_error[i] > goal.tolerance[i] / 4
        if not any(each.variance[i] for each in sums) and goal.tolerance[i] * sums[0].count < _FEW:
            warn(
                f"{name} was the same in all {sums[0].count:,} samples of the coarsest level, and "
                "did not vary on any other. Its error does not cover events rarer than that",
                ToleranceWarning,
            )
        elif notable and any(x.count >= 256 and x.kurtosis[i] > x.count / _FEW for x in sums[:2]):
            warn(
                f"a few samples carry the variance of {name}, so its error may be far larger than "
                "is said. It has heavy tails, or counts a rare event: try a smaller tolerance",
                ToleranceWarning,
            )
