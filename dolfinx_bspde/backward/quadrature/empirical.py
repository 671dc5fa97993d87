"""Empirical interpolation: g(t, x, state) ≈ Σ c_k(t, state) s_k(x), for a few fields s_k.

The fields are snapshots of g. The factors c come from a least-squares fit at a few points.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...space.rule import Rule
from ...support.arrays import Array, flatten_rows, row_norms, slices
from ...support.parallel import Comm, collective, total
from .interpolative import Columns, decompose
from .kernel import Call, evaluate

POINTS = 2048
"""So many meet a feature of a thousandth of the domain. Test snapshots find smaller ones."""

TEST_SNAPSHOTS = 6
_SLACK = 10  # A sample counts as explained within this many times the precision.
_BATCH = 256  # So many samples are held at a time.


class Mix(NamedTuple):
    """The fields' factors (samples, width, k), each sample's misfit, and whether that is small."""

    factors: Array
    misfits: Array
    is_explained: Array


class EmpiricalInterpolation:
    """Learns from calls that all ranks pass alike, to a `precision` of a typical `size`.

    Attributes:
        fields: (Q, k) at this rank's points, about orthonormal.
        is_sound: Whether the calls that tested it at all points agreed.
    """

    def __init__(self, full: Rule, calls: Sequence[Call], precision: float, size: float) -> None:
        self._precision, self._size = precision, size
        count = sum(call.samples for call in calls) * calls[0].integrand.width
        allowed, columns = np.full(count, precision * size), columns_of(full.comm, calls)
        decomposition, _ = decompose(full, columns, allowed, 0, POINTS, TEST_SNAPSHOTS)
        (axes, triangle), self._points = decomposition.factors, decomposition.points
        signs = np.sign(triangle.diagonal())  # These make it the same on any number of ranks.
        self._axes, self.is_sound = axes * signs, not decomposition.leftover
        self.fields = decomposition.values @ np.linalg.inv(triangle) * signs

    def __call__(self, call: Call) -> Mix:
        """The mix for each sample, from its values at a few points. It needs no other rank."""
        width, roots = call.integrand.width, np.sqrt(self._points.weights)[:, None]
        factors = np.empty((call.samples, width, self._axes.shape[1]))
        misfits = np.empty(call.samples)
        with np.errstate(all="ignore"):
            for rows in slices(call.samples, _BATCH):
                table = roots * flatten_rows(evaluate(self._points, call[rows]))
                along = self._axes.T @ table
                factors[rows] = along.T.reshape(factors[rows].shape)
                misfits[rows] = row_norms(
                    (table - self._axes @ along).T.reshape(-1, width, len(table))
                )
            allowed = _SLACK * self._precision * np.maximum(self._size, row_norms(factors))
            return Mix(factors, misfits, misfits <= allowed)


def columns_of(comm: Comm, calls: Sequence[Call]) -> Columns:
    """The calls' values in the order of call, sample and field."""
    width = calls[0].integrand.width
    starts = np.cumsum([0, *(call.samples for call in calls)])

    def columns(rule: Rule, which: Array) -> Array:
        result = np.empty((len(rule), len(which)), order="F")
        index = np.searchsorted(starts, which // width, side="right") - 1
        with collective(comm):
            for k in np.unique(index).tolist():
                wanted = which[index == k]
                rows, places = np.unique(wanted // width - starts[k], return_inverse=True)
                values = evaluate(rule, calls[k][rows])[:, places, wanted % width]
                calls[k].integrand.require_finite(values, calls[k].t)
                result[:, index == k] = values
        return result

    return columns


def norms_of(rule: Rule, comm: Comm, calls: Sequence[Call]) -> Array:
    """The L² norm of each of those columns. Collective."""
    count = sum(call.samples for call in calls) * calls[0].integrand.width
    values = columns_of(comm, calls)(rule, np.arange(count))
    return np.sqrt(total(rule.comm, rule.weights @ values**2))


def spread_over(comm: Comm, call: Call, count: int) -> tuple[Call, Array]:
    """So many of all ranks' samples, evenly picked, on every rank; and this rank's picks."""
    counts = comm.allgather(call.samples)
    picks = np.unique(np.linspace(0, sum(counts) - 1, count).astype(int))
    picks -= sum(counts[: comm.rank])
    rows = picks[(picks >= 0) & (picks < call.samples)]
    return call[rows].gathered(comm)[0], rows
