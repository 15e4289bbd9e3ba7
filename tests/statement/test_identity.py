"""A checkpoint resumes the problem that it is of, however that is written, and no other."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import euler, implicit_euler
from firedrake import conditional, ds, dx
from ranks import ROOT, run

import bspdefd as bs

IMPLICIT = implicit_euler.scheme


def forward(edit="", reverse=False):
    """Return a problem and the options of its run, with one small ``edit``."""

    def either(name, usual, other):
        return other if edit == name else usual

    mesh = fd.UnitSquareMesh(3, 3, diagonal=either("diagonal", "left", "right"))
    x, V = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    makers = [
        lambda: fd.Constant(either("rate", 1, 1 + 1e-11)),
        lambda: fd.Constant(2),
        lambda: fd.Function(V).interpolate(1 + x[0]),
        lambda: fd.Function(V).interpolate(2 + x[either("mirrored", 1, 0)]),
        lambda: fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(either("flow", 1, -1) * x),
    ]
    order = slice(None, None, -1 if reverse else 1)
    a, b, f, g, flow = [make() for make in makers[order]][order]
    contrast = fd.Function(V).interpolate(conditional(x[0] > 0.5, 1e24, either("low", 1e6, 1e7)))
    f.dat.data[3] += either("node", 0, 1e-10)
    a, b = either("swapped", (a, b), (b, a))

    def drift(t, u):
        pulse = conditional(fd.And(t > 0.21, t < either("window", 0.22, 0.23)), f * g, 0)
        cap = fd.max_value(u - either("cap", 50, 60), 0)
        reduced = either("reduction", bs.integral, bs.maximum)(u)
        return pulse - a * u + b * cap + a * b * fd.inner(flow, fd.grad(u)) / 100 + reduced / 9

    problem = bs.ForwardProblem(
        V,
        1,
        drift=drift,
        initial=fd.ln(contrast),
        noise=bs.QWiener([1, either("eigenvalue", 0.5, 0.6)], [x[0], x[either("mode", 1, 0)]]),
        dirichlet=dict([(1, 0), (either("rows", 2, (2, 4)), a)][order]),
        flux={either("marker", 3, 4): 1},
        quadrature_degree=either("quadrature", None, 3),
    )
    level, listed = either("level", 90, 95), [either("listed", 0, 1)]
    observables = {
        "side": lambda u: u * ds(either("side", 1, 2)),
        "event": lambda u: float(fd.assemble(u * dx) > level + listed[0]),
    }
    steps = [0, either("times", 0.5, 0.5 + 1e-12), 1]
    return {"problem": problem, "steps": steps, "observables": observables, "seed": 1}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    file = tmp_path_factory.mktemp("identity") / "run.zip"
    return file, bs.solve(scheme=IMPLICIT, checkpoint=file, **forward())


EDITS = {
    "drift": "rate mirrored flow node swapped window cap reduction quadrature",
    "initial": "low",
    "mesh": "diagonal",
    "noise": "eigenvalue mode",
    "Dirichlet": "rows",
    "flux": "marker",
    "observable 'side'": "side",
    "observable 'event'": "level listed",
    "times": "times",
}


@pytest.mark.parametrize(
    ("edit", "datum"), [(edit, datum) for datum, edits in EDITS.items() for edit in edits.split()]
)
def test_an_edited_problem_is_refused_by_its_datum(solved, edit, datum):
    with pytest.raises(bs.StorageError, match=f"differs in its .*{datum}"):
        bs.compile(scheme=IMPLICIT, checkpoint=solved[0], resume=True, **forward(edit))


@pytest.mark.parametrize("reverse", [False, True])
def test_the_same_problem_resumes_in_whatever_order_it_was_made(solved, reverse):
    file, result = solved
    loop = bs.compile(scheme=IMPLICIT, checkpoint=file, resume=True, **forward(reverse=reverse))
    assert loop.finished
    np.testing.assert_array_equal(loop.run().mean.dat.data_ro, result.mean.dat.data_ro)


def test_a_backward_problem_is_known_far_from_its_start_too(tmp_path):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)

    def solve(cap):
        problem = bs.BackwardProblem(V, 1, terminal=lambda w: 1 + fd.max_value(w[0] - cap, 0) ** 4)
        return bs.solve(problem, euler.scheme, 2, checkpoint=tmp_path / "run.zip", resume=True)

    assert solve(4).y.dat.data_ro == pytest.approx(solve(4.0).y.dat.data_ro)
    with pytest.raises(bs.StorageError, match="terminal value"):
        solve(5)


def test_a_checkpoint_is_of_the_data_that_were_run(tmp_path):
    V, c = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), fd.Constant(1)
    problem, file = bs.ForwardProblem(V, 1, drift=c), tmp_path / "run.zip"
    loop = bs.compile(problem, IMPLICIT, 2, checkpoint=file)
    c.assign(2)
    loop.run()
    assert bs.compile(problem, IMPLICIT, 2, checkpoint=file, resume=True).finished
    loop = bs.compile(problem, IMPLICIT, 2, checkpoint=file)
    loop.advance()
    c.assign(3)
    loop.run()
    for value in (2, 3):
        c.assign(value)
        with pytest.raises(bs.StorageError, match="changed between its steps"):
            bs.compile(problem, IMPLICIT, 2, checkpoint=file, resume=True)


def test_on_two_ranks(tmp_path):
    program = ROOT / "tests" / "statement" / "ranks_program.py"
    run(1, program, tmp_path)
    assert run(2, program, tmp_path).stdout.count("all hold") == 2
