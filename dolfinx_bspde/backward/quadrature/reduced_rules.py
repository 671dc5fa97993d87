"""The two ways to build a reduced quadrature rule from snapshots of the driver."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...space.modal.least_squares import (
    candidate_count,
    least_squares_rule,
    least_squares_size,
    span_at,
)
from ...space.reduction import expected_size, reduce_rule, sampled
from ...space.rule import Rule, Tables
from ...support.arrays import Array, flatten_rows, row_norms
from ...support.parallel import collective, on_root
from .interpolative import pivots
from .kernel import Call, evaluate

DEFAULT_TOLERANCE = 3e-4
"""The error in q that a reduced rule may cause. It is below the others of a default solve."""

_SIZE_RATE = 0.15  # The points grow with this power of 1 / tolerance, as seen on the disc.


class ErrorBound(NamedTuple):
    """An error e in the driver's load may have ‖response · e‖ ≤ tolerance · max(‖q‖, floor).

    Attributes:
        response: (n,), how far q moves for a unit load in each mode.
    """

    response: Array
    tolerance: float
    floor: float

    def of_integrands(self, loads: Array) -> Array:
        """The L² errors (k,) that keep within it, in integrands with the loads (k, n)."""
        sizes = np.maximum(row_norms(loads * self.response), self.floor)
        return self.tolerance * sizes / np.linalg.norm(self.response) + 1e-300


class RuleBuilder(Protocol):
    """Makes reduced rules for one set of modes.

    Attributes:
        training_times: At how many times of a sweep it wants snapshots.
        most_snapshots, most_points: What it can afford.
        fit_seconds: The time of a fit, over the cube of the number of points.
    """

    training_times: int
    most_snapshots: float
    most_points: float
    fit_seconds: float

    def size(self, tolerance: float) -> int:
        """The number of points to start with."""

    def build(
        self, snapshots: Sequence[Call], missed: Sequence[Call], size: int, bound: ErrorBound
    ) -> Rule:
        """A rule of about this size, which is whole on each rank. Collective.

        `missed` are those of the snapshots at which earlier rules have failed.
        """


class PositiveWeights:
    """Fits positive weights to the products of the modes. See `space/reduction.py`."""

    training_times = 6  # The products of the modes matter more than the snapshots.
    most_snapshots = 96.0  # Each is evaluated at all Gauss points.
    most_points = 2500.0  # Fitting the weights costs their cube.
    fit_seconds = 1e-9

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def size(self, tolerance: float) -> int:
        usual = expected_size(len(self._tables.rates), self._tables.dim)
        return int((DEFAULT_TOLERANCE / tolerance) ** _SIZE_RATE * usual)

    def build(
        self, snapshots: Sequence[Call], missed: Sequence[Call], size: int, bound: ErrorBound
    ) -> Rule:
        full, sensitivity = self._tables.full, bound.response / bound.response[0]
        return reduce_rule(full[:], sensitivity, _table(full, snapshots), size)


class LeastSquares:
    """Fits the integrand, not the weights. See `space/modal/least_squares.py`.

    That suits modes which were made from the driver's snapshots, and is cheaper to build.
    """

    training_times = 96  # It knows a source only at the times that it has seen.
    most_snapshots = np.inf  # Most are evaluated at a few points only.
    most_points = np.inf
    fit_seconds = 5e-11

    def __init__(self, tables: Tables) -> None:
        self._full = tables.full

    def size(self, tolerance: float) -> int:
        return least_squares_size(self._full)

    def build(
        self, snapshots: Sequence[Call], missed: Sequence[Call], size: int, bound: ErrorBound
    ) -> Rule:
        """Only a few snapshots, which span the others with the modes, meet all Gauss points.

        They are picked at a few points, which need not meet a narrow feature. So the missed
        snapshots are among them in any case.
        """
        full = self._full
        some = sampled(full, full.density, candidate_count(size))
        roots = np.sqrt(some.weights)[:, None]
        with collective(full.comm):
            table, forced = (roots * _table(some, calls) for calls in (snapshots, missed))
        table /= bound.of_integrands(table.T @ (roots * some.modes))
        chosen = on_root(full.comm, lambda: pivots(table, np.c_[roots * span_at(some), forced]))
        width = snapshots[0].integrand.width
        samples = [call[k : k + 1] for call in snapshots for k in range(call.samples)]
        picked = [*missed, *(samples[k] for k in np.unique(chosen // width))]
        return least_squares_rule(full, _table(full, picked), size)


def _table(rule: Rule, calls: Sequence[Call]) -> Array:
    """The calls' values side by side. A NaN counts as 0: if the sweep meets it, that reports it."""
    parts = [flatten_rows(evaluate(rule, call)).T for call in calls]
    for part in parts:
        part[~np.isfinite(part)] = 0.0
    return np.concatenate([np.empty((0, len(rule))), *parts]).T
