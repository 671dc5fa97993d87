"""Finds values of q that are so small beside the whole field that they may be mostly error.

Modes and reduced rules spread their error over the domain, however small q is in a part of it. So
their relative error ε, times the root mean square of q in x, is the error to expect at any point.
"""

import numpy as np

from ..backward.result.solution import SolutionData
from ..space.probe import Probe, largest_around
from ..support.arrays import Array, row_norms

_MOSTLY = 0.5  # A value is in doubt if its error may exceed this share of it.
# Near a wall or a zero crossing q is small for a good reason, and is larger within this share of
# the mesh's extent.
_AROUND = 0.05
_MOST_STATES, _MOST_POINTS = 16, 64  # No more are looked at, so that `evaluate` stays quick.


def small_value_warning(solution: SolutionData, t: float, states: Array, probe: Probe) -> str:
    """The warning that q deserves at these states and points, if any. Collective."""
    V, states = solution.basis.V, _some(states, _MOST_STATES)
    errors = _spread_errors(solution, t, states)[:, None]
    is_small = _MOSTLY * _sizes(solution, t, states, probe) < errors
    points = _some(probe.points[V.mesh.comm.bcast(is_small.any(axis=0))], _MOST_POINTS)
    if not len(points):
        return ""
    around = largest_around(V, points, _AROUND, lambda dofs: solution.dofs("q", t, states, dofs))
    is_doubtful = V.mesh.comm.bcast(_MOSTLY * np.linalg.norm(around, axis=1) < errors)
    if not is_doubtful.any():
        return ""
    state, point = np.argwhere(is_doubtful)[0]
    return (
        f"q at t = {t:.6g} and the point {points[point, : V.mesh.geometry.dim].tolist()} may be"
        f" mostly error. It is far larger elsewhere, and so may be off by {errors[state, 0]:.1e}"
        " everywhere. Give solve a tol and the points= at which you read q(0), or use a mesh on"
        " which q varies less."
    )


def _spread_errors(solution: SolutionData, t: float, states: Array) -> Array:
    """The absolute error to expect at each state."""
    relative, estimate = solution.spread_error, solution.estimate
    sizes = row_norms(solution.trajectory.at("q", t, states)) / solution.basis.matrices.volume**0.5
    if t > 0:
        return relative.q * sizes
    if estimate is not None and estimate.points is not None:  # The error is relative to q there.
        at_points = _sizes(solution, t, states, Probe(solution.basis.V, estimate.points))
        sizes = np.minimum(sizes, at_points.min(axis=1))
    return relative.initial_q * sizes


def _sizes(solution: SolutionData, t: float, states: Array, probe: Probe) -> Array:
    """|q|, (states, points)."""
    values = probe.apply(probe.values(), solution.dofs("q", t, states, probe.dofs))
    return np.linalg.norm(values, axis=1)


def _some(rows: Array, most: int) -> Array:
    return rows[:: len(rows) // (most + 1) + 1]
