"""Declare a time scheme in sympy, verify it, and solve stochastic PDEs with it in Firedrake."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from bspdefd._errors import (
    PerformanceWarning,
    ProblemError,
    ResolutionWarning,
    SchemeError,
    SolveError,
    StabilityWarning,
)

if _TYPE_CHECKING:
    from bspdefd._backward.grid import XiGrid
    from bspdefd._backward.loop import BackwardLoop
    from bspdefd._backward.problem import BackwardProblem
    from bspdefd._backward.solution import BackwardSolution
    from bspdefd._compiler import compile, solve
    from bspdefd._symbolic.report import Condition, Report
    from bspdefd._symbolic.scheme import verify
    from bspdefd._symbolic.theta import ThetaScheme

__version__ = "0.1.0"

# Imported on first use: verifying needs no Firedrake, and installing Firedrake needs no sympy.
_HOMES = {
    "BackwardLoop": "_backward.loop",
    "BackwardProblem": "_backward.problem",
    "BackwardSolution": "_backward.solution",
    "Condition": "_symbolic.report",
    "Report": "_symbolic.report",
    "ThetaScheme": "_symbolic.theta",
    "XiGrid": "_backward.grid",
    "compile": "_compiler",
    "solve": "_compiler",
    "verify": "_symbolic.scheme",
}

__all__ = [
    "BackwardLoop",
    "BackwardProblem",
    "BackwardSolution",
    "Condition",
    "PerformanceWarning",
    "ProblemError",
    "Report",
    "ResolutionWarning",
    "SchemeError",
    "SolveError",
    "StabilityWarning",
    "ThetaScheme",
    "XiGrid",
    "compile",
    "solve",
    "verify",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'bspdefd' has no attribute {name!r}")
    try:
        return getattr(_import_module(f"bspdefd.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if error.name not in ("firedrake", "mpi4py", "petsc4py", "ufl"):
            raise
        raise ModuleNotFoundError(
            f"bspdefd.{name} needs Firedrake: run `make setup` in a checkout of bspdefd, "
            "or follow https://www.firedrakeproject.org/install.html",
            name=error.name,
        ) from error


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
