"""``bspdefd list``. Problem files are read, not run, so Firedrake is not needed."""

from __future__ import annotations

import argparse
import ast
import textwrap
from importlib import import_module
from pathlib import Path

from bspdefd._cli.loading import UserError, catalogue, locate, read_source
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.scheme import BackwardScheme, Scheme

_KINDS = {
    "θ-schemes": "backward problems",
    "multistep schemes": "all problems, and --implicit-drift",
    "stability functions": "forward problems that are not fractional",
}
_FLAGS = ("cells", "degree")


def _kind(scheme: Scheme) -> str:
    if isinstance(scheme, MultistepScheme):
        return "multistep schemes"
    return "θ-schemes" if isinstance(scheme, BackwardScheme) else "stability functions"


def _parsed(file: Path) -> ast.Module:
    try:
        return ast.parse(read_source(file))
    except (SyntaxError, ValueError) as error:
        raise UserError(f"{file} is not Python: {error}") from None


def _entry(name: str, module: ast.Module, *more: str) -> None:
    lines = [(ast.get_docstring(module) or "\n").splitlines()[0], *more]
    print(f"  {name:<19} " + f"\n{'':22}".join(filter(None, lines)))


def _suits(module: ast.Module) -> str:
    """Return which schemes the problem takes, going by how the file makes it."""
    for call in ast.walk(module):
        if not isinstance(call, ast.Call):
            continue
        made, keywords = ast.unparse(call.func), {each.arg: each.value for each in call.keywords}
        if made.endswith(("BackwardProblem", "BackwardStokesProblem")):
            return "backward: θ-schemes, multistep schemes"
        if made.endswith("ForwardProblem"):
            if "alpha" in keywords and ast.unparse(keywords["alpha"]) != "1":
                return "fractional: multistep schemes"
            if "mass" in keywords:
                return "forward: implicit_euler, bdf2; others too, if its mass allows them"
            return "forward: stability functions, multistep schemes"
    return ""


def _parameters(module: ast.Module) -> list[str]:
    """Return the flags that set the parameters of ``problem``, with their defaults."""
    found = [x.args for x in module.body if isinstance(x, ast.FunctionDef) and x.name == "problem"]
    if not found:
        return []
    given = found[-1]
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults + given.kw_defaults
    words = []
    for parameter, default in zip(given.args + given.kwonlyargs, defaults, strict=True):
        value = "VALUE" if default is None else ast.unparse(default).replace(" ", "")
        if (name := parameter.arg) != "comm":
            words.append(f"--{name}\0{value}" if name in _FLAGS else f"--set\0{name}={value}")
    lines = textwrap.wrap(" ".join(words), 78, break_on_hyphens=False, break_long_words=False)
    return [line.replace("\0", " ") for line in lines]


def command(arguments: argparse.Namespace) -> int:
    """Print the schemes by kind, and the problems with their kinds and parameters."""
    problems = catalogue("problem")
    if (only := arguments.problem_file) is not None:
        problems = {only: locate(only, "problem")}
    else:
        schemes = catalogue("scheme")
        kinds = {name: _kind(import_module(f"bspdefd.schemes.{name}").scheme) for name in schemes}
        print("Schemes:")
        for kind, use in _KINDS.items():
            print(f" {kind}, for {use}")
            for name in (name for name in schemes if kinds[name] == kind):
                _entry(name, _parsed(schemes[name]))
        print("Problems:")
    for name, file in problems.items():
        module = _parsed(file)
        _entry(name, module, _suits(module), *_parameters(module))
    return 0
