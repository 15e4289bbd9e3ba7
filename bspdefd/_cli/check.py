"""``bspdefd check``."""

from __future__ import annotations

import argparse
import json

from bspdefd._cli.formulas import load_scheme
from bspdefd._cli.loading import UserError
from bspdefd._symbolic.scheme import verify


def command(arguments: argparse.Namespace) -> int:
    """Print the report, and return 0 if the scheme is ok."""
    try:
        report = verify(load_scheme(arguments))
        if arguments.json:
            print(json.dumps(report.as_dict(), indent=2))
        else:
            print(report.latex() if arguments.latex else report)
        if arguments.plot is not None:
            report.plot(arguments.plot)
    # Exit code 1 says that the scheme is not ok, so it must not also mean a bad file name.
    except (OSError, ValueError) as error:
        raise UserError(str(error)) from error
    return 0 if report.ok else 1
