"""A mesh whose cells each lie within a cell of a coarser one, and what they inherit from it."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..support.arrays import Array, slices
from ..support.parallel import extremes, fetched
from .facets import cell_entities, sum_on_entities
from .tags import groups_of, names_of, tagged_mesh

_TABLE = 2**20  # So many values of basis functions are tabulated at a time.


@dataclass(frozen=True, eq=False)
class Nesting:
    """The two meshes may be partitioned differently. All methods are collective.

    Attributes:
        parents: For each local cell of `fine`, ghosts too, the global index of its coarse cell.
        corners: (cells, vertices, tdim), the places of its vertices in that one's unit cell.
    """

    coarse: Mesh
    fine: Mesh
    parents: Array
    corners: Array

    @classmethod
    def identity(cls, mesh: Mesh) -> "Nesting":
        """A mesh in itself."""
        cells, vertices = mesh.topology.index_map(mesh.topology.dim), unit_vertices(mesh)
        parents = np.r_[np.arange(*cells.local_range), cells.ghosts]
        return cls(mesh, mesh, parents, np.broadcast_to(vertices, (len(parents), *vertices.shape)))

    @classmethod
    def of_rows(cls, coarse: Mesh, fine: Mesh, parents: Array, corners: Array) -> "Nesting":
        """From the parents and corners of the rows of cells that `fine` was created from."""
        rows = np.asarray(fine.topology.original_cell_index)
        return cls(coarse, fine, *(fetched(coarse.comm, part, rows) for part in (parents, corners)))

    def then(self, finer: "Nesting") -> "Nesting":
        """The nesting in `coarse` of a mesh that is nested in `fine`."""
        corners = vertex_weights(self.fine, finer.corners) @ finer.inherited(self.corners)
        return Nesting(self.coarse, finer.fine, finer.inherited(self.parents), corners)

    def inherited(self, rows: Array) -> Array:
        """From a row for each owned coarse cell, that of each local fine cell's parent."""
        owned = self.coarse.topology.index_map(self.coarse.topology.dim).size_local
        return fetched(self.coarse.comm, rows[:owned], self.parents)

    def values(
        self, element: basix.finite_element.FiniteElement, in_cells: Array, points: Array
    ) -> Array:
        """Functions on the coarse mesh at some points of each fine cell, (cells, points, k).

        They are given by the coefficients (coarse cells, d, k) of a scalar element. The `points`
        lie in the unit cell.
        """
        given, weights = self.inherited(in_cells), vertex_weights(self.fine, points)
        result = np.empty((len(given), len(points), in_cells.shape[2]))
        for cells in slices(len(given), _TABLE // (len(points) * element.dim)):
            places = (weights @ self.corners[cells]).reshape(-1, points.shape[1])
            table = element.tabulate(0, places).reshape(-1, len(points), element.dim)
            # The basis functions add up to 1. Taking out a constant keeps tiny cells from rounding.
            result[cells] = given[cells, :1] + table @ (given[cells] - given[cells, :1])
        return result

    def misfit(self) -> float:
        """How far the vertices lie from their places in the parents, over the mesh's extent."""
        vertices, coarse, fine = unit_vertices(self.fine), self.coarse.geometry, self.fine.geometry
        element = self.coarse.ufl_domain().ufl_coordinate_element().basix_element
        places = self.values(element, coarse.x[coarse.dofmaps[0]], vertices)
        gaps = abs(places - fine.x[fine.dofmaps[0][:, : len(vertices)]])
        low, high = extremes(self.fine.comm, coarse.x)
        return float(self.fine.comm.allreduce(gaps.max(initial=0.0), op=max) / max(high - low))

    def entities(self, dim: int, groups: list[Array]) -> list[Array]:
        """For each group of local coarse entities, the local fine ones that lie in them."""
        if not groups:
            return []
        coarse, fine = (cell_entities(mesh, dim) for mesh in (self.coarse, self.fine))
        # A user's tags need not list an entity on every rank that has it.
        is_listed = np.array([sum_on_entities(self.coarse, dim, group) > 0 for group in groups])
        is_member = self.inherited(is_listed.T[coarse])
        cells, own, parents = np.nonzero(self._lies_in(dim))
        found = fine[cells, own]
        return [np.unique(found[chosen]) for chosen in is_member[cells, parents].T]

    def with_groups(self, data: MeshData) -> MeshData:
        """The fine mesh with the groups and names that the coarse one has in `data`."""
        if self.fine is self.coarse:
            return data
        groups = {dim: groups_of(data, dim) for dim in range(self.fine.topology.dim + 1)}
        moved = {
            dim: dict(zip(tags, self.entities(dim, list(tags.values())), strict=True))
            for dim, tags in groups.items()
        }
        return tagged_mesh(self.fine, moved, names_of(data))

    def _lies_in(self, dim: int) -> Array:
        """Whether a fine cell's i-th entity lies in its parent's j-th, (cells, i, j).

        It does if none of its vertices has any weight on the parent's other vertices.
        """
        vertices = range(self.corners.shape[1])
        entities = basix.topology(self.fine.basix_cell())[dim]
        has = np.array([[vertex in entity for vertex in vertices] for entity in entities])
        return ~(has @ (vertex_weights(self.fine, self.corners) > 0) @ ~has.T)


def unit_vertices(mesh: Mesh) -> Array:
    """Those of the unit cell, (vertices, tdim)."""
    return basix.geometry(mesh.basix_cell())


def is_simplicial(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra."""
    return bool(len(unit_vertices(mesh)) == mesh.topology.dim + 1)


def vertex_weights(mesh: Mesh, places: Array) -> Array:
    """The weights (..., vertices) with which the unit cell's vertices give places (..., tdim).

    Unlike a table from Basix, they are exact at the places that halving makes.
    """
    if is_simplicial(mesh):
        return np.concatenate([1 - places.sum(axis=-1, keepdims=True), places], axis=-1)
    each = places[..., None, :]
    return np.where(unit_vertices(mesh), each, 1 - each).prod(axis=-1)
