"""`estimate` against plain Monte Carlo on the best grid for the same error."""

import math
import statistics
from functools import partial

import numpy as np
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs
from benchmarks import white_noise
from benchmarks.speed.timing import timed
from benchmarks.suite import say

TOLERANCE, SEEDS = 1.3e-3, (1, 2, 3)
LESS_WORK, LESS_TIME = 100, 10
_TIMED_STEPS = 1024


def cheapest_plain(error: float) -> tuple[int, int, int, int]:
    """Return the least work for this root mean square error, and its cells, steps and samples."""
    choices = []
    for cells in np.geomspace(32, 1024, 41).astype(int).tolist():
        for steps in np.geomspace(256, 2**17, 73).astype(int).tolist():
            mean, variance = white_noise.moments(cells, steps)
            if (room := error**2 - (mean - white_noise.EXACT) ** 2) > 0:
                samples = math.ceil(variance / room)
                choices.append(((cells + 1) * steps * samples, cells, steps, samples))
    return min(choices)


def _estimate(seed: int, tolerance: float = TOLERANCE) -> bs.Estimate[float]:
    return bs.estimate(
        white_noise.problem, scheme, white_noise.energy, tolerance=tolerance, seed=seed
    )


def _plain_seconds(cells: int, steps: int, samples: int) -> float:
    """Time a part of the samples and of the steps, without building the loop, and scale it."""
    block = 3 * 2**16 // (cells + 1) // 8 * 8
    observables = {"energy": white_noise.energy}
    loop = bs.compile(
        white_noise.problem(cells), scheme, _TIMED_STEPS, samples=block, observables=observables
    )
    return timed(loop.run)[0] * samples / block * steps / _TIMED_STEPS


def main() -> bool:
    """Print both ratios. The estimate's time includes its meshes and its choice of levels."""
    _estimate(0, 10 * TOLERANCE)
    runs = [timed(partial(_estimate, seed)) for seed in SEEDS]
    seconds = statistics.mean(each for each, _ in runs)
    work = statistics.mean(answer.work for _, answer in runs)
    error = statistics.mean(answer.error for _, answer in runs)
    plain_work, *grid = cheapest_plain(error)
    say(f"estimate, white noise: tolerance {TOLERANCE:g}, error {error:.2e}")
    say("    plain Monte Carlo needs {} cells, {:,} steps and {:,} samples for that".format(*grid))
    held = all(answer.reached for _, answer in runs)
    for name, ours, plain, target in [
        ("work", work, plain_work, LESS_WORK),
        ("seconds", seconds, _plain_seconds(*grid), LESS_TIME),
    ]:
        held &= (met := plain / ours >= target)
        say(
            f"    {name:<8} ours {ours:8.3g}  plain {plain:8.3g}  {plain / ours:7.1f}x  "
            f"(target {target}x: {'met' if met else 'MISSED'})"
        )
    least = cheapest_plain(TOLERANCE)[0]
    say(f"    for an error of {TOLERANCE:g} its work is {least / work:.0f}x ours")
    return held
