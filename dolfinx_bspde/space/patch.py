"""A part of the boundary that any mesh of the same domain can find."""

import dolfinx
import numpy as np
from dolfinx.geometry import compute_distance_gjk
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..support.arrays import Array
from ..support.parallel import concatenate
from .boundary import boundary_facets

# The nearest facet is among so many nearest midpoints, unless the cells' sizes jump.
_CANDIDATES = 24


class Patch:
    """These local facets of a mesh's boundary. Collective."""

    def __init__(self, mesh: Mesh, facets: Array) -> None:
        boundary = boundary_facets(mesh)
        self._nodes = concatenate(mesh.comm, _nodes(mesh, boundary))
        self._is_inside = concatenate(mesh.comm, np.isin(boundary, facets))

    def facets(self, mesh: Mesh) -> Array:
        """The local facets of a boundary that are nearer to the patch than to the rest of ours."""
        boundary = boundary_facets(mesh)
        middles, count = _nodes(mesh, boundary).mean(axis=1), min(_CANDIDATES, len(self._nodes))
        _, candidates = KDTree(self._nodes.mean(axis=1)).query(middles, range(1, count + 1))
        nearest = [
            min(rows, key=lambda k: np.linalg.norm(compute_distance_gjk(x[None], self._nodes[k])))
            for x, rows in zip(middles, candidates, strict=True)
        ]
        return boundary[self._is_inside[nearest]]


def _nodes(mesh: Mesh, facets: Array) -> Array:
    """(facets, nodes, 3)."""
    return mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)]
