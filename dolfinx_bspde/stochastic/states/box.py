"""Charts in which a simulated state fills a box, for fits that are local.

Paths leave the corners of the box empty. A fit is free there, the next step's expectation reads it,
and its errors grow from step to step. So each entry is sampled over its whole range by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...support.arrays import Array
from ..chart import ROUNDING, Chart, unwarped
from ..sampling import BOX_KNOT_WIDENING, REACH, TRUSTED

PILOT_WIDENING = 1.7
"""With their noise this much wider, the furthest of the pilot paths reach about `REACH`."""

BOX_WIDENING = 1.5 * BOX_KNOT_WIDENING
"""Of the samples in z. With the knots' own, a fit's value at the edge would be an extrapolation."""

# The knots follow the quantiles that a normal law has at these scores.
_NORMAL = np.linspace(-2.5, 2.5, 11)
# These widths of a warp are tried, as shares of the range. The last makes it linear.
_WIDTHS = np.geomspace(1e-7, 30, 36)
# These are tried for a pole in the middle, as shares of the deviation.
_INNER = np.geomspace(0.03, 10, 10)
# An axis is kept up to this many times the best one's cost, as each change adds a misfit.
_KEPT_COST = 1.5
_KEPT_REACH = 6.0  # It must also hold the pilot paths within this z.
# Two quantiles lie at least this far apart in z, or the weights would single out samples.
_LEAST_GAP = 0.01
_EDGE = -20.0  # A weight with this logarithm does not count.
# If the outermost quantile is this close to an end in z, the state cannot pass that end.
_PILE = 0.5


class Extent(NamedTuple):
    """Where one entry is at one time.

    Attributes:
        marks: Its least value, its quantiles and its largest value.
        push: How far the drift soon carries it from an end. No knots are spent on less.
    """

    marks: Array
    deviation: float
    push: float

    @classmethod
    def of(cls, typical: Array, pilot: Array, push: float) -> "Extent":
        """From values that follow the entry's own law, and a pilot that shows its range."""
        quantiles = np.sort(typical)[np.rint(ndtr(_NORMAL) * (len(typical) - 1)).astype(int)]
        return cls(np.r_[pilot.min(), quantiles, pilot.max()], float(typical.std()), float(push))


class _Axis(NamedTuple):
    """The warp asinh((x - pole) / width), scaled to take `low` and `high` to ∓REACH."""

    pole: Array
    width: Array
    low: float
    high: float

    def ends(self) -> tuple[Array, Array]:
        return np.arcsinh((self.low - self.pole) / self.width), np.arcsinh(
            (self.high - self.pole) / self.width
        )

    def __call__(self, x: Array) -> Array:
        low, high = self.ends()
        return REACH * (2 * (np.arcsinh((x - self.pole) / self.width) - low) / (high - low) - 1)

    def cost(self, extent: Extent) -> Array:
        """It is large if a stretch between two marks is short of knots."""
        knots, lengths = (
            np.diff(ndtr(self(extent.marks) / BOX_KNOT_WIDENING)),
            np.diff(extent.marks),
        )
        needs = lengths / (lengths + extent.push + _WIDTHS[0] * lengths.sum())
        return np.sum((needs / (knots + 1e-12)) ** 2, axis=-1)


def box_charts(extents: Sequence[Sequence[Extent]]) -> list[Chart]:
    """A chart for each time, from each entry's extent then."""
    charts: list[Chart] = []
    axes: list[_Axis | None] = [None] * len(extents[0])
    for entries in reversed(extents):
        axes = [_axis(extent, later) for extent, later in zip(entries, axes, strict=True)]
        charts.append(_chart(entries, axes))
    return charts[::-1]


def box_states(chart: Chart, z: Array) -> Array:
    """The states with these coordinates."""
    return unwarped(chart.centre + z @ (chart.axes.T / np.sum(chart.axes**2, axis=1)).T, chart.warp)


def box_weights(chart: Chart, entries: Sequence[Extent], z: Array) -> Array:
    """The density of the state's law over that of the samples z, with its entries independent."""
    scores, logs = np.r_[-REACH, _NORMAL, REACH], np.zeros(len(z))
    for marks, column in zip(chart(np.transpose([e.marks for e in entries])).T, z.T, strict=True):
        marks = marks + _LEAST_GAP * (np.arange(len(scores)) - len(scores) // 2)
        slopes = (np.diff(scores) / np.diff(marks))[np.searchsorted(marks[1:-1], column)]
        squares = (column / BOX_WIDENING) ** 2 - np.interp(column, marks, scores) ** 2
        logs += np.log(slopes) + squares / 2
        # The edge is there to take the extrapolation's error; no value is read from it in silence.
        logs[(abs(column) > TRUSTED) & ((column < marks[1]) | (column > marks[-2]))] += _EDGE
    return np.exp(logs)


def _axis(extent: Extent, later: _Axis | None) -> _Axis | None:
    """The later time's axis if it will do, or else the best. None if the entry does not vary."""
    low, high = extent.marks[[0, -1]]
    if high - low <= 100 * ROUNDING * max(abs(low), abs(high)):
        return None
    # A pole at an end evens out a skewed law, and one in the middle a law with two heavy tails.
    middle, least = extent.marks[4:-4], _WIDTHS[0] * (high - low)
    poles = np.r_[np.repeat([low, high], len(_WIDTHS)), np.repeat(middle, len(_INNER))]
    widths = np.r_[
        np.tile(_WIDTHS * (high - low), 2), np.tile(_INNER * extent.deviation + least, len(middle))
    ]
    costs = _Axis(poles[:, None], widths[:, None], low, high).cost(extent)
    best = costs.argmin()
    if (
        later is not None
        and abs(later(extent.marks)).max() <= _KEPT_REACH
        and later.cost(extent) <= _KEPT_COST * costs[best]
    ):
        return later
    return _Axis(poles[best], widths[best], low, high)


def _chart(entries: Sequence[Extent], axes: Sequence[_Axis | None]) -> Chart:
    centre = np.array([entry.marks[-1] for entry in entries])
    slack, warp, rows, closed = 1e-3 * abs(centre) + 1e-12, np.zeros((2, len(axes))), [], []
    for i, axis in enumerate(axes):
        if axis is not None:
            low, high = axis.ends()
            centre[i], slack[i], warp[:, i] = (low + high) / 2, (high - low) / 2, axis[:2]
            rows.append(REACH / slack[i] * np.eye(len(axes))[i])
            closed.append(abs(axis(entries[i].marks[[1, -2]])) > REACH - _PILE)
    return Chart(
        centre, np.reshape(rows, (-1, len(axes))), warp, slack, np.reshape(closed, (-1, 2)).T
    )
