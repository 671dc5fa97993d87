"""Two squares side by side, in the layouts of Salome and of Nastran's pre-processors."""

from mpi4py import MPI

import pytest

import dolfinx_bspde as bspde
from tests.helpers.measures import measure, middles

POINTS = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]


def test_salomes_groups(tmp_path):
    nodes = "".join(f"{k} 1 1 11\n{x}.0D+00 {y}. 0.\n" for k, (x, y) in enumerate(POINTS, 1))
    elements = "7 11 2 1 7 2\n0 1 1\n1 4\n8 44 2 1 7 4\n1 2 5 4\n9 44 2 1 7 4\n2 3 6 5\n"
    groups = (
        "1 0 0 0 0 0 0 1\nGroup 1\n8 7 0 0\n2 0 0 0 0 0 0 3\nGroup 2\n8 9 0 0 7 3 0 0\n7 6 0 0\n"
    )
    sets = {2411: nodes, 2412: elements, 2467: groups}
    text = "".join(f"    -1\n  {number}\n{body}    -1\n" for number, body in sets.items())
    (tmp_path / "a.unv").write_text(text)
    data = bspde.read_mesh(tmp_path / "a.unv", MPI.COMM_WORLD)
    assert middles(data, "Group 1", 1).tolist() == [[0, 0.5, 0]]
    assert middles(data, "Group 2").tolist() == [[1.5, 0.5, 0]]
    assert middles(data, "Group 2", 2)[:, 0].tolist() == [2, 2]
    (tmp_path / "a.unv").write_text(text[:-40])
    with pytest.raises(bspde.BSPDEError, match="truncated"):
        bspde.read_mesh(tmp_path / "a.unv", MPI.COMM_WORLD)


def test_every_layout_of_a_card(tmp_path):
    (tmp_path / "nodes.dat").write_text("GRID,1\ngrid,2,,1.\nGRID\t3\t\t.2+1\n")
    bulk = [
        "SOL 101\nCEND\nBEGIN BULK\nINCLUDE 'nodes.dat'\n$ a comment",
        "GRID           4              0.   10.-1",
        f"{'GRID*':8}{5:16}{'':16}{'1.0D0':16}{'1.':16}*A\n{'*A':8}{'0.':16}",
        "GRID,6,0,2.,1.\nCORD2R,9",
        "CQUAD8,1,7,1,2,5,4,,,+1\n+1,,",
        "CTRIAR         2               2       3       6",
        "CTRIA3,3,,2,6,5,45.\nCONM2,4,1\nENDDATA\nGRID,1,,9.",
    ]
    (tmp_path / "a.bdf").write_text("\n".join(bulk))
    data = bspde.read_mesh(tmp_path / "a.bdf", MPI.COMM_WORLD)
    assert (measure(data), measure(data, "ds")) == pytest.approx((2, 6))
    assert middles(data, 7).mean(axis=0) == pytest.approx([0.5, 0.5, 0])
    for card, words in [("GRID,7,9,1.", "coordinate system 9"), ("CTRIAX6,8", "CTRIAX6")]:
        (tmp_path / "a.bdf").write_text("\n".join([bulk[0], card, *bulk[1:]]))
        with pytest.raises(bspde.BSPDEError, match=words):
            bspde.read_mesh(tmp_path / "a.bdf", MPI.COMM_WORLD)
