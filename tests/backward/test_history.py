import resource
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from bspdefd.problems import cubic_flow, sine_wave
from bspdefd.schemes import bdf3, euler
from scipy.stats import norm

import bspdefd as bs

problem = sine_wave.problem(cells=30)
(x,) = fd.SpatialCoordinate(problem.V.mesh())


def error(fields):
    phase = x + fd.Constant(fields.t + fields.w[0])
    return max(fd.errornorm(fd.sin(phase), fields.y), fd.norm(fields.z[0] - fd.cos(phase)))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    file = tmp_path_factory.mktemp("history") / "run é.h5"
    return file, bs.solve(problem, bdf3.scheme, 32, history=file, starts=(-1, 1))


def test_fields_anywhere_and_along_paths(stored):
    file, solution = stored
    for source in (solution, bs.open_history(file, problem), bs.open_history(file, problem.V)):
        for t, w in [(0, 0.77), (0.5, [0.3]), (0.51, -3), (0.999, 4), (1, 1), (0.001, 1.1)]:
            assert error(source.at(t, w)) < 1e-4
    drawn = solution.along(seed=4)
    assert [f.t for f in drawn] == [n / 32 for n in range(33)] and max(map(error, drawn)) < 1e-4
    assert solution.along([f.w for f in drawn])[7].w == drawn[7].w != 0
    assert solution.along(np.sin)[16].w == np.sin(0.5)


def test_an_interval_of_starts_needs_no_file():
    solution = bs.solve(problem, bdf3.scheme, 32, starts=(-4, 2))
    assert max(error(solution.at(0, w)) for w in (-4, -1.234, 2)) < 1e-4
    with pytest.raises(bs.ProblemError, match="history="):
        solution.at(0.5, 0)


def test_only_chosen_times_and_paths_are_stored(stored, tmp_path):
    history = bs.History(tmp_path / "small.h5", times=[0.5], paths=[4])
    solution = bs.solve(problem, bdf3.scheme, 32, history=history)
    assert history.file.stat().st_size < stored[0].stat().st_size / 8
    assert max(map(error, [solution.at(0.5, 1), *solution.along(seed=4)])) < 1e-4
    assert [fields.t for fields in solution.along(seed=5)] == [0.5]
    with pytest.raises(bs.ProblemError, match=r"outside what was stored.*only the times 0\.5"):
        solution.at(0.25, 0)


def test_stokes_and_two_brownian_motions(tmp_path):
    stokes = cubic_flow.problem(4)
    solution = bs.solve(stokes, euler.scheme, 4, history=tmp_path / "flow.h5")
    assert fd.errornorm(solution.p, solution.at(0, 0).p) < 1e-14
    assert solution.at(1, 0).p is None and fd.norm(solution.at(0.9, 0.3).p) > 0.1

    plane = bs.BackwardProblem(
        problem.V, 1, terminal=lambda w: w[0] * w[1] ** 2, noise_dim=2, start=(1, 0)
    )
    fields = bs.solve(plane, euler.scheme, 2, history=tmp_path / "plane.h5").at(0.5, (0.3, 2))
    np.testing.assert_allclose(fields.y.dat.data_ro, 0.3 * 4.5, 1e-6)
    np.testing.assert_allclose(fields.z.dat.data_ro[0], [4.5, 1.2], 1e-6)


def test_a_refined_solve_leaves_one_file_with_its_result(tmp_path):
    drift = bs.BackwardProblem(problem.V, 1, terminal=lambda w: fd.sin(3 * w[0] + 1))
    solution = bs.solve(drift, bdf3.scheme, 8, history=tmp_path / "run.h5")
    assert solution.xi_grid.width > 5.5
    assert [file.name for file in tmp_path.iterdir()] == ["run.h5"]
    np.testing.assert_array_equal(solution.y.dat.data_ro, solution.at(0, 0).y.dat.data_ro)


def test_a_kink_is_warned_of_at_T_and_right_within_the_last_step(tmp_path):
    call = bs.BackwardProblem(problem.V, 1, terminal=lambda w: fd.max_value(w[0], 0))
    solution = bs.solve(call, euler.scheme, 2, history=tmp_path / "call.h5")
    with pytest.warns(bs.ResolutionWarning, match="ξ-grid"):
        solution.at(1, 0.01)
    for t, w in [(0.9, 0), (0.9, 0.2), (0.6, -0.4)]:
        fields, root = solution.at(t, w), np.sqrt(1 - t)
        y, z = root * norm.pdf(w / root) + w * norm.cdf(w / root), norm.cdf(w / root)
        np.testing.assert_allclose(fields.y.dat.data_ro, y, 1e-3)
        np.testing.assert_allclose(fields.z.dat.data_ro, z, 1e-3)


def test_refusals(stored, tmp_path):
    file, solution = stored
    for t, w in [(0.5, 50), (0, 1.5), (1.5, 0), (-0.1, 0)]:
        with pytest.raises(bs.ProblemError, match="outside what was stored"):
            solution.at(t, w)
    before = file.read_bytes()
    with pytest.raises(bs.StorageError, match="exists already"):
        bs.solve(problem, euler.scheme, 2, history=file)
    assert file.read_bytes() == before
    for other in (sine_wave.problem(cells=31), fd.FunctionSpace(fd.IntervalMesh(30, 2), "CG", 2)):
        with pytest.raises(bs.StorageError, match="another mesh"):
            bs.open_history(file, other)
    (tmp_path / "cut.h5").write_bytes(before[:-100])
    with pytest.raises(bs.StorageError, match="truncated"):
        bs.open_history(tmp_path / "cut.h5", problem)
    bs.compile(problem, euler.scheme, 4, history=tmp_path / "begun.h5").advance()
    begun = bs.open_history(tmp_path / "begun.h5", problem)
    assert error(begun.at(0.75, 0)) < 0.5
    with pytest.raises(bs.StorageError, match=r"incomplete.*t = 0\.75"):
        begun.at(0.5, 0)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_format_version_opens(version):
    tiny = sine_wave.problem(cells=2, degree=1)
    file = Path(__file__).parents[1] / "stored" / f"history-{version}.h5"
    fields = bs.open_history(file, tiny).at(1, 0.3)
    points = tiny.V.mesh().coordinates.dat.data_ro
    np.testing.assert_allclose(fields.y.dat.data_ro, np.sin(1.3 + points), 1e-8)


def linear(slope):
    return bs.BackwardProblem(problem.V, 1, terminal=lambda w: slope * w[0])


def test_a_replaced_history_is_neither_read_nor_written_for_the_earlier_run(tmp_path):
    history = bs.History(tmp_path / "run.h5", overwrite=True)
    first = bs.solve(linear(1), euler.scheme, 2, history=history)
    opened = bs.open_history(history.file, problem)
    begun = bs.compile(linear(2), euler.scheme, 2, history=history)
    np.testing.assert_allclose(first.at(0.5, 0.3).y.dat.data_ro, 0.3, 1e-6)
    begun.advance()
    last = bs.solve(linear(3), euler.scheme, 2, history=history)
    for use in (lambda: first.at(0.5, 0), lambda: opened.along(seed=1), lambda: begun.solution):
        with pytest.raises(bs.StorageError, match="has been replaced"):
            use()
    with pytest.raises(bs.StorageError, match="another run has replaced"):
        begun.advance()
    np.testing.assert_allclose(last.at(0, 0).z.dat.data_ro, 3, 1e-6)


def test_a_history_may_be_open_in_h5py(tmp_path):
    loop = bs.compile(linear(1), euler.scheme, 2, history=tmp_path / "run.h5")
    loop.advance()
    with h5py.File(tmp_path / "run.h5", "r"):
        np.testing.assert_allclose(loop.run().at(0.5, 0.3).y.dat.data_ro, 0.3, 1e-6)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["note"] = "mine"
        np.testing.assert_allclose(loop.solution.at(0.5, 0.3).y.dat.data_ro, 0.3, 1e-6)


def test_overwrite_replaces_histories_only(stored, tmp_path):
    history = bs.History(tmp_path / "run.h5", overwrite=True)
    with h5py.File(history.file, "w") as file:
        file["measured"] = [1.0]
    for own in (history.file.read_bytes(), b"text"):
        history.file.write_bytes(own)
        with pytest.raises(bs.StorageError, match=r"run\.h5 exists already and is not a history"):
            bs.solve(linear(1), euler.scheme, 2, history=history)
        assert history.file.read_bytes() == own
    for worthless in (b"", stored[0].read_bytes()[:10_000]):
        history.file.write_bytes(worthless)
        assert bs.solve(linear(1), euler.scheme, 2, history=history).at(0.5, 0).t == 0.5
    with pytest.raises(bs.ProblemError, match="cannot both be"):
        bs.compile(linear(1), euler.scheme, 2, history=tmp_path / "x", checkpoint=tmp_path / "x")


def test_a_history_that_does_not_fit_leaves_the_earlier_files(tmp_path):
    files = {"history": bs.History(tmp_path / "a.h5", overwrite=True), "checkpoint": tmp_path / "a"}
    bs.solve(linear(1), euler.scheme, 2, **files)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    loop = bs.compile(linear(1), euler.scheme, 20, **files)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(bs.StorageError, match=r"cannot write the history.*it needs"):
            loop.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    np.testing.assert_allclose(loop.run().at(0.5, 0.3).y.dat.data_ro, 0.3, 1e-6)
