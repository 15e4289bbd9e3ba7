"""The commands and their flags."""

from __future__ import annotations

import argparse
import re
from typing import Any

from bspdefd import __version__

_SCHEME = "a name from `bspdefd list`, or a Python file that defines `scheme`"
_PROBLEM = "a name from `bspdefd list`, or a Python file that defines `problem`"
_PETSC = "Options with one dash, such as -ksp_type cg or -log_view, go to PETSc."
_FORMULAS = ("--theta", "--A", "--B", "--L", "--delta")


def _list_of(kind: type) -> Any:
    def parse_list(text: str) -> list[Any]:
        return [kind(part) for part in text.split(",")]

    parse_list.__name__ = f"comma-separated {kind.__name__}"
    return parse_list


def _add_declaration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scheme", nargs="?", help=_SCHEME)
    group = parser.add_argument_group("or declare the scheme here")
    group.add_argument("--theta", metavar="θ1,...,θ6", help="such as 1/2,1/2,1/2,1/2,1/2,1/4")
    group.add_argument("--A", help="a stability function of z and s, such as '1/(1-z)'")
    group.add_argument("--B", help="the function for the drift and the noise, such as '(A-1)/z'")
    group.add_argument("--L", help="the length of the stability interval; computed if left out")
    group.add_argument("--min-stages", type=int, metavar="S", help="of a family in s (1)")
    group.add_argument("--delta", help="a multistep polynomial in zeta, such as 1-zeta")


def _add_problem_options(parser: argparse.ArgumentParser, count: Any) -> None:
    parser.add_argument("--steps", type=count, help="the number of time steps (64)")
    parser.add_argument("--cells", type=count, help="passed to the problem")
    parser.add_argument("--degree", type=int, help="passed to the problem")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another argument of the problem",
    )
    parser.add_argument("--unsafe", action="store_true", help="run what verification refuses")


def _add_solving(commands: Any, name: str, summary: str, count: Any) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, epilog=_PETSC, allow_abbrev=False
    )
    parser.add_argument("problem", help=_PROBLEM)
    _add_declaration(parser)
    _add_problem_options(parser, count)
    parser.add_argument("--samples", type=int, help="of a forward problem (100 if it has noise)")
    parser.add_argument("--seed", type=int, help="of the noise; drawn and recorded if left out")
    parser.add_argument("--stages", type=int, help="of a family, instead of the fewest")
    parser.add_argument(
        "--memory", type=float, metavar="GB", help="for a rank's block of samples (1)"
    )
    parser.add_argument("--xi-spacing", type=float, help="fixes the ξ-grid of a backward problem")
    parser.add_argument("--xi-width", type=float, help="likewise, in standard deviations")
    parser.add_argument(
        "--spatial-ranks",
        type=int,
        default=1,
        metavar="M",
        help="the ranks of each ensemble member (1)",
    )
    parser.add_argument(
        "--output", metavar="FOLDER", help="for the results (output/PROBLEM-SCHEME)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the results in the folder"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bspdefd", description="Verify time schemes, and solve stochastic PDEs with them."
    )
    parser.add_argument("--version", action="version", version=f"bspdefd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the schemes and problems of the catalogue")

    check = commands.add_parser(
        "check",
        help="verify a scheme; needs no Firedrake",
        description="Verify a scheme. Exits with 0 if it is ok, 1 if not, and 2 on bad input.",
    )
    _add_declaration(check)
    formats = check.add_mutually_exclusive_group()
    for name in ("json", "latex"):
        formats.add_argument(f"--{name}", action="store_true", help=f"print the report as {name}")
    check.add_argument("--plot", metavar="FILE", help="save a picture, such as report.png")

    generate = commands.add_parser("generate", help="print the time loop of a scheme")
    _add_declaration(generate)
    generate.add_argument("--problem", help=f"{_PROBLEM}; without it, the step has every term")
    _add_problem_options(generate, int)
    generate.add_argument(
        "--stages", type=int, help="of a family (the fewest; without a problem, 5)"
    )

    run = _add_solving(commands, "run", "solve a problem, under mpiexec or alone", int)
    run.add_argument(
        "--times", type=_list_of(float), help="more times for a forward problem's statistics"
    )
    run.add_argument(
        "--history", action="store_true", help="store a backward problem's fields at all (t, w)"
    )
    run.add_argument(
        "--checkpoint-interval", type=float, default=300, metavar="SECONDS", help="(300)"
    )
    run.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint")

    summary = "measure errors and rates, for a list such as --steps 16,32,64 or --cells 4,8,16"
    converge = _add_solving(commands, "converge", summary, _list_of(int))
    converge.add_argument(
        "--reference", type=int, help="the steps or cells of the run to compare with"
    )

    commands.add_parser("install-firedrake", help="build Firedrake for this Python environment")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    """Return the arguments. ``petsc`` has the words that are for PETSc."""
    ours: list[str] = []
    petsc: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        if previous in _FORMULAS:
            # Joined, as argparse would take a formula with a leading minus for a flag.
            ours[-1] += f"={word}"
        elif (words[0] in ("run", "converge") and _is_petsc_option(word)) or (
            petsc
            and petsc[-1] is previous
            and _is_petsc_option(previous)
            and not word.startswith("--")
        ):
            petsc.append(word)
        else:
            ours.append(word)
    arguments = _parser().parse_args(ours)
    arguments.petsc, arguments.words = petsc, words
    return arguments


def _is_petsc_option(word: str) -> bool:
    return bool(re.fullmatch(r"-[A-Za-z]\w+", word))
