"""ParaView's files, read back by another program, and the slices of pictures."""

from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import bspdefd as bs
from bspdefd._output.views import views_of

MESHES = {
    "line": lambda: fd.PeriodicUnitIntervalMesh(4),
    "triangle": lambda: fd.UnitSquareMesh(2, 3),
    "quad": lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
    "tetra": lambda: fd.UnitCubeMesh(1, 2, 1),
    "wedge": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 2), 2),
    "hexahedron": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 2, quadrilateral=True), 2),
}


@pytest.mark.parametrize("kind", MESHES)
def test_tiles_fill_the_domain_and_carry_the_nodal_values(tmp_path, kind):
    mesh = MESHES[kind]()
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 2), name='a<"b"').interpolate(x[0] * (1 - x[0]))
    bs.write_paraview(tmp_path / "f.pvd", {0.25: [f]})
    (entry,) = ElementTree.parse(tmp_path / "f.pvd").iter("DataSet")
    read = meshio.read(tmp_path / entry.get("file"))
    points = read.points[:, :dimension]
    assert float(entry.get("timestep")) == 0.25
    assert len(points) == f.function_space().dim() + (kind == "line")
    assert read.point_data['a<"b"'] == pytest.approx(points[:, 0] * (1 - points[:, 0]), abs=1e-14)
    tiles = points[read.cells_dict[kind]]
    volumes = [np.ptp(tile) if dimension == 1 else ConvexHull(tile).volume for tile in tiles]
    assert sum(volumes) == pytest.approx(1)
    if dimension == 3:
        # Each slice is the unit square, and a linear field is exact on it.
        for view in views_of(mesh, 2):
            areas = np.abs(np.linalg.det(view.corners[:, 1:] - view.corners[:, :1])) / 2
            assert areas.sum() == pytest.approx(1)
            assert view.values(x[view.axes[1]]) == pytest.approx(view.corners[..., 1].ravel())


def test_parts_and_jumps(tmp_path):
    mesh = fd.UnitSquareMesh(1, 1)
    x = fd.SpatialCoordinate(mesh)
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    f = fd.Function(Z, name="f")
    f.sub(0).interpolate(x)
    f.sub(1).dat.data_wo[:] = [1, 2]
    bs.write_paraview(tmp_path / "f.pvd", {0: [f]})
    read = meshio.read(tmp_path / "f" / "f_0.vtu")
    assert read.point_data["f_0"] == pytest.approx(read.points)
    assert sorted(read.point_data["f_1"]) == [1, 1, 1, 2, 2, 2]
    with pytest.raises(bs.ProblemError, match="different names"):
        bs.write_paraview(tmp_path / "f.pvd", {0: [f, f]})
