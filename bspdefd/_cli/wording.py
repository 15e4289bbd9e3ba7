"""Saying a message of the Python interface with flags and catalogue names."""

from __future__ import annotations

import argparse
import re
import shlex
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from bspdefd._cli.loading import UserError, catalogue
from bspdefd._symbolic.scheme import Scheme

_SWITCHES = "unsafe|implicit_drift|resume"
_VALUED = "samples|seed|stages|times|steps|cells|degree|reference|budget|tolerance|memory|starts"
_VALUED += "|on_failure"
# In this order, as the later ones are more general.
_PHRASES = [
    (r"(history=)?History\(file, overwrite=True\)", "--overwrite"),
    (
        r", as in history=History\(file, paths=.*",
        ", which needs Python. Leave out --history, and any --at after the time 0",
    ),
    (r"history=(\"[^\"]*\")?", "--history"),
    (r"(xi=)?XiGrid\(([^()]*)\)", lambda m: " ".join(map("--xi-{}".format, _names(m[2])))),
    (r"starts=\(a, b\)", "--starts A,B"),
    (r"\bguard=False", "--no-guard"),
    (rf"\b({_SWITCHES})=True", lambda m: _flag(m[1])),
    (
        rf"(?<![\w(-])(?<!=, )({_VALUED})=(\"\w+\"|'\w+'|\w+(?:[.+-]+\w+)*|\.\.\.)?",
        lambda m: f"{_flag(m[1])} {(m[2] or '').strip(chr(34) + chr(39))}".strip(),
    ),
    (rf"^(each of )?({_VALUED}) (?=must|is |are )", lambda m: f"{m[1] or ''}{_flag(m[2])} "),
    (r"^starts has\b", "what --at or --starts asks for has"),
    (r"\bsteps and cells\b", "--steps and --cells"),
    (r"\bPass (?=--)", "Add "),
    (r"\bpass (?=--)", "add "),
    (r"Leave out solver_parameters", "Leave out PETSc's options"),
    (r"\bsolver_parameters\b", "PETSc's options"),
    (r"result\.path\((\w*)\)", lambda m: f"--path {m[1] if m[1].isdigit() else 'SAMPLE'}"),
    (r"result\.failed", "failed.csv"),
    (r", as with scheme\.subs\. verify\(scheme\)\.holds_if", ". `bspdefd check`"),
    (r"Implicit Euler or BDF2 would do \([^()]*\)", "The schemes bdf1 and bdf2 would do"),
    (r"\b[Ii]mplicit Euler or BDF2", "bdf1 or bdf2"),
    (r"\b[Ii]mplicit Euler\b", "implicit_euler"),
    (r"\bmore cells and steps\b", "more --cells and --steps"),
    (r"(?<=start from )more (cells|steps)\b", r"more --\1"),
    (r"StabilityScheme that depends on s", "family in s, such as sk_rock"),
    (r"MultistepScheme(,? such as [\w-]+)", r"multistep scheme\1"),
    (r"\bThetaScheme\b(?!\()", "θ-scheme (such as theta_set3)"),
    (r"\bMultistepScheme\b(?!\()", "multistep scheme (such as bdf2)"),
    (r"\bStabilityScheme\b(?!\()", "stability function (such as implicit_euler)"),
    (r"\b(Backward|Forward)(Stokes)?Problem\b(?!\()", lambda m: f"{m[1].lower()} problem"),
]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _names(keywords: str) -> list[str]:
    return re.findall(r"(\w+)=", keywords)


def in_flags(message: str, arguments: argparse.Namespace) -> str:
    """Return ``message`` with flags for keywords, and catalogue names for declarations."""
    if arguments.command == "check":
        return message
    from bspdefd._cli.formulas import loaded

    for written in loaded:
        message = message.replace(written, getattr(arguments, "scheme", None) or "the scheme")
    while found := re.search(r"\b(Theta|Multistep|Stability)Scheme\(", message):
        end = _closing(message, found.end())
        name = _name_of(message[found.start() : end])
        message = message[: found.start()] + name + message[end:]
    for pattern, replacement in _PHRASES:
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    # "BDF2, bdf2, which" names it twice.
    return re.sub(r"\b([a-z]+\d), (?:which is )?(\1)\b", r"\2", message, flags=re.I)


def _closing(text: str, start: int) -> int:
    depth = 1
    for end, character in enumerate(text[start:], start + 1):
        depth += (character == "(") - (character == ")")
        if not depth:
            return end
    return len(text)


@cache
def _schemes() -> dict[str, Scheme]:
    return {name: import_module(f"bspdefd.schemes.{name}").scheme for name in catalogue("scheme")}


def _name_of(declaration: str) -> str:
    """Return the name of the scheme that Python's ``declaration`` makes, or else its flags."""
    from bspdefd._cli.formulas import declared

    if declaration.endswith("...)"):
        return "the scheme"
    kind, _, inside = declaration[:-1].partition("(")
    flags: dict[str, Any] = dict.fromkeys(("theta", "A", "B", "L", "delta", "min_stages"))
    if kind == "StabilityScheme":
        parts = re.split(r", (?![^()]*\))", inside)
        for name, part in zip(("A", "B", "L", "min_stages"), parts, strict=False):
            given, _, value = part.rpartition("=")
            flags[given or name] = value
    else:
        flags["theta" if kind == "ThetaScheme" else "delta"] = inside
    meant = None
    with suppress(UserError, ValueError, TypeError):
        meant = declared(argparse.Namespace(**flags))
    for name, scheme in _schemes().items():
        if declaration == repr(scheme) or meant == scheme:
            return name
    return " ".join(f"{_flag(name)} {shlex.quote(text)}" for name, text in flags.items() if text)
