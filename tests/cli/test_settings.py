from __future__ import annotations

import functools
from pathlib import Path
from typing import Literal

import pytest

from bspdefd._cli.settings import read_setting


def problem(
    comm: OnlyForTypeCheckers = None,  # noqa: F821
    lumped: bool = True,
    rate: float = 1,
    modes: int = 3,
    label: str = "",
    limit: int | None = None,
    shift: float = None,  # noqa: RUF013
    side: Literal["left", 2] = "left",
    mesh: Path = Path(),
    corner: tuple[float, int] = (0, 0),
    names: list[str] = (),
    T=1,
    width=0.5,
    flag=False,
    tag="a",
    ends=(1, 2),
    free=None,
    **others,
):
    pass


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("lumped=no", False),
        ("lumped=FALSE", False),
        ("lumped=1", True),
        ("flag=off", False),
        ("rate=2", 2.0),
        ("rate=1/4", 0.25),
        ("rate=−1e-3", -0.001),
        ("modes=1e3", 1000),
        ("modes=010", 10),
        ("label=007", "007"),
        ("label=True", "True"),
        ("label='a b'", "a b"),
        ("tag=1e3", "1e3"),
        ("limit=None", None),
        ("limit=4", 4),
        ("shift=None", None),
        ("shift=1", 1.0),
        ("side=2", 2),
        ("mesh=1.msh", Path("1.msh")),
        ("corner=1/2,3", (0.5, 3)),
        ("names=a,b", ["a", "b"]),
        ("names=['a,b']", ["a,b"]),
        ("T=0.5", 0.5),
        ("T=2", 2),
        ("T=[1, 2]", [1, 2]),
        ("width=None", None),
        ("ends=3", (3,)),
        ("ends=1/2,3", (0.5, 3)),
        ("ends=(1, 'top')", (1, "top")),
        ("free={1: 2}", {1: 2}),
        ("comm=true", True),
        ("other=word", "word"),
    ],
)
def test_a_value_is_read_by_its_parameters_type(setting, value):
    for function in (problem, functools.partial(problem, unused=0)):
        assert repr(read_setting(function, *setting.split("="))) == repr(value)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("lumped=maybe", "true or false"),
        ("flag=2", "true or false"),
        ("rate=nan", "a number"),
        ("rate=1/0", "a number"),
        ("rate=", "a number"),
        ("rate=True", "a number"),
        ("T=0,5", "a number"),
        ("modes=2.5", "an integer"),
        ("limit=x", "an integer, .*; or None"),
        ("side=right", "one of left, 2"),
        ("corner=1,2,3", "commas"),
    ],
)
def test_a_value_of_another_type_is_refused(setting, expected):
    with pytest.raises(ValueError, match=expected):
        read_setting(problem, *setting.split("="))
