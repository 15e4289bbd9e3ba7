"""Making Firedrake importable in a Python environment, and a checkout's own environment."""

from __future__ import annotations

import hashlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from .build import INSTRUCTIONS, Build, InstallError, cache_directory, require_known_system, say

_SITE_DIRECTORIES = """
import os, site, sys
known = [*site.getsitepackages(), site.getusersitepackages()]
known += os.environ.get("PYTHONPATH", "").split(os.pathsep)
print(*(path for path in sys.path if path and path in known), sep="\\n")
"""


def _imports(python: Path, modules: str) -> bool:
    if not python.exists():
        return False
    # From the root directory, so that the checkout is not found merely by being the current one.
    command = [str(python), "-c", f"import {modules}"]
    return subprocess.run(command, capture_output=True, cwd="/", check=False).returncode == 0


def _output(python: Path, program: str) -> str:
    return subprocess.check_output([python, "-c", program], text=True, cwd="/").strip()


def provide_firedrake(python: Path, provider: Path | None = None) -> None:
    """Make ``python`` import the Firedrake of ``provider``, or else that of the shared build."""
    if _imports(python, "firedrake"):
        say(f"{python} imports Firedrake")
        return
    site = Path(_output(python, "import sysconfig; print(sysconfig.get_path('purelib'))"))
    if not os.access(site, os.W_OK):
        raise InstallError(f"cannot write to {site}: install bspdefd in a virtual environment")
    if provider is None:
        require_known_system()
        provider = Build(cache_directory()).complete()
    # addsitedir, unlike a plain path, also follows the provider's own editable installs.
    directories = _output(provider, _SITE_DIRECTORIES).splitlines()
    (site / "firedrake.pth").write_text(
        "".join(f"import site; site.addsitedir({d!a})\n" for d in directories)
    )
    if not _imports(python, "firedrake"):
        raise InstallError(
            f"{python} cannot import the Firedrake of {provider}; see {INSTRUCTIONS}"
        )
    say(f"{python} now uses the Firedrake of {provider}")


def set_up(checkout: Path) -> None:
    """Create or update ``checkout/.venv``."""
    venv = checkout / ".venv"
    python, stamp = venv / "bin" / "python", venv / "bspdefd-setup"
    state = hashlib.sha256((checkout / "setup.cfg").read_bytes() + bytes(checkout)).hexdigest()
    current = stamp.exists() and stamp.read_text() == state and python.with_name("bspdefd").exists()
    if current and _imports(python, "firedrake"):
        return
    ours = Path(sys.executable)
    if not _imports(python, "pip"):
        if importlib.util.find_spec("ensurepip") is None:
            require_known_system()
            Build(cache_directory()).complete()  # brings the package that has it
        subprocess.run([ours, "-m", "venv", venv], check=True)
    provide_firedrake(python, ours if _imports(ours, "firedrake") else None)
    say(f"installing bspdefd and its test tools into {venv} (about a minute)")
    install = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*install, "--editable", ".[dev]"], cwd=checkout, check=False).returncode:
        raise InstallError("pip could not install bspdefd; run this command again to resume")
    stamp.write_text(state)
    say(f"ready: {python}")
