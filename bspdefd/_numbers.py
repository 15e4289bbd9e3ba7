"""Checks on the plain numbers that users pass."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._errors import ProblemError

MOST_STEPS = 10**7


def real_number(value: Any, name: str) -> float:
    """Return ``value`` as a finite float."""
    try:
        if isinstance(value, str | bytes | bool | complex | np.complexfloating):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be a real number, not {value!r}") from None
    if not math.isfinite(number):
        raise ProblemError(f"{name} must be finite, not {value!r}")
    return number


def positive_number(value: object, name: str) -> float:
    """Return ``value`` as a finite float above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ProblemError(f"{name} must be positive, not {number:g}")
    return number


def whole_number(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` as an integer in the given range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ProblemError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        allowed = "positive" if allowed == "at least 1" else allowed
        raise ProblemError(f"{name} must be {allowed}, not {value}")
    return int(value)


def real_array(values: Any, name: str) -> NDArray[np.float64]:
    """Return ``values`` as a new array of finite floats."""
    try:
        if np.asarray(values).dtype.kind in "cbSU":
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be real numbers, not {values!r}") from None
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} must be finite, not {values!r}")
    return array


class Parameter:
    """An attribute that keeps what it is given, a Constant too, and reads as a checked number."""

    def __init__(self, name: str, check: Callable[[Any, str], Any], default: Any = None) -> None:
        self._name, self._check, self._default = name, check, default

    def __set__(self, owner: object, given: Any) -> None:
        self._check(given, self._name)
        vars(owner)[f"_given {self._name}"] = given

    def __get__(self, owner: object, kind: type | None = None) -> Any:
        if owner is not None:
            return self._check(vars(owner)[f"_given {self._name}"], self._name)
        # A dataclass asks the class for a field's default.
        if self._default is None:
            raise AttributeError(self._name)
        return self._default


class TimeGrid:
    """The ``times`` from 0 to T, and the ``steps`` between them, from a count or an array."""

    def __init__(self, steps: Any, T: float) -> None:
        if np.ndim(steps) == 0:
            self.times = np.linspace(0, T, _step_count(steps) + 1)
        else:
            self.times = _checked_times(real_array(steps, "steps"), T)
        self.steps = np.diff(self.times)
        # Steps that differ by rounding alone are made equal, so that they share a factorisation.
        rounding = 8 * np.finfo(float).eps * T
        if np.ptp(self.steps) <= rounding:
            self.steps[:] = T / len(self.steps)
        for n in range(1, len(self.steps)):
            if abs(self.steps[n] - self.steps[n - 1]) <= min(rounding, 1e-9 * self.steps[n]):
                self.steps[n] = self.steps[n - 1]
        self.largest = float(self.steps.max())
        self.is_even = bool(np.ptp(self.steps) <= 1e-9 * self.largest)

    def digest(self) -> list[float]:
        """Return a few numbers that tell these times from others."""
        weights = 2 + np.sin(np.arange(len(self.times)))
        return [float(self.times[-1]), float(f"{math.fsum(weights * self.times):.11g}")]

    def require_even(self, reason: str) -> None:
        """Raise unless all steps are equal."""
        if not self.is_even:
            raise ProblemError(
                f"{reason} needs equal steps, and these are uneven, "
                f"from {self.steps.min():g} to {self.largest:g}"
            )
        self.steps[:] = self.times[-1] / len(self.steps)

    def index(self, t: object, name: str) -> int:
        """Return the position of ``t`` among the times."""
        t = real_number(t, name)
        n = int(np.argmin(np.abs(self.times - t)))
        if abs(self.times[n] - t) > 1e-6 * self.steps.min() + 1e-13 * self.times[-1]:
            raise ProblemError(
                f"{name} must be a time that the steps reach, from 0 to {self.times[-1]:g}; "
                f"the nearest to {t:g} is {self.times[n]:.12g}"
            )
        return n


def _step_count(steps: Any) -> int:
    count = whole_number(steps, "steps")
    if count > MOST_STEPS:
        raise ProblemError(f"steps is {count:,}; the limit is {MOST_STEPS:,}")
    return count


def _checked_times(times: NDArray[np.float64], T: float) -> NDArray[np.float64]:
    if times.ndim != 1 or len(times) < 2:
        raise ProblemError("steps must be a positive count, or a list of at least two times")
    if (np.diff(times) <= 0).any():
        n = int(np.argmax(np.diff(times) <= 0))
        raise ProblemError(
            f"the times in steps must be increasing, but {times[n + 1]:g} follows {times[n]:g}"
        )
    if abs(times[0]) > 1e-12 * T or abs(times[-1] - T) > 1e-12 * T:
        raise ProblemError(
            f"steps must run from 0 to T = {T:g}, not from {times[0]:g} to {times[-1]:g}"
        )
    times[0], times[-1] = 0.0, T
    return times
