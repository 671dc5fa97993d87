from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import dolfinx_bspde as bspde
from dolfinx_bspde.geometry.nesting import Nesting
from dolfinx_bspde.geometry.quality import check_cells
from dolfinx_bspde.geometry.refinement import refined
from dolfinx_bspde.geometry.tags import groups_of, tagged_mesh
from dolfinx_bspde.space.boundary import boundary_facets
from dolfinx_bspde.space.materials import owned_cells
from dolfinx_bspde.space.nested import moved_columns, moved_expression
from tests.helpers.launch import on_ranks

MESHES = {
    "interval": lambda comm: dolfinx.mesh.create_unit_interval(comm, 5),
    "triangles": lambda comm: dolfinx.mesh.create_unit_square(comm, 3, 2),
    "quadrilaterals": lambda comm: dolfinx.mesh.create_unit_square(
        comm, 2, 2, CellType.quadrilateral
    ),
    "hexahedra": lambda comm: dolfinx.mesh.create_unit_cube(comm, 2, 1, 1, CellType.hexahedron),
    "curved triangles": lambda comm: bspde.domains.disk(comm, h=0.5, order=3),
    "curved tetrahedra": lambda comm: bspde.domains.ball(comm, h=0.8),
}


def twice_refined(mesh):
    """Toward the side x = 1."""
    nesting = Nesting.identity(mesh)
    for _ in range(2):
        fine = nesting.fine
        x = dolfinx.mesh.compute_midpoints(fine, fine.topology.dim, owned_cells(fine))
        nesting = nesting.then(refined(fine, x[:, 0] > 0.6))
    return nesting


def count(mesh, dim, entities):
    return mesh.comm.allreduce(np.count_nonzero(entities < mesh.topology.index_map(dim).size_local))


def integrals(data, f):
    """Of f in each group of cells and of facets, and over the whole boundary."""
    mesh, dim, forms = data.mesh, data.mesh.topology.dim, []
    for name, d in [("dx", dim), ("ds", dim - 1)]:
        for entities in groups_of(data, d).values():
            tags = dolfinx.mesh.meshtags(mesh, d, entities, 1)
            measure = ufl.Measure(
                name, mesh, subdomain_data=tags, metadata={"quadrature_degree": 14}
            )
            forms.append(f * measure(1))
    return [mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms]


def before_and_after(comm, name):
    mesh = MESHES[name](comm)
    dim, locate = mesh.topology.dim, dolfinx.mesh.locate_entities
    boundary = boundary_facets(mesh)
    groups = {
        0: {7: locate(mesh, 0, lambda x: x[0] > 0.6)},
        dim - 1: {1: np.intersect1d(locate(mesh, dim - 1, lambda x: x[0] > 0.4), boundary)},
        dim: {1: locate(mesh, dim, lambda x: x[0] > 0.3), 2: locate(mesh, dim, lambda x: x[0] < 2)},
    }
    data, nesting = tagged_mesh(mesh, groups, []), twice_refined(mesh)
    fine, moved = nesting.fine, nesting.with_groups(data)
    check_cells(fine)

    V, onto = fem.functionspace(mesh, ("Lagrange", 3)), fem.functionspace(fine, ("Lagrange", 4))
    u, v = fem.Function(V), fem.Function(onto)
    u.interpolate(lambda x: np.sin(5 * x.sum(axis=0)))
    v.x.array[:] = moved_columns(nesting, V, onto, u.x.array[:, None])[:, 0]
    jumping = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    jumping.interpolate(lambda x: np.sin([9 * x[0], 7 * x[0]]))
    formula = fem.Constant(mesh, 2.0) * u.dx(0) * jumping[1] + ufl.SpatialCoordinate(mesh)[0]
    return {
        "before": integrals(data, formula + u),
        "after": integrals(moved, moved_expression(nesting, formula) + v),
        "vertices": [
            [count(d.mesh, 0, g) for g in groups_of(d, 0).values()] for d in (data, moved)
        ],
        "boundary": [len(np.setdiff1d(groups_of(moved, dim - 1)[1], boundary_facets(fine)))],
        "cells": [m.topology.index_map(dim).size_local for m in (mesh, fine)],
    }


def require_the_same(results):
    for result in results:
        assert result["after"] == pytest.approx(result["before"], rel=1e-6)
        assert result["vertices"][0] == result["vertices"][1]
        assert result["boundary"] == [0]
    coarse, fine = np.transpose([result["cells"] for result in results])
    assert fine.sum() > 2 * coarse.sum()
    assert fine.max() < 1.2 * fine.mean() + 1


@pytest.mark.parametrize("name", ["interval", "curved triangles"])
def test_geometry_groups_and_functions_stay_the_same(name):
    require_the_same([before_and_after(MPI.COMM_WORLD, name)])


@pytest.mark.validation
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("ranks", [1, 3])
def test_likewise_for_all_cells_and_on_balanced_ranks(name, ranks):
    require_the_same(on_ranks(ranks, before_and_after, name))


def test_only_the_marked_cells_and_their_surroundings_are_divided():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    nesting = refined(mesh, owned_cells(mesh) == 40)
    children = np.bincount(nesting.parents)
    assert children[40] == 4
    assert np.count_nonzero(children > 1) < 8


def test_cells_that_cannot_be_divided_are_refused():
    element = basix.ufl.element("serendipity", "quadrilateral", 1, shape=(2,))
    x = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, np.array([[0, 1, 2, 3]]), ufl.Mesh(element), x)
    with pytest.raises(ValueError, match="cannot divide these cells"):
        bspde.solve(bspde.Problem(1.0, lambda: 1.0), mesh, refine=True)
