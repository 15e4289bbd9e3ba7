"""``bspdefd install-firedrake``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from bspdefd._install.environment import provide_firedrake


def command(arguments: argparse.Namespace) -> int:
    """Make Firedrake importable by the Python that runs this."""
    provide_firedrake(Path(sys.executable))
    return 0
