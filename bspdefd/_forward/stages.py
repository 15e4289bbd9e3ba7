"""Fitting a scheme to a forward problem: the stage count, the recipe, and the steps it can bear."""

from __future__ import annotations

import bisect
import math
import warnings
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from bspdefd._blocks.algebra.limits import Spectrum, Steps, past_the_limit, would_do
from bspdefd._blocks.algebra.region import Complexes, Reals, Region, is_stable, root_growth
from bspdefd._errors import SchemeError, StabilityWarning
from bspdefd._generate.rational import WORST_ACCURACY, Functions
from bspdefd._generate.resolvents import Recipe
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.algebra.evaluation import Undecided
from bspdefd._symbolic.conditions.stage import Stage
from bspdefd._symbolic.multistep import MultistepReport
from bspdefd._symbolic.scheme import Stages
from bspdefd._symbolic.stability import MOST_STAGES

_UNSAFE = "Pass unsafe=True to run it anyway."
_A_STABLE = "A rational A-stable scheme with L = oo, such as implicit Euler, has no such limit."
# A recipe is made and tested once, however often its scheme is compiled.
_FUNCTIONS: WeakKeyDictionary[Stage, Functions] = WeakKeyDictionary()


def _outside(spectrum: Spectrum, time: TimeGrid, where: str) -> str:
    symmetric = all(spectrum.is_symmetric(t) for t in time.times[1:])
    return (
        f"the operator {'has a negative eigenvalue' if symmetric else 'is not symmetric'}, and the "
        f"step dt = {time.largest:.4g} takes its numerical range outside {where}."
    )


class _Member:
    """A `StabilityScheme` at one stage count, and the operators that it can bear."""

    def __init__(
        self, family: Stages, count: int, spectrum: Spectrum, span: float, unsafe: bool
    ) -> None:
        self._spectrum, self._span, self._unsafe = spectrum, span, unsafe
        try:
            self.stage: Stage = family.stage(count)
            A, B = self.stage.functions
            if self.stage not in _FUNCTIONS:
                _FUNCTIONS[self.stage] = Functions(A, B, self.stage.length)
        except (Undecided, ZeroDivisionError) as reason:
            raise SchemeError(
                f"{family.scheme} cannot be applied: {reason or 'it is not defined'}"
            ) from None
        self.exact = _FUNCTIONS[self.stage]
        self.reach = math.inf if unsafe else family.length(count)
        self._polynomial = A.is_rational and not self.exact.poles

    @cached_property
    def _stable(self) -> bool:
        return self._unsafe or (not self._polynomial and self.stage.is_a_stable)

    @property
    def takes_any_operator(self) -> bool:
        """Whether, within its reach, nothing needs to be known about the operator."""
        return self._stable and (self._polynomial or self.exact.holds_everywhere)

    @property
    def minds_slow_growth(self) -> bool:
        """Whether the recipe fails off the axis, and so on growth too slow to show at a glance."""
        return not (self._polynomial or self.exact.holds_everywhere)

    def within_reach(self, steps: Steps) -> bool:
        """Return whether dt λ_max <= L, for the symmetric part."""
        return self._spectrum.within(steps, self.reach)

    def is_stable(self, region: Region, count: float) -> bool:
        """Return whether ``count`` steps are stable for all z in the region."""
        exact = self.exact
        return self._stable or (
            not region.contains(np.array(exact.poles, dtype=complex)).any()
            and is_stable(region, exact.amplification, count, exact.degree)
        )

    def recipe(self, steps: Steps, count: float, running: Recipe | None = None) -> Recipe | None:
        """Return a stable and accurate recipe for these steps; only the ``running`` one, if any."""
        exact, spectrum = self.exact, self._spectrum
        if not self.within_reach(steps):
            return None
        if self.reach == math.inf and self.takes_any_operator:
            return exact.on_axis
        if running is None or running.resolvents == exact.on_axis.resolvents:
            span = self._span if self.minds_slow_growth else None
            if all(spectrum.is_plain(t, span) for t, _ in steps):
                return running or exact.on_axis
        if self.takes_any_operator:
            return exact.on_axis
        for region in spectrum.regions(steps, self._span):
            if self.is_stable(region, count):
                edge = region.edge(100 + 2 * exact.degree + int(4 * min(region.height, 64)))
                found = exact.within(edge) if running is None else exact.held(running, edge)
                if found.accuracy <= WORST_ACCURACY:
                    return found
        return None


class StageGuard:
    """Chooses the ``stage`` and the ``recipe`` of a `StabilityScheme`, and holds steps to them."""

    def __init__(
        self,
        family: Stages,
        spectrum: Spectrum,
        time: TimeGrid,
        stages: int | None,
        unsafe: bool,
    ) -> None:
        self._family, self._spectrum, self._time, self._unsafe = family, spectrum, time, unsafe
        scheme = family.scheme
        if stages is not None and not family.depends_on_s:
            raise SchemeError(f"stages={stages} was given, but {scheme} does not depend on s")
        self._stages, self._count = stages, time.times[-1] / time.largest
        self._members: dict[int, _Member] = {}
        indices = range(len(time.steps))
        steps = spectrum.distinct(time, indices)
        counts = self._counts(steps)
        if not counts:
            limit, n = family.length(MOST_STAGES), spectrum.stiffest(time, indices)[1]
            shown = f"{limit:.6g} (at the limit of {MOST_STAGES} stages)"
            raise past_the_limit(scheme, shown, limit, spectrum, time, n, False)
        self._member = self._member_of(counts[0])
        self._require_verified()
        if not unsafe:
            spectrum.require_resolved(time)
        self._passed: set[tuple[bytes, float]] = set()
        self._watching = True
        if chosen := self._choose(steps, self._count):
            self._member, self.recipe = chosen
            self._require_verified()
        else:
            self._refuse(indices)
            self.recipe = self._member.exact.on_axis
        self.stage = self._member.stage
        self.functions, self.length = self.stage.functions, self.stage.length
        self._watching &= not (self._member.reach == math.inf and self._member.takes_any_operator)
        self._passed.update((spectrum.key(t), dt) for t, dt in steps if self._watching)

    @property
    def takes_any_operator(self) -> bool:
        """Whether, within its reach, nothing needs to be known about the operator."""
        return self._member.takes_any_operator

    @property
    def minds_slow_growth(self) -> bool:
        """Whether an eigenvalue that is negative by a small share of λ_max can do harm."""
        return self._member.minds_slow_growth

    @property
    def reach(self) -> float:
        """The dt λ_max up to which the recipe serves any symmetric, non-negative operator."""
        on_axis = self._member.exact.on_axis
        same = (self.recipe.resolvents, self.recipe.series) == (on_axis.resolvents, on_axis.series)
        return self._member.reach if same else -math.inf

    def _require_verified(self) -> None:
        stage = self._member.stage
        if not self._unsafe and (failed := [c for c in stage.conditions if not c.holds]):
            raise SchemeError(f"with {stage.count} stages, {failed[0]}. {_UNSAFE}")

    def _member_of(self, count: int) -> _Member:
        if count not in self._members:
            span = float(self._time.times[-1])
            self._members[count] = _Member(self._family, count, self._spectrum, span, self._unsafe)
        return self._members[count]

    def _counts(self, steps: Steps) -> list[int]:
        """Return the stage counts to try: the fewest that reach, and some that give more width."""
        family = self._family
        least = count = self._stages or family.least
        try:
            if self._stages or not family.depends_on_s or family.length(count) == math.inf:
                return [count]
            needed = max(dt * self._spectrum.range(t)[1] for t, dt in steps)
            while family.length(count) < needed:
                if count == MOST_STAGES:
                    return []
                least, count = count, min(2 * count, MOST_STAGES)
            count = least + bisect.bisect_left(range(least, count), needed, key=family.length)
        except (Undecided, ZeroDivisionError):
            return [count]  # making that member says why
        return sorted({min(n, MOST_STAGES) for n in (count, count + 1, count + 2 + count // 4)})

    def _choose(self, steps: Steps, count: float) -> tuple[_Member, Recipe] | None:
        for member in map(self._member_of, self._counts(steps)):
            if found := member.recipe(steps, count):
                return member, found
        return None

    def _refuse(self, indices: range) -> None:
        """Raise, with the steps that would do; under ``unsafe``, warn."""
        member, spectrum, time = self._member, self._spectrum, self._time
        scheme, steps = self._family.scheme, spectrum.distinct(time, indices)
        stages = f" with {member.stage.count} stages" * self._family.depends_on_s
        if not member.within_reach(steps) and (
            all(spectrum.is_plain(t) for t, _ in steps) or member.takes_any_operator
        ):
            shown, n = f"L = {member.reach:.6g}{stages}", spectrum.stiffest(time, indices)[1]
            raise past_the_limit(scheme, shown, member.reach, spectrum, time, n)
        *_, region = spectrum.regions(steps, float(time.times[-1]))
        stable = member.within_reach(steps) and member.is_stable(region, self._count)
        where = f"the stability region of {scheme}{stages}"
        if stable:
            where = f"where the generated step computes {scheme} to {WORST_ACCURACY:g}"
        count = spectrum.enough_steps(time, lambda *trial: self._choose(*trial) is not None)
        advice = would_do(time, count)
        if self._passed and stable:
            advice = "It has changed since the loop was compiled: compile it again."
        message = f"{_outside(spectrum, time, where)} {advice} {_A_STABLE}"
        if not self._unsafe:
            raise SchemeError(message if stable else f"{message} {_UNSAFE}")
        self._watching = False
        warnings.warn(message, StabilityWarning, stacklevel=2)

    def check(self, indices: range) -> None:
        """Raise if one of these steps is outside what was verified, or what the recipe computes."""
        if not self._watching:
            return
        spectrum = self._spectrum
        steps = spectrum.distinct(self._time, indices)
        steps = [(t, dt) for t, dt in steps if (spectrum.key(t), dt) not in self._passed]
        if steps and self._member.recipe(steps, self._count, self.recipe) is None:
            self._refuse(indices)
        self._passed.update((spectrum.key(t), dt) for t, dt in steps)


class SectorGuard:
    """Holds a `MultistepScheme` to what makes its convolution quadrature of order alpha stable.

    A mode grows if δ(ζ)^alpha = -dt^alpha λ has a root in the unit disc. For λ >= 0 it has none if
    alpha max |arg δ| < 180 degrees; for Re λ >= 0, if that is at most 90 degrees.
    """

    def __init__(
        self,
        report: MultistepReport,
        alpha: float,
        spectrum: Spectrum,
        time: TimeGrid,
        unsafe: bool,
    ) -> None:
        self._report, self._alpha, self._spectrum, self._time = report, alpha, spectrum, time
        self._argument = 0.0 if unsafe else alpha * (180 - (report.sector_angle or 0.0))
        if self._argument >= 180 and alpha < 1:
            raise SchemeError(
                f"the sector angle of {report.scheme} is {report.sector_angle:.2f} degrees, and "
                f"alpha = {alpha:g} needs one above 180 - 180/alpha = {180 - 180 / alpha:.2f}. "
                f"BDF1 to BDF6 have that. {_UNSAFE}"
            )
        self.reach = float(report.step_limit) if self._argument >= 180 else math.inf
        self.takes_any_operator, self.minds_slow_growth = self._argument <= 90, False
        self._passed: set[tuple[bytes, float]] = set()
        if not unsafe:
            spectrum.require_resolved(time, alpha)
        self.check(range(len(time.steps)))

    def check(self, indices: range) -> None:
        """Raise if one of these steps is outside what was verified."""
        if self.takes_any_operator:
            return
        scheme, spectrum, time = self._report.scheme, self._spectrum, self._time
        steps = spectrum.distinct(time, indices, self._alpha)
        steps = [(t, dt) for t, dt in steps if (spectrum.key(t), dt) not in self._passed]
        if steps and not self._works(steps, len(time.steps)):
            if all(spectrum.is_plain(t) for t, _ in steps):
                n = spectrum.stiffest(time, indices)[1]
                raise past_the_limit(scheme, f"{self.reach:.6g}", self.reach, spectrum, time, n)
            raise SchemeError(
                f"{_outside(spectrum, time, f'the stability region of {scheme}')} "
                f"{would_do(time, spectrum.enough_steps(time, self._works, self._alpha))} "
                f"An A-stable scheme, such as BDF2, has no such limit. {_UNSAFE}"
            )
        self._passed.update((spectrum.key(t), dt) for t, dt in steps)

    def _works(self, steps: Steps, count: int) -> bool:
        spectrum = self._spectrum
        if not spectrum.within(steps, self.reach):
            return False
        regions = spectrum.regions(steps, float(self._time.times[-1]) ** self._alpha)
        return all(spectrum.is_plain(t) for t, _ in steps) or any(
            is_stable(region, self._amplification, count, alpha=self._alpha) for region in regions
        )

    def _amplification(self, z: Complexes) -> Reals:
        """Return the largest 1/|ζ| for which δ(ζ)^alpha = z, or 0 if δ never has that argument."""
        delta = np.tile(np.array(self._report.scheme.coefficients, dtype=complex), (len(z), 1))
        reached = np.degrees(abs(np.angle(z))) <= self._argument
        delta[reached, 0] -= z[reached] ** (1 / self._alpha)
        return root_growth(delta) * reached
