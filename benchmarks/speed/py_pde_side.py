"""py-pde's side of the comparison. It runs in an environment of its own, and prints JSON."""

import json
import sys
import time

import numpy as np
import pde

dimension, cells, samples = map(int, sys.argv[1:])
T = 0.1
grid = pde.CartesianGrid([[0, 1]] * dimension, cells)
equation = pde.DiffusionPDE(bc={"value": 0}, noise=1, rng=np.random.default_rng(0))
# Its stochastic solvers are explicit, or iterate explicitly, so this is the largest stable step.
steps = int(np.ceil(T * 2 * dimension * cells**2 / 0.99))
state = pde.ScalarField(grid)
stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt=T / steps)


def sample() -> float:
    """Return the integral of one sample at T."""
    state.data[:] = 0
    stepper(state, 0, T)
    return float(state.integral)


sample()  # compiles, free of charge
started = time.perf_counter()
squares = np.array([sample() for _ in range(samples)]) ** 2
print(
    json.dumps({"seconds": time.perf_counter() - started, "steps": steps, "mean": squares.mean()})
)
