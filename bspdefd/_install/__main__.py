"""What ``make setup`` runs."""

import sys
from pathlib import Path

from .build import InstallError
from .environment import set_up

if sys.version_info < (3, 11):  # noqa: UP036 (this runs before pip can enforce the version)
    sys.exit("bspdefd needs Python 3.11 or later: try `make setup PYTHON=python3.11`")
try:
    set_up(Path.cwd())
except InstallError as error:
    sys.exit(f"bspdefd setup: {error}")
except KeyboardInterrupt:
    sys.exit("bspdefd setup: interrupted; run the same command again to resume")
