"""Q-Wiener processes that are given by the eigenpairs of their covariance."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import BesselFunction, Power, RealValue

from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.parloop import signature
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data, tracing
from bspdefd._forms.reductions import Reduction, reducing_on, terminals
from bspdefd._forms.spaces import Shape
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.symbols import Placeholder
from bspdefd._noise.base import Noise, Sampler, Setting, WienerSampler
from bspdefd._noise.normals import Normals
from bspdefd._numbers import real_number, whole_number

MOST_NUMBERS = 5 * 10**8
MOST_TERMS = 10**6
_CHECKED_EARLY = 1000


@dataclass(frozen=True, eq=False)
class QWiener(Noise):
    """The process ``W = sum_j sqrt(eigenvalues(j)) beta_j(t) eigenfunctions(j)``, j = 1, 2, ...

    Each of the two is a function of the integer j, or a sequence; an eigenfunction is UFL. The sum
    has ``terms`` terms: by default as many as the field has unknowns, which loses no order (Yan,
    Lemma 5.1). Scalar eigenfunctions give each component of a vector its own copy of W.
    """

    eigenvalues: Any
    eigenfunctions: Any
    terms: int | None = None

    def __post_init__(self) -> None:
        if self.terms is not None:
            whole_number(self.terms, "terms", 1, MOST_TERMS)
        lengths = self._lengths()
        if lengths and (min(lengths) < (self.terms or max(lengths)) or not min(lengths)):
            raise ProblemError(
                f"QWiener's sequences have lengths {lengths}, and terms={self.terms}"
            )
        # Early, for the usual mistakes; a sampler checks all that it uses.
        self._values(min(self.terms or min(lengths, default=1), _CHECKED_EARLY))
        if not self.terms and not any(map(_is_many, (self.eigenvalues, self.eigenfunctions))):
            raise _one_mode()

    def _as_now(self) -> Noise:
        return self

    def _parameters(self) -> dict[str, Any]:
        return {}

    def _lengths(self) -> list[int]:
        parts = (self.eigenvalues, self.eigenfunctions)
        return [len(part) for part in parts if _is_sequence(part)]

    def _values(self, count: int, stated: list[Any] | None = None) -> Block:
        """Return the first eigenvalues, and add them to ``stated`` as they were given."""
        values = []
        for j in range(1, count + 1):
            name, given = f"eigenvalue {j} of the noise", _entry(self.eigenvalues, "eigenvalues", j)
            values.append(real_number(given, name))
            if stated is not None:
                stated.append(given if isinstance(given, ufl.classes.Expr) else values[-1])
            if values[-1] < 0:
                raise ProblemError(f"{name} is negative: {values[-1]:g}")
        return np.array(values)

    def _sampler(self, setting: Setting) -> Sampler:
        return _SeriesSampler(self, setting)

    def _regularity(self, dimension: int) -> float | None:
        """Read the decay j^-r of the eigenvalues; those of the Laplacian grow like j^(2/d)."""
        if self.terms is not None or self._lengths():
            return math.inf
        try:
            early, late = (float(_entry(self.eigenvalues, "eigenvalues", j)) for j in (256, 1024))
        except ProblemError:
            return None
        decay = math.log(early / late, 4) if early > 0 and late > 0 else math.inf
        return round(1 + dimension * (decay - 1) / 2, 2) if math.isfinite(decay) else math.inf


def _is_sequence(given: Any) -> bool:
    return isinstance(given, Sized) and not isinstance(given, ufl.classes.Expr | str)


def _is_many(given: Any) -> bool:
    return _is_sequence(given) or tracing.is_callable(given)


def _one_mode() -> ProblemError:
    return ProblemError(
        "QWiener has the same eigenfunction for every j, and no terms=, so that one mode would be "
        "added once for each unknown of the mesh. For one Brownian motion times that function, "
        "pass terms=1; for a series, make the eigenfunctions a function of j"
    )


def _entry(given: Any, name: str, j: int) -> Any:
    return given[j - 1] if _is_sequence(given) else tracing.call(given, name, j=j)


def _lift_numbers(expression: Any, symbols: list[Any]) -> tuple[Any, list[float]]:
    """Return ``expression`` with ``symbols`` in place of its numbers, and those numbers.

    Eigenfunctions then differ in data alone, so one compiled kernel serves them all.
    """
    numbers: list[float] = []
    lifted: dict[Any, Any] = {}

    def lift(node: Any) -> Any:
        if node in lifted:
            return lifted[node]
        if isinstance(node, RealValue | Reduction) or (
            type(node) is fd.Constant and not node.ufl_shape
        ):
            numbers.append(float(node))
            if len(symbols) < len(numbers):
                symbols.append(Placeholder(0.0, name=f"number {len(symbols):04}"))
            lifted[node] = symbols[len(numbers) - 1]
        elif isinstance(node, Power):
            lifted[node] = lift(node.ufl_operands[0]) ** node.ufl_operands[1]
        elif isinstance(node, BesselFunction):
            lifted[node] = type(node)(node.ufl_operands[0], lift(node.ufl_operands[1]))
        elif node.ufl_operands:
            lifted[node] = node._ufl_expr_reconstruct_(*map(lift, node.ufl_operands))
        return lifted.get(node, node)

    return lift(expression), numbers


def _eigenfunction(noise: QWiener, j: int, forms: SpatialForms) -> Any:
    with reducing_on(forms.space, fd.dx):
        return _entry(noise.eigenfunctions, "eigenfunctions", j)


def _warn_of_components(noise: QWiener, first: Any) -> None:
    if not first.ufl_shape and not _is_sequence(noise.eigenvalues) and not noise.terms:
        warn(
            "QWiener's eigenfunctions are a sequence as long as u, which can be read two ways. It "
            "is taken as that many scalar modes; say so with terms=. For one mode that is a "
            "vector, write [as_vector(...)]",
            StatementWarning,
        )


def _require_distinct(loads: Block, rows: Rows) -> None:
    """Raise if several modes are all the same one."""
    if len(loads) > 1 and rows.largest(loads[:1])[0] and not rows.largest(loads - loads[0]).any():
        raise _one_mode()


class _SeriesSampler(WienerSampler):
    """Holds the L2 projections of the scaled eigenfunctions as a dense matrix."""

    def __init__(self, noise: QWiener, setting: Setting) -> None:
        super().__init__(setting.time)
        linear, forms = setting.linear, setting.forms
        self.rows = rows = linear.rows
        first = data.as_ufl(_eigenfunction(noise, 1, forms), "eigenfunctions")
        if _is_sequence(noise.eigenfunctions) and forms.shape == (len(noise.eigenfunctions),):
            _warn_of_components(noise, first)
        self._copies = 1 if first.ufl_shape else rows.width
        unknowns = (rows.total - rows.comm.allreduce(len(linear.fixed))) // self._copies
        count = noise.terms or min(noise._lengths(), default=max(unknowns, 1))
        whole_number(count, "QWiener's number of terms", 1, MOST_TERMS)
        if count * rows.total > MOST_NUMBERS:
            raise ProblemError(
                f"{count} eigenfunctions of {rows.total} unknowns each would take "
                f"{8e-9 * count * rows.total:.3g} GB; the limit is {8e-9 * MOST_NUMBERS:g} GB. "
                "Give QWiener fewer terms, or use MaternNoise"
            )
        self.stated: list[Any] = []
        roots = np.sqrt(noise._values(count, self.stated))
        loads = self._loads(noise, count, forms.shape if first.ufl_shape else (), setting)
        if not np.isfinite(rows.largest(loads)).all():
            j = int(np.argmin(np.isfinite(rows.largest(loads)))) + 1
            raise ProblemError(f"eigenfunction {j} of the noise is NaN or infinite")
        if not noise.terms and not noise._lengths():
            _require_distinct(loads[roots > 0], rows)
        modes = linear.mass_solver.for_matrix(linear.mass, np.arange(0)).solve(loads)
        self._modes = np.ascontiguousarray(roots[:, None] * modes[:, :: self._copies])
        self._normals = Normals(setting.seed, np.arange(count * self._copies))

    def _loads(self, noise: QWiener, count: int, shape: Shape, setting: Setting) -> Block:
        forms = setting.forms
        symbols: list[Any] = []
        alike: dict[Any, list[tuple[int, list[float], Any]]] = defaultdict(list)
        for j in range(1, count + 1):
            given = _eigenfunction(noise, j, forms)
            function = data.expression(given, f"eigenfunction {j}", shape, forms.mesh)
            self.stated.append(function)
            function, numbers = _lift_numbers(function, symbols)
            stored = frozenset(
                x for x in terminals(function) if isinstance(x, fd.Function | fd.Constant)
            )
            alike[signature(function), stored].append((j - 1, numbers, function))
        # The last eigenfunctions oscillate on the scale of the cells.
        dx = fd.dx(domain=forms.mesh, degree=2 * forms.element_degree + 8)
        test = forms.test
        if shape != forms.shape:
            test = sum(test[index] for index in np.ndindex(*forms.shape))
        loads = np.zeros((count, self.rows.size))
        for members in alike.values():
            indices, numbers, functions = zip(*members, strict=True)
            if data.is_zero(functions[0]):
                continue
            table = np.array([[*row, 0.0] for row in numbers])
            used = [*symbols[: table.shape[1] - 1], fd.Constant(0.0)]
            load = Load(
                "eigenfunctions", fd.inner(functions[0], test) * dx, self.rows, used, setting.fast
            )
            loads[list(indices)] = load(*table.T[:, :, None])
        return loads

    def field(self, samples: range, draw: int, duration: float) -> Block:
        """Return increments over ``duration``."""
        normals = self._normals(samples, draw, duration)
        if self._copies == 1:
            return normals @ self._modes
        components = normals.reshape(len(samples), -1, self._copies).swapaxes(1, 2) @ self._modes
        return components.swapaxes(1, 2).reshape(len(samples), -1)
