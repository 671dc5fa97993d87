"""Close eigenvalues are not one multiple eigenvalue."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import CellType
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize("length", [500, 1000])
def test_a_strip(length):
    mesh = dolfinx.mesh.create_rectangle(
        COMM, [[0, 0], [length, 1]], [100, 2], CellType.quadrilateral
    )
    values = bspde.eigenbasis(mesh, 3).eigenvalues
    assert_allclose(np.diff(values), (np.pi / length) ** 2 * np.array([3, 5]), rtol=1e-3)


def test_a_plate_keeps_its_double_eigenvalue_whole():
    mesh = dolfinx.mesh.create_box(
        COMM, [[0, 0, 0], [1, 1, 0.003]], [10, 10, 1], CellType.hexahedron
    )
    values = bspde.eigenbasis(mesh, 2).eigenvalues
    assert_allclose(values - values[0], np.pi**2 * np.array([0, 3, 3]), rtol=1e-3)
