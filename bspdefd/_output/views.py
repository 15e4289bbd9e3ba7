"""What a picture shows of a mesh: its line, its surface, or slices through its volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from bspdefd._output.tiling import Array, Indices, Tiling

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The edges that a plane cuts, as triangles, by how many of a tetrahedron's corners are below it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_ARROWS = 16
# Tiles beyond which a picture gains nothing from the nodes inside the cells.
_ENOUGH = 40_000


@dataclass(frozen=True)
class _Cut:
    """Corners of segments or triangles, each ``share`` of the way from a point to another."""

    start: Indices
    end: Indices
    share: Array

    def of(self, values: Array) -> Array:
        share = self.share.reshape(*self.share.shape, *[1] * (values.ndim - 1))
        return values[self.start] + share * (values[self.end] - values[self.start])


class View:
    """Segments or triangles, drawn against the coordinates ``axes``, and held by the first rank."""

    def __init__(self, tiling: Tiling, cut: _Cut, axes: list[int], label: str = "") -> None:
        self._tiling, self._cut, self.axes, self.label = tiling, cut, axes, label
        self.corners = self._gathered(tiling.points)[..., axes]
        self._order: Indices | slice = slice(None)
        if self.is_line:
            # From left to right, and so too within each segment.
            x = self.corners[..., 0]
            within = 2 * np.arange(len(x))[:, None] + np.argsort(x, axis=1)
            self._order = within[np.argsort(x.sum(axis=1))].ravel()
        self.x = self.corners[..., 0].ravel()[self._order]

    @property
    def is_line(self) -> bool:
        """Whether fields are drawn as graphs over x."""
        return len(self.axes) == 1

    def _gathered(self, values: Array) -> Array:
        own = self._cut.of(values)
        return np.concatenate(self._tiling.mesh.comm.gather(own) or [own])

    def values(self, expression: Expr) -> Array:
        """Return a scalar or a vector at each corner in turn. All spatial ranks take part."""
        values = self._gathered(self._tiling.values(expression))
        return values.reshape(-1, *expression.ufl_shape)[self._order]

    def colour(self, axes: Axes, values: Array, title: str, cover: Sequence[float] = ()) -> None:
        """Draw a scalar, or a vector's length with arrows, on a scale that also has ``cover``."""
        sizes = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
        style = colour_scale(np.append(sizes, cover))
        points, count = self.corners.reshape(-1, len(self.axes)), self.corners.shape[1]
        if count == 2 or len(self.axes) == 3:
            colours = self._curved(axes, sizes.reshape(-1, count).mean(axis=1), style)
        else:
            # Each triangle is drawn by itself, so holes in the domain stay holes.
            triangles = np.arange(len(points)).reshape(-1, 3)
            colours = axes.tripcolor(*points.T, triangles, sizes, shading="gouraud", **style)
            low, high = points.min(axis=0), points.max(axis=0)
            is_thin = (high - low).max() > 6 * (high - low).min()
            axes.set(aspect="auto" if is_thin else "equal")
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            if values.ndim > 1:
                self._arrows(axes, values[:, self.axes], sizes.max(), is_thin)
        axes.figure.colorbar(colours, ax=axes, shrink=0.8)
        axes.set(xlabel="xyz"[self.axes[0]], ylabel="xyz"[self.axes[1]])
        axes.set_title(f"{title}\n{self.label}".strip(), fontsize="medium")

    def _curved(self, axes: Axes, values: Array, style: dict[str, Any]) -> Any:
        """Draw a curve, or a surface in space."""
        from matplotlib.collections import LineCollection
        from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

        kinds = {(2, 2): LineCollection, (2, 3): Line3DCollection, (3, 3): Poly3DCollection}
        drawn = kinds[self.corners.shape[1:]](self.corners, array=values, cmap=style["cmap"])
        drawn.set_clim(style["vmin"], style["vmax"])
        drawn.set_linewidth(3 if self.corners.shape[1] == 2 else 0)
        (axes.add_collection3d if len(self.axes) == 3 else axes.add_collection)(drawn)
        axes.autoscale_view()
        axes.set_aspect("equal")
        return drawn

    def _arrows(self, axes: Axes, vectors: Array, longest: float, is_thin: bool) -> None:
        """Draw the arrows at the triangles that are nearest to the points of an even grid."""
        centres, vectors = self.corners.mean(axis=1), vectors.reshape(-1, 3, 2).mean(axis=1)
        low, extent = self.corners.min(axis=(0, 1)), np.ptp(self.corners, axis=(0, 1))
        scaled = (centres - low) / (extent if is_thin else extent.max()) * _ARROWS
        nearest = np.argsort(((scaled % 1 - 0.5) ** 2).sum(axis=1))
        shown = nearest[np.unique(scaled[nearest].astype(int), axis=0, return_index=True)[1]]
        lengths = np.linalg.norm(vectors[shown], axis=1, keepdims=True)
        if lengths.max() > 1e-9 * longest:
            # By the root of the speed, so that slow eddies show beside a fast wall.
            arrows = vectors[shown] / np.sqrt(np.maximum(lengths, 1e-300) * lengths.max())
            axes.quiver(
                *centres[shown].T, *arrows.T, color="white", pivot="middle", scale=0.8 * _ARROWS
            )


def colour_scale(values: Array) -> dict[str, Any]:
    """Return matplotlib's keywords for a scale that is white at zero if both signs matter."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    if high - low <= 1e-10 * size:
        # A constant, whose rounding errors would otherwise fill the scale.
        low, high = low - 0.1 * size, high + (0.1 * size or 1.0)
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def views_of(mesh: fd.MeshGeometry, degree: int) -> list[View]:
    """Return the views of fields of this ``degree``. All spatial ranks take part."""
    dimension, axes = mesh.topological_dimension, list(range(mesh.geometric_dimension))
    cells = fd.FunctionSpace(mesh, "DG", 0).dim()
    wanted = 2 * degree - 1 if dimension == 1 else degree
    tiling = Tiling(mesh, min(wanted, int((_ENOUGH / cells) ** (1 / dimension))))
    simplices = tiling.simplices()
    if dimension < 3:
        return [View(tiling, _Cut(simplices, simplices, np.zeros(simplices.shape)), axes)]
    views = []
    for axis in reversed(axes):
        x = tiling.points[:, axis]
        ends = np.array(mesh.comm.allgather([x.min(initial=np.inf), x.max(initial=-np.inf)]))
        low, high = ends[:, 0].min(), ends[:, 1].max()
        middle = (low + high) / 2
        # A little off the middle, where many meshes have faces.
        cut = _slice(simplices, x - middle - 1e-7 * (high - low))
        if mesh.comm.allreduce(len(cut.start)):
            label = f"slice at {'xyz'[axis]} = {middle if abs(middle) > 1e-9 * high else 0:.3g}"
            views.append(View(tiling, cut, [other for other in axes if other != axis], label))
    return views


def _slice(tetrahedra: Indices, height: Array) -> _Cut:
    ordered = np.take_along_axis(tetrahedra, np.argsort(height[tetrahedra], axis=1), axis=1)
    below = (height[ordered] < 0).sum(axis=1)
    edges = np.concatenate(
        [ordered[below == count][:, cut].reshape(-1, 3, 2) for count, cut in _CUTS.items()]
    )
    start, end = edges[..., 0], edges[..., 1]
    return _Cut(start, end, height[start] / (height[start] - height[end]))
