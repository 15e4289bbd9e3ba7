"""A loop's own copy of a problem's data, and what the user has changed since it was made."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Generic

import firedrake as fd

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms.reductions import stored_leaves, substitute, values_of
from bspdefd._forms.statement import Problem, Stated, statement_of
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol, Placeholder, Symbol

_COORDINATES = "the mesh's coordinates"
EXACT = "exact solution"


def too_late(changes: list[str], solved: str) -> ProblemError:
    """Return the error for data that changed when ``solved`` had been computed to the end."""
    return ProblemError(
        f"the data changed ({', '.join(changes)}) after {solved} had been solved with the earlier "
        "ones. Call bs.solve or bs.compile again, which compiles no kernel anew for new values"
    )


class Reading(Generic[Stated]):
    """``stated`` is the record of ``problem``, and ``own`` is that record on private data.

    Nothing that the user does reaches ``own`` until `refresh`. All ranks must call the methods.
    """

    def __init__(self, problem: Problem[Stated]) -> None:
        self._problem, self.stated = problem, statement_of(problem)
        self._copies: dict[Any, Any] = {}
        self._leaves: dict[str, list[Any]] = {}
        self._seen: dict[Any, bytes] = {}
        self._fixed = {"mass", *self.stated.settings()}
        everything: list[Any] = []
        self.stated.mapped(everything.append)
        self._copy(everything)
        self.own = self.stated.mapped(lambda value: substitute(value, self._copies))
        for name, values in {**self.stated.data(), EXACT: self.stated.known_solution()}.items():
            self._watch(name, values)
        self.fix(_COORDINATES, [self.stated.forms.mesh.coordinates])

    def adopt(self, name: str, value: Any) -> Any:
        """Return one more expression or form on private data."""
        self._copy([value])
        self._watch(name, [value])
        return substitute(value, self._copies)

    def fix(self, name: str, values: Iterable[Any]) -> None:
        """Note that these expressions have been read, and that a running loop cannot read again."""
        self._watch(name, [x for x in values if not isinstance(x, float)])
        self._fixed.add(name)

    def kept(self, name: str) -> dict[Any, Any]:
        """Return a copy, which no `refresh` reaches, of each private leaf of one datum."""
        own = [self._copies[leaf] for leaf in self._leaves[name]]
        return {leaf: _private(leaf, str(leaf)) for leaf in own}

    def changes(self, comm: Any) -> list[str]:
        """Return the names of the data that have changed, on any rank of ``comm``."""
        differing = {leaf for leaf, seen in self._seen.items() if values_of(leaf) != seen}
        names = {name for name, leaves in self._leaves.items() if differing.intersection(leaves)}
        try:
            now = statement_of(self._problem).settings()
            names |= {name for name, was in self.stated.settings().items() if now[name] != was}
        except ProblemError:
            names.add("a parameter")
        names = set().union(*comm.allgather(names))
        if _COORDINATES in names:
            raise self._moved()
        return sorted(names)

    def require_unmoved(self) -> None:
        """Raise if the mesh has moved, which is the one datum that has no private copy."""
        mesh = self.stated.forms.mesh
        if mesh.comm.allreduce(values_of(mesh.coordinates) != self._seen[mesh.coordinates]):
            raise self._moved()

    def can_refresh(self, changes: list[str]) -> bool:
        """Return whether these ``changes`` need nothing to be built again."""
        return all(name in self._leaves and name not in self._fixed for name in changes)

    def refresh(self, changes: list[str], begun: bool = True) -> None:
        """Take over these ``changes``: between two steps, or before the steps have ``begun``."""
        if fixed := [name for name in changes if not self.can_refresh([name])]:
            raise ProblemError(
                f"what the steps are built on ({', '.join(fixed)}) changed after they began, "
                "which cannot take effect: put the earlier value back to go on, or compile the "
                "problem again"
            )
        first = self.stated.first_value
        in_steps = {
            x for k, leaves in self._leaves.items() if k not in (first, EXACT) for x in leaves
        }
        idle = any(values_of(x) != self._seen[x] for x in self._leaves[first] if x not in in_steps)
        if idle and begun:
            warn(
                f"the {first} changed after the steps began from it, which does not change "
                "them: compile the problem again to start from the new one",
                StatementWarning,
            )
        for leaf in self._seen:
            self._seen[leaf] = values_of(leaf)
            if leaf in self._copies:
                _copy_values(leaf, self._copies[leaf])

    @staticmethod
    def _moved() -> ProblemError:
        return ProblemError(
            f"{_COORDINATES} changed after the problem was compiled. A moving mesh is not "
            "supported: put them back, or compile the problem again"
        )

    def _watch(self, name: str, values: list[Any]) -> None:
        leaves = [leaf for leaf in stored_leaves(values) if not isinstance(leaf, Symbol)]
        self._leaves.setdefault(name, []).extend(leaves)
        self._seen.update({leaf: values_of(leaf) for leaf in leaves if leaf not in self._seen})

    def _copy(self, values: list[Any]) -> None:
        drawn = set(getattr(self.stated, "inputs", ()))
        for leaf in stored_leaves(values):
            if isinstance(leaf, Symbol) and leaf.is_random and leaf not in drawn:
                raise ProblemError(
                    f"{leaf.label} has no value here. Random inputs are drawn only for the data of "
                    "a ForwardProblem, and an observable may use only those"
                )
            if leaf not in self._copies:
                self._copies[leaf] = _private(leaf, f"constant {len(self._copies):06}")


def _private(leaf: Any, name: str) -> Any:
    """Return what takes the place of a symbol, or a copy of a Constant or Function."""
    if isinstance(leaf, ConstantSymbol | FunctionSymbol):
        return leaf.placeholder()
    if isinstance(leaf, fd.Constant):
        return Placeholder(leaf.values().reshape(leaf.ufl_shape), name=name)
    space = leaf.function_space()
    part = space.index is not None or space.component is not None
    copy = fd.Function(space.collapse() if part else space)
    _copy_values(leaf, copy)
    return copy


def _copy_values(source: Any, target: Any) -> None:
    for old, new in zip(source.subfunctions, target.subfunctions, strict=True):
        if old.dat.dtype.kind == "c":
            raise ProblemError(f"{source} is complex, and only real numbers are supported")
        new.dat.data_wo[...] = old.dat.data_ro
