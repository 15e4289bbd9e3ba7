import platform

import pytest

from bspdefd._install import build


def test_an_unknown_system_is_sent_to_firedrakes_instructions(monkeypatch):
    monkeypatch.setattr(
        platform, "freedesktop_os_release", lambda: {"ID": "arch", "PRETTY_NAME": "Arch"}
    )
    with pytest.raises(build.InstallError, match=r"Arch.*firedrakeproject\.org"):
        build.require_known_system()


def test_an_interrupted_build_resumes_at_the_stage_that_failed(tmp_path, monkeypatch):
    ran, job = [], build.Build(tmp_path)

    def second():
        ran.append("second")
        job._run("sh", "-c", "echo no space left; test -e mended")

    stages = [("first", "", lambda: ran.append("first")), ("second", "", second)]
    monkeypatch.setattr(job, "stages", lambda: stages)
    monkeypatch.setattr(job, "_system_packages", lambda: None)
    with pytest.raises(build.InstallError, match="no space left"):
        job.complete()
    (tmp_path / "mended").touch()
    job.complete()
    job.complete()
    assert ran == ["first", "second", "second"]


@pytest.mark.parametrize(
    ("user", "installed", "expected"), [(0, False, "env"), (7, False, "sudo"), (7, True, None)]
)
def test_sudo_is_for_missing_system_packages_only(tmp_path, monkeypatch, user, installed, expected):
    commands, job = [], build.Build(tmp_path)
    monkeypatch.setattr(build.os, "geteuid", lambda: user)
    monkeypatch.setattr(build.shutil, "which", lambda name: name)
    monkeypatch.setattr(build, "_is_installed", lambda package: installed)
    monkeypatch.setattr(job, "_run", lambda *command: commands.append(command))
    job._system_packages()
    assert {command[0] for command in commands} == ({expected} if expected else set())
