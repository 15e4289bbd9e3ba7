"""All steps of one sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd

from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forward.result import SamplePath
from bspdefd._forward.stepper import Stepper
from bspdefd._noise.base import Stream
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._numbers import whole_number


def sample_path(stepper: Stepper, sample: int, increments: Sequence[Any] | None) -> SamplePath:
    """Return the path of ``sample``, or the one whose noise has these ``increments``."""
    rows = stepper.rows
    stepper.watching.follow_next()
    with stepper.team.together():
        samples = range(whole_number(sample, "sample", 0, MOST_SAMPLES - 1), sample + 1)
        stream = stepper.stream(samples) if increments is None else _supplied(stepper, increments)
        state = stepper.start(samples)
        path = SamplePath(stepper.time.times.copy(), [rows.function(state["u"], "u")], [])
        for n in range(len(stepper.time.steps)):
            dW = stream(n) if stream else None
            state = stepper.step(state, n, dW, samples)
            path.u.append(rows.function(state["u"], "u"))
            if stepper.sampler is not None and dW is not None:
                path.increments.append(stepper.sampler.rows.function(dW, "dW"))
    stepper.watching.follow_next()
    stepper.warn()
    return path


def _supplied(stepper: Stepper, increments: Any) -> Stream:
    sampler, forms, steps = stepper.sampler, stepper.problem.forms, len(stepper.time.steps)
    if sampler is None:
        raise ProblemError("increments were given, but the problem has no noise")
    if not hasattr(increments, "__len__") or len(increments) != steps:
        raise ProblemError(f"increments must have one entry for each of the {steps} steps")
    fields = [data.expression(x, "an increment", forms.shape, forms.mesh) for x in increments]
    target = fd.Function(sampler.rows.space)
    return lambda n: target.interpolate(fields[n]).dat.data_ro.reshape(1, -1).copy()
