"""What the commands replace in a folder, and what they never do."""

import errno
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import ranks
from bspdefd.problems import sine_wave
from bspdefd.schemes import euler
from commands import bspdefd, files, record

import bspdefd as bs
from bspdefd._cli import backward
from bspdefd._cli import folder as folders
from bspdefd._cli.loading import UserError
from bspdefd._job.job import Job

FORWARD = "run stochastic_heat implicit_euler --cells 4 --steps 2 --samples 3 --seed 1"
BACKWARD = "run sine_wave euler --cells 2 --degree 1 --steps 2"
STUDY = "converge sine_wave euler --cells 2 --degree 1 --steps 2,4"
RUN_FILES = {"checkpoint.zip", "fields.png", "fields.pvd", "fields/fields_0.vtu"}
RUN_FILES |= {"record.json", "statistics.csv", "step.py"}
FORWARD_FILES = {*RUN_FILES, "samples.csv", "observables.csv", "observables.png"}
STUDY_FILES = {"checkpoint.zip", "errors.csv", "errors.png", "record.json"}


def fill_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    bspdefd(folder, BACKWARD, "--history")
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "out"))


@pytest.mark.parametrize("name", [*sorted(RUN_FILES), "history.h5"])
def test_a_users_file_is_never_replaced(folder, tmp_path, name):
    for place in (folder, tmp_path / "fresh"):
        (place / name).parent.mkdir(parents=True, exist_ok=True)
        (place / name).write_text('{"mine": 1}')
        before = files(place)
        for flags in ("", "--overwrite", "--resume", "--overwrite --resume"):
            with pytest.raises(bs.StorageError, match=name):
                bspdefd(place, BACKWARD, "--history", flags)
            assert files(place) == before


def test_each_run_leaves_its_own_files_and_the_users(folder):
    own = {"fields/k.txt": b"1", "notes": b"2", "checkpoint.zip.partial": b"3"}
    for name, text in own.items():
        (folder / name).write_bytes(text)
    for words, names in [
        (f"{FORWARD} --times 0.05", {*FORWARD_FILES, "fields/fields_1.vtu"}),
        (STUDY, STUDY_FILES),
        (BACKWARD, RUN_FILES),
    ]:
        bspdefd(folder, words, "--overwrite")
        assert set(files(folder)) == {*names, *own} and own.items() <= files(folder).items()
        assert {*record(folder)["files"], "record.json"} == names


def test_the_history_of_a_script_is_not_an_earlier_runs(tmp_path):
    solution = bs.solve(sine_wave.problem(2, 1), euler.scheme, 2, history=tmp_path / "history.h5")
    for flag in ("", "--resume", "--overwrite"):
        bspdefd(tmp_path, BACKWARD, flag)
    assert solution.at(0.5, 0).t == 0.5


@pytest.mark.parametrize(
    "words",
    [
        f"{BACKWARD} --steps 0",
        f"{BACKWARD} --checkpoint-interval -1",
        f"{BACKWARD} --samples 3",
        f"{FORWARD} --times 0.033",
        f"{FORWARD} --history",
        f"{FORWARD} --set lumped=maybe",
        "run sine_wave implicit_euler --cells 2",
        f"{STUDY} --steps 4,2",
    ],
)
def test_bad_input_touches_nothing(folder, tmp_path, monkeypatch, words):
    before = files(folder)
    monkeypatch.setattr(folders, "_move", lambda *_: pytest.fail("a file was moved"))
    for place in (folder, tmp_path / "new"):
        with pytest.raises((bs.ProblemError, bs.SchemeError, UserError)):
            bspdefd(place, words, "--overwrite")
    assert files(folder) == before and list(tmp_path.iterdir()) == [folder]


def test_resuming_without_a_checkpoint_replaces_nothing(folder):
    (folder / "checkpoint.zip").unlink()
    before = files(folder)
    with pytest.raises(UserError, match="no checkpoint to resume from: add --overwrite"):
        bspdefd(folder, FORWARD, "--resume")
    assert files(folder) == before


@pytest.mark.parametrize("failing", range(1, 15))
def test_a_failure_of_any_move_loses_nothing(folder, monkeypatch, failing):
    before, count, move = files(folder), iter(range(1, 99)), folders._move
    monkeypatch.setattr(
        folders, "_move", lambda *paths: (fill_disk if next(count) == failing else move)(*paths)
    )
    monkeypatch.setattr(backward, "draw_backward", lambda *given: given[-1].touch())
    with pytest.raises(bs.StorageError, match="No space"):
        bspdefd(folder, BACKWARD, "--history --overwrite --steps 3")
    assert files(folder) == before


def test_long_work_that_cannot_be_written_is_kept_with_the_earlier_results(folder, monkeypatch):
    before, words = files(folder), f"{BACKWARD} --history --steps 3"
    with monkeypatch.context() as patch, pytest.raises(bs.StorageError, match="No space"):
        patch.setattr(folders, "_WORTH_KEEPING", 0)
        patch.setattr(backward, "draw_backward", fill_disk)
        bspdefd(folder, words, "--overwrite")
    assert before.items() < files(folder).items()
    monkeypatch.setattr(Job, "after_step", lambda *_: pytest.fail("it started anew"))
    bspdefd(folder, words, "--resume")
    assert set(files(folder)) == set(before) and record(folder)["settings"]["steps"] == 3
    assert len(bs.open_history(folder / "history.h5", sine_wave.problem(2, 1)).times) == 4


def test_an_interrupted_overwrite_shows_no_earlier_file_and_resumes(folder, monkeypatch):
    after_step = Job.after_step
    with monkeypatch.context() as patch, pytest.raises(bs.Interrupted):
        patch.setattr(
            Job, "after_step", lambda *given: (signal.raise_signal(15), after_step(*given))
        )
        bspdefd(folder, FORWARD, "--overwrite")
    assert [file.name for file in folder.glob("[!.]*") if file.is_file()] == ["checkpoint.zip"]
    for words in (FORWARD, STUDY):
        with pytest.raises(bs.StorageError, match="unfinished run"):
            bspdefd(folder, words)
    bspdefd(folder, FORWARD, "--resume")
    assert set(files(folder)) == FORWARD_FILES


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (f"{BACKWARD} --history --resume --overwrite", {*RUN_FILES, "history.h5"}),
        (f"{FORWARD} --overwrite", FORWARD_FILES),
        (f"{STUDY} --overwrite", STUDY_FILES),
    ],
)
def test_a_folder_of_the_first_release_resumes_and_is_overwritten(tmp_path, words, names):
    """A forward run, a study and a backward run were written over each other, and left files."""
    shutil.unpack_archive(ranks.ROOT / "tests" / "stored" / "folder-1.zip", tmp_path)
    assert {"samples.csv", "errors.png", "history.h5"} < set(files(tmp_path))
    bspdefd(tmp_path, words)
    assert set(files(tmp_path)) == names


def test_a_record_is_strict_json(tmp_path):
    (tmp_path / "log.py").write_text(
        "from bspdefd.problems.stochastic_heat import problem\n"
        "observables = {'nan': lambda u: float('nan'), 'inf': lambda u: float('inf')}\n"
    )
    bspdefd(tmp_path, FORWARD.replace("stochastic_heat", str(tmp_path / "log.py")))
    means = [row["mean"] for row in record(tmp_path)["results"]["statistics"]]
    assert means[0] > 0 and means[1:] == [None, None]


def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path):
    words = [*FORWARD.split(), "--steps", "1000000", "--output", tmp_path]
    with subprocess.Popen(
        ranks.command(1, "-m", "bspdefd", *words), env=ranks.ENVIRONMENT, stdout=subprocess.PIPE
    ) as job:
        try:
            assert job.stdout.readline().startswith(b"Scheme")
            for second in (f"{FORWARD} --overwrite", f"{FORWARD} --resume", STUDY):
                with pytest.raises(bs.StorageError, match=f"in use .*process {job.pid}"):
                    bspdefd(tmp_path, second)
        finally:
            job.kill()
    bspdefd(tmp_path, FORWARD, "--overwrite")
    assert set(files(tmp_path)) == FORWARD_FILES
