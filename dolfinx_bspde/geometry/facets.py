"""Sums over the cells on both sides of each facet, whichever ranks own them."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array


def cell_facets(mesh: Mesh) -> Array:
    """The facets of each owned cell, (cells, facets of a cell)."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, count)
    return facets[: topology.index_map(dim).size_local]


def sum_on_facets(mesh: Mesh, facets: Array, values: Array | None = None) -> Array:
    """For each local facet, the sum of the values (by default 1) that all ranks list for it."""
    sums = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    weights = None if values is None else values.ravel()
    sums.array[:] = np.bincount(facets.ravel(), weights, minlength=len(sums.array))
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()
