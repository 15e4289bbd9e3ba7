"""Who a random input is, and what a coarse run takes from a fine one."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf1, implicit_euler
from sampled import SquaredExponential, randomness_of, unit_samples

import bspdefd as bs
from bspdefd._forms.statement import statement_of
from bspdefd._noise.coupling import Coupling


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)


STATEMENTS = {
    "data in turn": lambda x, a, b, c: {"drift": a, "initial": b, "operator": fd.exp(c)},
    "series": lambda x, a, b, c: {"initial": a * fd.sin(x) + b * fd.sin(2 * x) + c * fd.sin(3 * x)},
    "told apart later": lambda x, a, b, c: {"initial": a * b + c, "drift": b},
    "Constants": lambda x, a, b, c: {"initial": fd.Constant(2) * a + fd.Constant(1) * b + c**2},
    "integrals": lambda x, a, b, c: {"drift": lambda t, u: bs.integral(a * u + b) * c},
}


@pytest.mark.parametrize("statement", STATEMENTS)
@pytest.mark.parametrize("fields", [False, True])
def test_inputs_are_known_by_where_they_appear_not_by_their_age(V, statement, fields):
    (x,), orders = fd.SpatialCoordinate(V.mesh()), set()
    for order in itertools.permutations(range(3)):
        made = [
            bs.RandomField(V, bs.MaternNoise(1)) if fields else bs.RandomNumber(V.mesh())
            for _ in order
        ]
        roles = [made[i] for i in order]
        stated = statement_of(bs.ForwardProblem(V, 1, **STATEMENTS[statement](x, *roles)))
        orders.add(tuple([id(r) for r in roles].index(id(each)) for each in stated.inputs))
    assert len(orders) == 1
    assert statement != "data in turn" or orders == {(2, 1, 0)}


def test_a_name_fixes_the_values_wherever_it_appears(V):
    def number(name=None):
        return bs.RandomNumber(V.mesh(), name=name)

    (alone,) = randomness_of(V, initial=number("b")).inputs(range(6))
    a, b, again, other = randomness_of(
        V, bs.WhiteNoise(), initial=number() + number("a") * number("b"), drift=number("b")
    ).inputs(range(3, 6))
    assert np.array_equal(b, alone[3:]) and np.array_equal(again, b)
    assert len({*a.ravel(), *b.ravel(), *other.ravel()}) == 9


def test_a_checkpoint_knows_which_input_is_where(V, tmp_path):
    def solve(swap_ages=False, swap_roles=False, length=1, **options):
        a, b = (bs.RandomNumber(V.mesh()) for _ in "ab")
        a, b = (b, a) if swap_ages else (a, b)
        k = bs.RandomField(V, bs.MaternNoise(length))
        problem = bs.ForwardProblem(V, 1, initial=a + 2 * b + k, drift=b if swap_roles else a)
        file = tmp_path / "run.zip"
        return bs.solve(problem, implicit_euler.scheme, 1, seed=1, checkpoint=file, **options)

    solve(samples=2)
    assert solve(swap_ages=True, samples=3, resume=True).samples == 3
    for change in ({"swap_roles": True}, {"length": 2}):
        with pytest.raises(bs.StorageError, match="other settings"):
            solve(samples=4, resume=True, **change)


def test_inputs_that_cannot_be_drawn_are_refused(V):
    a, mixed = bs.RandomNumber(V.mesh(), name="a"), V * V
    twin = bs.RandomField(V, bs.MaternNoise(1), name="a")
    for action, text in [
        (lambda: float(a), "holds no data"),
        (lambda: bs.MaternNoise(1, sigma=a), "sigma"),
        (lambda: bs.RandomNumber(V), "takes the mesh"),
        (lambda: bs.RandomNumber(V.mesh(), name=3), "must be a string"),
        (lambda: bs.RandomField(V, bs.BrownianNoise()), "RandomNumber"),
        (lambda: bs.RandomField(V, bs.MaternNoise(1, shape=(2,))), "shape of its space"),
        (lambda: bs.RandomField(mixed, bs.MaternNoise(1)), "mixed"),
        (lambda: bs.ForwardProblem(V, 1, initial=a + twin), "named 'a'"),
        (lambda: randomness_of(V, bs.QWiener(1, a, terms=1)), "same for every sample"),
        (lambda: bs.solve(bs.BackwardProblem(V, 1, terminal=a), bdf1.scheme, 1), "ForwardProblem"),
    ]:
        with pytest.raises(bs.ProblemError, match=text):
            action()


NOISES = {
    "white": lambda x: bs.WhiteNoise(),
    "lumped": lambda x: bs.WhiteNoise(),
    "Matérn": lambda x: bs.MaternNoise(0.4, 2),
    "series": lambda x: bs.QWiener(lambda j: j**-2, lambda j: fd.cos(j * fd.pi * x)),
    "sheet": lambda x: bs.FractionalSheet(0.3),
    "own": lambda x: SquaredExponential(0.3),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_coupled_coarse_run_has_its_own_law_and_follows_the_fine_one(kind):
    def level(cells):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        noise = NOISES[kind](fd.SpatialCoordinate(V.mesh())[0])
        return randomness_of(V, noise, initial=bs.RandomField(V, noise), lumped=kind == "lumped")

    coarse, fine = level(4), level(8)
    coupling, projection = Coupling(coarse, fine), Coupling(coarse, fine, projects=True)
    few, many = (unit_samples(each.samplers[0]) for each in (coarse, fine))
    increments = (
        coarse.stream(few)(0),
        coupling.increments(fine.raw_stream(many)(0)),
        projection.increments(fine.stream(many)(0)),
    )
    few, many = (unit_samples(each.sources[0]) for each in (coarse, fine))
    inputs = (
        coarse.inputs(few),
        coupling.inputs(fine.raw_inputs(many)),
        projection.inputs(fine.inputs(many)),
    )
    for (alone,), (coupled,), _ in (increments, inputs):
        np.testing.assert_allclose(coupled.T @ coupled, alone.T @ alone, atol=1e-9)
    # A sheet's averages over coarse cells lose what a continuous input keeps of the fine ones.
    for _, (coupled,), (projected,) in (increments, inputs)[: 1 if kind == "sheet" else 2]:
        assert np.linalg.norm(coupled - projected) < 0.25 * np.linalg.norm(projected)


def test_levels_must_have_the_same_randomness(V):
    with pytest.raises(bs.ProblemError, match="same noises and random inputs"):
        Coupling(randomness_of(V, bs.WhiteNoise()), randomness_of(V, bs.BrownianNoise()))


def test_another_seed_needs_nothing_built(V):
    def made(seed):
        return randomness_of(V, bs.MaternNoise(1), seed=seed, initial=bs.RandomNumber(V.mesh()))

    ours, theirs = made(1).reseeded(2), made(2)
    assert np.array_equal(ours.inputs(range(3)), theirs.inputs(range(3)))
    assert np.array_equal(ours.stream(range(3))(0), theirs.stream(range(3))(0))
