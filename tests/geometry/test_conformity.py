"""Modelling slips get a warning, and sound meshes get none."""

import logging

import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.helpers.launch import on_ranks

CAD = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3;\n'
SQUARE = "Rectangle(1) = {0, 0, 0, 1, 1};"
FIN = "Rectangle(2) = {0, 0.4, 0, 1, 1}; Rotate{{1, 0, 0}, {0, 0.4, 0}, Pi/2}{Surface{2};}"
SCRIPTS = {
    f"{SQUARE} Disk(2) = {{0.5, 0.5, 0, 0.05}};": "overlap",
    "Box(1) = {0, 0, 0, 1, 1, 1}; Sphere(2) = {1, 1, 1, 0.5}; Mesh.ElementOrder = 2;": "overlap",
    f"{SQUARE} Rectangle(2) = {{1, 0.1, 0, 1, 1}}; Mesh.RecombineAll = 1;": "seam",
    f"{SQUARE} Rectangle(2) = {{1, 0.1, 0, 1, 1}};"
    " Rotate {{1, 2, 3}, {0, 0, 0}, 1} { Surface{:}; }": "seam",
    "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0.2, 0, 1, 1, 1};": "seam",
    f"{SQUARE} Rectangle(2) = {{0, 0, 0, 1, 1}}; Transfinite Curve{{5:8}} = 4;": "overlap",
    f"{SQUARE} {FIN}": "seam",
    f"{SQUARE} {FIN} BooleanFragments{{Surface{{:}}; Delete;}}{{}}": "",
    f"{SQUARE} Rectangle(2) = {{1.002, 0.1, 0, 1, 1}};": "",
    "Torus(1) = {0, 0, 0, 1, 0.4}; Mesh.ElementOrder = 2; Mesh.HighOrderOptimize = 1;": "",
    "Rectangle(1) = {0, 0, 0, 1, 1e-4}; Transfinite Surface{1}; Transfinite Curve{:} = 9;": "",
}


def warnings_for(comm, paths):
    records = []
    logging.getLogger("dolfinx_bspde").addFilter(records.append)
    said = []
    for path in paths:
        bspde.read_mesh(path, comm)
        said.append(" ".join(record.getMessage().partition(".geo")[2] for record in records))
        records.clear()
    return said


@pytest.mark.validation
def test_overlaps_and_seams_on_two_ranks(tmp_path):
    paths = [tmp_path / f"{k}.geo" for k in range(len(SCRIPTS))]
    for path, script in zip(paths, SCRIPTS, strict=True):
        path.write_text(f"{CAD}{script}\n")
    for (script, word), said in zip(
        SCRIPTS.items(), on_ranks(2, warnings_for, paths)[0], strict=True
    ):
        assert word in said if word else not said, (script, said)


@pytest.mark.parametrize("script", list(SCRIPTS)[:3:2])
def test_an_overlap_and_a_seam(tmp_path, script, caplog):
    (tmp_path / "a.geo").write_text(f"{CAD}{script}\n")
    bspde.read_mesh(tmp_path / "a.geo")
    assert SCRIPTS[script] in caplog.messages[0].partition(".geo")[2]


def test_a_curve_that_is_not_embedded(tmp_path, caplog):
    wire = "Point(8) = {0.2, 0.5, 0}; Point(9) = {0.8, 0.5, 0}; Line(9) = {8, 9};"
    groups = 'Physical Curve("wire") = {9}; Physical Curve("both") = {1, 9};'
    groups += 'Physical Curve("inlet") = Curve In BoundingBox{5, 5, 5, 6, 6, 6};'
    (tmp_path / "a.geo").write_text(f"{CAD}{SQUARE}{wire}{groups}\n")
    data = bspde.read_mesh(tmp_path / "a.geo")
    assert "'wire' of dimension 1 is empty" in caplog.text
    assert "'both' of dimension 1 is incomplete" in caplog.text
    assert "'inlet' is empty" in caplog.text
    with pytest.raises(bspde.BSPDEError, match="'wire', which is empty"):
        bspde.eigenbasis(data, 1, dirichlet="wire")
    assert bspde.eigenbasis(data, 1, dirichlet="both").eigenvalues == pytest.approx(
        [np.pi**2 / 4], rel=1e-3
    )
