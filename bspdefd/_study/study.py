"""The result of a convergence study."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from bspdefd._figures import finished, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Reals = NDArray[np.float64]


class Moments:
    """The streamed mean and covariance, over samples, of the squared errors of all runs."""

    def __init__(self, runs: int) -> None:
        self.sums = np.zeros((runs + 1, runs + 1))

    def add(self, squares: Reals) -> None:
        """Take in the squared errors of some samples, one row for each run."""
        with_count = np.vstack([np.ones(squares.shape[1]), squares])
        self.sums += with_count @ with_count.T

    def estimate(self) -> tuple[Reals, Reals]:
        """Return the root mean squares, and the covariance of their logarithms."""
        count = self.sums[0, 0]
        mean = self.sums[0, 1:] / count
        covariance = (self.sums[1:, 1:] / count - np.outer(mean, mean)) / max(count - 1, 1)
        with np.errstate(all="ignore"):
            return np.sqrt(mean), np.nan_to_num(covariance / (4 * np.outer(mean, mean)))


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Errors at several ``levels`` (numbers of steps or of cells), each dictionary by norm.

    ``intervals`` are the 95% confidence intervals of the ``errors``, as rows (low, high). ``rates``
    are least-squares slopes, ``rate_margins`` the half-widths of their 95% intervals, and
    ``predicted`` the rates that the theory gives, where it gives one. The intervals cover sampling
    alone, so they have no width if nothing is random, and are NaN for one of the ``samples``.
    ``against`` says what an error is measured against.
    """

    variable: str
    levels: list[int]
    against: str
    errors: dict[str, Reals]
    intervals: dict[str, Reals]
    rates: dict[str, float]
    rate_margins: dict[str, float]
    predicted: dict[str, float]
    seed: int | None = None
    samples: int = 1

    def table(self) -> str:
        """Return the errors and the rates as a table."""

        def with_margin(value: str, margin: float, shown: str) -> str:
            return f"{value} ± {margin:{shown}}" if margin != 0 else value

        rows = [[self.variable, *self.errors]]
        for k, level in enumerate(self.levels):
            cells = (
                with_margin(f"{self.errors[n][k]:.4e}", np.ptp(self.intervals[n][k]) / 2, ".1e")
                for n in self.errors
            )
            rows.append([str(level), *cells])
        rows.append(
            [
                "rate",
                *(
                    with_margin(f"{r:.3f}", self.rate_margins[n], ".3f")
                    for n, r in self.rates.items()
                ),
            ]
        )
        rows.append(
            [
                "predicted",
                *(f"{self.predicted[n]:.3f}" if n in self.predicted else "-" for n in self.errors),
            ]
        )
        note = "" if self.seed is None else f"; ± is a 95% confidence interval; seed {self.seed}"
        return "\n".join([*aligned(rows), f"Errors against {self.against}{note}"])

    __repr__ = table

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the errors with the predicted slopes, and return the figure."""
        figure, axes = new_figure()
        levels = np.array(self.levels, dtype=float)
        for norm, errors in self.errors.items():
            bars = np.abs(self.intervals[norm].T - errors)
            label = f"{norm}: rate {self.rates[norm]:.2f}"
            label += f" ± {self.rate_margins[norm]:.2f}" * (self.seed is not None)
            if norm in self.predicted:
                label += f" (predicted {self.predicted[norm]:.2f}, dotted)"
            line = axes.errorbar(levels, errors, bars, marker="o", capsize=3, label=label)[0]
            if norm in self.predicted:
                guide = 0.8 * errors[-1] * (levels[-1] / levels) ** self.predicted[norm]
                axes.plot(levels, guide, linestyle=":", color=line.get_color())
        axes.set(
            xscale="log", yscale="log", xlabel=self.variable, title=f"Errors against {self.against}"
        )
        axes.set_xticks(levels, map(str, self.levels))
        axes.set_xticks([], minor=True)
        finished(figure, file)
        return figure


def study_of(
    variable: str,
    levels: list[int],
    against: str,
    moments: Mapping[str, Moments],
    predicted: dict[str, float],
    seed: int | None = None,
) -> Study:
    """Return the study that has these squared errors. Without a ``seed`` nothing was random."""
    centred = np.log(levels) - np.log(levels).mean()
    slope = -centred / (centred @ centred)
    count = round(next(iter(moments.values())).sums[0, 0])
    # Student's quantile is NaN for one sample, which says nothing of its own error.
    quantile = 0.0 if seed is None else float(stdtrit(count - 1, 0.975))
    study = Study(variable, levels, against, {}, {}, {}, {}, predicted, seed, count)
    for norm, each in moments.items():
        errors, covariance = each.estimate()
        spread = quantile * np.sqrt(np.maximum(np.diag(covariance), 0))
        study.errors[norm] = errors
        study.intervals[norm] = errors[:, None] * np.exp(np.outer(spread, [-1, 1]))
        study.rates[norm] = float(slope @ np.log(errors)) if errors.all() else float("nan")
        study.rate_margins[norm] = quantile * float(max(slope @ covariance @ slope, 0)) ** 0.5
    return study


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
