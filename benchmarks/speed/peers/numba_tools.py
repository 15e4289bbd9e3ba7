"""What a tuned numba program needs: fused products, and a sine that vectorises."""

import math

import numba
import numpy as np

compiled = numba.njit(fastmath={"contract"}, error_model="numpy")
_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


@numba.njit(inline="always", fastmath={"contract"})
def sine(x: float) -> float:
    """Return sin x to rounding. numba's own is libm's, which takes one number at a time."""
    turns = np.floor(x * (1 / math.pi) + 0.5)
    near = (x - turns * math.pi) - turns * 1.2246467991473532e-16
    near *= 1 - 2 * (turns - 2 * np.floor(0.5 * turns))
    q, c = near * near, _SERIES
    high = c[5] + q * (c[6] + q * (c[7] + q * (c[8] + q * (c[9] + q * c[10]))))
    return near * (c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * high)))))
