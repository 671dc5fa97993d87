"""Evaluates functions at points that all ranks know."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..geometry.locate import near_cells
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import least, require_same, total
from ..support.validation import finite_array

_REACH = 0.1  # A curved boundary lies less than this share of a cell outside the mesh.


class Probe:
    """The points of a user's argument `x`. Each is evaluated by one rank. Collective.

    Attributes:
        dofs: The local degrees of freedom that this rank needs.
    """

    def __init__(self, V: fem.FunctionSpace, x: object) -> None:
        self._comm, points = V.mesh.comm, _as_points(x, V.mesh.geometry.dim)
        require_same(self._comm, "x", points)
        near = near_cells(V.mesh, points, _REACH)
        distances = near.beyond.clip(0) + near.off
        order = np.lexsort((distances, near.points))
        best = order[np.unique(near.points[order], return_index=True)[1]]
        own = np.full(len(points), np.inf)
        own[near.points[best]] = distances[best]
        shortest = least(self._comm, own)
        if (is_outside := shortest > _REACH).any():
            raise InputError(
                f"{is_outside.sum()} of the {len(points)} points in x lie outside the mesh, such as"
                f" {points[is_outside.argmax()].tolist()}. Each column of x is a point."
            )
        owners = least(self._comm, np.where(own == shortest, self._comm.rank, self._comm.size))
        best = best[owners[near.points[best]] == self._comm.rank]
        weights = V.element.basix_element.tabulate(0, near.places[best])[0, :, :, 0]
        self.dofs, columns = np.unique(V.dofmap.list[near.cells[best]], return_inverse=True)
        rows = np.repeat(near.points[best], weights.shape[1])
        self._matrix = sparse.csr_array(
            (weights.ravel(), (rows, columns.ravel())), shape=(len(points), len(self.dofs))
        )

    def __call__(self, values: Array) -> Array:
        """From values (..., dofs) at its degrees of freedom, those (..., Q) at the points."""
        rows = values.reshape(np.prod(values.shape[:-1], dtype=int), len(self.dofs))
        at_points = total(self._comm, rows @ self._matrix.T)
        return at_points.reshape(*values.shape[:-1], self._matrix.shape[0])


def _as_points(x: object, gdim: int) -> Array:
    """(Q, 3). A flat list is one point; on a line, it lists several."""
    given = points = finite_array("x", x)
    if given.ndim < 2:
        points = given.reshape((1, -1) if gdim == 1 else (-1, 1))
    if points.ndim > 2 or not gdim <= len(points) <= 3:
        raise InputError(
            f"x must have shape (3, Q), with a column for each point, not {given.shape}. If its"
            " rows are points, pass x.T."
        )
    return np.pad(points.T, ((0, 0), (0, 3 - len(points))))
