"""Input files as Abaqus/CAE, Cubit and CalculiX's users write them."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from tests.helpers.measures import SQUARE, bounds, lowest, measure, middles
from tests.helpers.meshfiles import grid

POINTS, TRIANGLES = grid()
NODES = [f"{10 * k + 1}, {x}, {y}" for k, (x, y, _) in enumerate(POINTS)]
CELLS = [", ".join(map(str, [k + 1, *10 * cell + 1])) for k, cell in enumerate(TRIANGLES)]
PLATE = ["*Node", *NODES, "*Element, type=DC2D3, elset=Plate", *CELLS]
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


@pytest.fixture
def read(tmp_path):
    def from_lines(*lines, **options):
        (tmp_path / "a.inp").write_text("\n".join(lines))
        return bspde.read_mesh(tmp_path / "a.inp", MPI.COMM_WORLD, **options)

    return from_lines


def numbered(points):
    return [", ".join(map(str, [k, *x])) for k, x in enumerate(points, start=1)]


def test_comments_sets_and_several_blocks(read):
    data = read(
        *[
            "*Heading",
            "*Node",
            *NODES[:9],
            "** more",
            *NODES[9:20],
            "*NODE, NSET=Rest",
            *NODES[20:],
        ],
        *["*Element, type=DC2D3", *CELLS[:64], "*element, type=cps3,", "elset=Upper", *CELLS[64:]],
        *["*Element, type=MASS", "999, 1", "*Elset, elset=Lower, gen", "1, 64"],
        *["*Elset, elset=Both", "LOWER, Upper", "*Nset, nset=West, generate", "1, 41, 10"],
        *["*NSET, NSET=WEST", "51, 61,", "71, 81", "*Node Print, nset=West", "U"],
    )
    tags = {name: group.tag for name, group in data.physical_groups.items()}
    assert tags == {"Upper": 1, "Lower": 2, "Both": 3, "West": 4, "WEST": 4, "Rest": 5}
    assert (data.mesh.topology.original_cell_index[data.cell_tags.find(1)] >= 64).sum() == 64
    assert lowest(data, dirichlet="west", diffusion={"Both": 8}) == pytest.approx(SQUARE, rel=1e-4)


def test_numbers_as_fortran_reads_them_in_an_included_file(read, tmp_path):
    (tmp_path / "all.msh").write_text("*NODE\n1, ,\n2, 2.5D-01\n3,,.5d0,")
    assert measure(read("*INCLUDE, INPUT=all.msh", "*ELEMENT,TYPE=S3", "1,1,2,", "3")) == 1 / 16


@pytest.mark.parametrize(
    ("kind", "corners", "expected"),
    [
        ("C3D8R", CUBE, [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]),
        ("DC3D4", 1.5 * np.eye(4, 3, -1), [(1, 1, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1)]),
        ("CPE4", CUBE[:4], [(1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0)]),
        ("CPS3", np.eye(3, 3, -1), [(1, 0, 0), (1, 1, 0), (0, 1, 0)]),
    ],
)
def test_sides_are_those_of_the_manual(read, kind, corners, expected):
    sides = range(1, len(expected) + 1)
    data = read(
        *["*NODE", *numbered(corners), f"*ELEMENT, TYPE={kind}"],
        *numbered([range(1, len(corners) + 1)]),
        *(f"*SURFACE, NAME=side {k}\n1, S{k}" for k in sides),
    )
    assert_allclose([2 * middles(data, f"side {k}", 1)[0] for k in sides], expected)


def test_free_node_and_combined_surfaces_and_one_name_for_three_groups(read):
    data = read(
        *PLATE,
        *["*Surface, name=skin", "Plate,", "*Elset, elset=wall, generate", "1, 57, 8"],
        *["*Surface, name=wall", "wall, S1", "*Nset, nset=wall", "1"],
        *["*Nset, nset=left, generate", "1, 81, 10", "*Surface, type=NODE, name=west", "left, 1."],
        *["*Surface, name=again, combine=UNION", "wall"],
    )
    assert len(middles(data, "skin", 1)) == 32
    assert len(middles(data, "wall")) == 8
    for name in ("wall", "west", "again"):
        assert lowest(data, dirichlet=name) == pytest.approx(SQUARE / 8, rel=1e-4)


def test_a_shells_rim_and_a_collapsed_quadrilateral(read):
    nodes = numbered([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)])
    elements = ["*Element, type=S4R", "1, 1, 2, 3, 4", "2, 2, 5, 3, 3", "*Elset, elset=tip", "2"]
    data = read("*Node", *nodes, *elements, "*Surface, name=rim", "1, EDGE")
    assert measure(data) == 1.5
    assert_allclose(middles(data, "tip"), [[4 / 3, 1 / 3, 0]])
    assert len(middles(data, "rim", 1)) == 3


def test_instances_are_placed_and_keep_their_sets_apart(read):
    data = read(
        *["*Part, name=P", *PLATE, "*Elset, elset=Set-1", "1", "*End Part"],
        *["*Part, name=Unused", *PLATE, "*End Part", "*Assembly"],
        *["*Instance, name=A, part=P", "*End Instance"],
        *["*Instance, name=B, part=p", "1, 0, 0", "1, 0, 0, 1, 0, 1, -90", "0, 1, 0"],
        *["*End Instance", "*Node", "1, 9, 9", "*Elset, elset=Set-1, instance=B", "1, 2"],
        *["*Surface, name=far", "B.1, S1", "A.Set-1, S1", "*End Assembly"],
    )
    assert lowest(data) == pytest.approx(1.25 * np.pi**2, rel=1e-3)
    assert_allclose(middles(data, "B.Plate").mean(axis=0), [1.5, 0.5, 0])
    assert [len(middles(data, name)) for name in ("Plate", "Set-1", "A.Set-1")] == [256, 2, 1]
    assert sorted(middles(data, "far", 1).round(9).tolist()) == [[1 / 16, 0, 0], [1, 15 / 16, 0]]


def test_local_and_cylindrical_coordinates(read):
    triangle = ["*Element, type=CPS3", "1, 1, 2, 3"]
    nodes = ["*Node, system=C", "1, 0", "2, 2, 0", "3, 1, 90", *triangle]
    for system, expected in [
        (["3, 4, 0"], [[3, 4, 0], [5, 5, 0]]),
        (["3, 4, 0, 3, 9, 0"], [[2, 4, 0], [3, 6, 0]]),
        (["0, 0, 1, 0, 0, 2", "7, 0, 5"], [[0, 0, 1], [1, 0, 3]]),
        (["3, 4, 0", "*System"], [[0, 0, 0], [2, 1, 0]]),
    ]:
        assert_allclose(bounds(read("*System", *system, *nodes)), expected, atol=1e-14)


def test_duplicate_nodes_within_a_body_are_a_crack(read, caplog):
    """Two quadratic cubes that share one corner of their common face."""
    pairs = [(k, (k + 1) % 4 + k // 4 * 4) for k in range(8)] + [(k, k + 4) for k in range(4)]
    cube = np.r_[CUBE, np.mean(np.array(CUBE)[pairs], axis=1)]
    lines = ["*Node", *numbered(np.r_[cube, cube + np.array([0, 0, 1])]), "*Element, type=C3D20"]
    lines += numbered([range(1, 21), [5, *range(22, 41)]])
    assert measure(read(*lines), "ds") == pytest.approx(12)
    assert "3 duplicate nodes coincide with others, and were kept apart" in caplog.text
    assert "seam" not in caplog.text
    assert measure(read(*lines, merge_nodes=True), "ds") == pytest.approx(10)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("*NGEN\n1, 5", "NGEN"),
        ("*Element, type=COH2D4\n200, 1, 2, 3, 4", "COH2D4"),
        ("*Node\n2000, <width>, 0", "PARAMETER"),
        ("*Include, input=a.inp", "includes itself"),
        ("*Include, input=lost.inp", "lost.inp"),
    ],
)
def test_a_refusal_names_the_feature(read, line, words):
    with pytest.raises(bspde.BSPDEError, match=words) as refusal:
        read(*PLATE, line)
    assert "corrupt" not in str(refusal.value)


def test_a_cut_file_and_an_empty_set(read, caplog):
    with pytest.raises(bspde.BSPDEError, match="truncated"):
        read(*PLATE[:100])
    read(*PLATE, "*Nset, nset=inlet, generate", "5000, 6000")
    assert "'inlet' is empty" in caplog.text
