"""A compute node on which Gmsh does not load."""

import pytest

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT, on_ranks, raised


def without_gmsh(comm, folder):
    mesh = bspde.read_mesh(f"{folder}/a.xdmf", comm).mesh
    modes = len(bspde.load(f"{folder}/a.h5", comm))
    return mesh.topology.dim, modes, raised(lambda: bspde.read_mesh(ROOT / "meshes/bean.msh", comm))


@pytest.mark.validation
def test_only_gmshs_own_files_need_it(tmp_path, monkeypatch, sines):
    sines.save(tmp_path / "a.h5")
    sines.write(tmp_path / "a.xdmf")
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1 is missing')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    dim, modes, refusal = on_ranks(1, without_gmsh, tmp_path)[0]
    assert (dim, modes) == (1, 3)
    assert refusal.startswith("InstallationError") and "read XDMF" in refusal
