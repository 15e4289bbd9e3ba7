"""Environments for the programs that we are compared with, which keeps their packages from ours."""

import subprocess
import sys
from pathlib import Path


def python_with(name: str, *packages: str) -> Path:
    """Return the Python of the environment ``name``, which gets ``packages`` on its first use."""
    folder, wanted = Path(".venv", name), " ".join(packages)
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists() or ready.read_text() != wanted:
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        ready.write_text(wanted)
    return python
