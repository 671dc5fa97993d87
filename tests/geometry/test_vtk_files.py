"""VTK's formats, as VTK, DOLFINx and this package write them."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import dolfinx_bspde as bspde
from tests.helpers.launch import on_ranks
from tests.helpers.measures import SQUARE, lowest, measure, middles
from tests.helpers.meshfiles import grid, write_box, write_grid

COMM = MPI.COMM_WORLD


def test_pieces_lz4_polydata_and_images(tmp_path):
    reader = vtkXMLUnstructuredGridReader(file_name=str(write_grid(tmp_path / "a.vtu")))
    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "lz4.vtu"))
    writer.SetCompressorTypeToLZ4()
    (reader >> writer).update()
    polygons = vtkDataSetWriter(file_name=str(tmp_path / "polygons.vtk"))
    (reader >> vtkGeometryFilter() >> polygons).update()
    for name in ("lz4.vtu", "polygons.vtk"):
        assert (middles(bspde.read_mesh(tmp_path / name, COMM), 2)[:, 0] > 0.5).sum() == 64

    image = vtkDataSetWriter(file_name=str(tmp_path / "image.vtk"))
    image.SetInputData(vtkImageData(dimensions=(3, 4, 5), spacing=(0.1, 2, 30), origin=(5e6, 0, 0)))
    image.Write()
    assert measure(bspde.read_mesh(tmp_path / "image.vtk", COMM)) == pytest.approx(144)

    write_grid(tmp_path / "b.vtu", grid()[0] + [1, 0, 0])
    first, second = ((tmp_path / name).read_text() for name in ("a.vtu", "b.vtu"))
    (tmp_path / "two.vtu").write_text(
        first[: first.index("</UnstructuredGrid")] + second[second.index("<Piece") :]
    )
    assert lowest(bspde.read_mesh(tmp_path / "two.vtu", COMM)) == pytest.approx(
        SQUARE * 5 / 8, 1e-3
    )


def write_both(comm, folder):
    mesh = bspde.read_mesh(f"{folder}/box.msh", comm).mesh
    with dolfinx.io.VTKFile(comm, f"{folder}/theirs.pvd", "w") as file:
        file.write_mesh(mesh)
    bspde.eigenbasis(mesh, 1).write(f"{folder}/ours.pvd")


@pytest.mark.validation
def test_parallel_output_is_read_whole_and_a_piece_is_called_one(tmp_path, caplog):
    write_box(tmp_path / "box.msh", dim=3, recombined=[1], ElementOrder=2)
    on_ranks(2, write_both, tmp_path)
    for name in ("theirs.pvd", "ours_000000.pvtu"):
        data = bspde.read_mesh(tmp_path / name, COMM)
        assert (measure(data), measure(data, "ds")) == pytest.approx((1, 6))
        assert data.cell_tags is None
    assert "partition" not in caplog.text
    assert measure(bspde.read_mesh(tmp_path / "ours_p0_000000.vtu", COMM)) < 0.6
    assert "only one partition" in caplog.text


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_the_array_of_tags_is_found_among_others(tmp_path, suffix, caplog):
    def tags_among(arrays):
        data = {name: [np.full(128, value)] for name, value in arrays.items()}
        path = tmp_path / f"a.{suffix}"
        meshio.write(path, meshio.Mesh(grid()[0], [("triangle", grid()[1])], cell_data=data))
        return set(bspde.read_mesh(path, COMM).cell_tags.values)

    assert tags_among({"partition": 1, "voltage": 2.0, "material": 4.0}) == {4}
    assert tags_among({"element_tags": np.arange(128), "PartID": 6}) == {6}
    assert not caplog.text
    assert tags_among({"rank": 1, "material_density": 7800.0, "BlockId": 3}) == {3}
    assert "from the array 'BlockId', not from 'material_density'" in caplog.text


def test_polygons_are_refused_by_name(tmp_path):
    pentagon = meshio.Mesh(grid()[0], [("polygon", [[0, 9, 19, 11, 1]])])
    meshio.write(tmp_path / "a.vtu", pentagon)
    with pytest.raises(bspde.BSPDEError, match=r"Polygon.*Tetrahedralize"):
        bspde.read_mesh(tmp_path / "a.vtu", COMM)
