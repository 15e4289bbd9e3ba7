"""Deciding when to look at a run, adding up what is found, and warning of it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ufl.algorithms import extract_type
from ufl.classes import BaseFormOperator, CompoundDerivative, Form, Restricted

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import StabilityWarning, warn
from bspdefd._forms.reductions import Reduction, terminals
from bspdefd._forms.terms import split_by
from bspdefd._guard.linearised import Linearised, Situation
from bspdefd._guard.models import Model, Modes
from bspdefd._numbers import MOST_STEPS, TimeGrid

# The faults of the steps may add up to this logarithm of a factor.
_ALLOWED = math.log(2)
_FEWEST_LOOKS, _MOST_LOOKS = 8, 512
# With the steps that are advised, a growth is right to this logarithm of a factor. A nonlinear
# one is taken to end after this many e-foldings.
_ADVISED_ERROR, _SATURATION = 0.1, 3.0


@dataclass(frozen=True)
class Term:
    """The drift or the driver: its ``name``, and what its expression tells of its derivative."""

    name: str
    unknowns: set[Any]
    is_linear: bool
    is_pointwise: bool
    varies_in_time: bool


def term_of(name: str, value: Any, unknowns: list[Any], t: Any) -> Term | None:
    """Return what is known of ``value``, or None if it has none of the ``unknowns``."""
    used = [x for x in unknowns if value is not None and x in terminals(value)]
    if not used:
        return None
    parts = [split_by(value, unknown, set(unknowns) - {unknown})[1:] for unknown in used]
    present = [part for pair in parts for part in pair if part is not None]
    timed = any(t in terminals(part) for part in present)
    spreading = extract_type(value, (CompoundDerivative, Restricted, Reduction, BaseFormOperator))
    pointwise = not isinstance(value, Form) and all(
        terminals(x).isdisjoint(used) for x in spreading
    )
    return Term(name, set(used), all(rest is None for _, rest in parts), pointwise, timed)


@dataclass(frozen=True)
class _Finding:
    """The logarithm ``fault`` by which each step errs, and the modes in which it does."""

    fault: float
    modes: Modes | None = None


class Watch:
    """Warns once if the steps amplify what the equation does not, or cannot follow its growth.

    ``limit`` is the scheme's bound on dt λ. Each ensemble member looks at its own states, on all
    its spatial ranks, and all ranks `report` together.
    """

    def __init__(
        self,
        model: Model,
        linear: LinearPart,
        team: Team,
        time: TimeGrid,
        term: Term | None,
        limit: float,
        with_z: bool = False,
    ) -> None:
        self.term = term
        self._model, self._linear, self._team, self._time = model, linear, team, time
        self._limit, self._with_z, self._count = limit, with_z, len(time.steps)
        timed = (term is not None and term.varies_in_time) or linear.varies_in_time
        looks = _MOST_LOOKS if timed or not time.is_even else _FEWEST_LOOKS
        self._longest = -(-self._count // looks)
        self._known: deque[tuple[Block, _Finding]] = deque(maxlen=16)
        self._told, self._peak = "", np.zeros(1)
        self._harmless, self._harmful = np.zeros(2), np.full(2, np.inf)
        self._diffusing: Matrix | None = None
        self.is_on = True
        self.other_cure = ""
        """What else helps against a stiff term, beside more steps."""
        self.restart()

    def restart(self) -> None:
        """Begin with other states, from their first step."""
        self.due, self._total = 1, 0.0
        """How many steps are to have been taken at the next look."""

    def data_changed(self) -> None:
        """Look after the next step."""
        self.due = 0

    def look(self, taken: int, *situations: Callable[[], Situation | None]) -> None:
        """Look at the step that has brought their number to ``taken``, if that is due.

        Of several ``situations`` the worst counts.
        """
        if self._told or taken < self.due:
            return
        with np.errstate(all="ignore"):
            seen = [(self._examine(at), at) for make in situations if (at := make()) is not None]
            finding, at = max(seen, key=lambda pair: pair[0].fault, default=(_Finding(0.0), None))
            apart = min(taken, self._longest, max(self._count - taken, 1))
            if finding.fault:
                # No fault is counted for many steps without being seen again.
                apart = max(min(apart, int(_ALLOWED / 4 / finding.fault)), 1)
            self.due, self._total = taken + apart, self._total + finding.fault * apart
            if self._total > _ALLOWED and at is not None:
                # A state that a failing step has led to would ask for needlessly many steps.
                sound = self._examine(replace(at, states=at.states[: at.earlier]), reuse=False)
                self.tell(self._message(sound if sound.fault > _ALLOWED / 4 else finding, at))

    def clears(self, bounds: Block, t: float) -> bool:
        """Return whether a step from t needs no look, if its j and c have these ``bounds``."""
        if not np.isfinite(bounds).all() or self._may_grow(self._linear.stiffness(t)):
            return False
        return self._is_harmless(bounds)

    def note_size(self, size: float) -> None:
        """Note how large a scalar state has been, in a step that may need no look."""
        self._peak = np.maximum(self._peak, size)

    def tell(self, message: str) -> None:
        """Keep ``message`` for `report`, if it is the first."""
        self._told = self._told or message

    def report(self) -> None:
        """Warn, on every rank, of what any has found."""
        if not self.is_on:
            return
        everyone = self._team.everyone
        if self._told if everyone.size == 1 else everyone.allreduce(bool(self._told)):
            self.is_on = False
            warn(next(filter(None, everyone.allgather(self._told))), StabilityWarning)

    def _may_grow(self, stiffness: Matrix) -> bool:
        if stiffness is not self._diffusing and self._linear.only_diffuses(stiffness):
            self._diffusing = stiffness
        return stiffness is not self._diffusing

    def _examine(self, at: Situation, reuse: bool = True) -> _Finding:
        linear = self._linear
        may_grow = self._may_grow(at.stiffness(linear))
        if self.term is None and not may_grow:
            return _Finding(0.0)
        linearised = Linearised(linear, at)
        if linearised.is_at_rest:
            return _Finding(0.0)
        finding = self._examine_states(linearised, at, may_grow, reuse)
        self._peak = np.maximum(self._peak, linearised.largest)
        if reuse and at.explicit and self.term and not self.term.is_linear and not finding.fault:
            modes = linearised.crossed(self._model.alpha, self._peak)
            if modes is not None:
                # One crossing may be that of a jump in the drift, so it must be seen again.
                return _Finding(min(self._model.judge(modes).fault.max(), _ALLOWED / 2.5), modes)
        return finding

    def _examine_states(
        self, linearised: Linearised, at: Situation, may_grow: bool, reuse: bool
    ) -> _Finding:
        pointwise = self.term is None or self.term.is_pointwise
        alike = pointwise and self._linear.rows.width == 1
        sizes = linearised.sizes(self._probes[: 1 if alike else 2])
        # The probes can miss a part of the sizes, most of all where derivatives are taken.
        bounds = sizes[:, 2:].max(axis=0) * (1.1 if pointwise else 2)
        if not may_grow and self._is_harmless(bounds):
            return _Finding(0.0)
        # While the sizes stay about the same, so does the finding.
        sketch = np.array([sizes[:, 0].min(), *sizes[:, 1:].max(axis=0), *self._of_operator(at)])
        slack = np.append(np.full(4, _ALLOWED / 10 / self._count), np.zeros(len(sketch) - 4))
        for earlier, finding in reversed(self._known) if reuse else ():
            # A front has the extreme slopes of the growth that formed it, but not that growth.
            if finding.fault and self.term and not self.term.is_linear:
                continue
            share = 0.02 if finding.fault else 0.1
            if (np.abs(sketch - earlier) <= share * np.abs(earlier) + slack).all():
                return finding
        suspects = {int(i) for i in sizes[:, 1 : 3 + self._with_z].argmax(axis=0)}
        findings = [self._examine_member(linearised, member) for member in sorted(suspects)]
        self._known.append((sketch, max(findings, key=lambda finding: finding.fault)))
        return self._known[-1][1]

    def _examine_member(self, linearised: Linearised, member: int) -> _Finding:
        model, comm = self._model, self._linear.rows.comm
        basis = linearised.basis(member)
        if not len(basis):
            return _Finding(0.0)
        modes, vectors = comm.bcast(linearised.modes(member, basis, model.alpha))
        faults = comm.bcast(model.judge(modes).fault)
        if faults.max() * self._count < _ALLOWED / 10:
            return _Finding(0.0)
        if self.term is None or self.term.is_linear:
            return _Finding(float(faults.max()), modes)
        # A fault must show in a secant too: an infinite slope or a kink at one point does no harm.
        worst = np.argsort(faults)[-4:]
        j = linearised.secants(member, vectors[worst] @ basis)
        again = model.judge(Modes(modes.k[worst], j, modes.c[worst])).fault
        return _Finding(comm.bcast(float(np.minimum(faults[worst], again).max())), modes)

    def _of_operator(self, at: Situation) -> list[float]:
        """Return the step, and a few numbers that change when the operator does."""
        rows, probes = self._linear.rows, self._probes
        change = (at.stiffness(self._linear) @ probes) / self._linear.masses
        change[:, self._linear.fixed] = 0.0
        ends = [rows.largest((sign * change).clip(0)) for sign in (1, -1)]
        return [at.dt, *np.round(at.dt * np.ravel(ends), 6)]

    @cached_property
    def _probes(self) -> Block:
        """A constant perturbation, and a rough one."""
        rows = self._linear.rows
        signs = np.random.default_rng(rows.start).choice([-1.0, 1.0], rows.size)
        return np.array([signs**2, signs])

    def _is_harmless(self, bounds: Block) -> bool:
        """Return whether no mode of a non-negative operator has a fault, for j and c so bounded."""
        if (bounds <= self._harmless).all() or (bounds >= self._harmful).all():
            return bool((bounds <= self._harmless).all())
        stiffness = np.append(min(self._limit, 1e6) * np.geomspace(1, 1e-8, 9), 0.0)
        k, turn = map(np.ravel, np.meshgrid(stiffness, np.exp(0.25j * np.pi * np.arange(5))))
        # With room to grow, so that this need not be asked again at the next look.
        trials = np.outer([4, 1.1], bounds)
        if len(trials := trials[trials[:, 0] < 1]):
            j, c = (np.outer(sizes, turn).ravel().astype(complex) for sizes in trials.T)
            faults = self._model.judge(Modes(np.tile(k, len(trials)) + 0j, j, c)).fault
            passed = trials[faults.reshape(len(trials), -1).max(axis=1) * self._count <= _ALLOWED]
            if len(passed):
                self._harmless = passed[0]
                return True
        self._harmful = 0.9 * bounds
        return False

    def _message(self, finding: _Finding, at: Situation) -> str:
        modes, name = finding.modes, self.term.name if self.term else "operator"
        assert modes is not None
        verdict = self._model.judge(modes)
        i = int(verdict.fault.argmax())
        j, growth = modes.j[i], verdict.equation[i]
        if self._model.judge(modes.alone()).fault[i] > verdict.fault[i] / 2:
            name = "operator"
        elif abs(modes.c[i]) ** 2 > abs(j):
            name += ", through z,"
        scheme = f"{math.exp(min(verdict.scheme[i], 600)):.4g}"
        equation = f"{math.exp(min(max(growth, -600), 600)):.4g}"
        if grows := verdict.shortfall[i] or growth > 0.1:
            what = (
                f"the {name} makes the solution grow at the rate {growth / at.dt:.3g}, and the "
                f"step dt = {at.dt:.4g} is too long for that: the scheme can give the wrong size "
                "or sign, or find the wrong root"
            )
        else:
            what = (
                f"the {name} makes the step dt = {at.dt:.4g} unstable: in each step the scheme "
                f"multiplies a perturbation by {scheme}, and the equation by {equation}"
            )
        count = self._enough_steps(modes, at.dt, name == "operator")
        advice = f"Take {count} steps or more." if count else "Take far more steps."
        # Nothing but shorter steps follows a growth that does not saturate.
        if name != "operator" and self.term and not (grows and self.term.is_linear):
            advice = f"{advice} {self.other_cure}".rstrip()
        return f"at t = {at.t:.4g} {what}. The result cannot be trusted. {advice}"

    def _enough_steps(self, modes: Modes, dt: float, linear: bool) -> int | None:
        """Return a number of equal steps that has no fault, with a margin, and is accurate."""
        model, T = self._model, float(self._time.times[-1])
        linear = linear or self.term is None or self.term.is_linear
        margin, count = 1.25 if linear else 2.5, self._count
        while (count := _next_round(count)) <= MOST_STEPS:
            factor = count * dt / T
            if factor < margin:
                continue
            fault = model.judge(modes.refined(factor / margin, model.alpha)).fault.max()
            if fault * count / margin > _ADVISED_ERROR:
                continue
            verdict = model.judge(modes.refined(factor, model.alpha))
            i = int(verdict.equation.argmax())
            growth = verdict.equation[i]
            if growth <= 0 or model.alpha < 1:
                return count if growth < _ADVISED_ERROR else count * math.ceil(10 * growth)
            steps = count if linear else min(count, _SATURATION / growth)
            if steps * abs(verdict.scheme[i] - growth) <= _ADVISED_ERROR * (1 if linear else 2):
                return count
        return None


def _next_round(count: int) -> int:
    """Return a number of two digits and zeros that is about a quarter larger."""
    wanted = max(math.ceil(1.25 * count), count + 1)
    unit = 10 ** max(len(str(wanted)) - 2, 0)
    return -(-wanted // unit) * unit
