"""Scripts, geometries, partitioned meshes, and the formats of other tools as Gmsh writes them."""

import codecs

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.helpers.measures import SQUARE, lowest, measure, middles
from tests.helpers.meshfiles import gmsh_model, write_box

COMM = MPI.COMM_WORLD
RECTANGLE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\n'


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("mesh", {"ElementOrder": 3}),
        ("mesh", {"dim": 3, "ElementOrder": 2}),
        ("mesh", {"dim": 3, "recombined": [1], "ElementOrder": 2}),
        ("inp", {"dim": 3, "recombined": [1], "ElementOrder": 2}),
        ("vtk", {"dim": 3, "Binary": 1, "ElementOrder": 2}),
        ("bdf", {"dim": 3, "ElementOrder": 2}),
        ("med", {}),
        ("unv", {"dim": 3, "ElementOrder": 2}),
        ("msh", {"MshFileVersion": 1}),
    ],
    ids=str,
)
def test_other_formats(tmp_path, suffix, options, caplog):
    data = bspde.read_mesh(write_box(tmp_path / f"a.{suffix}", **options), COMM)
    assert data.mesh.geometry.cmaps[0].degree == options.get("ElementOrder", 1)
    assert (measure(data), measure(data, "ds")) == pytest.approx((1, 2 * data.mesh.topology.dim))
    assert data.facet_tags is not None
    if suffix in ("inp", "med", "unv"):
        assert abs(middles(data, "west", 1)[:, 0]).max() < 1e-12
    assert not caplog.text


def test_medit_from_mmg_and_bamg(tmp_path):
    (tmp_path / "a.mesh").write_text(
        '# by hand\nMeshVersionFormatted 0\nDimension 2\nIdentifier\n"G=Triangles 3"\n'
        "Vertices 4\n0 0 1\n2.D0 0 1\n2 1 1\n0 1e0 1\nEdges 1 1 2 7\nRequiredEdges\n1\n1\n"
        "Triangles\n1\n1 2 3 5\nQuadrilaterals\n0\nTriangles\n1\n1 3 4 6\n"
        "SubDomainFromMesh\n1\n3 1 1 0\nEnd\n"
    )
    data = bspde.read_mesh(tmp_path / "a.mesh", COMM)
    assert (measure(data), sorted(data.cell_tags.values)) == (2, [5, 6])
    assert middles(data, 7, 1).tolist() == [[1, 0, 0]]


def test_comments_around_a_mesh_and_one_name_in_two_dimensions(tmp_path):
    text = write_box(tmp_path / "a.msh").read_text().replace('"west"', '"all"')
    (tmp_path / "a.msh").write_text(f"$Comments\nby hand\n$EndComments\n{text}the end\n")
    bspde.eigenbasis(bspde.read_mesh(tmp_path / "a.msh", COMM), 1).save(tmp_path / "a.h5")
    data = bspde.load(tmp_path / "a.h5", COMM).mesh_data
    assert data.physical_groups["all"] == (2, 1)
    assert lowest(data, dirichlet="all", diffusion={"all": 8}) == pytest.approx(SQUARE, rel=1e-4)


def test_a_volume_that_was_not_saved(tmp_path, caplog):
    write_box(tmp_path / "a.msh", dim=3)
    with gmsh_model() as model:
        gmsh.open(str(tmp_path / "a.msh"))
        model.removePhysicalGroups([(3, 1)])
        gmsh.write(str(tmp_path / "a.msh"))
    assert measure(bspde.read_mesh(tmp_path / "a.msh", COMM)) == pytest.approx(0.5)
    assert "parts [2] of dimension 3 have no cells" in caplog.text


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_partitioned_files(tmp_path, version, caplog):
    write_box(tmp_path / "a.msh")
    with gmsh_model() as model:
        gmsh.open(str(tmp_path / "a.msh"))
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        model.mesh.partition(3)
        for split in (0, 1):
            gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", split)
            gmsh.write(str(tmp_path / "b.msh"))
    data = bspde.read_mesh(tmp_path / "b.msh", COMM)
    assert set(data.facet_tags.values) == {3, 4}
    assert measure(data, "dx", data.cell_tags, 2) == pytest.approx(0.5)
    assert measure(data, "ds", data.facet_tags, 4) == pytest.approx(1)
    assert "partitions [" not in caplog.text
    bspde.read_mesh(tmp_path / "b_1.msh", COMM)
    assert "only the partitions [1]" in caplog.text


def test_a_batch_script_from_windows_that_includes_and_scales(tmp_path):
    folder = tmp_path / 'a "b'
    (folder / "scripts").mkdir(parents=True)
    (folder / "shape.geo").write_text(RECTANGLE, encoding="utf-16")
    script = 'Include "../shape.geo";\r\nPhysical Surface("Gehäuse") = {1};\r\n'
    script += "Mesh.ScalingFactor = 0.01; Mesh 2;\r\nExit; // done\r\n"
    path = folder / "scripts" / "a.geo"
    path.write_bytes(codecs.BOM_UTF8 + script.encode())
    data = bspde.read_mesh(path, COMM, h=5e-4)
    assert measure(data) == pytest.approx(2e-4)
    assert len(middles(data, "Gehäuse")) > 2e-4 / 5e-4**2

    path.write_bytes(f'{RECTANGLE}Physical Surface("Gehäuse") = {{1}};\n'.encode("cp1252"))
    assert "Gehäuse" in bspde.read_mesh(path, COMM).physical_groups
    path.write_text(f'{RECTANGLE}Include "holes.geo";\n')
    with pytest.raises(bspde.BSPDEError, match=r"holes\.geo"):
        bspde.read_mesh(path, COMM)


@pytest.mark.parametrize("suffix", ["step", "brep", "stl"])
@pytest.mark.validation
def test_geometries_are_meshed(tmp_path, suffix, caplog):
    """A cube with a round cavity, and a second cube that touches it unless the file is STL."""
    path, gap = tmp_path / f"a.{suffix}", suffix == "stl"
    with gmsh_model() as model:
        cube, ball = model.occ.addBox(0, 0, 0, 1, 1, 1), model.occ.addSphere(0.5, 0.5, 0.5, 0.3)
        model.occ.cut([(3, cube)], [(3, ball)])
        model.occ.addBox(1 + gap, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 40)
        model.mesh.generate(2 * gap)
        gmsh.write(str(path))
    data = bspde.read_mesh(path, COMM, h=0.2)
    volumes = sorted(measure(data, "dx", data.cell_tags, tag) for tag in (1, 2))
    assert volumes == pytest.approx([1 - 0.036 * np.pi, 1], abs=2e-3)
    assert measure(data, "ds") == pytest.approx(10 + 2 * gap + 0.36 * np.pi, abs=2e-2)
    assert not caplog.text
    if suffix == "brep":
        with pytest.raises(bspde.BSPDEError, match="Raise h"):
            bspde.read_mesh(path, COMM, h=1e-5)
        with pytest.raises(bspde.BSPDEError, match="leave out h"):
            bspde.read_mesh(write_box(tmp_path / "a.msh"), COMM, h=0.1)
