"""All steps of one sample."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forward.result import SamplePath
from bspdefd._forward.stepper import Stepper
from bspdefd._noise.normals import MOST_SAMPLES
from bspdefd._noise.randomness import Streams
from bspdefd._numbers import whole_number


def sample_path(stepper: Stepper, sample: int, increments: Sequence[object] | None) -> SamplePath:
    """Return the path of ``sample``; or that of its random inputs, and these ``increments``."""
    rows, samplers = stepper.rows, stepper.randomness.samplers
    stepper.watching.follow_next()
    with stepper.team.together():
        samples = range(whole_number(sample, "sample", 0, MOST_SAMPLES - 1), sample + 1)
        own = increments is None
        stream = stepper.randomness.stream(samples) if own else _supplied(stepper, increments)
        batch = stepper.start(samples)
        path = SamplePath(stepper.time.times.copy(), [], [])
        for n in range(len(path.times)):
            if batch.failed:
                path = replace(path, times=path.times[:n], failure=batch.reasons[sample])
                del path.increments[max(n - 1, 0) :]
                break
            path.u.append(rows.function(batch.state["u"], "u"))
            if n < len(stepper.time.steps):
                dW = stream(n) if stream else None
                stepper.step(batch, n, dW)
                if dW is not None:
                    shown = [
                        x.value(np.asarray(block)[0]) for x, block in zip(samplers, dW, strict=True)
                    ]
                    path.increments.append(shown if len(shown) > 1 else shown[0])
    stepper.watching.follow_next()
    stepper.warn()
    return path


def _supplied(stepper: Stepper, increments: object) -> Streams:
    samplers, steps = stepper.randomness.samplers, len(stepper.time.steps)
    if not samplers:
        raise ProblemError("increments were given, but the problem has no noise")
    by_noise = [
        _entries(each, len(samplers), "an increment", "noises") if len(samplers) > 1 else [each]
        for each in _entries(increments, steps, "increments", "steps")
    ]
    return lambda n: [x.block(given) for x, given in zip(samplers, by_noise[n], strict=True)]


def _entries(given: object, count: int, name: str, what: str) -> list[object]:
    if isinstance(given, Expr) or not isinstance(given, Collection) or len(given) != count:
        raise ProblemError(f"{name} must have one entry for each of the {count} {what}")
    return list(given)
