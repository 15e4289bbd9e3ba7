"""Schemes that are declared by flags."""

from __future__ import annotations

import argparse
from typing import Any

from bspdefd._cli.loading import UserError
from bspdefd._cli.notation import read
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.stability import StabilityScheme
from bspdefd._symbolic.theta import ThetaScheme


def declared(arguments: argparse.Namespace) -> Any:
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
