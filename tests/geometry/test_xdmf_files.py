"""The many ways in which XDMF holds a mesh and its tags."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests.helpers.launch import on_ranks
from tests.helpers.measures import SQUARE, lowest, measure
from tests.helpers.meshfiles import grid, write_box, write_grid

COMM = MPI.COMM_WORLD
POINTS, TRIANGLES = grid()
WEST = np.c_[0:8, 1:9]


def item(values, extra=""):
    values = np.asarray(values)
    size, kind = " ".join(map(str, values.shape)), "Float" if values.dtype.kind == "f" else "Int"
    text = " ".join(map(str, values.ravel()))
    return f'<DataItem Dimensions="{size}" NumberType="{kind}" {extra}>{text}</DataItem>'


def geometry(*items, kind="XYZ"):
    return f'<Geometry GeometryType="{kind}">{"".join(items)}</Geometry>'


def topology(cells, kind="Triangle", extra=""):
    return f'<Topology TopologyType="{kind}" {extra}>{item(cells)}</Topology>'


def block(*parts, extra=""):
    return f"<Grid {extra}>{''.join(parts)}</Grid>"


def read(folder, body):
    (folder / "a.xdmf").write_text(f"<Xdmf><Domain>{body}</Domain></Xdmf>")
    return bspde.read_mesh(folder / "a.xdmf", COMM)


X, CELLS = geometry(item(POINTS)), topology(TRIANGLES)
HALVES = [block(geometry(item(POINTS * [0.5, 1, 1] + [x, 0, 0])), CELLS) for x in (0, 0.5)]
RAW = '<DataItem Format="Binary" Endian="Big" Precision="8" Dimensions="81 3">x.bin</DataItem>'
LAYOUTS = {
    "spatial": block(*HALVES, extra='GridType="Collection" CollectionType="Spatial"'),
    "siblings": "".join(HALVES),
    "shared points": block(X, topology(TRIANGLES[:9])) + block(X, topology(TRIANGLES[9:])),
    "temporal": block(block(X, CELLS), HALVES[0], extra='CollectionType="Temporal"'),
    "flat": block(geometry(item(POINTS.ravel())), topology(TRIANGLES.ravel())),
    "separate axes": block(geometry(*map(item, POINTS.T), kind="X_Y_Z"), CELLS),
    "offset": block(X, topology(TRIANGLES + 1, extra='BaseOffset="1"')),
    "binary": block(geometry(RAW), CELLS),
    "reference": item(POINTS, 'Name="x"')
    + block(geometry("<DataItem Reference=\"/Xdmf/Domain/DataItem[@Name='x']\"/>"), CELLS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_square(tmp_path, layout):
    POINTS.astype(">f8").tofile(tmp_path / "x.bin")
    data = read(tmp_path, LAYOUTS[layout])
    assert (measure(data), measure(data, "ds")) == pytest.approx((1, 4))


def test_facet_tags_as_legacy_dolfin_writes_them(tmp_path):
    values = item(np.array([7] * 8 + [2**64 - 1], dtype=np.uint64))
    facets = block(
        topology([*WEST, [9, 10]], "PolyLine"),
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        f'<Attribute Name="f" Center="Cell">{values}</Attribute>',
    )
    assert list(read(tmp_path, block(X, CELLS) + facets).facet_tags.values) == [7] * 8


def test_a_structured_grid_is_refused_by_name(tmp_path):
    with pytest.raises(bspde.BSPDEError, match=r"2dsmesh.*\.vtu"):
        read(tmp_path, block(X, '<Topology TopologyType="2DSMesh" Dimensions="9 9"/>'))


def test_mixed_topology(tmp_path):
    cells = [("vertex", [[3]]), ("line", WEST), ("triangle", TRIANGLES)]
    tags = {"gmsh:physical": [[0], np.full(8, 7), np.full(128, 1)]}
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(POINTS, cells, cell_data=tags))
    data = bspde.read_mesh(tmp_path / "a.xdmf", COMM)
    assert lowest(data, dirichlet=7) == pytest.approx(SQUARE / 8, rel=1e-4)


@pytest.mark.parametrize("points", [POINTS, POINTS[:9].astype(np.float32)], ids=["all", "own"])
def test_facet_tags_in_a_second_file(tmp_path, points, caplog):
    def with_facets(x):
        facets = meshio.Mesh(x, [("line", WEST)], cell_data={"name_to_read": [np.full(8, 7)]})
        meshio.write(tmp_path / "mf.xdmf", facets)
        return bspde.read_mesh(mesh, COMM, facet_tags=tmp_path / "mf.xdmf")

    mesh = write_grid(tmp_path / "a.xdmf", POINTS + 0.1)
    data = with_facets(points + 0.1)
    assert lowest(data, dirichlet=7, diffusion={1: 8, 2: 8}) == pytest.approx(SQUARE, rel=1e-4)
    assert not caplog.text
    with pytest.raises(bspde.BSPDEError, match=r"mf\.xdmf holds no tagged facets of this mesh"):
        with_facets(points + 3)


def tags_through_xdmf(comm, folder):
    data = bspde.read_mesh(f"{folder}/box.msh", comm)
    results = []
    for encoding in ("HDF5", "ASCII")[: 2 if comm.size == 1 else 1]:
        encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        with dolfinx.io.XDMFFile(comm, f"{folder}/box.xdmf", "w", encoding) as file:
            file.write_mesh(data.mesh)
            file.write_meshtags(data.cell_tags, data.mesh.geometry)
            file.write_meshtags(data.facet_tags, data.mesh.geometry)
        with dolfinx.io.XDMFFile(comm, f"{folder}/facets.xdmf", "w", encoding) as file:
            file.write_meshtags(data.facet_tags, data.mesh.geometry)
        for second in (None, f"{folder}/facets.xdmf"):
            copy = bspde.read_mesh(f"{folder}/box.xdmf", comm, facet_tags=second)
            results.append([measure(copy, "dx", copy.cell_tags, 2), lowest(copy, dirichlet=4)])
    return results


@pytest.mark.parametrize(
    ("ranks", "options"),
    [(1, {"recombined": [1, 2], "ElementOrder": 2}), (2, {"dim": 3, "ElementOrder": 2})],
)
@pytest.mark.validation
def test_xdmf_from_dolfinx(tmp_path, ranks, options):
    write_box(tmp_path / "box.msh", **options)
    for result in on_ranks(ranks, tags_through_xdmf, tmp_path)[0]:
        assert_allclose(result, [0.5, SQUARE / 8], rtol=1e-4)


def test_tags_in_a_function_and_those_of_a_second_mesh(tmp_path, caplog):
    mesh, other = (dolfinx.mesh.create_unit_square(COMM, n, n) for n in (2, 3))
    material = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="material")
    material.interpolate(lambda x: 1.0 + (x[0] > 0.5))
    other.name = "other"
    with dolfinx.io.XDMFFile(COMM, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(material)
        file.write_mesh(other)
        tags = dolfinx.mesh.meshtags(other, 2, np.arange(18), 9)
        file.write_meshtags(tags, other.geometry, "/Xdmf/Domain/Grid[@Name='other']/Geometry")
    assert sorted(bspde.read_mesh(tmp_path / "a.xdmf", COMM).cell_tags.values) == [1] * 4 + [2] * 4
    assert "only the first is read" in caplog.text
