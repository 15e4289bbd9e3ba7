"""Multilevel Monte Carlo (Giles, 2008): the true errors of `estimate` over 40 seeds."""

import firedrake as fd
import numpy as np
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs
from benchmarks import white_noise
from benchmarks.suite import say

TOLERANCES, SEEDS = (5.2e-3, 2.6e-3, 1.3e-3), range(40)


def main() -> bool:
    """Print a row for each tolerance, and return whether the true errors meet them all."""
    ensemble, held = fd.Ensemble(fd.COMM_WORLD, 1), True
    say(f"\nE |u|² = {white_noise.EXACT:.6f} with white noise, over {len(SEEDS)} seeds")
    say("tolerance  true error  said error  largest   mean work")
    for tolerance in TOLERANCES:
        answers = [
            bs.estimate(
                white_noise.problem,
                scheme,
                white_noise.energy,
                tolerance=tolerance,
                seed=seed,
                ensemble=ensemble,
            )
            for seed in SEEDS
        ]
        errors = np.array([(x.value - white_noise.EXACT, x.error) for x in answers])
        true, said = np.sqrt((errors**2).mean(axis=0))
        largest, work = np.abs(errors[:, 0]).max(), np.mean([x.work for x in answers])
        say(f"{tolerance:<11.1e}{true:<12.2e}{said:<12.2e}{largest:<10.2e}{work:.1e}")
        held &= bool(true <= tolerance) and all(x.reached for x in answers)
    return held
