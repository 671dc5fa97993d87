"""Sums over the cells that share a facet or another entity, whichever ranks own them."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array


def cell_entities(mesh: Mesh, dim: int) -> Array:
    """The entities of a dimension in each local cell, ghosts too: (cells, entities of a cell)."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def cell_facets(mesh: Mesh) -> Array:
    """The facets of each owned cell, (cells, facets of a cell)."""
    dim = mesh.topology.dim
    return cell_entities(mesh, dim - 1)[: mesh.topology.index_map(dim).size_local]


def sum_on_entities(mesh: Mesh, dim: int, entities: Array, values: Array | None = None) -> Array:
    """For each local entity, the sum of the values (by default 1) that all ranks list for it."""
    sums = dolfinx.la.vector(mesh.topology.index_map(dim))
    weights = None if values is None else values.ravel()
    sums.array[:] = np.bincount(entities.ravel(), weights, minlength=len(sums.array))
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()


def sum_on_facets(mesh: Mesh, facets: Array, values: Array | None = None) -> Array:
    """The same for facets."""
    return sum_on_entities(mesh, mesh.topology.dim - 1, facets, values)
