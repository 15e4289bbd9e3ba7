"""Declare a time scheme in sympy, verify it, and solve stochastic PDEs with it in Firedrake."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from bspdefd._errors import (
    Interrupted,
    PerformanceWarning,
    ProblemError,
    ResolutionWarning,
    SchemeError,
    SolveError,
    StabilityWarning,
    StatementWarning,
    StorageError,
    SurvivalWarning,
    ToleranceWarning,
)

if _TYPE_CHECKING:
    from bspdefd._backward.fields import Fields
    from bspdefd._backward.grid.lattice import XiGrid
    from bspdefd._backward.histories.history import StoredHistory, open_history
    from bspdefd._backward.histories.recording import History
    from bspdefd._backward.loop.loop import BackwardLoop
    from bspdefd._backward.loop.solution import BackwardSolution
    from bspdefd._backward.problem import BackwardProblem
    from bspdefd._backward.state import Diffusion
    from bspdefd._backward.stokes import BackwardStokesProblem
    from bspdefd._compiler import compile, solve
    from bspdefd._forms.reductions import integral, maximum, minimum
    from bspdefd._forward.loop import ForwardLoop
    from bspdefd._forward.problem import ForwardProblem
    from bspdefd._forward.result import ForwardResult, SamplePath, Statistics
    from bspdefd._job.job import Checkpoint
    from bspdefd._noise.base import Noise
    from bspdefd._noise.brownian import BrownianNoise
    from bspdefd._noise.inputs import RandomField, RandomNumber
    from bspdefd._noise.matern import MaternNoise
    from bspdefd._noise.series import QWiener
    from bspdefd._noise.sheet import FractionalSheet
    from bspdefd._noise.white import WhiteNoise
    from bspdefd._output.paraview import write_paraview
    from bspdefd._study.answer import Estimate, Level
    from bspdefd._study.convergence import convergence
    from bspdefd._study.estimate import estimate
    from bspdefd._study.study import Study
    from bspdefd._symbolic.conditions.verdict import Condition
    from bspdefd._symbolic.multistep import MultistepScheme
    from bspdefd._symbolic.reports.report import Report
    from bspdefd._symbolic.scheme import Scheme, verify
    from bspdefd._symbolic.stability import StabilityScheme
    from bspdefd._symbolic.theta import ThetaScheme

__version__ = "0.1.0"

# Imported on first use: verifying needs no Firedrake, and installing Firedrake needs no sympy.
_HOMES = {
    "BackwardLoop": "_backward.loop.loop",
    "BackwardProblem": "_backward.problem",
    "BackwardSolution": "_backward.loop.solution",
    "BackwardStokesProblem": "_backward.stokes",
    "BrownianNoise": "_noise.brownian",
    "Checkpoint": "_job.job",
    "Condition": "_symbolic.conditions.verdict",
    "Diffusion": "_backward.state",
    "Estimate": "_study.answer",
    "Fields": "_backward.fields",
    "ForwardLoop": "_forward.loop",
    "ForwardProblem": "_forward.problem",
    "ForwardResult": "_forward.result",
    "FractionalSheet": "_noise.sheet",
    "History": "_backward.histories.recording",
    "Level": "_study.answer",
    "MaternNoise": "_noise.matern",
    "MultistepScheme": "_symbolic.multistep",
    "Noise": "_noise.base",
    "QWiener": "_noise.series",
    "RandomField": "_noise.inputs",
    "RandomNumber": "_noise.inputs",
    "Report": "_symbolic.reports.report",
    "SamplePath": "_forward.result",
    "Scheme": "_symbolic.scheme",
    "StabilityScheme": "_symbolic.stability",
    "Statistics": "_forward.result",
    "StoredHistory": "_backward.histories.history",
    "Study": "_study.study",
    "ThetaScheme": "_symbolic.theta",
    "WhiteNoise": "_noise.white",
    "XiGrid": "_backward.grid.lattice",
    "compile": "_compiler",
    "convergence": "_study.convergence",
    "estimate": "_study.estimate",
    "integral": "_forms.reductions",
    "maximum": "_forms.reductions",
    "minimum": "_forms.reductions",
    "open_history": "_backward.histories.history",
    "solve": "_compiler",
    "verify": "_symbolic.scheme",
    "write_paraview": "_output.paraview",
}

__all__ = [
    "BackwardLoop",
    "BackwardProblem",
    "BackwardSolution",
    "BackwardStokesProblem",
    "BrownianNoise",
    "Checkpoint",
    "Condition",
    "Diffusion",
    "Estimate",
    "Fields",
    "ForwardLoop",
    "ForwardProblem",
    "ForwardResult",
    "FractionalSheet",
    "History",
    "Interrupted",
    "Level",
    "MaternNoise",
    "MultistepScheme",
    "Noise",
    "PerformanceWarning",
    "ProblemError",
    "QWiener",
    "RandomField",
    "RandomNumber",
    "Report",
    "ResolutionWarning",
    "SamplePath",
    "Scheme",
    "SchemeError",
    "SolveError",
    "StabilityScheme",
    "StabilityWarning",
    "StatementWarning",
    "Statistics",
    "StorageError",
    "StoredHistory",
    "Study",
    "SurvivalWarning",
    "ThetaScheme",
    "ToleranceWarning",
    "WhiteNoise",
    "XiGrid",
    "compile",
    "convergence",
    "estimate",
    "integral",
    "maximum",
    "minimum",
    "open_history",
    "solve",
    "verify",
    "write_paraview",
]


def _load(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'bspdefd' has no attribute {name!r}")
    if not _HOMES[name].startswith("_symbolic"):
        _import_module("bspdefd._versions").require_recent_firedrake()
    try:
        return getattr(_import_module(f"bspdefd.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] not in ("firedrake", "mpi4py", "petsc4py", "ufl"):
            raise
        raise ModuleNotFoundError(
            "solving needs Firedrake, which this Python cannot import. Run "
            "`bspdefd install-firedrake` (15 to 25 minutes, once), or `make setup` in a checkout",
            name=error.name,
        ) from error


# Hidden from type checkers, which would otherwise accept any name.
if not _TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
