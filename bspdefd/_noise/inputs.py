"""Random numbers and fields in a problem's data, drawn once for each sample."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from bspdefd._errors import ProblemError
from bspdefd._forms.digest import element_name
from bspdefd._forms.reductions import stored_leaves, substitute
from bspdefd._forms.spaces import Shape, Space, is_lagrange, require_lagrange
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol
from bspdefd._noise.appearance import in_order_of_appearance
from bspdefd._noise.base import Noise, NoiseRecord, Plain, checked_shape

Data = Mapping[str, Sequence[Any]]
"""Expressions, forms and plain values, by the name of their datum."""


def _label(name: object, kind: str) -> str:
    if name is None:
        return f"a {kind}"
    if not isinstance(name, str) or not name:
        raise ProblemError(f"the name of a {kind} must be a string, not {name!r}")
    return f"the {kind} {name!r}"


class RandomNumber(ConstantSymbol):
    """A standard normal number, drawn anew for each sample. It is UFL, for any forward datum.

    Its value depends on the seed, the sample and its ``name`` alone. Without a name it is known by
    where it first appears in the problem. With a ``shape`` it has independent components.
    """

    is_random = True
    __float__ = ConstantSymbol.refuse

    def __init__(
        self, mesh: fd.MeshGeometry, name: str | None = None, *, shape: Shape = ()
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise ProblemError(f"RandomNumber takes the mesh, not {type(mesh).__name__}")
        super().__init__(_label(name, "RandomNumber"), checked_shape(shape) or ())
        self.known_as = name


class RandomField(FunctionSymbol):
    """A Gaussian field in ``V``, drawn anew for each sample. It is UFL, for any forward datum.

    It has mean zero, and the covariance that ``noise`` has over a unit of time. It is known by its
    ``name``, as a `RandomNumber` is.
    """

    is_random = True

    def __init__(self, V: Space, noise: Noise, name: str | None = None) -> None:
        require_lagrange(V, "the space of a RandomField")
        if not is_lagrange(V):
            raise ProblemError(
                "the space of a RandomField cannot be mixed: make one field for each part"
            )
        if not isinstance(noise, Noise):
            raise ProblemError(
                f"a RandomField takes its covariance from a noise, such as MaternNoise(0.2), not "
                f"{noise!r}"
            )
        is_part = V.index is not None or V.component is not None
        V = V.collapse() if is_part else V
        NoiseRecord(noise).require_field_on(V)
        super().__init__(V, _label(name, "RandomField"))
        self.known_as, self.noise = name, noise


@dataclass(frozen=True, eq=False)
class InputRecord:
    """A random input of a problem, known by its name or its position among those without one."""

    symbol: RandomNumber | RandomField
    known_as: str | int
    noise: NoiseRecord | None

    @property
    def key(self) -> tuple[int, ...]:
        """What sets its numbers apart from those of the noises and of the other inputs."""
        if isinstance(self.known_as, int):
            return 1, self.known_as
        words = np.frombuffer(hashlib.sha256(self.known_as.encode()).digest()[:16], "<u4")
        return 2, *words.tolist()

    @property
    def label(self) -> str:
        """What it is called in the identity of a problem."""
        return f"random input {self.known_as!r}"

    def settings(self) -> list[Plain]:
        """Return what it is known as, and the plain values that fix its law."""
        found: list[Plain] = [self.label, f"shape {self.symbol.ufl_shape}"]
        if self.noise is not None:
            found += [element_name(self.symbol.ufl_element()), *self.noise.settings()]
        return found


def _ufl(values: Sequence[Any]) -> list[Any]:
    return [x for x in values if isinstance(x, ufl.classes.Expr | ufl.Form)]


def inputs_in(values: Sequence[Any]) -> list[RandomNumber | RandomField]:
    """Return the random inputs that ``values`` hold."""
    return [x for x in stored_leaves(_ufl(values)) if isinstance(x, RandomNumber | RandomField)]


def random_inputs(data: Data) -> tuple[InputRecord, ...]:
    """Return the records of the inputs in ``data``: those with a name, and then the others."""
    values = [x for each in data.values() for x in _ufl(each)]
    found = inputs_in(values)
    named = {x: x.known_as for x in found if x.known_as is not None}
    unnamed = in_order_of_appearance([x for x in found if x not in named], values, named)
    known: list[tuple[Any, str | int]] = [*sorted(named.items(), key=lambda pair: pair[1])]
    known += [(x, i) for i, x in enumerate(unnamed)]
    records = tuple(
        InputRecord(x, as_, NoiseRecord(x.noise) if isinstance(x, RandomField) else None)
        for x, as_ in known
    )
    first: dict[str, InputRecord] = {}
    for record in records:
        if first.setdefault(record.label, record).settings() != record.settings():
            raise name_taken(record)
    return records


def name_taken(record: InputRecord) -> ProblemError:
    """Return the refusal of an input that has the name of another."""
    return ProblemError(
        f"two different random inputs are named {record.known_as!r}. Inputs of one name are one "
        "input, so give each its own"
    )


def with_namesakes(value: Any, records: Sequence[InputRecord]) -> Any:
    """Return ``value`` with each input replaced by the one in ``records`` that has its name."""
    known, same = {each.known_as: each for each in records}, {}
    for x in inputs_in([value]):
        if x.known_as in known and x is not (record := known[x.known_as]).symbol:
            random_inputs({"both": [x, record.symbol]})
            # Settings do not have all of a law, such as a series' eigenvalues.
            if not isinstance(x, RandomField) or x.noise == record.symbol.noise:
                same[x] = record.symbol
    return substitute(value, same)


def labelled(data: Data, records: Sequence[InputRecord]) -> dict[str, list[Any]]:
    """Return ``data`` with symbols that say which input each is, for a digest."""
    symbols = {
        each.symbol: ConstantSymbol(each.label, each.symbol.ufl_shape)
        if isinstance(each.symbol, RandomNumber)
        else FunctionSymbol(each.symbol.function_space(), each.label)
        for each in records
    }
    return {
        name: [substitute(x, symbols) if symbols and _ufl([x]) else x for x in values]
        for name, values in data.items()
    }
