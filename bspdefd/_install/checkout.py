"""Give a checkout a virtual environment that sees Firedrake and the checkout itself."""

from __future__ import annotations

import hashlib
import subprocess
import sys
from pathlib import Path

from .build import Build, InstallError, cache_directory, require_known_system, say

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


def python_with_firedrake() -> Path:
    """Return this Python if it imports Firedrake, else that of the shared build."""
    python = Path(sys.executable)
    if _imports(python, "firedrake"):
        say(f"using the Firedrake that {python} imports")
        return python
    require_known_system()
    python = Build(cache_directory()).complete()
    say(f"using the Firedrake in {cache_directory()}")
    return python


def set_up(checkout: Path) -> None:
    """Create or update ``checkout/.venv``."""
    venv = checkout / ".venv"
    python, stamp = venv / "bin" / "python", venv / "bspdefd-setup"
    inputs = (checkout / "setup.cfg").read_bytes() + bytes(checkout)
    state = hashlib.sha256(inputs).hexdigest()
    linked = _imports(python, "firedrake")
    if linked and stamp.exists() and stamp.read_text() == state:
        return
    if not linked:
        provider = python_with_firedrake()
        subprocess.run([provider, "-m", "venv", venv], check=True)
        site = Path(_output(python, "import sysconfig; print(sysconfig.get_path('purelib'))"))
        # addsitedir, unlike a plain path, also follows the provider's own editable installs.
        links = [
            f"import site; site.addsitedir({directory!r})\n"
            for directory in _output(provider, _SITE_DIRECTORIES).splitlines()
        ]
        (site / "firedrake.pth").write_text("".join(links))
    say(f"installing bspdefd and its test tools into {venv} (about a minute)")
    install = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*install, "--editable", ".[dev]"], cwd=checkout, check=False).returncode:
        raise InstallError("pip could not install bspdefd; run this command again to resume")
    if not _imports(python, "firedrake, bspdefd"):
        raise InstallError(f"{python} cannot import firedrake; remove {venv} and try again")
    stamp.write_text(state)
    say(f"ready: {python}")
