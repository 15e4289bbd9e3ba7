"""``bspdefd list``."""

from __future__ import annotations

import argparse
import ast

from bspdefd._cli.loading import catalogue, read_source


def command(arguments: argparse.Namespace) -> int:
    """Print the names with their summaries. The files are not run, so Firedrake is not needed."""
    for kind in ("scheme", "problem"):
        print(f"{kind.capitalize()}s:")
        for name, file in catalogue(kind).items():
            summary = (ast.get_docstring(ast.parse(read_source(file))) or "\n").splitlines()[0]
            print(f"  {name:<20}{summary}")
    return 0
