"""Divides marked cells, keeps the geometry of curved ones, and balances the result over the ranks.

DOLFINx refines straight cells only: on curved ones it corrupts its memory. So a straight copy is
divided, and the new cells' nodes are then placed by their parents' own maps.
"""

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..support.arrays import Array
from ..support.errors import InputError
from .distribute import create_mesh
from .elements import lagrange_element
from .facets import cell_entities
from .nesting import Nesting, is_simplicial, unit_vertices

_SHAPES = "interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron"


def require_refinable(mesh: Mesh) -> None:
    """Raise unless `refined` can divide cells of this kind."""
    element, shape = _geometry_element(mesh), mesh.basix_cell().name
    if shape not in _SHAPES or element.family != basix.ElementFamily.P:
        raise InputError(
            f"refine=True cannot divide these cells ({shape}, of the family {element.family.name})."
            " Mesh the domain with triangles or tetrahedra, or open its file with read_mesh."
        )


def refined(mesh: Mesh, is_marked: Array) -> Nesting:
    """The mesh with all edges of the marked owned cells halved. Collective.

    Triangles and tetrahedra around them are bisected by Plaza and Carey's rule, so that no vertex
    hangs. Quadrilaterals and hexahedra have no such rule, and are all divided.
    """
    straight = _bisected(mesh, is_marked) if is_simplicial(mesh) else _halved(mesh)
    element, geometry = _geometry_element(mesh), mesh.geometry
    x = straight.values(element, geometry.x[geometry.dofmaps[0]], element.points)
    cells, points = _numbered(straight.fine, element, x)
    fine = create_mesh(mesh.comm, mesh.basix_cell().name, cells, points, element.lagrange_variant)
    owned = slice(len(cells))
    return Nesting.of_rows(mesh, fine, straight.parents[owned], straight.corners[owned])


def _bisected(mesh: Mesh, is_marked: Array) -> Nesting:
    """The straight simplices that DOLFINx's refinement makes."""
    shape, vertices = mesh.basix_cell().name, _vertices(mesh)
    copy = create_mesh(mesh.comm, shape, *_numbered(mesh, lagrange_element(shape, 1), vertices))
    same, owned = Nesting.identity(mesh), slice(len(is_marked))
    straight = Nesting.of_rows(mesh, copy, same.parents[owned], same.corners[owned])
    edges = np.unique(cell_entities(copy, 1)[straight.inherited(is_marked)])
    fine, parents, _ = dolfinx.mesh.refine(copy, edges, partitioner=None)
    # DOLFINx lists the parents in the order in which it made the cells.
    made = np.asarray(fine.topology.original_cell_index)
    parents = parents[made - fine.topology.index_map(fine.topology.dim).local_range[0]]

    # Each new vertex is a vertex of the parent, or the middle of one of its edges.
    places = lagrange_element(shape, 2).points
    around = _vertices(copy)[parents]
    nodes = around[:, :1] + places @ (around[:, 1:] - around[:, :1])
    distances = np.linalg.norm(_vertices(fine)[:, :, None] - nodes[:, None], axis=3)
    return Nesting(mesh, fine, straight.parents[parents], places[distances.argmin(axis=2)])


def _halved(mesh: Mesh) -> Nesting:
    """The straight children of all cells. Their vertices are the nodes of the degree 2."""
    shape, vertices, geometry = mesh.basix_cell().name, unit_vertices(mesh), mesh.geometry
    element, same = lagrange_element(shape, 2), Nesting.identity(mesh)
    x = same.values(_geometry_element(mesh), geometry.x[geometry.dofmaps[0]], element.points)
    cells, points = _numbered(mesh, element, x)
    corners = (vertices[:, None] + vertices) / 2
    children = np.linalg.norm(corners[:, :, None] - element.points, axis=3).argmin(axis=2)
    fine = create_mesh(mesh.comm, shape, cells[:, children].reshape(-1, len(vertices)), points)
    parents = same.parents[: len(cells)].repeat(len(vertices))
    return Nesting.of_rows(mesh, fine, parents, np.tile(corners, (len(cells), 1, 1)))


def _numbered(
    mesh: Mesh, element: basix.finite_element.FiniteElement, x: Array
) -> tuple[Array, Array]:
    """This rank's rows of cells and of points, for an element with nodes at x (cells, d, 3)."""
    dofmap = fem.functionspace(mesh, basix.ufl.wrap_element(element)).dofmap
    nodes, cells = dofmap.index_map, mesh.topology.index_map(mesh.topology.dim).size_local
    points = np.empty((nodes.size_local + nodes.num_ghosts, mesh.geometry.dim))
    points[dofmap.list] = x[..., : mesh.geometry.dim]
    rows = nodes.local_to_global(dofmap.list[:cells].ravel()).reshape(cells, element.dim)
    return rows, points[: nodes.size_local]


def _vertices(mesh: Mesh) -> Array:
    """(local cells, vertices, 3)."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:, : len(unit_vertices(mesh))]]


def _geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element
