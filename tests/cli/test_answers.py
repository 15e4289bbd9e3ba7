"""What the commands write of a result, and how they speak."""

import math

import meshio
import numpy as np
import pytest
from commands import bspdefd, files, record, table

import bspdefd as bs
from bspdefd._cli import catalogue
from bspdefd._cli.arguments import parse
from bspdefd._cli.loading import UserError
from bspdefd._cli.wording import in_flags

# Constant in space, so that u is a scalar diffusion. It has no parameter comm.
SCALAR = """\
from firedrake import *

import bspdefd as bs

observables = {"mass": lambda u: u * dx}


def problem(cells=2, T=1.0, power=0.0):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    size = Constant(power)
    return bs.ForwardProblem(V, T, noise=bs.BrownianNoise(), drift=lambda t, u: size * u**3)
"""


@pytest.fixture
def scalar(tmp_path):
    (tmp_path / "scalar.py").write_text(SCALAR)
    return f"{tmp_path / 'scalar.py'} implicit_euler --seed 1"


def test_errors_of_a_brownian_motions_statistics_and_a_path(tmp_path, scalar):
    out, n = tmp_path / "out", 10_000
    bspdefd(out, "run", scalar, "--steps 4 --samples 1e4 --set T=1/10 --path 7")
    for row in table(out / "observables.csv"):
        if row["quantity"] == "mass":
            t = float(row["t"])
            assert float(row["standard_error"]) == pytest.approx(math.sqrt(t / n), rel=0.03)
            assert float(row["variance_error"]) == pytest.approx(t * math.sqrt(2 / n), rel=0.1)
    fields = meshio.read(out / "fields" / "fields_0.vtu").point_data
    assert fields["standard_error"] == pytest.approx(math.sqrt(0.1 / n), rel=0.03)
    (last,) = meshio.read(out / "path" / "path_4.vtu").point_data.values()
    assert last == pytest.approx(float(table(out / "samples.csv")[7]["mass"]))


def test_a_finished_folder_is_rewritten_only_for_more_samples(tmp_path, scalar):
    grown, whole, words = tmp_path / "grown", tmp_path / "whole", f"run {scalar} --steps 2"
    bspdefd(grown, words, "--samples 5")
    before = files(grown)
    bspdefd(grown, words, "--samples 5 --resume")
    for other in ("--samples 4", "--samples 9 --steps 3", "--samples 9 --set T=2"):
        with pytest.raises(bs.StorageError):
            bspdefd(grown, words, "--resume", other)
    assert files(grown) == before
    bspdefd(grown, words, "--samples 9 --resume")
    bspdefd(whole, words, "--samples 9")
    assert files(grown)["samples.csv"] == files(whole)["samples.csv"]
    got, wanted = (record(each)["results"]["statistics"] for each in (grown, whole))
    assert got == [pytest.approx(row) for row in wanted]


def test_failed_samples_are_listed(tmp_path, scalar):
    words = f"run {scalar} --steps 32 --samples 40 --set power=2 --no-guard"
    with pytest.raises(bs.SolveError) as raised:
        bspdefd(tmp_path / "raised", words)
    assert "--on-failure skip" in in_flags(str(raised.value), parse(words.split()))
    with pytest.warns(bs.SurvivalWarning):
        bspdefd(tmp_path / "out", words, "--on-failure skip")
    failed = {row["sample"] for row in table(tmp_path / "out" / "failed.csv")}
    samples = table(tmp_path / "out" / "samples.csv")
    assert failed and failed == {row["sample"] for row in samples if row["mass"] == "nan"}


def test_a_pressure_has_its_name_and_is_not_in_the_norm(tmp_path):
    bspdefd(tmp_path, "run stochastic_stokes implicit_euler --cells 3 --steps 2 --samples 1")
    (row,) = table(tmp_path / "samples.csv")
    assert float(row["squared_L2_norm"]) == pytest.approx(2 * float(row["energy"]))
    assert "mean_pressure" in meshio.read(tmp_path / "fields" / "fields_0.vtu").point_data


def test_a_backward_solution_at_any_time_and_w(tmp_path):
    bspdefd(tmp_path, "run sine_wave bdf3 --cells 8 --steps 32 --at 0.51,-1 --at 0,2")
    for frame, phase in enumerate((0.51 - 1, 2)):
        grid = meshio.read(tmp_path / "at" / f"at_{frame}.vtu")
        assert grid.point_data["y"] == pytest.approx(np.sin(phase + grid.points[:, 0]), abs=1e-3)
    with pytest.raises(UserError, match="--at takes a time"):
        bspdefd(tmp_path / "bad", "run sine_wave bdf3 --cells 8 --at 0.5")


def test_estimate_meets_its_tolerance_or_says_that_it_has_not(tmp_path, scalar):
    words = f"estimate {scalar} --observable squared_L2_norm --cells 2"
    bspdefd(tmp_path / "out", words, "--tolerance 1/20")
    (row,) = table(tmp_path / "out" / "estimate.csv")
    assert float(row["error"]) <= 0.05 and float(row["value"]) == pytest.approx(1, abs=0.15)
    with pytest.warns(bs.ToleranceWarning):
        bspdefd(tmp_path / "short", words, "--tolerance 1e-5 --budget 1e6", code=1)


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("run sine_wave implicit_euler --cells 2", "theta_set3"),
        ("run stochastic_heat theta_set3 --cells 2", "implicit_euler"),
        ("run stochastic_heat explicit_euler --cells 40 --steps 2", "--unsafe"),
        ("run stochastic_heat implicit_euler --cells 2 --implicit-drift", "bdf"),
        ("run stochastic_heat implicit_euler --cells 2 --stages 3", "--stages"),
        ("run stochastic_heat implicit_euler --cells 2 --samples 0", "--samples"),
        ("run subdiffusion sk_rock --cells 2", "such as bdf1, or bdf2; not sk_rock"),
        ("converge stochastic_heat implicit_euler --cells 2 --steps 4", "--steps and --cells"),
    ],
)
def test_messages_name_flags_and_the_catalogue(tmp_path, words, wanted):
    with pytest.raises((bs.SchemeError, bs.ProblemError, UserError)) as raised:
        bspdefd(tmp_path, words)
    message = in_flags(str(raised.value), parse(words.split()))
    assert wanted in message
    assert not [word for word in ("=True", "Scheme", "Problem", "bs.") if word in message]


def test_list_says_what_suits_a_problem_and_what_it_takes(capsys):
    catalogue.command(parse(["list", "subdiffusion"]))
    printed = capsys.readouterr().out
    assert "fractional: multistep schemes" in printed and "--set alpha=" in printed
