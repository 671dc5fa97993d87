"""Cuts a mesh into the straight segments or triangles that a picture shows."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from ..support.arrays import Array

type Plane = tuple[int, float]
"""(axis, value), for the plane x[axis] = value."""

_PIECES = 30_000  # Each piece has one colour, and with so many it covers a few pixels.
_BULGE = 0.1  # A curved cell may reach beyond its nodes by this share of its height.
_FINEST = 12  # A cell's edge is cut into at most so many pieces.
# The edges that a plane cuts, if so many of a tetrahedron's sorted corners lie below it.
_CUTS = [
    (1, [0, 0, 0], [1, 2, 3]),
    (2, [0, 0, 1], [2, 3, 3]),
    (2, [0, 1, 1], [2, 3, 2]),
    (3, [0, 1, 2], [3, 3, 3]),
]


class Section:
    """All of a curve or surface, or a solid's cut with a plane. Collective, as is `values`.

    Attributes:
        x: The corners (pieces, 2 or 3, 3), on rank 0.
    """

    def __init__(self, mesh: Mesh, plane: Plane | None) -> None:
        self._comm, dim, geometry = mesh.comm, mesh.topology.dim, mesh.geometry
        self._cells = np.arange(mesh.topology.index_map(dim).size_local)
        if plane is not None:
            heights = geometry.x[geometry.dofmaps[0][self._cells], plane[0]] - plane[1]
            bulge = _BULGE * np.ptp(heights, axis=1)
            self._cells = np.flatnonzero(np.maximum(heights.min(1), -heights.max(1)) <= bulge)
        count = max(self._comm.allreduce(len(self._cells)), 1)
        size = int(np.clip((_PIECES / count) ** (1 / min(dim, 2)), 1, _FINEST))
        self._lattice = basix.create_lattice(
            mesh.basix_cell(), size, basix.LatticeType.equispaced, True
        )
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        x = self._on_lattice(element, geometry.x[geometry.dofmaps[0][self._cells]])
        unit = np.c_[:size, 1 : size + 1] if dim == 1 else Delaunay(self._lattice).simplices
        starts = len(self._lattice) * np.arange(len(self._cells))
        pieces = (starts[:, None, None] + unit).reshape(-1, dim + 1)
        self._ends, self._shares = (pieces, pieces), np.zeros((*pieces.shape, 1))
        if plane is not None:
            self._cut(pieces, x[:, plane[0]] - plane[1])
        self.x = self._at_corners(x)

    def values(self, V: fem.FunctionSpace, dofs: Array) -> Array:
        """A function at the corners, on rank 0."""
        nodal = dofs[V.dofmap.list[self._cells], None]
        return self._at_corners(self._on_lattice(V.element.basix_element, nodal))[..., 0]

    def _on_lattice(self, element: basix.finite_element.FiniteElement, nodal: Array) -> Array:
        return (element.tabulate(0, self._lattice)[0, :, :, 0] @ nodal).reshape(-1, nodal.shape[2])

    def _cut(self, tetrahedra: Array, heights: Array) -> None:
        ordered = np.take_along_axis(tetrahedra, heights[tetrahedra].argsort(axis=1), axis=1)
        below = (heights[ordered] < 0).sum(axis=1)
        low = np.concatenate([ordered[below == count][:, ends] for count, ends, _ in _CUTS])
        high = np.concatenate([ordered[below == count][:, ends] for count, _, ends in _CUTS])
        self._ends = low, high
        self._shares = (heights[low] / (heights[low] - heights[high]))[..., None]

    def _at_corners(self, values: Array) -> Array:
        low, high = (values[ends] for ends in self._ends)
        return np.concatenate(self._comm.gather(low + self._shares * (high - low)) or [low[:0]])
