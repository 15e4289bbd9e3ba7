"""The result of `estimate`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from bspdefd._figures import finished, new_figure
from bspdefd._study.study import Reals, aligned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Each = TypeVar("Each", bound=float | dict[str, float] | list[float])
"""A number for each observable, held as the observables were: alone, by name, or in a list."""


def _by_name(each: float | Mapping[str, float] | list[float]) -> dict[str, float]:
    if isinstance(each, list):
        return {f"observable {i}": number for i, number in enumerate(each)}
    return dict(each) if isinstance(each, Mapping) else {"": each}


@dataclass(frozen=True)
class Level(Generic[Each]):
    """The ``samples`` of one level of an `Estimate`, and the ``work`` that they took in all.

    ``mean`` and ``variance`` are those of the observable on this level minus that on the one
    before; they have the ``standard_error`` and the ``variance_error``. ``cells`` is None if the
    problem came with its mesh.
    """

    cells: int | None
    steps: int
    samples: int
    work: int
    mean: Each
    variance: Each
    standard_error: Each
    variance_error: Each


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Generic[Each]):
    """An expectation's ``value``, and an estimate of its root mean square ``error``::

        value = sum of the levels' means + remainder,    error² = bias² + standard_error²

    ``remainder`` is what finer levels would add, where that can be extrapolated, and else 0.
    ``bias`` is infinite if the levels are not seen to converge. Unless the ``tolerance`` was
    ``reached``, ``reason`` says why not. ``work`` counts unknowns times steps times stages, over
    all runs.
    """

    value: Each
    error: Each
    bias: Each
    standard_error: Each
    remainder: Each
    tolerance: Each
    reached: bool
    reason: str | None
    levels: list[Level[Each]]
    work: int
    seed: int

    def as_dict(self) -> dict[str, Any]:
        """Return all attributes in plain values."""
        return asdict(self)

    def _column(self, figure: str, name: str) -> Reals:
        return np.array([_by_name(getattr(level, figure))[name] for level in self.levels])

    def _summary(self, name: str) -> str:
        value, error = _by_name(self.value)[name], _by_name(self.error)[name]
        digits = 6
        if value and math.isfinite(value) and 0 < error < math.inf:
            digits = (
                min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)), 0), 14)
                + 2
            )
        return f"{name or 'value'} = {value:#.{digits}g} ± {error:.2g}"

    def table(self) -> str:
        """Return the levels and the answer as a table."""
        names = list(_by_name(self.value))
        rows = [["level", "cells", "steps", "samples", "work"]]
        for k, level in enumerate(self.levels):
            counts = (f"{n:,}" if n else "-" for n in (level.cells, level.steps, level.samples))
            rows.append([str(k), *counts, f"{level.work:.1e}"])
        rows.append(["rest", "", "", "", ""])
        lines = []
        for name in names:
            rest, bias, sampling, tolerance = (
                _by_name(each)[name]
                for each in (self.remainder, self.bias, self.standard_error, self.tolerance)
            )
            means = [*self._column("mean", name), rest]
            errors = [*self._column("standard_error", name), bias]
            column = [
                f"{mean:+.4e} ± {error:.1e}" for mean, error in zip(means, errors, strict=True)
            ]
            for row, cell in zip(rows, [name or "mean", *column], strict=True):
                row.append(cell)
            lines.append(
                f"{self._summary(name)} (bias {bias:.2g}, sampling {sampling:.2g}; "
                f"tolerance {tolerance:g})"
            )
        if self.levels[0].cells is None:
            lines.append("The problem takes no cells, so the error of its mesh is not counted")
        verdict = "The tolerance is reached" if self.reached else f"Not reached: {self.reason}"
        return "\n".join(
            [*aligned(rows), *lines, f"{verdict}. Work {self.work:.1e}, seed {self.seed}"]
        )

    __repr__ = table

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Draw each level's mean and variance, and its samples and work. Return the figure."""
        figure, (means, variances, costs) = new_figure(3)
        k, names = np.arange(len(self.levels)), list(_by_name(self.value))
        for name in names:
            size = np.abs(self._column("mean", name))
            shown = {"marker": "o", "capsize": 3, "label": self._summary(name)}
            line = means.errorbar(k, size, self._column("standard_error", name), **shown)[0]
            label = "tolerance" if name == names[-1] else None
            means.axhline(
                _by_name(self.tolerance)[name], color=line.get_color(), ls=":", label=label
            )
            spread = (self._column(each, name) for each in ("variance", "variance_error"))
            variances.errorbar(k, *spread, marker="o", capsize=3)
        costs.plot(k, [level.samples for level in self.levels], "ks-", label="samples")
        costs.plot(k, [level.work for level in self.levels], "^--", color="grey", label="work")
        labels = [f"{x.cells}\n" * bool(x.cells) + f"{x.steps}" for x in self.levels]
        titles = ("What each level adds, in size", "The variance of that", "Samples and work")
        for axes, title in zip((means, variances, costs), titles, strict=True):
            if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
                axes.set_yscale("log")
            axes.set(title=title, xlabel="cells, above " * bool(self.levels[0].cells) + "steps")
            axes.set_xticks(k, labels)
        if not self.reached:
            figure.suptitle("The tolerance was not reached")
        finished(figure, file)
        return figure
