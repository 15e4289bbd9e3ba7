"""``python -m bspdefd``, the same as the ``bspdefd`` command."""

from bspdefd._cli.main import main

main()
