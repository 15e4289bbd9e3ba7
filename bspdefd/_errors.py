"""The exceptions and warnings that users can catch."""

import inspect
import warnings


class SchemeError(ValueError):
    """A scheme is ill-formed, fails verification, or is unstable at the requested step."""


class ProblemError(ValueError):
    """A problem, or a setting of its solve, is ill-formed."""


class SolveError(RuntimeError):
    """A step failed: an iteration did not converge, or a value is not finite."""


class SampleError(SolveError):
    """A step failed for one ``sample``, by no fault of the others."""

    def __init__(self, sample: int, message: str) -> None:
        super().__init__(message)
        self.sample = sample

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        return type(self), (self.sample, str(self))


class StorageError(OSError):
    """A history or a checkpoint cannot be written, is damaged, or belongs to something else."""


class Interrupted(KeyboardInterrupt):
    """A run has saved its checkpoint and stopped, on the signal with the number ``signal``."""

    def __init__(self, signal: int, message: str) -> None:
        super().__init__(message)
        self.signal = signal


class ResolutionWarning(UserWarning):
    """The ξ-grid does not resolve the solution, or the mesh does not resolve a noise."""


class StabilityWarning(UserWarning):
    """The verified stability of a scheme does not cover this problem."""


class PerformanceWarning(UserWarning):
    """Part of a problem runs on the general path, which gives the same result more slowly."""


class StatementWarning(UserWarning):
    """The problem that is solved may not be the one that was meant."""


class SurvivalWarning(UserWarning):
    """Samples that failed were skipped, so the statistics are conditional on survival."""


class ToleranceWarning(UserWarning):
    """An estimate has stopped short of its tolerance, or cannot vouch for its error."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bspdefd._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
