"""A scheme compiled for a forward problem: it steps blocks of samples, given their noise."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.member_solver import member_bytes
from bspdefd._blocks.algebra.pencil import spectrum_of
from bspdefd._blocks.kernels.native import LANES
from bspdefd._blocks.ranks.team import Team
from bspdefd._blocks.replay.recording import Recording, deferred, deferred_all, kept_in_lanes
from bspdefd._errors import ProblemError, SampleError
from bspdefd._forms.reading import EXACT, Reading
from bspdefd._forms.reductions import terminals
from bspdefd._forward.batch import Batch, Group, State
from bspdefd._forward.constraints import ConstraintChecks
from bspdefd._forward.loads import Blocks
from bspdefd._forward.methods import Methods
from bspdefd._forward.operations import Operations
from bspdefd._forward.problem import ForwardProblem, ForwardStatement
from bspdefd._forward.repeated import Repeater
from bspdefd._forward.sample_limits import SampleLimits
from bspdefd._forward.watching import ForwardWatch
from bspdefd._job.identity import require_same_data
from bspdefd._noise.inputs import labelled
from bspdefd._noise.randomness import Randomness, Streams
from bspdefd._noise.sampler import Setting
from bspdefd._numbers import TimeGrid
from bspdefd._symbolic.scheme import Scheme, forward_method

# Numbers in a block that keeps a step in cache.
_CACHED = 2**16
# A step that stays in lanes has only a group in cache at a time, and longer blocks hide its Python.
_REPLAYED = 3 * _CACHED
# In a smaller block, recording costs more than the copying that it spares.
_WORTH_RECORDING = 2**14
# The blocks that a step needs beside its state, and that an implicit drift's iteration adds.
_TEMPORARIES, _ITERATES = 12, 24


class Stepper:
    """Verifies ``scheme`` against a problem, and generates its step. All ranks must build it.

    ``problem`` is the record of that problem, on the private data of ``reading``. ``samples`` is
    the number that a refusal's advice is to serve. `Methods` explains ``integrated``, and `Setting`
    ``early_laws`` and ``warns``.
    """

    def __init__(
        self,
        given: ForwardProblem,
        scheme: Scheme,
        team: Team,
        steps: object,
        seed: int,
        *,
        unsafe: bool = False,
        solver_parameters: Mapping[str, object] | None = None,
        guard: bool = True,
        fast: bool = True,
        stages: int | None = None,
        implicit_drift: bool = False,
        on_failure: str = "raise",
        samples: int = 1000,
        integrated: bool = False,
        early_laws: bool = False,
        warns: bool = True,
    ) -> None:
        self.team, self.rows = team, team.rows
        with team.together():
            self.reading = Reading(given)
            self.problem = problem = self.reading.own
            _require_sound(implicit_drift, on_failure)
            self.implicit_drift, self.skips = bool(implicit_drift), on_failure == "skip"
            self.time = TimeGrid(steps, problem.T)
            asked = (unsafe, fast, stages, self.implicit_drift, integrated)
            method = forward_method(scheme, Methods(problem, self.time, *asked))
            self.report = method.report
            if not unsafe:
                _require_well_posed(problem)
        team.require_same(scheme=scheme, steps=self.time.times.tobytes(), stages=stages, seed=seed)
        team.require_same(guard=guard, implicit_drift=self.implicit_drift, on_failure=on_failure)
        with team.together():
            self.linear = linear = LinearPart(
                problem.forms, problem.t, self.rows, solver_parameters, problem.inputs, fast
            )
            setting = Setting(problem.forms, linear, self.time, seed, fast, early_laws, warns)
            self.randomness = Randomness(problem.noises, problem.input_records, setting)
            self.reading.fix("noise", self.randomness.stated)
            self.operations = op = Operations(problem, linear, self.time, fast, method.joins_loads)
            op.has_implicit_drift = self.implicit_drift
            op.has_singular_drift = op.may_be_singular and self._of(range(8)).is_singular_at_zero()
        self._checks = ConstraintChecks(problem, op, fast) if linear.is_singular else None
        self._limits: SampleLimits | None = None
        if linear.by_member:
            self._limits = SampleLimits(
                method, op, self._of, team, self.time, problem.alpha, samples, unsafe
            )
            fit = self._limits.fit
        else:
            fit = method.fit(op, spectrum_of(linear, team, self.time.largest**problem.alpha))
        self._fit = fit
        self.program, self.stages = fit.program, fit.stages
        self.depth, self.recurs = fit.depth, fit.recurs
        linear.solvers_kept = fit.solvers
        self._edition = 0
        # These need arrays in the middle of a step, which makes recording a loss.
        mixed = linear.by_member or linear.is_singular or self.implicit_drift or problem.alpha < 1
        self._records = fast and self.rows.comm.size == 1 and not mixed
        self.watching = ForwardWatch(
            problem, fit, linear, self.randomness, team, self.time, self.implicit_drift
        )
        self.watching.watch.is_on = guard and self.report.ok

    @cached_property
    def _repeater(self) -> Repeater | None:
        linear, op = self.linear, self.operations
        # These look at numbers, or at the time, outside the kernels.
        unusual = self.problem.inputs or op.has_singular_drift
        changing = linear.varies_in_time or op.loads.transports
        one_step = self._fit.undamped is not None
        repeats = self._records and one_step and not (unusual or changing)
        return Repeater(self.program, op) if repeats else None

    def _of(self, samples: range, inputs: Blocks | None = None) -> Operations:
        if not self.problem.inputs:
            return self.operations
        return self.operations.of(self.randomness.inputs(samples) if inputs is None else inputs)

    def data(self) -> dict[str, list[Any]]:
        """Return the user's expressions and numbers that fix a sample, by their datum's name."""
        stated = self.reading.stated
        noises = [noise.settings() if noise else ["silent"] for noise in stated.noises]
        laws = [*noises * bool(stated.terms), *(each.settings() for each in stated.input_records)]
        noise = [*(x for law in laws for x in law), *self.randomness.stated]
        noise += ["Stratonovich"] * self.operations.loads.has_midpoint
        return {**stated.data(), "noise": noise, "alpha": [stated.alpha]}

    def require_same_data(self, **more: list[Any]) -> None:
        """Raise on every rank unless all hold the same data."""
        stated = self.reading.stated
        data = {**self.data(), EXACT: stated.known_solution(), **more}
        require_same_data(self.team, stated.forms, labelled(data, stated.input_records))

    def data_changed(self) -> None:
        """Note that the user's data have new values."""
        self._edition += 1
        self.watching.data_changed()

    def bytes_per_sample(self) -> int:
        """Return about how much memory a sample takes on a rank while it runs."""
        blocks = self.depth + _TEMPORARIES + 3 + _ITERATES * self.implicit_drift
        numbers = blocks * self.rows.total // self.rows.comm.size
        # A complex factor takes the room of four.
        factors = self.linear.by_member * (4 * self._fit.solvers - 2)
        factors += self.operations.loads.transports
        own = int(factors * member_bytes(self.rows)) if factors else 0
        return 8 * (numbers + self.randomness.numbers_per_sample) + own

    def block_size(self, memory: float, others: int = 0) -> int:
        """Return the samples in a block, if each also takes the bytes ``others``."""
        each = self.bytes_per_sample() + others
        if each > memory:
            raise ProblemError(
                f"one sample needs about {each / 1e9:.3g} GB on a rank, and the budget is "
                f"memory={memory / 1e9:.3g} GB. Raise it, or use more spatial ranks"
            )
        # Shared matrices that change are assembled again for each block, so those blocks are large.
        steady = self.linear.by_member or (self.time.is_even and not self.linear.varies_in_time)
        numbers = _REPLAYED if self._records else _CACHED
        wanted = self.rows.members_per_chunk(numbers if steady else 64 * _CACHED)
        affordable = int(memory // each)
        return min(wanted, affordable - affordable % LANES or affordable)

    def start(
        self,
        samples: range,
        inputs: Blocks | None = None,
        state: State | None = None,
        failed: Mapping[int, float] | None = None,
    ) -> Batch:
        """Return ``samples`` at t = 0, or in a saved ``state``, in which some had ``failed``.

        They have their own random inputs, unless ``inputs`` are given.
        """
        op = self._of(samples, inputs)
        if state is None:
            u0 = op.initial()
            state = self.program.start(op, np.repeat(u0, len(samples) // len(u0), axis=0))
        batch = Batch(samples, state, op, {k: t for k, t in (failed or {}).items() if k in samples})
        self._settle(batch, op.take_failures(), 0.0)
        return batch

    def warn(self) -> None:
        """Warn of what the guard has found in any member's steps. All ranks must call this."""
        self.watching.watch.report()

    def check(self, steps: range) -> None:
        """Raise on every rank if the operator has changed so that ``steps`` are not allowed."""
        if self._limits is None:
            self._fit.guard.check(steps)

    @PETSc.Log.EventDecorator("bspdefd.step")
    def step(self, batch: Batch, n: int, dW: Blocks | Streams | None) -> None:
        """Take step ``n``. A sample that fails raises `SampleError`, unless the stepper skips.

        Given their stream, increments are drawn within the step, a group of samples at a time.
        """
        if batch.edition != self._edition:
            batch.groups, batch.edition = self._groups(batch), self._edition
        before, t = batch.state["u"], float(self.time.times[n + 1])
        reasons: dict[int, str] = {}
        with np.errstate(all="ignore"):
            large = len(batch.samples) * self.rows.size >= _WORTH_RECORDING
            with Recording(len(batch.samples), self._records and large and len(batch.groups) == 1):
                state = self._advance(batch, n, dW(n) if callable(dW) else dW, reasons)
                kept_in_lanes(state)
                # Squares are taken for the variance, so they too must be finite.
                bounded = self.rows.largest(state["u"]) < 1e150
            batch.state = state  # only now, so that an interrupted step leaves the old one
            if not bounded.all():
                blown = dict.fromkeys(np.flatnonzero(~bounded).tolist(), self._blew_up(n))
                reasons = {**blown, **batch.operations.broken_operators(t), **reasons}
            self._settle(batch, reasons, t)
            self.watching.after_step(n, before, batch)

    def _groups(self, batch: Batch) -> list[Group]:
        op = batch.operations
        if self._limits is None:
            return [Group(np.arange(len(batch.samples)), self.program, op)]
        sorts = self._limits.sort(batch.samples, op.linear)
        return [
            Group(members, fit.program, op.select(members) if len(sorts) > 1 else op)
            for members, fit in sorts
        ]

    def _advance(self, batch: Batch, n: int, dW: Blocks | None, reasons: dict[int, str]) -> State:
        """Return the next state, and add to the ``reasons`` for which members fail."""

        def stepped(group: Group, state: State, noise: Blocks | None) -> State:
            op = group.operations
            op.idle = np.flatnonzero(np.isin(group.members, batch.idle)) if batch.failed else ()
            checks = self._checks
            with checks.during(op, n, state["u"], noise) if checks else nullcontext():
                state = group.program.step(op, n, state, noise)
            reasons.update({int(group.members[k]): why for k, why in op.take_failures().items()})
            return state

        repeater = self._repeater
        if repeater and (u := repeater.step(n, batch.state["u"], dW)) is not None:
            return {"u": u}
        if len(batch.groups) == 1:
            return stepped(
                batch.groups[0], deferred_all(batch.state), dW and list(map(deferred, dW))
            )
        whole = {name: np.empty(block.shape) for name, block in batch.state.items()}
        for group in batch.groups:
            own = {name: block[group.members] for name, block in batch.state.items()}
            noise = dW and [block[group.members] for block in dW]
            for name, block in stepped(group, own, noise).items():
                whole[name][group.members] = block
        return whole

    def _blew_up(self, n: int) -> str:
        stiff = self.watching.watch.term is not None and not self.implicit_drift
        in_time = n == 0 and any(self.problem.t in terminals(x) for x in self.problem.terms)
        return (
            f"blew up (NaN or overflow) at t = {self.time.times[n + 1]:g}, in step {n + 1}. Try "
            f"more steps{', or implicit_drift=True with a MultistepScheme' * stiff}, and check "
            "that the drift and the diffusion are defined for every value that u can take"
            f"{', and that the diffusion is finite at t = 0' * in_time}."
        )

    def _settle(self, batch: Batch, reasons: Mapping[int, str], t: float) -> None:
        """Raise for the first member that has failed; or note them all, and put them to rest."""
        for member, reason in sorted(reasons.items()):
            sample = batch.samples[member]
            if sample not in batch.failed:
                if not self.skips:
                    raise SampleError(sample, f"sample {sample} {reason}")
                batch.failed[sample], batch.reasons[sample] = t, f"sample {sample} {reason}"
        for block in batch.state.values() if batch.failed else ():
            block[batch.idle] = 0.0


def _require_sound(implicit_drift: object, on_failure: object) -> None:
    if not isinstance(implicit_drift, bool | np.bool_):
        raise ProblemError(f"implicit_drift must be True or False, not {implicit_drift!r}")
    if on_failure not in ("raise", "skip"):
        raise ProblemError(f'on_failure must be "raise" or "skip", not {on_failure!r}')


def _require_well_posed(problem: ForwardStatement) -> None:
    dimension = problem.forms.mesh.topological_dimension
    for i, noise in enumerate(problem.active_noises):
        if reason := noise.ill_posed(problem.alpha, dimension, problem.multiplies(i)):
            raise ProblemError(f"{reason}. Pass unsafe=True to run it anyway.")
