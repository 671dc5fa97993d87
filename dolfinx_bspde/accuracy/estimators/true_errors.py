"""A solution's error against fields that the user knows."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...backward.result.norms import (
    NORM_STATES,
    R_FLOOR,
    last_level,
    over_time,
    some_levels,
    thinned,
)
from ...backward.result.solution import SolutionData
from ...space.tabulation import MeshQuadrature, gauss_rule
from ...stochastic.trajectory import FieldName
from ...support.arrays import Array, row_norms, slices
from ...support.callables import NamedCallable, UserFunction
from ...support.parallel import collective, total
from ...support.status import progress

_BLOCK = 2_000_000  # So many values are held at a time.


class TrueErrors(NamedTuple):
    """The relative errors of q and r; None for one that was not given."""

    q: float | None
    r: float | None


def true_errors(solution: SolutionData, exact: Mapping[FieldName, UserFunction]) -> TrueErrors:
    """In the norms of the error estimate. Collective."""
    V, law = solution.basis.V, solution.trajectory.law
    # At the solve's own Gauss points, finite elements look better than they are.
    rule = MeshQuadrature(V, gauss_rule(V.mesh, 2 * V.ufl_element().degree + 2))
    levels = some_levels(last_level(law.times, solution.until))
    squares = np.zeros((len(levels), 2, 2))  # These are of the error and the size, for q and r.
    with progress("error", len(levels)) as task:
        for row, j in task.counting(zip(squares, levels, strict=True)):
            states, weights = thinned(law.points(j), NORM_STATES, j)
            row[1, 0] = weights @ row_norms(solution.trajectory.q[j](states)) ** 2
            for field, function in exact.items():
                with collective(V.mesh.comm):
                    own = _squares(solution, rule, field, function, float(law.times[j]), states)
                row[:, "qr".index(field)] = total(V.mesh.comm, own) @ weights
    errors, sizes = (over_time(law.times, levels, *squares[:, k].T) for k in range(2))
    r_size = max(sizes.r, R_FLOOR * sizes.q / law.times[-1] ** 0.5)
    return TrueErrors(
        _ratio(errors.q, sizes.q) if "q" in exact else None,
        _ratio(errors.r, r_size) if "r" in exact else None,
    )


def _ratio(error: float, size: float) -> float:
    return float(error / size) if size else math.inf if error else 0.0


def _squares(
    solution: SolutionData,
    rule: MeshQuadrature,
    field: FieldName,
    function: UserFunction,
    t: float,
    states: Array,
) -> Array:
    """This rank's integrals of the squares of the error and of the exact field, (2, states)."""
    law, points = solution.trajectory.law, len(rule.weights)
    named = law.arguments(states)
    exact = NamedCallable(f"the exact {field}", function, ("t", "x", *named))
    shape = tuple(size for size in getattr(solution.trajectory, field)[0].shape[:-1] if size > 1)
    squares = np.empty((2, len(states)))
    for rows in slices(len(states), _BLOCK // max(1, points * math.prod(shape))):
        arguments = {name: values[rows].T[..., None] for name, values in named.items()}
        count = rows.stop - rows.start
        wanted = exact({"t": t, "x": rule.x, **arguments}, (*shape, count, points), len(shape))
        exact.require_finite(wanted, t)
        dofs = np.moveaxis(solution.dofs(field, t, states[rows]), 0, -2)
        found = rule.values(
            dofs.reshape(count * math.prod(shape), len(solution.modes)).T
        ).T.reshape(*shape, count, points)
        for k, values in enumerate((found - wanted, np.broadcast_to(wanted, found.shape))):
            squares[k, rows] = (values**2 @ rule.weights).reshape(-1, count).sum(axis=0)
    return squares
