"""ParaView output under any name, and what it must not destroy."""

import json
import shutil
import subprocess
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import h5py
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde.storage.paraview import write_series
from tests.helpers.launch import ROOT, on_ranks, raised, run, system_environment

COMM = MPI.COMM_WORLD
CELLS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
NAME_PARTS = "T0.25", "a b", "é", "ν=1", "&", "'", "x.y.z", "12:30", "<"


def unit_mesh(comm, cell, order):
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, 3)
    elif cell in CELLS[1:3]:
        mesh = dolfinx.mesh.create_unit_square(comm, 2, 2, CellType[cell])
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 1, 2, CellType[cell])
    element = fem.coordinate_element(CellType[cell], order, basix.LagrangeVariant.equispaced)
    return fem.interpolate_geometry(mesh, element)


def ramp(x):
    return 1 + x[0] + 2 * x[1] + 4 * x[2]


def write_all_kinds(comm, folder):
    rng, dims = np.random.default_rng(comm.size), {}
    for cell in CELLS:
        for order in (1, 2, 3):
            V = fem.functionspace(
                unit_mesh(comm, cell, order), ("Lagrange", int(rng.integers(1, 4)))
            )
            values = ramp(V.tabulate_dof_coordinates().T)
            for suffix in ("pvd", "xdmf"):
                path = f"{folder}/{len(dims)}{''.join(rng.choice(NAME_PARTS, 3))}.{suffix}"
                write_series(path, V, (0.5, 2.0), lambda t, q=values: {"q": t * q})
                dims[path] = V.mesh.topology.dim
    return dims


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython on the PATH")
@pytest.mark.validation
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_paraview_reads_every_cell_and_order_under_odd_names(tmp_path, ranks):
    dims = on_ranks(ranks, write_all_kinds, tmp_path)[0]
    script = ROOT / "tests" / "helpers" / "read_with_paraview.py"
    subprocess.run(["pvpython", script, *dims], check=True, timeout=200, env=system_environment())
    readings = list(tmp_path.glob("*.json"))
    assert len(readings) == 3 * len(dims) // 2  # each .xdmf by both of ParaView's readers
    for file in readings:
        frames = json.loads(file.read_text())
        assert [frame["t"] for frame in frames] == [0.5, 2.0], file
        for frame in frames:
            assert_allclose(
                frame["q"], frame["t"] * ramp(np.transpose(frame["x"])), 1e-6, err_msg=file.name
            )
            assert frame["twist"] < 0.12, file  # cubic nodes are uneven, but in the right order


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_a_failed_write_leaves_the_earlier_output(tmp_path, sines, suffix):
    def fields(t):
        if t:
            raise OSError("No space left on device")
        return {"q": 2 * sines[0].x.array}

    sines.write(tmp_path / f"T0.25.{suffix}")
    before = contents(tmp_path)
    assert all(name.startswith("T0.25") for name in before)
    with pytest.raises(bspde.BSPDEError, match="Free some space"):
        write_series(tmp_path / f"T0.25.{suffix}", sines.V, [0.0, 1.0], fields)
    assert contents(tmp_path) == before
    sines.write(tmp_path / f"T0.25.{suffix}")
    assert contents(tmp_path).keys() == before.keys()


def test_files_that_are_open_or_unknown_are_spared(tmp_path, sines):
    sines.save(tmp_path / "run.h5")
    (tmp_path / "run.fields.h5").write_text("notes")
    before = contents(tmp_path)
    with h5py.File(tmp_path / "run.h5"):
        assert len(bspde.load(tmp_path / "run.h5", COMM)) == 3
        sines.write(tmp_path / "run.xdmf")
    assert before.items() < contents(tmp_path).items()


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_more_fields_than_mpi_has_communicators(tmp_path, sines, suffix):
    fields = dict.fromkeys((f"mode_{k}" for k in range(1100)), sines[0].x.array)
    write_series(tmp_path / f"a.{suffix}", sines.V, [0.0], lambda _: fields)
    assert any(b'"mode_1099"' in content for content in contents(tmp_path).values())


def write_bp_twice(comm, folder):
    basis = bspde.eigenbasis(bspde.domains.interval(comm, h=0.1), 1)
    for height in (5.0, 1.0):
        problem = bspde.Problem(1.0, lambda h=height: h, boundary_values=lambda h=height: h)
        bspde.solve(problem, basis, steps=2).write(f"{folder}/T0.25.bp")
    return raised(lambda: basis.write(f"{folder}/mine.bp"))


@pytest.mark.validation
def test_bp_output_replaces_only_its_own_kind(tmp_path):
    (tmp_path / "mine.bp").mkdir()
    assert "is no .bp output" in on_ranks(2, write_bp_twice, tmp_path)[1]
    program = (
        "import adios2, sys\n"
        "with adios2.Stream(sys.argv[1], 'r') as file:\n"
        "    for _ in file.steps(): print(file.read('step'), *file.read('q_mean').ravel())"
    )
    rows = np.loadtxt(run(1, "-c", program, tmp_path / "T0.25.bp").splitlines())
    assert rows[:, 0].tolist() == [0, 0.5, 1]
    assert abs(rows[:, 1:] - 1).max() < 1e-6
