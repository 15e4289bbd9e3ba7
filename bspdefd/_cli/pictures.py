"""A picture of a run's fields, on any mesh and any number of spatial ranks."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._figures import finished, new_figure
from bspdefd._forms.spaces import degree_of

_MOST_POINTS = 40_000


def _by_cell(mesh: Any, degree: int, value: Any) -> np.ndarray:
    """Return ``value`` at the equally spaced nodes of every cell, on the first spatial rank."""
    family = "DG" if mesh.extruded or mesh.ufl_cell().is_simplex else "DQ"
    space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
    own = fd.Function(space).interpolate(value).dat.data_ro
    parts = mesh.comm.gather(own.reshape(-1, space.finat_element.space_dimension()))
    return np.concatenate(parts) if parts else own


def _draw(axes: Any, x: list[np.ndarray], values: np.ndarray) -> Any:
    if len(x) == 1:
        order = np.argsort(x[0].ravel(), kind="stable")
        axes.plot(x[0].ravel()[order], values.ravel()[order])
        axes.set_xlabel("x")
        return None
    if len(x) == 2:
        # Each cell is drawn by itself, so holes in the domain stay holes.
        corners = [[0, 1, 2]] if values.shape[1] == 3 else [[0, 1, 2], [1, 2, 3]]
        triangles = (np.arange(len(values))[:, None, None] * values.shape[1] + corners).reshape(
            -1, 3
        )
        axes.set_aspect("equal")
        return axes.tripcolor(
            x[0].ravel(), x[1].ravel(), triangles, values.ravel(), shading="gouraud"
        )
    # A quarter is cut away to show the inside.
    centres = [coordinate.mean(axis=1) for coordinate in x]
    shown = np.flatnonzero(
        (centres[0] <= np.median(centres[0])) | (centres[1] >= np.median(centres[1]))
    )
    shown = shown[:: -(-len(shown) // _MOST_POINTS)]
    size = 6e3 / len(shown) ** (2 / 3) * 3
    return axes.scatter(
        *(c[shown] for c in centres), c=values.mean(axis=1)[shown], s=size, depthshade=False
    )


def draw_fields(fields: list[Any], title: str, file: Path) -> None:
    """Draw each field, or its length if it has several components. All spatial ranks take part."""
    mesh = fields[0].function_space().mesh()
    dimension = mesh.geometric_dimension
    degree = 2 * max(degree_of(fields[0].function_space()), 1) if dimension == 1 else 1
    x = [_by_cell(mesh, degree, coordinate) for coordinate in fd.SpatialCoordinate(mesh)]
    panels = {}
    for field in fields:
        if np.prod(field.ufl_shape) == 1:
            value = field[(0,) * len(field.ufl_shape)] if field.ufl_shape else field
            panels[field.name()] = _by_cell(mesh, degree, value)
        else:
            panels[f"|{field.name()}|"] = _by_cell(mesh, degree, fd.sqrt(fd.inner(field, field)))
    if mesh.comm.rank == 0:
        figure, row = new_figure(len(panels), projection="3d" if dimension == 3 else None)
        for axes, (name, values) in zip(row, panels.items(), strict=True):
            if (colours := _draw(axes, x, values)) is not None:
                figure.colorbar(colours, shrink=0.8)
            axes.set_title(f"{name} at {title}")
        finished(figure, file)
