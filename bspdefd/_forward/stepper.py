"""A scheme compiled for a forward problem: it steps blocks of samples, given their noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.algebra.history import HistorySum
from bspdefd._blocks.algebra.limits import Spectrum
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.kernels.native import LANES, Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError, SchemeError, SolveError
from bspdefd._forms.reading import EXACT, Reading
from bspdefd._forward.operations import Operations
from bspdefd._forward.problem import ForwardProblem, ForwardStatement
from bspdefd._forward.stages import SectorGuard, StageGuard
from bspdefd._forward.watching import ForwardWatch
from bspdefd._generate.forward import convolution_program, recurrence_program, stability_program
from bspdefd._guard.models import ConvolutionModel, Model, StabilityModel
from bspdefd._guard.watch import Watch, term_of
from bspdefd._job.identity import require_same_data
from bspdefd._noise.base import Sampler, Setting, Stream
from bspdefd._numbers import TimeGrid, whole_number
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.quadrature import power_series
from bspdefd._symbolic.scheme import Scheme, certify
from bspdefd._symbolic.stability import MOST_STAGES, StabilityScheme

State = dict[str, Block]

# Numbers in a block that keeps a step in cache.
_CACHED = 2**16
# The blocks that a step needs beside its state.
_TEMPORARIES = 12


class Stepper:
    """Verifies ``scheme`` against a problem, and generates its step. All ranks must build it.

    ``problem`` is the record of that problem, on the private data of ``reading``. ``integrated``
    keeps a multistep scheme in the form that checkpoints of version 1 hold the state of.
    """

    def __init__(
        self,
        given: ForwardProblem,
        scheme: Scheme,
        team: Team,
        steps: Any,
        seed: int,
        *,
        unsafe: bool = False,
        solver_parameters: Mapping[str, Any] | None = None,
        guard: bool = True,
        fast: bool = True,
        stages: int | None = None,
        integrated: bool = False,
    ) -> None:
        self.report: Any
        self.team, self.rows = team, team.rows
        with team.together():
            self.reading = Reading(given)
            self.problem = problem = self.reading.own
            _require_suitable(problem, scheme, unsafe)
            self.report = certify(scheme, unsafe)
            self.time = TimeGrid(steps, problem.T)
            if isinstance(scheme, MultistepScheme):
                self.time.require_even("a multistep scheme")
            if stages is not None:
                if not isinstance(scheme, StabilityScheme):
                    raise SchemeError("stages is for a StabilityScheme that depends on s")
                stages = whole_number(stages, "stages", scheme.min_stages, MOST_STAGES)
        team.require_same(scheme=scheme, steps=self.time.times.tobytes(), stages=stages, seed=seed)
        team.require_same(guard=guard)
        with team.together():
            self.linear = LinearPart(problem.forms, problem.t, self.rows, solver_parameters)
            self.sampler: Sampler | None = None
            if problem.noise is not None:
                setting = Setting(problem.forms, self.linear, self.time, seed, fast)
                self.sampler = problem.noise.sampler(setting)
                self.reading.fix("noise", self.sampler.stated)
            noise_space = self.sampler.rows.space if self.sampler else None
            self.operations = Operations(problem, self.linear, self.time, noise_space, fast)
        self.stages: int | None = None
        self._guard: StageGuard | SectorGuard
        spectrum = Spectrum(self.linear, team)
        self.recurs = False
        if isinstance(scheme, StabilityScheme):
            self._guard = StageGuard(scheme, spectrum, self.time, stages, unsafe)
            self._use_stability_functions(self._guard, scheme._is_family)
        else:
            self._guard = SectorGuard(self.report, problem.alpha, spectrum, self.time, unsafe)
            self._use_convolution(self.report.scheme, direct=not fast, integrated=integrated)
        self.watching = self._watching()
        self.watching.watch.is_on = guard and self.report.ok

    def _watching(self) -> ForwardWatch:
        problem, scheme, linear = self.problem, self.report.scheme, self.linear
        term = term_of("drift", problem.drift, [problem.u], problem.t)
        model: Model
        one_step: tuple[Any, ...] = ()
        if isinstance(self._guard, StageGuard):
            recipe, limit = self._guard.recipe, float(self._guard.length)
            model = StabilityModel(recipe.values)
            with np.errstate(all="ignore"):
                stiffest = abs(recipe.values(np.array([-min(limit, 1e8) + 0j]))[0, 0])
            # Without poles the step is short, or has stages, and no mode is infinitely stiff.
            one_step = (self.program, min(stiffest, 1.0) if recipe.resolvents else 0.0)
        else:
            delta, order = list(map(float, scheme.coefficients)), max(self.report.order, 1)
            model = ConvolutionModel(delta, order, problem.alpha)
            limit = float(self.report.step_limit or 0) if problem.alpha == 1 else np.inf
        watch = Watch(model, linear, self.team, self.time, term, limit)
        return ForwardWatch(watch, self.operations, linear, self.time, *one_step)

    def _use_stability_functions(self, guard: StageGuard, counts_stages: bool) -> None:
        op = self.operations
        self.stages = guard.stage.count if counts_stages else None
        applied = guard.recipe
        absent = {
            name for name, there in (("b", op.terms), ("r", op.has_boundary_data)) if not there
        }
        self.program = stability_program(applied, self.stages, absent)
        self.linear.solvers_kept = max(len({stage.pole for stage in applied.resolvents}), 1)
        self.depth = 1

    def _use_convolution(self, scheme: MultistepScheme, direct: bool, integrated: bool) -> None:
        op, alpha, order = self.operations, self.problem.alpha, max(self.report.order, 1)
        coefficients = [float(d) for d in scheme.coefficients]
        if coefficients[0] <= 0:
            raise SchemeError(f"{scheme} has no real fractional power, as δ(0) is not positive")
        absent = {"F", "W"} - set(op.terms)
        if alpha == 1 and self.report.order and not integrated:
            op.weight, self.recurs = float(self.time.steps[0]) / coefficients[0], True
            self.program = recurrence_program(scheme, order, absent)
            self.depth = 2 * (order + 2 * len(coefficients))
            return
        weights = self.time.steps[0] ** alpha * power_series(
            coefficients, -alpha, len(self.time.steps)
        )
        op.history, op.weight = HistorySum(weights, direct), float(weights[0])
        self.program = convolution_program(scheme, order, absent)
        # Turning a window of the history makes a second copy of it.
        self.depth = 2 * (op.history.depth + order + len(coefficients))

    def data(self) -> dict[str, list[Any]]:
        """Return the user's expressions and numbers that fix a sample, by their datum's name."""
        stated = self.reading.stated
        noise = (
            [*stated.noise.settings(), *self.sampler.stated]
            if stated.noise and self.sampler
            else []
        )
        return {**stated.data(), "noise": noise, "alpha": [stated.alpha]}

    def require_same_data(self, **more: list[Any]) -> None:
        """Raise on every rank unless all hold the same data."""
        stated = self.reading.stated
        data = {**self.data(), EXACT: stated.known_solution(), **more}
        require_same_data(self.team, stated.forms, data)

    def bytes_per_sample(self) -> int:
        """Return about how much memory a sample takes on a rank while it runs."""
        noise = self.sampler
        widest = max(self.rows.total, noise.rows.total if noise else 0)
        numbers = (self.depth + _TEMPORARIES) * self.rows.total + 3 * widest
        return 8 * (numbers // self.rows.comm.size + (noise.numbers_per_sample if noise else 0))

    def block_size(self, memory: float, others: int = 0) -> int:
        """Return the samples in a block, if each also takes the bytes ``others``."""
        each = self.bytes_per_sample() + others
        if each > memory:
            raise ProblemError(
                f"one sample needs about {each / 1e9:.3g} GB on a rank, and the budget is "
                f"memory={memory / 1e9:.3g} GB. Raise it, or use more spatial ranks"
            )
        # Matrices that change are assembled again for each block, so those blocks are large.
        steady = self.time.is_even and not self.linear.varies_in_time
        wanted = self.rows.members_per_chunk(_CACHED if steady else 64 * _CACHED)
        affordable = int(memory // each)
        return min(wanted, affordable - affordable % LANES or affordable)

    def start(self, samples: range) -> State:
        """Return the state of ``samples`` at t = 0."""
        return self.program.start(
            self.operations, np.repeat(self.operations.initial(), len(samples), axis=0)
        )

    def warn(self) -> None:
        """Warn of what the guard has found in any member's steps. All ranks must call this."""
        self.watching.watch.report()

    def stream(self, samples: range) -> Stream | None:
        """Return the increments of ``samples``, if there is a noise."""
        return None if self.sampler is None else self.sampler.stream(samples)

    def check(self, steps: range) -> None:
        """Raise on every rank if the operator has changed so that ``steps`` are not allowed."""
        self._guard.check(steps)

    @PETSc.Log.EventDecorator("bspdefd.step")
    def step(self, state: State, n: int, dW: Block | None, samples: range) -> State:
        """Return the state after step ``n``."""
        before = state["u"]
        with np.errstate(all="ignore"):
            state = self.program.step(self.operations, n, state, dW)
        # Squares are taken for the variance, so they too must be finite.
        bounded = self.rows.largest(state["u"]) < 1e150
        if not bounded.all():
            raise SolveError(
                f"sample {samples[int(np.argmin(bounded))]} blew up (NaN or overflow) at "
                f"t = {self.time.times[n + 1]:g}, in step {n + 1}. Try more steps, and check that "
                "the drift and the diffusion are defined for every value that u can take."
            )
        with np.errstate(all="ignore"):
            self.watching.after_step(n, before, state["u"], samples)
        return state


def _require_suitable(problem: ForwardStatement, scheme: Any, unsafe: bool) -> None:
    if problem.alpha < 1 and not isinstance(scheme, MultistepScheme):
        raise SchemeError(
            f"a time-fractional problem (alpha = {problem.alpha:g}) needs a MultistepScheme, "
            f"such as MultistepScheme(1 - zeta), not {scheme}"
        )
    if not isinstance(scheme, StabilityScheme | MultistepScheme):
        raise SchemeError(
            f"a forward problem needs a StabilityScheme or a MultistepScheme, not {scheme}"
        )
    if problem.noise is not None and not unsafe:
        dimension = problem.forms.mesh.topological_dimension
        if reason := problem.noise.ill_posed(problem.alpha, dimension, problem.is_multiplicative):
            raise ProblemError(f"{reason}. Pass unsafe=True to run it anyway.")
