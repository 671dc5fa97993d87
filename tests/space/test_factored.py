"""The factored table of the modes, against DOLFINx's own values at the Gauss points."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose

import dolfinx_bspde as bspde
from dolfinx_bspde.space import tabulation
from dolfinx_bspde.space.modal import factored
from tests.helpers.launch import on_ranks

COMM = MPI.COMM_WORLD
MESHES = {
    "interval": lambda: dolfinx.mesh.create_unit_interval(COMM, 5),
    "curved triangles": lambda: bspde.domains.disk(COMM, h=0.5),
    "hexahedra": lambda: dolfinx.mesh.create_unit_cube(
        COMM, 2, 1, 2, dolfinx.mesh.CellType.hexahedron
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_it_acts_as_the_table(name):
    V = dolfinx.fem.functionspace(MESHES[name](), ("Lagrange", 2))
    points, u, random = (
        tabulation.MeshQuadrature(V),
        dolfinx.fem.Function(V),
        np.random.default_rng(0),
    )
    columns, tables = random.normal(size=(len(u.x.array), 3)), []
    for u.x.array[:] in columns.T:
        tables.append([points.coefficient("u", e) for e in (u, *ufl.grad(u))])
    lazy = factored.FactoredTable(points, columns), *points.gradient_tables(columns)
    x, values = random.normal(size=(3, 2)), random.normal(size=(2, len(points.weights)))
    for table, dense in zip(lazy, np.moveaxis(tables, 0, -1), strict=True):
        assert_allclose(table[np.r_[7, 2, 2]], dense[[7, 2, 2]], atol=1e-11)
        assert_allclose(table @ x, dense @ x, atol=1e-11)
        assert_allclose(table.field(x.T)(slice(4, 11)), (dense @ x)[4:11].T, atol=1e-11)
        assert_allclose(values @ table, values @ dense, atol=1e-10)


def in_both_forms(comm):
    """q(0) and the modes' error, for a system with every term that reads the tables."""
    problem = bspde.Problem(
        0.1,
        lambda x, w: [np.cos(w + x[0]), x[1] + 0 * w],
        lambda q, grad_q: [3 * grad_q[0][1] + q[0] * q[0], -q[0]],
        components=2,
        boundary_values=lambda x, w: [np.cos(w + x[0]), x[1] + 0 * w],
        diffusion=lambda x, w: 1 + np.sin(w + x[0]) / 2,
    )
    basis, found = bspde.eigenbasis(bspde.domains.disk(comm, h=0.3), 6), []
    basis._data.is_adapted = True
    options = {"scheme": "exponential", "steps": 8, "regression": bspde.Polynomials(5)}
    for tabulation._SMALL in (0, np.inf):
        solution = bspde.solve(problem, basis, samples=12, **options)
        is_factored = isinstance(solution._data.source.tables.full, factored.FactoredRule)
        q = solution.evaluate("q", 0.0, np.array([[0.3, 0.8], [0.1, 0]]))
        found.append((is_factored, np.r_[q.ravel(), solution.estimate_error().parts["modes"]]))
    return found


@pytest.mark.validation
@pytest.mark.alone
def test_a_solve_and_its_estimate_are_the_same_in_both_forms():
    (is_factored, first), (is_too, second) = on_ranks(2, in_both_forms)[0]
    assert (is_factored, is_too) == (True, False)
    assert_allclose(first, second, atol=3e-4)
