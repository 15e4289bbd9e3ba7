"""Against numba and JAX programs that are tuned for one problem each.

They run in a process of their own, in turns with ours and on the same core. Times are of the CPU,
and the least of the rounds.
"""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import firedrake as fd
import numpy as np
from bspdefd.problems import sine_wave, stochastic_heat
from bspdefd.schemes import implicit_euler, sk_rock, theta_set3

import bspdefd as bs
from benchmarks.speed.environments import python_with
from benchmarks.speed.timing import Aim, report
from benchmarks.suite import say

ROUNDS, STEPS, STAGES = 5, 64, 6
# JAX is timed on fewer samples, and scaled: each block costs it the same.
SAMPLES, FEW = 10_000, 1_000
_ONE_THREAD = {
    "NUMBA_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}

Timed = Callable[[], tuple[float, float]]
"""Gives the seconds of one solve, and its answer."""


@contextmanager
def peers() -> Iterator[Callable[..., Timed]]:
    """Yield what gives a peer, by its name in the package ``peers`` and its options."""
    command = [
        str(python_with("peers", "numba", "jax", "scipy")),
        "-m",
        f"{__package__}.peers.worker",
    ]
    cores, pipe = os.sched_getaffinity(0), subprocess.PIPE

    def ask(name: str, scale: float, options: dict[str, float]) -> tuple[float, float]:
        assert worker.stdout is not None
        print(json.dumps([name, options]), file=worker.stdin, flush=True)
        seconds, answer = json.loads(worker.stdout.readline())
        return scale * seconds, answer

    os.sched_setaffinity(0, {max(cores)})
    try:
        settings = os.environ | _ONE_THREAD
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings) as worker:
            yield lambda name, scale=1.0, **options: partial(ask, name, scale, options)
    finally:
        os.sched_setaffinity(0, cores)


def ours(solve: Callable[[], Callable[[], float]]) -> Timed:
    """Time ``solve``, which returns what reads the answer off its result."""
    solve()  # compiles

    def timed() -> tuple[float, float]:
        started = time.process_time()
        answer = solve()
        return time.process_time() - started, answer()

    return timed


def race(title: str, answer: str, runners: dict[str, Timed]) -> float:
    """Print each runner's time over the first's, and return that of the second."""
    rounds = np.array([[run() for run in runners.values()] for _ in range(ROUNDS)])
    least, most = rounds[:, :, 0].min(axis=0), rounds[:, :, 0].max(axis=0)
    say(title)
    for name, best, worst, value in zip(runners, least, most, rounds[0, :, 1], strict=True):
        say(
            f"    {name:<16} {best:6.3f} s (to {worst:.3f})  {best / least[0]:5.2f}x  "
            f"{answer} {value:.4g}"
        )
    return float(least[1] / least[0])


def aims() -> list[Aim]:
    """Return the time of numba over ours, in each case."""
    wave, (heat, lumped) = (
        sine_wave.problem(),
        (stochastic_heat.problem(lumped=x) for x in (False, True)),
    )

    def backward() -> Callable[[], float]:
        solution = bs.solve(wave, theta_set3.scheme, 256)
        return lambda: solution.errors()["y_L2"]

    def euler() -> Callable[[], float]:
        norm = {"norm": lambda u: u * u * fd.dx}
        result = bs.solve(
            heat, implicit_euler.scheme, STEPS, samples=SAMPLES, seed=1, observables=norm
        )
        return lambda: float(np.mean(result.observables["norm"]))

    def rock() -> Callable[[], float]:
        result = bs.solve(lumped, sk_rock.scheme, STEPS, samples=SAMPLES, seed=1)
        assert result.stages == STAGES
        return lambda: (result.variance.dat.data_ro + result.mean.dat.data_ro**2).sum() / 100

    with peers() as peer:
        runners = {
            "ours": ours(backward),
            "numba, 64 nodes": peer("numba_backward.trapezoid", nodes=64, spacing=0.22),
            "numba, 32 nodes": peer("numba_backward.trapezoid", nodes=32, spacing=0.38),
        }
        figure = race("backward 1D, P2, 160 cells, 256 steps", "error", runners)
        rows = [("backward 1D: time of numba at 64 nodes, over ours", figure, 1.0)]
        for title, name, solve, options in [
            ("implicit Euler", "implicit_euler", euler, {}),
            ("SK-ROCK", "sk_rock", rock, {"stages": STAGES}),
        ]:
            runners = {
                "ours": ours(solve),
                "numba": peer(f"numba_forward.{name}", samples=SAMPLES, **options),
                "JAX": peer(f"jax_forward.{name}", SAMPLES / FEW, samples=FEW, **options),
            }
            figure = race(f"forward 1D, {title}, {SAMPLES:,} samples", "E|u|^2", runners)
            rows.append((f"forward 1D, {title}: time of numba, over ours", figure, 1.2))
    return rows


def main() -> bool:
    """Print each figure beside its aim."""
    return report(aims())
