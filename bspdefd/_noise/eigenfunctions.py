"""The loads of a series' eigenfunctions, by a quadrature that is fine enough for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import BesselFunction, Expr, FixedIndex, Label, MultiIndex, Power, RealValue
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError, ResolutionWarning, warn
from bspdefd._forms import data
from bspdefd._forms.reductions import Reduction, terminals
from bspdefd._forms.symbols import Placeholder, Symbol
from bspdefd._noise.sampler import Site

# The root mean square error of the noise, over its own size, that is aimed at and that is borne.
_AIM, _BORNE = 3e-3, 3e-2
_HIGHEST_DEGREE = {1: 1600, 2: 200, 3: 50}


def loads_of(functions: Sequence[Expr], eigenvalues: Block, site: Site) -> Block:
    """Return the loads of ``functions``. Scalar ones are tested with every component.

    A rule with too few points takes a high mode for a low one. So each rule is compared with a
    finer one, and the modes in which they differ go on to that.
    """
    rows, integrals = site.rows, _Integrals(functions, site)
    # By default the last eigenfunctions oscillate on the scale of the cells.
    degree, doubtful = 2 * site.degree + 8, np.arange(len(functions))
    loads = integrals(doubtful, degree)
    if site.setting.early_laws:
        return loads
    masses = site.mass.csr.diagonal(rows.start) if rows.size else np.empty(0)

    def energies(block: Block, which: NDArray[np.intp]) -> Block:
        return eigenvalues[which] * rows.dot(block, block / masses)

    sizes, errors = energies(loads, doubtful), np.zeros(len(functions))
    highest = _HIGHEST_DEGREE[rows.mesh.topological_dimension]
    finer = degree + 2
    while True:
        better = integrals(doubtful, finer)
        errors[doubtful] = energies(better - loads[doubtful], doubtful)
        if errors.sum() <= _AIM**2 * sizes.sum():
            return loads
        loads[doubtful], sizes[doubtful] = better, energies(better, doubtful)
        doubtful = np.flatnonzero(errors > _AIM**2 * sizes.mean())
        if finer >= highest or not len(doubtful):
            break
        finer = min(2 * finer + 1, highest)
    if errors.sum() > _BORNE**2 * sizes.sum():
        warn(
            f"{len(doubtful):,} of QWiener's eigenfunctions, from number {doubtful[0] + 1}, vary "
            "too fast within a cell to be integrated. Those that only alias are left out. Give "
            "fewer terms, or refine the mesh",
            ResolutionWarning,
        )
    # Where two rules have nothing in common, the true load is far smaller than either.
    loads[doubtful[errors[doubtful] > sizes[doubtful] / 4]] = 0.0
    return loads


class _Integrals:
    """Integrates functions against the basis. Those that differ in numbers share one kernel."""

    def __init__(self, functions: Sequence[Expr], site: Site) -> None:
        self._site = site
        self._symbols: list[Placeholder] = []
        self._alike: dict[Hashable, list[tuple[int, list[float], Expr]]] = defaultdict(list)
        for j, function in enumerate(functions):
            if symbols := [x for x in terminals(function) if isinstance(x, Symbol)]:
                raise ProblemError(
                    f"eigenfunction {j + 1} of the noise has {symbols[0].label}, and must be the "
                    "same for every sample. Put that in the diffusion"
                )
            if not data.is_zero(function):
                lifted, numbers = _lift_numbers(function, self._symbols)
                self._alike[_pattern(lifted)].append((j, numbers, lifted))

    def __call__(self, which: NDArray[np.intp], degree: int) -> Block:
        """Return the loads of the functions with these positions."""
        rows, places = self._site.rows, {j: i for i, j in enumerate(which.tolist())}
        test, dx = fd.TestFunction(rows.space), fd.dx(domain=rows.mesh, degree=degree)
        loads = np.zeros((len(which), rows.size))
        for members in self._alike.values():
            function = members[0][2]
            if wanted := {places[j]: [*numbers, 0.0] for j, numbers, _ in members if j in places}:
                table = np.array(list(wanted.values()))
                used = [*self._symbols[: table.shape[1] - 1], fd.Constant(0.0)]
                v = test
                if function.ufl_shape != test.ufl_shape:
                    v = sum(test[index] for index in np.ndindex(*test.ufl_shape))
                form = fd.inner(function, v) * dx
                load = Load("eigenfunctions", form, rows, used, self._site.setting.fast)
                loads[list(wanted)] = load(*table.T[:, :, None])
        if not (finite := np.isfinite(rows.largest(loads))).all():
            j = which[np.argmin(finite)] + 1
            raise ProblemError(f"eigenfunction {j} of the noise is NaN or infinite")
        return loads


def _pattern(expression: Expr) -> Hashable:
    """Return what is equal for expressions that differ only in the names of indices and labels."""
    indices: dict[int, int] = {}
    places: dict[Expr, int] = {}
    parts: list[object] = []
    for node in unique_post_traversal(expression):
        places[node] = len(places)
        if isinstance(node, MultiIndex):
            parts.append(
                tuple(
                    int(i)
                    if isinstance(i, FixedIndex)
                    else ~indices.setdefault(i.count(), len(indices))
                    for i in node
                )
            )
        elif node.ufl_operands:
            parts.append((type(node), *(places[each] for each in node.ufl_operands)))
        else:
            parts.append((type(node), None if isinstance(node, Label) else node))
    return tuple(parts)


def _lift_numbers(expression: Expr, symbols: list[Placeholder]) -> tuple[Expr, list[float]]:
    """Return ``expression`` with ``symbols`` in place of its numbers, and those numbers.

    Eigenfunctions then differ in data alone, so one compiled kernel serves them all.
    """
    numbers: list[float] = []
    lifted: dict[Expr, Expr] = {}

    def lift(node: Expr) -> Expr:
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
