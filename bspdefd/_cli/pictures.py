"""The pictures of a run's fields. All spatial ranks take part, and the first draws."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._figures import finished, new_figure
from bspdefd._output.parts import highest_degree, pieces
from bspdefd._output.tiling import Array
from bspdefd._output.views import View, colour_scale, views_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], object]
_MOST_PIECES, _MOST_ROWS, _MOST_TIMES = 4, 6, 400
# A field this much smaller than its fellows is their rounding error.
_ROUNDING = 1e-10
# Of many nodes, hardly one is this many standard errors off by chance.
_BY_CHANCE = 4


class _Canvas:
    """Rows of panels for fields like these."""

    def __init__(self, fields: Sequence[fd.Function]) -> None:
        self.mesh = fields[0].subfunctions[0].function_space().mesh()
        self.views = views_of(self.mesh, highest_degree(fields))
        self.rows: list[list[Panel]] = []

    def values(self, view: View, field: fd.Function, name: str) -> dict[str, Array]:
        """Return the first few scalars and vectors of a field."""
        dimension = self.mesh.geometric_dimension
        shown = pieces(field, name, [dimension] if dimension > 1 else [])
        if len(shown) == 1:
            shown = dict(zip([name], shown.values(), strict=True))
        # A part that has a name needs no u before it.
        labels = {re.sub(r"^u_(?=\D)", "", label): label for label in list(shown)[:_MOST_PIECES]}
        return {title: view.values(shown[label]) for title, label in labels.items()}

    def save(self, title: str, file: Path) -> None:
        if self.mesh.comm.rank:
            return
        rows = self.rows[:_MOST_ROWS]
        in_space = "3d" if len(self.views[0].axes) == 3 else None
        figure, grid = new_figure(max(map(len, rows)), len(rows), in_space)
        for row, line in zip(rows, np.reshape(grid, (len(rows), -1)), strict=True):
            for panel, axes in zip(row, line, strict=False):
                panel(axes)
            for axes in line[len(row) :]:
                axes.remove()
        figure.suptitle(title)
        finished(figure, file)


def _size(values: Array) -> Array:
    return np.abs(values) if values.ndim == 1 else np.linalg.norm(values, axis=1)


def _field(view: View, values: Array, title: str, axes: Axes, cover: Sequence[float] = ()) -> None:
    if view.is_line:
        axes.plot(view.x, values)
        _hide_rounding(axes)
        axes.set(xlabel="x", title=title)
    else:
        view.colour(axes, values, title, cover)


def _hide_rounding(axes: Axes) -> None:
    """Show what is constant, to rounding, as a level line."""
    low, high = axes.dataLim.intervaly
    if 0 <= high - low < _ROUNDING * abs(high):
        axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))


def band(axes: Axes, x: Array, middle: Array, error: Array, name: str) -> None:
    """Draw a statistic, and two standard errors to either side."""
    axes.plot(x, middle, color="C0", label=name)
    if np.isfinite(error).any():
        low, high = middle - 2 * error, middle + 2 * error
        axes.fill_between(x, low, high, color="C0", alpha=0.3, lw=0, label="± 2 standard errors")
    _hide_rounding(axes)


def few(axes: Axes, x: Array, samples: Iterable[Array]) -> None:
    """Draw some samples behind a statistic."""
    for k, values in enumerate(samples):
        axes.plot(x, values, color=f"C{k + 1}", lw=0.7, alpha=0.7, label=None if k else "samples")


def draw_backward(
    moments: Sequence[tuple[str, Sequence[fd.Function]]], T: float, title: str, file: Path
) -> None:
    """Draw a row of fields, whose last is z, for each of the named ``moments``."""
    canvas = _Canvas(moments[0][1])
    for where, fields in moments:
        views = canvas.views if len(moments) < 3 else canvas.views[:1]
        # Over the whole domain: a slice may be a plane of symmetry.
        peaks = {f.name(): _peak(f) * (T**0.5 if f is fields[-1] else 1) for f in fields}
        floor = _ROUNDING * max(peaks[fields[0].name()], peaks["z"])
        for view in views:
            row: list[Panel] = []
            for field in fields:
                for name, values in canvas.values(view, field, field.name()).items():
                    # A pressure has other units, so it is judged only where the velocity vanishes.
                    is_judged = field.name() != "p" or peaks[fields[0].name()] <= floor
                    if field.name() == "exercise":
                        # It is 0 or 1 at the nodes, and a polynomial overshoots between them.
                        region = (values > 0.5).astype(np.float64)
                        row.append(partial(_field, view, region, f"{name} {where}", cover=(0, 1)))
                    elif is_judged and _size(values).max(initial=0) <= floor:
                        row.append(partial(_vanishing, f"{name} {where}"))
                    else:
                        row.append(partial(_field, view, values, f"{name} {where}"))
            canvas.rows.append(row[: _MOST_PIECES + 1])
    canvas.save(title, file)


def _vanishing(title: str, axes: Axes) -> None:
    axes.set_axis_off()
    text = f"{title}\nis 0, to rounding.\n\n--at T,W shows other points."
    axes.figure.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)


def _peak(field: fd.Function) -> float:
    with field.dat.vec_ro as vector:
        return float(vector.norm(3))  # PETSc's number for the largest entry


def draw_statistics(
    statistics: bs.Statistics, samples: Sequence[fd.Function], title: str, file: Path
) -> None:
    """Draw some ``samples`` beside the mean and the variance, with their sampling errors."""
    canvas = _Canvas([statistics.mean])
    for view in canvas.views:
        means = canvas.values(view, statistics.mean, "u")
        if statistics.count < 2:
            canvas.rows.append([partial(_field, view, u, name) for name, u in means.items()])
            continue
        others = [statistics.standard_error, statistics.variance, statistics.variance_error]
        tables = [canvas.values(view, field, "u") for field in (*others, *samples)]
        for name, mean in means.items():
            error, variance, its_error, *drawn = (table[name] for table in tables)
            if view.is_line:
                row = _graphs(view.x, name, mean, error, variance, its_error, drawn)
            else:
                row = _maps(view, name, mean, error, variance, its_error, drawn)
            canvas.rows.append(row)
    canvas.save(title, file)


def _verdict(mean: Array, error: Array) -> str:
    margin = _BY_CHANCE * _size(error)
    if not margin.any():
        return ""
    if (_size(mean) <= margin).all():
        return ": within noise of 0"
    is_level = mean.ndim == 1 and (mean - margin).max() <= (mean + margin).min()
    return ": within noise of a constant" if is_level else ""


def _graphs(
    x: Array, name: str, mean: Array, error: Array, variance: Array, its_error: Array,
    samples: Sequence[Array],
) -> list[Panel]:  # fmt: skip
    def beside_samples(axes: Axes) -> None:
        spread = np.sqrt(np.maximum(variance, 0))
        label = "± 1 standard deviation"
        axes.fill_between(x, mean - spread, mean + spread, color="0.88", lw=0, label=label)
        few(axes, x, samples)
        axes.plot(x, mean, color="C0", label="mean")
        _hide_rounding(axes)
        axes.set(xlabel="x", title=name)

    def alone(middle: Array, error: Array, statistic: str, remark: str, axes: Axes) -> None:
        band(axes, x, middle, error, statistic)
        axes.set(xlabel="x", title=f"{statistic} of {name}{remark}")

    return [
        beside_samples,
        partial(alone, mean, error, "mean", _verdict(mean, error)),
        partial(alone, variance, its_error, "variance", ""),
    ]


def _maps(
    view: View, name: str, mean: Array, error: Array, variance: Array, its_error: Array,
    samples: Sequence[Array],
) -> list[Panel]:  # fmt: skip
    total = variance if variance.ndim == 1 else variance.sum(axis=1)
    uncertainty = _size(its_error).max(initial=0)
    row: list[Panel] = [partial(_field, view, u, f"a sample of {name}") for u in samples[:2]]
    if remark := _verdict(mean, error):
        # On the scale of the samples, so that noise is not taken for a pattern.
        spread = float(np.sqrt(total.max(initial=0)))
        shown, cover = _size(mean), (0.0, spread)
        if mean.ndim == 1:
            shown, cover = mean, (mean.mean() - spread, mean.mean() + spread)
        row.append(partial(_field, view, shown, f"mean{remark}", cover=cover))
    else:
        row.append(partial(_field, view, mean, "mean"))
    row.append(partial(_field, view, _size(error), "standard error of the mean"))
    row.append(partial(_field, view, total, f"variance (standard error ≤ {uncertainty:.2g})"))
    return row


def draw_path(path: bs.SamplePath, title: str, file: Path) -> None:
    """Draw a sample against x and t; or at four times, if space has more dimensions."""
    canvas = _Canvas(path.u[:1])
    view, last = canvas.views[0], len(path.u) - 1
    steps = np.unique(np.linspace(0, last, _MOST_TIMES if view.is_line else 4).round().astype(int))
    frames = [canvas.values(view, path.u[n], "u") for n in steps]

    def against_time(name: str, axes: Axes) -> None:
        values = np.array([frame[name] for frame in frames])
        colours = axes.pcolormesh(
            view.x, path.times[steps], values, shading="gouraud", **colour_scale(values)
        )
        axes.figure.colorbar(colours, ax=axes)
        axes.set(xlabel="x", ylabel="t", title=name)

    for name in frames[0]:
        if view.is_line:
            at_end = partial(_field, view, frames[-1][name], f"at t = {path.times[last]:g}")
            canvas.rows.append([partial(against_time, name), at_end])
        else:
            titles = [f"{name} at t = {t:.4g}" for t in path.times[steps]]
            pairs = zip(frames, titles, strict=True)
            canvas.rows.append([partial(_field, view, f[name], text) for f, text in pairs])
    canvas.save(title, file)


def draw_observables(result: bs.ForwardResult, title: str, file: Path) -> None:
    """Draw each observable against time, and its histogram at T. This is for one rank alone."""
    names, times = list(result.observables)[:_MOST_ROWS], np.array(result.times)
    recorded = [result.at(t) for t in times]
    figure, grid = new_figure(1 + (result.count > 1), len(names))
    for name, (left, *right) in zip(names, np.reshape(grid, (len(names), -1)), strict=True):
        if result.count > 1:
            few(left, times, np.array([each.observables[name][:4] for each in recorded]).T)
        means = np.array([each.observable_means[name] for each in recorded])
        errors = np.array([each.observable_errors[name] for each in recorded])
        band(left, times, means, errors, "mean")
        left.set_xlabel("t")
        left.set_title(name, parse_math=False)
        values = result.observables[name][np.isfinite(result.observables[name])]
        if right and len(values):
            _histogram(right[0], values, means[-1], errors[-1])
            right[0].set(title=f"at t = {times[-1]:g}", ylabel="samples")
    figure.suptitle(title)
    finished(figure, file)


def _histogram(axes: Axes, values: Array, mean: float, error: float) -> None:
    size = np.abs(values).max() or 1.0
    # What is conserved to rounding is one bar.
    span = None if np.ptp(values) > _ROUNDING * size else values[0] + size * np.array([-0.11, 0.1])
    axes.hist(values, bins=int(np.clip(len(values) ** 0.5, 5, 60)), range=span, color="0.7")
    axes.yaxis.get_major_locator().set_params(integer=True)
    if np.isfinite([mean, error]).all():
        axes.axvspan(mean - 2 * error, mean + 2 * error, color="C0", alpha=0.3, lw=0)
        axes.axvline(mean, color="C0", label=f"mean {mean:.5g} ± {error:.2g}")
