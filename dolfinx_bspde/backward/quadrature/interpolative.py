"""Finds, among many integrands, a few of which all others are combinations.

This is an interpolative decomposition, F ≈ F[:, J] C. All columns of F are evaluated at some
hundred points, where pivoting picks J. Only those columns are evaluated at every Gauss point of the
mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dger

from ...space.reduction import sampled
from ...space.rule import Rule
from ...support.arrays import GOLDEN, Array, row_norms
from ...support.parallel import on_root, total

type Columns = Callable[[Rule, Array], Array]
"""The values (points, columns) of the integrands with these indices. All ranks ask alike."""

MOST_COLUMNS = 96
"""They take the memory of as many modes."""

_POINTS_EACH = 3  # There are so many points for each function that is fitted to them.
_TRIES, _GROWTH = 3, 4  # Points that have missed a feature are multiplied by the second.
_SLACK = 4.0  # A fit to few points leaves this many times more at the others.
_ROUNDING = 1e-11  # This share of the largest integrand is rounding.


@dataclass(frozen=True)
class InterpolativeDecomposition:
    """Integrands as `values` times a mix, plus the modes times coefficients if those are free.

    Attributes:
        values: (Q, k), the chosen ones at this rank's points.
        points: The rule at which the others are read, whole on every rank.
        factors: The QR factors of the modes and the chosen ones there, weighted.
        leftover: What it missed of the integrands that tested it, where that is too much; else 0.
    """

    values: Array
    points: Rule
    factors: tuple[Array, Array]
    leftover: float = 0.0

    def fit(self, table: Array) -> tuple[Array, Array]:
        """The modes' coefficients and the mix, for values (points, columns)."""
        axes, triangle = self.factors
        along = (axes.T * np.sqrt(self.points.weights)) @ table
        parts = solve_triangular(triangle, along, check_finite=False) if len(along) else along
        modal = len(parts) - self.values.shape[1]
        return parts[:modal], parts[modal:]


def decompose(
    full: Rule, columns: Columns, allowed: Array, modes: int, points: int, test_count: int
) -> tuple[InterpolativeDecomposition, Array]:
    """Pick integrands that leave at most `allowed` of all others, in the L² norm. Collective.

    The first so many `modes` may be added freely. `test_count` further integrands test the result
    at all points, and where it fails, more points are drawn. The values of all integrands at the
    decomposition's points are returned too.
    """
    comm, everything = full.comm, np.arange(len(allowed))
    size, density = comm.allreduce(len(full)), full.density
    count = max(points, _POINTS_EACH * (modes + MOST_COLUMNS))
    for attempt in range(_TRIES):
        some = sampled(full, density, count)
        table, roots = columns(some, everything), np.sqrt(some.weights)[:, None]
        least = np.maximum(allowed, _ROUNDING * row_norms((roots * table).T).max() + 1e-300)
        free = roots * some.modes[:, :modes]
        chosen = on_root(comm, lambda: pivots(roots * table / least, free))  # noqa: B023
        factors = qr(np.c_[free, roots * table[:, chosen]], mode="economic", check_finite=False)
        decomposition = InterpolativeDecomposition(columns(full, chosen), some, factors)
        others = np.setdiff1d(everything, chosen)
        if len(some) == size or not len(others):
            break
        shares = (GOLDEN * (1 + attempt * test_count + np.arange(test_count))) % 1
        tests = np.unique(others[(shares * len(others)).astype(int)])
        modal, mix = decomposition.fit(table[:, tests])
        gaps = columns(full, tests) - (mix.T @ decomposition.values.T).T
        if modes:
            gaps -= full.modes @ np.pad(modal, [(0, full.modes.shape[1] - modes), (0, 0)])
        misses = np.einsum("pk,pk,k->p", gaps, gaps, least[tests] ** -2 / len(tests))
        missed = float(comm.bcast(total(comm, full.weights @ misses[:, None])[0]))
        if missed <= _SLACK**2:
            break
        decomposition = InterpolativeDecomposition(decomposition.values, some, factors, missed**0.5)
        if len(chosen) == MOST_COLUMNS:
            break
        density, count = density + misses / missed, _GROWTH * count
    return decomposition, table


def pivots(table: Array, free: Array) -> Array:
    """Columns that leave less than 1 of each, by Gram and Schmidt's method on the largest."""
    axes, _ = np.linalg.qr(free)
    rest, chosen = np.asfortranarray(table - axes @ (axes.T @ table)), list[int]()
    while len(chosen) < min(MOST_COLUMNS, len(table) - free.shape[1]):
        norms = row_norms(rest.T)
        if norms[worst := int(norms.argmax())] <= 1:
            break
        axis = rest[:, worst] / norms[worst]
        rest = dger(-1.0, axis, axis @ rest, a=rest, overwrite_a=True)
        chosen.append(worst)
    return np.array(chosen, dtype=np.intp)
