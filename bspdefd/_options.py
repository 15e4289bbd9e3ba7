"""The options of the entry points, declared once for type checkers and for the run."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
from numpy.typing import NDArray

from bspdefd._errors import ProblemError

if TYPE_CHECKING:
    import firedrake as fd

    from bspdefd._backward.grid.lattice import XiGrid
    from bspdefd._backward.histories.recording import History
    from bspdefd._job.job import Checkpoint

Whole = int | np.integer
Reals = Sequence[float] | NDArray[np.floating] | NDArray[np.integer]
Steps = Whole | Reals


class RunOptions(TypedDict, total=False):
    """The options for every problem."""

    ensemble: fd.Ensemble | None
    unsafe: bool
    guard: bool
    solver_parameters: Mapping[str, object] | None
    fast: bool
    checkpoint: str | os.PathLike[str] | Checkpoint | None
    resume: bool
    progress: bool


class BackwardStudyOptions(RunOptions, total=False):
    """The options for a study of a backward problem."""

    xi: XiGrid | None


class BackwardOptions(BackwardStudyOptions, total=False):
    """The options for a backward problem."""

    starts: Reals | Sequence[Reals] | None
    history: str | os.PathLike[str] | History | None


class SamplingOptions(RunOptions, total=False):
    """The options wherever a forward problem is sampled, and all that `estimate` has."""

    seed: Whole | None
    stages: Whole | None
    block: Whole | None
    memory: float
    implicit_drift: bool


class ForwardStudyOptions(SamplingOptions, total=False):
    """The options for a study of a forward problem."""

    samples: Whole


class StudyOptions(BackwardStudyOptions, ForwardStudyOptions, total=False):
    """The options of `convergence`; a problem takes those of its own kind."""


class ForwardOptions(ForwardStudyOptions, total=False):
    """The options for a forward problem."""

    times: float | Reals | None
    observables: Mapping[str, Callable[..., Any]] | None
    on_failure: Literal["raise", "skip"]


def with_defaults(given: Mapping[str, object]) -> dict[str, Any]:
    """Return the ``given`` options, with those that every loop needs."""
    options = {"unsafe": False, "solver_parameters": None, "fast": True, **given}
    options["guard"] = bool(options.get("guard", True))
    if not isinstance(parameters := options["solver_parameters"], Mapping | None):
        raise ProblemError(f"solver_parameters must be a dictionary, not {parameters!r}")
    return options


def require_known(given: Collection[str], declared: type, whose: str) -> None:
    """Raise if one of the ``given`` names is not a key of the TypedDict ``declared``."""
    known = list(declared.__annotations__)
    if unknown := sorted(set(given) - set(known)):
        close = difflib.get_close_matches(unknown[0], known, 1, cutoff=0.8)
        hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
        raise ProblemError(f"{whose} has no option {', '.join(unknown)}; {hint}")
