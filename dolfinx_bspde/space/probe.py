"""Evaluates functions and their gradients at points that all ranks know."""

from collections.abc import Callable
from itertools import product

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..geometry.curvature import is_beyond_curve
from ..geometry.locate import images, near_cells
from ..support.arrays import Array
from ..support.parallel import extremes, least, total

_REACH = 0.1  # A curved boundary lies less than this share of a cell outside the mesh.
_ROUNDING = 1e-3  # Coordinates in single precision, or typed by hand, err by less of a cell.
_SHARED = 1e-9  # Cells whose distances from a point differ by less of their size both hold it.


class Probe:
    """Finds points (Q, 3) in the mesh of V. Its methods are collective.

    A point on a facet or a vertex gets the mean over the cells that meet there. So a gradient,
    which jumps there, does not depend on the numbering of the cells or on the ranks.

    Attributes:
        points: (Q, 3).
        is_outside: (Q,), which points the domain does not hold. Their values mean nothing.
        dofs: The local degrees of freedom that this rank needs.
    """

    def __init__(self, V: fem.FunctionSpace, points: Array) -> None:
        self._V, mesh, near = V, V.mesh, near_cells(V.mesh, points, _REACH)
        self.points = points
        distances, own = near.beyond.clip(0) + near.off, np.full(len(points), np.inf)
        np.minimum.at(own, near.points, distances)
        shortest = least(mesh.comm, own)
        self.is_outside = shortest > _REACH
        # Off a surface in space, a point may lie beyond an inner edge too.
        is_doubtful = (shortest > _ROUNDING) & ~self.is_outside
        if is_doubtful.any() and mesh.topology.dim == mesh.geometry.dim:
            self.is_outside[is_doubtful] = ~is_beyond_curve(mesh, points[is_doubtful])

        holds = distances <= shortest[near.points] + _SHARED
        self._cells, self._points, self._places = (part[holds] for part in near[:3])
        self._counts = total(mesh.comm, np.bincount(self._points, minlength=len(points)))
        self.dofs, self._columns = np.unique(V.dofmap.list[self._cells], return_inverse=True)

    def values(self) -> sparse.csr_array:
        """This rank's part of the map (Q, dofs) to the values at the points."""
        return self._matrix(self._V.element.basix_element.tabulate(0, self._places)[0, :, :, 0])

    def gradients(self) -> list[sparse.csr_array]:
        """The same for the derivative along each coordinate."""
        mesh, table = self._V.mesh, self._V.element.basix_element.tabulate(1, self._places)
        inverses = np.linalg.pinv(images(mesh, self._cells, self._places)[1])
        slopes = np.einsum("dcn,cdg->gcn", table[1:, :, :, 0], inverses)
        return [self._matrix(weights) for weights in slopes[: mesh.geometry.dim]]

    def apply(self, matrix: sparse.csr_array, values: Array) -> Array:
        """From values (..., dofs), the results (..., Q) of such a map on all ranks together."""
        rows = values.reshape(np.prod(values.shape[:-1], dtype=int), len(self.dofs))
        at_points = total(self._V.mesh.comm, rows @ matrix.T)
        return at_points.reshape(*values.shape[:-1], len(self._counts))

    def largest(self, values: Array) -> Array:
        """From values (..., dofs), the largest (..., Q) at the nodes of each point's cells."""
        by_dof, lowest = np.moveaxis(-values, -1, 0), np.full(len(self._counts), np.inf)
        lowest = np.multiply.outer(lowest, np.ones(values.shape[:-1]))
        columns = self._columns.reshape(len(self._cells), self._V.dofmap.list.shape[1])
        np.minimum.at(lowest, self._points, by_dof[columns].min(axis=1))
        return -np.moveaxis(least(self._V.mesh.comm, lowest), 0, -1)

    def _matrix(self, weights: Array) -> sparse.csr_array:
        """`weights` has a row for each pair of a cell and a point, and a column for each node."""
        rows = np.repeat(self._points, weights.shape[1])
        return sparse.csr_array(
            (weights.ravel() / self._counts[rows], (rows, self._columns.ravel())),
            shape=(len(self._counts), len(self.dofs)),
        )


def largest_around(
    V: fem.FunctionSpace, points: Array, share: float, field: Callable[[Array], Array]
) -> Array:
    """A field's largest size (..., Q) at this share of the mesh's extent from each point.

    It is read along the axes and diagonals, as far as those lie in the mesh. `field` gives its
    values (..., dofs) at some local degrees of freedom. Collective.
    """
    low, high = extremes(V.mesh.comm, V.mesh.geometry.x)
    signs = product(*[(-1, 0, 1) if k < V.mesh.geometry.dim else (0,) for k in range(3)])
    steps = share * (high - low) * np.array([*signs])
    probe = Probe(V, (points + steps[:, None]).reshape(-1, 3))
    values = abs(probe.apply(probe.values(), field(probe.dofs)))
    return values.reshape(*values.shape[:-1], len(steps), len(points)).max(axis=-2)
