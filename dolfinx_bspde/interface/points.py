"""The two ways in which users give points: as the columns of `x`, or as the rows of `points`."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..space.probe import Probe
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import require_same
from ..support.reporting import warn
from ..support.validation import finite_array


def checked_points(mesh: Mesh, points: object) -> Array:
    """The `points` of a solve, (Q, 3). Collective."""
    rows = probe_of_rows(fem.functionspace(mesh, ("Lagrange", 1)), points).points
    if not len(rows):
        raise InputError("points must hold at least one point.")
    return rows


def probe_of_rows(V: fem.FunctionSpace, points: object) -> Probe:
    """The probe of a user's `points`, which must lie in the domain. Collective."""
    given = finite_array("points", points)
    if (rows := _as_rows(given, V.mesh.geometry.dim)) is None:
        raise InputError(
            f"points must have shape (Q, 3), with a row for each point, not {given.shape}. If its"
            " columns are points, pass points.T."
        )
    return _probe_inside(V, rows, "points", "row")


def probe_of_columns(V: fem.FunctionSpace, x: object) -> Probe:
    """The same for `x`. It warns if the rows are other points of the domain. Collective."""
    given, gdim = finite_array("x", x), V.mesh.geometry.dim
    if (columns := _as_rows(given.T, gdim)) is None:
        raise InputError(
            f"x must have shape (3, Q), with a column for each point, not {given.shape}. If its"
            " rows are points, pass x.T, or give it as points=."
        )
    probe, rows = _probe_inside(V, columns, "x", "column"), _as_rows(given, gdim)
    if not (rows is None or np.array_equal(rows, columns) or Probe(V, rows).is_outside.any()):
        warn(
            V.mesh.comm,
            f"x of shape {given.shape} can be read both ways. Its columns are taken as the points,"
            f" so the first is {columns[0, :gdim].tolist()}. To leave no doubt, give the points as"
            " the rows of points=.",
        )
    return probe


def _as_rows(given: Array, gdim: int) -> Array | None:
    """(Q, 3), if the rows can be points. A flat list is one point; on a line, it lists several."""
    if given.ndim < 2:
        given = given.reshape((-1, 1) if gdim == 1 else (1, -1))
    if given.ndim > 2 or not gdim <= given.shape[1] <= 3:
        return None
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _probe_inside(V: fem.FunctionSpace, points: Array, name: str, line: str) -> Probe:
    require_same(V.mesh.comm, name, points)
    probe = Probe(V, points)
    if (is_outside := probe.is_outside).any():
        raise InputError(
            f"{is_outside.sum()} of the {len(points)} points lie outside the mesh, such as"
            f" {points[is_outside.argmax()].tolist()}. Each {line} of {name} is a point."
        )
    return probe
