"""The commands and their flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import TypeAlias

from bspdefd import __version__
from bspdefd._cli.settings import read_as

_Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_SCHEME = "a name from `bspdefd list`, or a Python file that defines `scheme`"
_PROBLEM = "a name from `bspdefd list`, or a Python file that defines `problem`"
_PETSC = "Options with one dash, such as -ksp_type cg or -log_view, go to PETSc."
SOLVING = ("run", "converge", "estimate")
# Their values may start with a minus, which argparse would take for a flag.
_SIGNED = ("--theta", "--A", "--B", "--L", "--delta", "--starts")


def _reader(kind: object) -> Callable[[str], object]:
    def read(text: str) -> object:
        try:
            return read_as(text, kind)
        except ValueError as expected:
            raise argparse.ArgumentTypeError(f"{text} is not {expected}") from None

    return read


_whole, _real, _wholes, _reals = map(_reader, (int, float, list[int], list[float]))


def _add_declaration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scheme", nargs="?", help=_SCHEME)
    group = parser.add_argument_group("or declare the scheme here")
    group.add_argument("--theta", metavar="θ1,...,θ6", help="such as 1/2,1/2,1/2,1/2,1/2,1/4")
    group.add_argument("--A", help="a stability function of z and s, such as '1/(1-z)'")
    group.add_argument("--B", help="the function for the drift and the noise, such as '(A-1)/z'")
    group.add_argument("--L", help="the length of the stability interval; computed if left out")
    group.add_argument("--min-stages", type=_whole, metavar="S", help="of a family in s (1)")
    group.add_argument("--delta", help="a multistep polynomial in zeta, such as 1-zeta")


def _add_problem_options(parser: argparse.ArgumentParser, count: Callable[[str], object]) -> None:
    parser.add_argument("--steps", type=count, help="the number of time steps")
    parser.add_argument("--cells", type=count, help="passed to the problem")
    parser.add_argument("--degree", type=_whole, help="passed to the problem")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another argument of the problem; `bspdefd list` shows them",
    )
    parser.add_argument("--unsafe", action="store_true", help="run what verification refuses")
    parser.add_argument(
        "--implicit-drift", action="store_true", help="solve for the drift, with a multistep scheme"
    )


def _add_solving(
    commands: _Commands, name: str, summary: str, count: Callable[[str], object]
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=_PETSC, allow_abbrev=False
    )
    parser.add_argument("problem", help=_PROBLEM)
    _add_declaration(parser)
    _add_problem_options(parser, count)
    parser.add_argument("--seed", type=_whole, help="of the noise; drawn and recorded if left out")
    parser.add_argument(
        "--memory", type=_real, metavar="GB", help="for a rank's block of samples (1)"
    )
    parser.add_argument("--no-guard", action="store_true", help="do not watch for instability")
    parser.add_argument(
        "--spatial-ranks",
        type=_whole,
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
    parser.add_argument(
        "--checkpoint-interval", type=_real, default=300, metavar="SECONDS", help="(300)"
    )
    parser.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_sizes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples", type=_whole, help="of a forward problem (100 if it is random)")
    parser.add_argument("--stages", type=_whole, help="of a family, instead of the fewest")
    parser.add_argument("--xi-spacing", type=_real, help="fixes the ξ-grid of a backward problem")
    parser.add_argument("--xi-width", type=_real, help="likewise, in standard deviations")
    parser.add_argument("--xi-tolerance", type=_real, help="the error that the ξ-grid aims at")


def _add_run(commands: _Commands) -> None:
    run = _add_solving(commands, "run", "solve a problem, in 64 steps by default", _whole)
    _add_sizes(run)
    forward = run.add_argument_group("for a forward problem")
    forward.add_argument("--times", type=_reals, help="more times for the statistics")
    forward.add_argument("--path", type=_whole, metavar="SAMPLE", help="write all steps of one")
    forward.add_argument(
        "--on-failure", choices=("raise", "skip"), help="skip leaves out samples that blow up"
    )
    backward = run.add_argument_group("for a backward problem")
    backward.add_argument("--history", action="store_true", help="store the fields at all (t, w)")
    backward.add_argument(
        "--at",
        type=_reals,
        action="append",
        metavar="T,W",
        help="write the fields at this time and w, such as 0.5,-1; it can be repeated",
    )
    backward.add_argument(
        "--starts", type=_reals, metavar="A,B", help="the values of w to cover at t = 0"
    )


def _add_studies(commands: _Commands) -> None:
    summary = "measure errors and rates, for a list such as --steps 16,32,64 or --cells 4,8,16"
    converge = _add_solving(commands, "converge", summary, _wholes)
    _add_sizes(converge)
    converge.add_argument(
        "--reference", type=_whole, help="the steps or cells of the run to compare with"
    )

    summary = "estimate expectations to a tolerance; --cells and --steps are the coarsest level (4)"
    estimate = _add_solving(commands, "estimate", summary, _whole)
    estimate.add_argument(
        "--tolerance",
        type=_reals,
        required=True,
        help="the root mean square error; one for all observables, or one for each",
    )
    estimate.add_argument(
        "--observable",
        action="append",
        metavar="NAME",
        help="one of the problem's, or squared_L2_norm; it can be repeated (all of the problem's)",
    )
    estimate.add_argument(
        "--budget", type=_real, metavar="WORK", help="the most unknowns x steps x stages to spend"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bspdefd", description="Verify time schemes, and solve stochastic PDEs with them."
    )
    parser.add_argument("--version", action="version", version=f"bspdefd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    listing = commands.add_parser("list", help="list the schemes and problems of the catalogue")
    listing.add_argument("problem_file", nargs="?", metavar="PROBLEM", help="show only this one")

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
    _add_problem_options(generate, _whole)
    generate.add_argument(
        "--stages", type=_whole, help="of a family (the fewest; without a problem, 5)"
    )

    _add_run(commands)
    _add_studies(commands)
    commands.add_parser("install-firedrake", help="build Firedrake for this Python environment")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    """Return the arguments. ``petsc`` has the words that are for PETSc."""
    ours: list[str] = []
    petsc: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        if previous in _SIGNED:
            ours[-1] += f"={word}"
        elif (words[0] in SOLVING and _is_petsc_option(word)) or (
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
