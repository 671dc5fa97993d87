"""A quadrature rule for modes that fits the integrand by least squares at a few random points.

The integrand f is fitted in the span of the modes, their gradients and some snapshots of it, and
the fit is integrated exactly. So the rule is exact on that span, and what lies outside it is
sampled. The points are drawn with the density Σ b², for an orthonormal basis b of the span. A few
points for each function then make the fit stable. That basis is found on a part of the Gauss
points, the candidates. Only the integrals need all of them.
"""

from dataclasses import replace

import numpy as np

from ...support.arrays import Array, row_norms, slices
from ...support.parallel import on_root, total
from ..reduction import FIELDS, sampled
from ..rule import LeastSquaresRule, Rule

_POINTS_EACH = 4  # The rule has so many points for each function of the span.
_SNAPSHOTS = 64  # The span holds at most about so many snapshots.
_CANDIDATES = 1 / 6  # This share of the Gauss points is one in each triangle.
_FEWEST_CANDIDATES = 4, 2048  # There are at least so many for each point of the rule, and in all.
_RESOLVED = 1e-7  # A Gram matrix cannot tell a smaller share of a function from rounding.
_UNSAMPLED = 1e-3  # A function of which the points see less than this share is not fitted.
# This share of the density is added evenly, for an integrand that is large where the span is not.
_EVEN = 0.25
# So many points are tabulated at a time, as the whole table of gradients would be large.
_CHUNK = 8192


def least_squares_size(full: Rule) -> int:
    """About how many points such a rule needs."""
    return _POINTS_EACH * (full.modes.shape[1] * (1 + len(full.gradients)) + _SNAPSHOTS)


def candidate_count(size: int) -> int:
    """The fewest points from which a rule of this size is chosen."""
    each, least = _FEWEST_CANDIDATES
    return max(each * size, least)


def span_at(rule: Rule) -> Array:
    """The modes and their gradients side by side, (Q, n (1 + gdim))."""
    return np.hstack([rule.modes, *rule.gradients])


def least_squares_rule(full: Rule, snapshots: Array, size: int) -> Rule:
    """Such a rule of about `size` points, for snapshots (Q, count). Collective.

    It is whole on every rank. Its `screen` has all candidates, and stays distributed.
    """
    comm, n = full.comm, full.modes.shape[1]
    share = max(_CANDIDATES, candidate_count(size) / comm.allreduce(len(full)))
    rows = np.flatnonzero(full.scatter < share)
    candidates = replace(full[rows], weights=full.weights[rows] / min(share, 1))
    table = np.c_[span_at(candidates), snapshots[rows]]
    weighted = np.sqrt(candidates.weights)[:, None] * table
    gram = total(comm, weighted.T @ weighted)
    mix = on_root(comm, lambda: _orthonormalising(gram))
    of_snapshots = total(comm, (snapshots.T * full.weights) @ full.modes)
    basis, integrals = (
        table @ mix,
        mix.T @ np.r_[np.eye(n), _gradient_integrals(full), of_snapshots],
    )

    even = _EVEN * mix.shape[1] / comm.allreduce(full.weights.sum())
    points = sampled(candidates, row_norms(basis) ** 2 + even, size, basis)
    roots = np.sqrt(points.weights)[:, None]
    fitted = roots * points.data.pop(FIELDS).T
    tests = on_root(comm, lambda: np.linalg.pinv(fitted, rtol=_UNSAMPLED).T @ integrals / roots)
    return LeastSquaresRule.of(points, tests, LeastSquaresRule.of(candidates, basis @ integrals))


def _gradient_integrals(full: Rule) -> Array:
    """∫ ∂ₐφᵢ φⱼ dx, (gdim n, n)."""
    gdim, n = len(full.gradients), full.modes.shape[1]
    integrals = np.zeros((gdim, n, n))
    for some in slices(len(full) if gdim else 0, _CHUNK):
        part = full[some]
        integrals += part.gradients.mT @ (part.weights[:, None] * part.modes)
    return total(full.comm, integrals).reshape(-1, n)


def _orthonormalising(gram: Array) -> Array:
    sizes = np.sqrt(gram.diagonal())
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    squares, axes = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = squares > _RESOLVED**2 * squares[-1]
    return scales[:, None] * axes[:, kept] / np.sqrt(squares[kept])
