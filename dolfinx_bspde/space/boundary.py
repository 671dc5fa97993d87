"""Finds the facets of the boundary, and those that the user names."""

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..errors import InputError
from ..geometry.tags import find_group
from ..parallel import anywhere, collective


def cell_facets(mesh: Mesh) -> Array:
    """The facets of each owned cell, (cells, facets of a cell)."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, count)
    return facets[: topology.index_map(dim).size_local]


def count_on_facets(mesh: Mesh, facets: Array) -> Array:
    """How often each local facet is listed, on all ranks together."""
    counts = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    counts.array[:] = np.bincount(facets.ravel(), minlength=len(counts.array))
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.copy()


def boundary_facets(mesh: Mesh) -> Array:
    """The local facets that belong to one cell only.

    DOLFINx's `exterior_facet_indices` also counts where a 1-D mesh with no ghosts is partitioned.
    """
    return np.flatnonzero(count_on_facets(mesh, cell_facets(mesh)) == 1).astype(np.int32)


def select_facets(data: MeshData, boundary: Array, selection: object, option: str) -> Array:
    """The local facets of a tag, a group name, a locator of boundary points, or a list of them."""
    mesh, dim = data.mesh, data.mesh.topology.dim - 1
    if isinstance(selection, list | tuple | set | frozenset | range | np.ndarray):
        # A set's order differs between ranks, and each look-up is collective.
        keys = sorted(selection, key=repr) if isinstance(selection, set | frozenset) else selection
        parts = [select_facets(data, boundary, key, option) for key in keys]
        return np.unique(np.concatenate([boundary[:0], *parts]))
    if callable(selection):
        with collective(mesh.comm):
            facets = np.intersect1d(dolfinx.mesh.locate_entities(mesh, dim, selection), boundary)
        if not anywhere(mesh.comm, len(facets)):
            raise InputError(
                f"The locator in {option} marks no boundary facet. It must be true at all of a"
                " facet's vertices; compare coordinates with np.isclose."
            )
    else:
        facets = find_group(data, dim, selection, option)
    return np.flatnonzero(count_on_facets(mesh, facets)).astype(np.int32)
