"""Tells a boundary that stands for a curved one from a boundary that is straight."""

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array
from ..support.parallel import concatenate
from .facets import cell_facets, sum_on_facets
from .locate import images, near_cells
from .quality import facet_middles

# Normals at a smaller angle differ by the rounding of coordinates, and at a larger one by a corner.
_GENTLE = np.cos(np.radians([40.0, 0.05]))
_AROUND = 1.0  # The facets within this many cells of a point include its own facet's neighbours.


def is_beyond_curve(mesh: Mesh, points: Array) -> Array:
    """Whether each of some points (Q, 3) just outside the mesh is at a curve. Collective.

    It is if it lies beyond a boundary facet whose normal turns gently, either within the facet or
    toward a neighbour. The mesh must have as many dimensions as its coordinates.
    """
    owners, normals, is_passed = (concatenate(mesh.comm, part) for part in _normals(mesh, points))
    order, result = np.argsort(owners), np.zeros(len(points), dtype=bool)
    for k, rows in enumerate(
        np.split(order, np.searchsorted(owners[order], range(1, len(points))))
    ):
        cosines = normals[rows[is_passed[rows]]] @ normals[rows].T
        result[k] = ((_GENTLE[0] < cosines) & (cosines < _GENTLE[1])).any()
    return result


def _normals(mesh: Mesh, points: Array) -> tuple[Array, Array, Array]:
    """The unit normals of the boundary around the points, at two places of each owned facet.

    Each comes with the index of its point, and with whether that point lies beyond the facet.
    """
    near, facets = near_cells(mesh, points, _AROUND), cell_facets(mesh)
    rows, sides = np.nonzero((sum_on_facets(mesh, facets) == 1)[facets[near.cells]])
    middles, outward = (part[sides] for part in facet_middles(mesh.basix_cell()))
    heights = np.sum((near.places[rows] - middles) * outward, axis=1, keepdims=True)
    # The second place is the foot of the point on the facet's plane in the unit cell.
    places = np.r_[middles, near.places[rows] - heights * outward]
    rows, outward, heights = (np.r_[part, part] for part in (rows, outward, heights))
    jacobians = images(mesh, near.cells[rows], places)[1]
    normals = (outward[:, None] @ np.linalg.pinv(jacobians))[:, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return near.points[rows], normals, heights[:, 0] > 0
