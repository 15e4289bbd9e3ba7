"""The commands that solve, on real ranks."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import ranks

PROBLEM = """\
from pathlib import Path

from firedrake import *

import bspdefd as bs

observables = {"=SUM(1), \\"mass\\"": lambda u: u * dx}


def problem(cells=None, degree=1, comm=COMM_WORLD):
    mesh = Mesh(str(Path(__file__).with_name("carré.msh")), comm=comm)
    return bs.ForwardProblem(
        FunctionSpace(mesh, "CG", degree), 1, noise=bs.MaternNoise(0.5), dirichlet={11: 0},
        drift=lambda t, u: 1 - u,
    )
"""


def bspdefd(count, folder, *words, check=True):
    return ranks.run(count, "-m", "bspdefd", *words, cwd=folder, check=check)


def results(folder):
    return json.loads((folder / "record.json").read_text())["results"]


def numbers(folder):
    with open(folder / "statistics.csv", encoding="utf-8") as file:
        return np.array([row[2:] for row in list(csv.reader(file))[1:]], dtype=float)


def own_problem(folder, version="4.1", source=PROBLEM):
    (folder / "mon problème.py").write_bytes(source.replace("\n", "\r\n").encode("utf-8-sig"))
    mesh = (ranks.ROOT / "tests" / "meshes" / f"square-{version}.msh").read_bytes()
    (folder / "carré.msh").write_bytes(mesh.replace(b"\n", b"\r\n"))
    return "mon problème.py"


def kill_midway(count, arguments, folder, number=signal.SIGKILL):
    """Send a signal after a seeded number of checkpoints, and a seeded part of a step."""
    job = subprocess.Popen(
        ranks.command(count, *arguments),
        cwd=folder.parent,
        env=ranks.ENVIRONMENT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    rng, seen, file = np.random.default_rng(len(arguments)), set(), folder / "checkpoint.zip"
    wanted = rng.integers(3, 20)
    while len(seen) < wanted:
        assert job.poll() is None, job.stderr.read()
        if file.exists():
            seen.add(file.stat().st_mtime_ns)
        time.sleep(0.001)
    time.sleep(0.005 * rng.random())
    workers = psutil.Process(job.pid).children() if count > 1 else [job]
    for worker in workers if number == signal.SIGKILL else workers[-1:]:
        os.kill(worker.pid, number)
    errors = job.communicate(timeout=60)[1]
    assert job.returncode and not (folder / "record.json").exists()
    return errors


def test_a_folder_has_all_that_repeats_its_run(tmp_path):
    words = [
        "run",
        own_problem(tmp_path),
        "sk_rock",
        "--steps",
        "4",
        "--times",
        "0.5",
        "--output",
        "a b",
    ]
    done = bspdefd(2, tmp_path, *words, "-ksp_type", "cg", "-pc_type", "jacobi", "-log_view")
    assert all(done.stdout.count(word) == 1 for word in ("Grid:", "2 ensemble member", "Memory:"))
    assert "bspdefd.solve" in done.stdout and "KSPSolve" in done.stdout
    assert "time left" in done.stderr and "\r" not in done.stderr
    folder = tmp_path / "a b"
    assert {"fields.pvd", "fields.png", "statistics.csv", "samples.csv", "step.py"} <= {
        f.name for f in folder.iterdir()
    }
    assert "'=SUM(1)" in (folder / "statistics.csv").read_text()

    record = json.loads((folder / "record.json").read_text())
    assert record["scheme"]["ok"] and "MaternNoise" in record["problem"]["source"]
    first = numbers(folder)
    own_problem(tmp_path, "2.2")
    bspdefd(2, tmp_path, *record["command"][1:], "--overwrite", "--spatial-ranks", "2")
    np.testing.assert_allclose(numbers(folder), first, 1e-9)


def test_the_command_keeps_firedrakes_kernels_apart_by_processor(tmp_path, monkeypatch):
    (tmp_path / "area.py").write_text(
        "from firedrake import *\nprint(assemble(1 * dx(UnitIntervalMesh(1))))\n"
    )
    monkeypatch.setitem(ranks.ENVIRONMENT, "PYOP2_CACHE_DIR", str(tmp_path / "cache"))
    for processor in ("old", "new"):
        launcher = (
            "from bspdefd._blocks.kernels import native; "
            f"native._processor = lambda: {processor!r}; import bspdefd.__main__"
        )
        done = ranks.run(1, "-c", launcher, "run", "area.py", "euler", cwd=tmp_path, check=False)
        assert float(done.stdout) == 1
    kernels = (tmp_path / "cache").rglob("*.so")
    assert {file.relative_to(tmp_path).parts[1] for file in kernels} == {"old", "new"}


def test_converge(tmp_path):
    done = bspdefd(
        1,
        tmp_path,
        "converge",
        "sine_wave",
        "bdf2",
        "--steps",
        "16,32",
        "--set",
        "printed=True",
        "--output",
        ".",
    )
    assert "predicted" in done.stdout and results(tmp_path)["rates"]["y_L2"] == pytest.approx(
        2.06, abs=0.01
    )
    refused = bspdefd(1, tmp_path, "converge", "sine_wave", "bdf2", "--output", ".", check=False)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr


@pytest.mark.parametrize("where", ["1 / (COMM_WORLD.rank - 1)", "1 / 0"])
def test_an_error_in_a_callback_ends_the_job_with_one_message(tmp_path, where):
    file = own_problem(tmp_path, source=PROBLEM.replace("1 - u", f"u * ({where})"))
    done = bspdefd(2, tmp_path, "run", file, "sk_rock", check=False)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count("mon problème.py, line 14: drift raised ZeroDivisionError") == 1


@pytest.mark.parametrize(
    ("words", "counts", "number"),
    [
        ("sine_wave bdf3 --cells 20 --steps 150 --history", (2, 3), signal.SIGKILL),
        (
            "stochastic_heat sk_rock --steps 100 --samples 60 --memory 2e-4 --seed 1 --times 0.05",
            (2, 1),
            signal.SIGKILL,
        ),
        (
            "subdiffusion bdf2 --cells 16 --set time=0.4 --steps 200 --samples 9 --seed 1",
            (1, 2),
            signal.SIGKILL,
        ),
        ("sine_wave euler --cells 20 --steps 150", (2, 1), signal.SIGTERM),
    ],
)
def test_a_killed_job_resumes_on_another_rank_count(tmp_path, words, counts, number):
    words = ["run", *words.split(), "--quiet"]
    bspdefd(1, tmp_path, *words, "--output", "whole")
    flags = ["--output", "cut", "--checkpoint-interval", "0"]
    errors = kill_midway(counts[0], ["-m", "bspdefd", *words, *flags], tmp_path / "cut", number)
    assert number == signal.SIGKILL or errors.count("--resume") == 1

    spatial = str(2 if counts[1] == 2 else 1)
    bspdefd(counts[1], tmp_path, *words, "--output", "cut", "--resume", "--spatial-ranks", spatial)
    np.testing.assert_allclose(
        numbers(tmp_path / "cut"), numbers(tmp_path / "whole"), rtol=1e-10, atol=1e-10
    )


def test_an_installed_wheel_works_outside_the_checkout(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(
        ranks.ROOT, source, ignore=shutil.ignore_patterns(".*", "output", "build", "*.egg-info")
    )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    ours = [file for kind in ("*.py", "*.c") for file in (source / "bspdefd").rglob(kind)]
    wanted = ["bspdefd/py.typed", "bspdefd/schemes/bdf2.py", *(f.relative_to(source) for f in ours)]
    assert [name for name in wanted if not (site / name).exists()] == []
    work.mkdir()
    (work / "mine.py").write_text(
        "import bspdefd as bs\nassert '/site/' in bs.__file__\nscheme = bs.ThetaScheme(.5, .5, "
        ".2, .2, .8, .1)"
    )

    def launcher(hide=""):
        return "-c", f"import sys; sys.path.insert(0, {str(site)!r}); {hide}import bspdefd.__main__"

    def installed(count, *words, hide=""):
        return ranks.run(count, *launcher(hide), *words, cwd=work, check=False)

    assert installed(2, "run", "sine_wave", "mine.py", "--output", ".").returncode == 0
    assert results(work)["error_y_L2"] < 2e-5
    words = ["estimate", "stochastic_heat", "bdf1", "--tolerance=5e-3", "--seed=1", "--output"]
    assert installed(1, *words, "whole").returncode == 0
    kill_midway(2, [*launcher(), *words, "cut", "--checkpoint-interval", "0"], work / "cut")
    assert installed(2, *words, "cut", "--resume").returncode == 0
    whole, resumed = (results(work / name)["value"] for name in ("whole", "cut"))
    assert resumed == pytest.approx(whole, rel=1e-10)
    without = "sys.modules.update(firedrake=None, petsc4py=None, mpi4py=None, ufl=None); "
    assert installed(1, "check", "mine.py", hide=without).returncode == 0
    assert (
        "bspdefd install-firedrake"
        in installed(1, "run", "sine_wave", "mine.py", hide=without).stderr
    )
