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
from tsfc.ufl_utils import hash_expr
from ufl.classes import Power, RealValue

from bspdefd._blocks.evaluate import Load, terminals
from bspdefd._blocks.native import Block
from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._noise.base import Noise, Sampler, Setting, WienerSampler
from bspdefd._noise.normals import Normals
from bspdefd._numbers import real_number, whole_number

MOST_NUMBERS = 5 * 10**8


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
            whole_number(self.terms, "terms")
        lengths = self._lengths()
        if lengths and (min(lengths) < (self.terms or max(lengths)) or not min(lengths)):
            raise ProblemError(
                f"QWiener's sequences have lengths {lengths}, and terms={self.terms}"
            )
        # Early, for the usual mistakes; a sampler checks all that it uses.
        self._values(self.terms or min(lengths, default=1))

    def _lengths(self) -> list[int]:
        parts = (self.eigenvalues, self.eigenfunctions)
        return [len(part) for part in parts if _is_sequence(part)]

    def _values(self, count: int) -> Block:
        values = []
        for j in range(1, count + 1):
            name = f"eigenvalue {j} of the noise"
            values.append(real_number(_entry(self.eigenvalues, "eigenvalues", j), name))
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


def _entry(given: Any, name: str, j: int) -> Any:
    return given[j - 1] if _is_sequence(given) else data.call(given, name, j=j)


def _lift_numbers(expression: Any, symbols: list[Any]) -> tuple[Any, list[float]]:
    """Return ``expression`` with ``symbols`` in place of its numbers, and those numbers.

    Eigenfunctions then differ in data alone, so one compiled kernel serves them all.
    """
    numbers: list[float] = []
    lifted: dict[Any, Any] = {}

    def lift(node: Any) -> Any:
        if node in lifted:
            return lifted[node]
        if isinstance(node, RealValue) or (type(node) is fd.Constant and not node.ufl_shape):
            numbers.append(float(node))
            if len(symbols) < len(numbers):
                symbols.append(data.Placeholder(0.0, name=f"number {len(symbols):04}"))
            lifted[node] = symbols[len(numbers) - 1]
        elif isinstance(node, Power):
            lifted[node] = lift(node.ufl_operands[0]) ** node.ufl_operands[1]
        elif node.ufl_operands:
            lifted[node] = node._ufl_expr_reconstruct_(*map(lift, node.ufl_operands))
        return lifted.get(node, node)

    return lift(expression), numbers


class _SeriesSampler(WienerSampler):
    """Holds the L2 projections of the scaled eigenfunctions as a dense matrix."""

    def __init__(self, noise: QWiener, setting: Setting) -> None:
        super().__init__(setting.time)
        linear, forms = setting.linear, setting.forms
        self.rows = rows = linear.rows
        first = data.as_ufl(_entry(noise.eigenfunctions, "eigenfunctions", 1), "eigenfunctions")
        self._copies = 1 if first.ufl_shape else rows.width
        unknowns = (rows.total - rows.comm.allreduce(len(linear.fixed))) // self._copies
        count = noise.terms or min(noise._lengths(), default=max(unknowns, 1))
        if count * rows.total > MOST_NUMBERS:
            raise ProblemError(
                f"{count} eigenfunctions of {rows.total} unknowns each would take "
                f"{8e-9 * count * rows.total:.3g} GB; the limit is {8e-9 * MOST_NUMBERS:g} GB. "
                "Give QWiener fewer terms, or use MaternNoise"
            )
        roots = np.sqrt(noise._values(count))
        loads = self._loads(noise, count, forms.shape if first.ufl_shape else (), setting)
        if not np.isfinite(rows.largest(loads)).all():
            j = int(np.argmin(np.isfinite(rows.largest(loads)))) + 1
            raise ProblemError(f"eigenfunction {j} of the noise is NaN or infinite")
        modes = linear.mass_solver.for_matrix(linear.mass, np.arange(0)).solve(loads)
        self._modes = np.ascontiguousarray(roots[:, None] * modes[:, :: self._copies])
        self._normals = Normals(setting.seed, np.arange(count * self._copies))

    def _loads(self, noise: QWiener, count: int, shape: data.Shape, setting: Setting) -> Block:
        forms = setting.forms
        symbols: list[Any] = []
        alike: dict[Any, list[tuple[int, list[float], Any]]] = defaultdict(list)
        for j in range(1, count + 1):
            given = _entry(noise.eigenfunctions, "eigenfunctions", j)
            function = data.expression(given, f"eigenfunction {j}", shape, forms.mesh)
            function, numbers = _lift_numbers(function, symbols)
            stored = frozenset(
                x for x in terminals(function) if isinstance(x, fd.Function | fd.Constant)
            )
            alike[hash_expr(function), stored].append((j - 1, numbers, function))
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
