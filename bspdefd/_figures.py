"""Making and saving matplotlib figures in one style."""

from __future__ import annotations

import os
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | os.PathLike[str] | IO[bytes] | None


def new_figure(
    columns: int = 1, rows: int = 1, projection: str | None = None
) -> tuple[Figure, Any]:
    """Return a figure and its axes."""
    from matplotlib import pyplot

    size = (7.0, 4.2) if columns * rows == 1 else (4.6 * columns, 4.0 * rows)
    return pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", subplot_kw={"projection": projection}
    )


def finished(figure: Figure, file: File) -> Figure:
    """Add legends, save the figure if there is a ``file``, and return it."""
    from matplotlib import pyplot

    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    if file is not None:
        figure.savefig(file, dpi=130)
        pyplot.close(figure)
    return figure
