"""The scheme that a command names, or declares by flags."""

from __future__ import annotations

import argparse
from typing import Any

from bspdefd._cli.loading import UserError, load_module, locate
from bspdefd._cli.notation import read
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.scheme import Scheme
from bspdefd._symbolic.stability import StabilityScheme
from bspdefd._symbolic.theta import ThetaScheme

loaded: set[str] = set()
"""How messages write the schemes that commands have loaded."""


def load_scheme(arguments: argparse.Namespace) -> Scheme:
    """Return the scheme that the arguments name or declare."""
    scheme = declared(arguments)
    if (scheme is None) == (arguments.scheme is None):
        raise UserError("give one scheme: a name, a file, --theta, --A with --B, or --delta")
    if scheme is None:
        scheme = load_module(locate(arguments.scheme, "scheme"), "scheme").scheme
    if not isinstance(scheme, Scheme):
        raise UserError(
            f"`scheme` in {arguments.scheme} is a {type(scheme).__name__}, not a scheme"
        )
    loaded.update((repr(scheme), str(scheme)))
    return scheme


def declared(arguments: argparse.Namespace) -> Scheme | None:
    """Return the scheme of the flags, or None if there are none."""
    given: dict[str, Any] = {}
    for name in ("theta", "A", "B", "L", "delta"):
        if (text := getattr(arguments, name)) is None:
            continue
        known = {"A": given["A"]} if name == "B" and "A" in given else {}
        try:
            given[name] = read(text, known, is_list=name == "theta")
        except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
            raise UserError(f"cannot read --{name} {text}: {error}") from None
    if set(given) - {"L"} == {"A", "B"}:
        least = 1 if arguments.min_stages is None else arguments.min_stages
        return StabilityScheme(**given, min_stages=least)
    if arguments.min_stages is not None:
        raise UserError("--min-stages goes with --A and --B; a file sets its own min_stages")
    if set(given) == {"theta"}:
        if len(given["theta"]) != 6:
            raise UserError(f"--theta needs six values with commas between, not {arguments.theta}")
        return ThetaScheme(*given["theta"])
    if set(given) == {"delta"}:
        return MultistepScheme(given["delta"])
    if given:
        raise UserError("declare one scheme: by --theta, by --A and --B (and --L), or by --delta")
    return None
