"""A quadrature rule for modes that fits the integrand by least squares at a few random points.

The integrand f is fitted in the span of the modes, their gradients and some snapshots of it, and
the fit is integrated exactly. So the rule is exact on that span, and what lies outside it is
sampled. The points are drawn with the density Σ b², for an orthonormal basis b of the span. A few
points for each function then make the fit stable.
"""

from collections.abc import Iterator

import numpy as np

from ...support.arrays import Array, slices
from ...support.parallel import on_root, total
from ..reduction import sampled
from ..rule import LeastSquaresRule, Rule

_POINTS_EACH = 4  # for each function of the span
_SNAPSHOTS = 64  # about so many are in it
_RESOLVED = 1e-7  # of a function's size: a Gram matrix tells no smaller part from rounding
# This share of the density is added evenly, for an integrand that is large where the span is not.
_EVEN = 0.25
_CHUNK = 8192  # points at a time, as the whole table would be several times that of the modes


def least_squares_size(full: Rule) -> int:
    """About how many points such a rule needs."""
    return _POINTS_EACH * (full.modes.shape[1] * (1 + len(full.gradients)) + _SNAPSHOTS)


def least_squares_rule(full: Rule, snapshots: Array, size: int) -> LeastSquaresRule:
    """A rule of about `size` points, whole on every rank, for snapshots (Q, count). Collective."""
    comm, n = full.comm, full.modes.shape[1]

    def tables() -> Iterator[tuple[slice, Array]]:
        for some in slices(len(full), _CHUNK):
            yield some, np.hstack([full.modes[some], *full.gradients[:, some], snapshots[some]])

    gram = np.zeros((n * (1 + len(full.gradients)) + snapshots.shape[1],) * 2)
    for some, table in tables():
        table *= np.sqrt(full.weights[some])[:, None]
        gram += table.T @ table
    gram = total(comm, gram)
    mix, density = on_root(comm, lambda: _orthonormalising(gram)), np.empty(len(full))
    for some, table in tables():
        density[some] = np.sum((table @ mix) ** 2, axis=1)

    # The snapshots travel with the points that are drawn, under a name that no callable can have.
    tagged = Rule(full.weights, full.modes, full.gradients, full.data | {"": snapshots.T}, comm)
    even = _EVEN * mix.shape[1] / comm.allreduce(full.weights.sum())
    points = sampled(tagged, density + even, size)
    values, roots = points.data.pop("").T, np.sqrt(points.weights)[:, None]
    fitted = roots * np.hstack([points.modes, *points.gradients, values]) @ mix

    def tests() -> Array:
        return np.linalg.pinv(fitted, rtol=1e-3).T @ (mix.T @ gram[:, :n]) / roots

    return LeastSquaresRule(
        points.weights,
        points.modes,
        points.gradients,
        points.data,
        points.comm,
        on_root(comm, tests),
    )


def _orthonormalising(gram: Array) -> Array:
    sizes = np.sqrt(gram.diagonal())
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    squares, axes = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = squares > _RESOLVED**2 * squares[-1]
    return scales[:, None] * axes[:, kept] / np.sqrt(squares[kept])
