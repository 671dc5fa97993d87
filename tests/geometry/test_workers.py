"""The readers' processes in an unusual environment."""

from mpi4py import MPI

import pytest

import dolfinx_bspde as bspde
from tests.helpers.meshfiles import write_grid


def test_a_safe_path_does_not_hide_a_workers_neighbours(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONSAFEPATH", "1")
    assert bspde.read_mesh(write_grid(tmp_path / "a.vtu"), MPI.COMM_WORLD).mesh.topology.dim == 2


def test_a_worker_that_cannot_start_is_not_the_files_fault(tmp_path, monkeypatch):
    (tmp_path / "vtkmodules.py").write_text("raise ImportError('a broken library')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(bspde.BSPDEError, match=r"a broken library.*not at fault"):
        bspde.read_mesh(write_grid(tmp_path / "a.vtu"), MPI.COMM_WORLD)
