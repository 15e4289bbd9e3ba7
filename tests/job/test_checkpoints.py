import io
import os
import resource
import shutil
import signal
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ranks
from bspdefd.problems import sine_wave, stochastic_heat, subdiffusion
from bspdefd.schemes import bdf2, bdf3, euler, implicit_euler

import bspdefd as bs
from bspdefd._job.job import Job
from bspdefd._job.progress import Progress


@pytest.fixture
def signal_after(monkeypatch):
    """Have the process send itself a real signal after that many steps."""

    def arrange(steps, number=signal.SIGTERM):
        count, after_step = iter(range(1, 10**9)), Job.after_step

        def counting(job, save):
            if next(count) == steps:
                os.kill(os.getpid(), number)
            after_step(job, save)

        monkeypatch.setattr(Job, "after_step", counting)

    return arrange


def refined():
    V = sine_wave.problem(cells=2).V
    return bs.BackwardProblem(V, 1, terminal=lambda w: fd.sin(3 * w[0] + 1))


@pytest.mark.parametrize(
    ("steps", "number"), [(1, signal.SIGTERM), (8, signal.SIGINT), (11, signal.SIGTERM)]
)
def test_a_backward_run_with_a_history_resumes_also_while_it_refines(
    tmp_path, signal_after, steps, number
):
    whole = bs.solve(refined(), bdf3.scheme, 8, history=tmp_path / "whole.h5")
    options = {"history": tmp_path / "run.h5", "checkpoint": tmp_path / "run.zip"}
    signal_after(steps, number)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(bs.Interrupted, match=r"saved in .*run\.zip"):
        bs.solve(refined(), bdf3.scheme, 8, **options)
    assert signal.getsignal(signal.SIGINT) is handler
    for _ in range(2):  # a finished run resumes too
        resumed = bs.solve(refined(), bdf3.scheme, 8, resume=True, **options)
        assert resumed.xi_grid == whole.xi_grid
        for t in (0, 0.5, 1):
            np.testing.assert_allclose(
                resumed.at(t, 0).z.dat.data_ro, whole.at(t, 0).z.dat.data_ro, 1e-12
            )


@pytest.mark.parametrize("steps", [30, 70, 120])
def test_a_fractional_run_resumes_with_its_drawn_seed_and_another_block_size(
    tmp_path, signal_after, steps
):
    problem = subdiffusion.problem(8, time=0.4)
    options = {"samples": 7, "times": [0.25], "observables": {"u": lambda u: u * fd.dx}}
    signal_after(steps)
    with pytest.raises(bs.Interrupted):
        bs.solve(problem, bdf2.scheme, 70, block=4, checkpoint=tmp_path / "run.zip", **options)
    resumed = bs.solve(
        problem, bdf2.scheme, 70, block=3, checkpoint=tmp_path / "run.zip", resume=True, **options
    )
    whole = bs.solve(problem, bdf2.scheme, 70, seed=resumed.seed, **options)
    for t in (0.25, 0.5):
        np.testing.assert_allclose(
            resumed.at(t).variance.dat.data_ro, whole.at(t).variance.dat.data_ro, 1e-11
        )
        np.testing.assert_allclose(
            resumed.at(t).observables["u"], whole.at(t).observables["u"], 1e-11
        )


@pytest.fixture
def unfinished(tmp_path, signal_after):
    signal_after(2)
    with pytest.raises(bs.Interrupted):
        bs.solve(sine_wave.problem(4), euler.scheme, 4, checkpoint=tmp_path / "run.zip")
    return tmp_path / "run.zip"


def test_other_settings_are_refused_by_name(unfinished):
    for problem, scheme, steps, name in [
        (sine_wave.problem(4), euler.scheme, 5, "number of steps"),
        (sine_wave.problem(4), bdf2.scheme, 4, "scheme"),
        (sine_wave.problem(5), euler.scheme, 4, "mesh"),
        (sine_wave.problem(4, printed=True), euler.scheme, 4, "driver"),
        (stochastic_heat.problem(4), implicit_euler.scheme, 4, "kind of problem"),
    ]:
        with pytest.raises(bs.StorageError, match=rf"run\.zip is from other settings.*{name}"):
            bs.compile(problem, scheme, steps, checkpoint=unfinished, resume=True)
    with pytest.raises(bs.StorageError, match="unfinished run"):
        bs.compile(sine_wave.problem(4), euler.scheme, 4, checkpoint=unfinished)


def test_damage_is_refused_by_name(unfinished):
    whole = unfinished.read_bytes()
    inside = whole.index(b"-values.npy") + 400
    for damaged in (
        whole[:-30],
        b"",
        whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :],
    ):
        unfinished.write_bytes(damaged)
        with pytest.raises(bs.StorageError, match=r"run\.zip is damaged"):
            bs.compile(sine_wave.problem(4), euler.scheme, 4, checkpoint=unfinished, resume=True)


def test_a_failed_write_leaves_the_previous_checkpoint_whole(unfinished):
    before = unfinished.read_bytes()
    loop = bs.compile(
        sine_wave.problem(4), euler.scheme, 4, checkpoint=bs.Checkpoint(unfinished, 0), resume=True
    )
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(bs.StorageError, match="cannot write the checkpoint"):
            loop.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert unfinished.read_bytes() == before and list(unfinished.parent.iterdir()) == [unfinished]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "problem", "options", "field"),
    [
        ("backward", lambda: sine_wave.problem(2, 1), {}, "y"),
        ("forward", lambda: subdiffusion.problem(4), {"samples": 3, "seed": 1}, "variance"),
        ("multistep", lambda: stochastic_heat.problem(4), {"samples": 3, "seed": 1}, "mean"),
    ],
)
def test_files_of_each_format_version_resume(tmp_path, version, name, problem, options, field):
    stored = Path(__file__).parents[1] / "stored" / f"checkpoint-{version}-{name}.zip"
    file = shutil.copy(stored, tmp_path)
    loop = bs.compile(problem(), bdf2.scheme, 4, checkpoint=file, resume=True, **options)
    assert 0 < loop.t < problem().T
    resumed, whole = loop.run(), bs.solve(problem(), bdf2.scheme, 4, **options)
    np.testing.assert_allclose(
        getattr(resumed, field).dat.data_ro, getattr(whole, field).dat.data_ro, 1e-9
    )
    assert bs.compile(problem(), bdf2.scheme, 4, checkpoint=file, resume=True, **options).finished


def test_a_run_that_cannot_fit_is_refused_before_it_allocates():
    problem = bs.BackwardProblem(sine_wave.problem(4).V, 1, terminal=0, noise_dim=3)
    with pytest.raises(bs.ProblemError, match="GB of memory"):
        bs.compile(problem, euler.scheme, 2, xi=bs.XiGrid(spacing=1e-3))


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_redraws_on_a_terminal_and_is_plain_in_a_log(terminal, monkeypatch):
    stream, clock = io.StringIO(), iter(range(100, 1000, 20))
    stream.isatty = lambda: terminal
    monkeypatch.setattr(
        "bspdefd._job.progress.time", type("Clock", (), {"monotonic": lambda: next(clock)})
    )
    progress = Progress(True, stream)
    for done in (0.1, 0.2, 1):
        progress.update(done, "work")
    assert " 20%  work  time left 0:02:40" in stream.getvalue()
    assert ("\r" in stream.getvalue()) == terminal != ("\n" in stream.getvalue())


def test_a_full_disk_at_any_stage_raises_on_every_rank_and_loses_nothing(tmp_path):
    done = ranks.run(2, Path(__file__).with_name("full_disk_program.py"), tmp_path)
    assert done.stdout.count("nothing was lost") == 2


def test_only_a_checkpoint_is_overwritten(unfinished):
    given = sine_wave.problem(4), euler.scheme, 5
    for contents in (unfinished.read_bytes(), unfinished.read_bytes()[:200]):
        unfinished.write_bytes(contents)
        bs.solve(*given, checkpoint=bs.Checkpoint(unfinished, overwrite=True))
        assert bs.compile(*given, checkpoint=unfinished, resume=True).finished
    np.savez(own := unfinished.with_name("own.npz"), x=[1.0])
    for resume in (False, True):
        with pytest.raises(bs.StorageError, match=r"own\.npz .* not a checkpoint"):
            bs.solve(*given, checkpoint=bs.Checkpoint(own, overwrite=True), resume=resume)
    assert np.load(own)["x"] == 1


def test_a_checkpoint_that_appears_after_compiling_is_not_replaced(unfinished):
    later = unfinished.with_name("later.zip")
    loop = bs.compile(sine_wave.problem(4), euler.scheme, 4, checkpoint=later)
    shutil.copy(unfinished, later)
    with pytest.raises(bs.StorageError, match="unfinished run"):
        loop.run()
    assert later.read_bytes() == unfinished.read_bytes()


def test_a_link_is_followed_and_a_neighbour_left_alone(tmp_path):
    (tmp_path / "run.zip").symlink_to("scratch.zip")
    (tmp_path / "scratch.zip.partial").write_text("mine")
    bs.solve(sine_wave.problem(4), euler.scheme, 2, checkpoint=tmp_path / "run.zip")
    assert (tmp_path / "run.zip").is_symlink() and (tmp_path / "scratch.zip").is_file()
    assert (tmp_path / "scratch.zip.partial").read_text() == "mine"


def test_a_run_does_not_resume_with_the_history_of_another(tmp_path, signal_after):
    options = {"history": bs.History(tmp_path / "run.h5", overwrite=True), "xi": bs.XiGrid(0.2, 6)}
    signal_after(2)
    with pytest.raises(bs.Interrupted):
        bs.solve(sine_wave.problem(4), euler.scheme, 4, checkpoint=tmp_path / "run.zip", **options)
    bs.solve(sine_wave.problem(4, printed=True), euler.scheme, 4, **options)
    options.update(checkpoint=tmp_path / "run.zip", resume=True)
    with pytest.raises(bs.StorageError, match="not this run's"):
        bs.compile(sine_wave.problem(4), euler.scheme, 4, **options)
