"""Time grids 0 = t₀ < … < t_N = T, for the backward sweep and the forward equation alike."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array

BEFORE = 1e-9
"""A jump is located to this share of T. So much earlier, the data are those before it."""

_GRADED = 1.25  # A graded grid has this many steps for each of the longest length.
_EVENT_SHARE = 1 / 8  # This share of the steps goes between any two events, however close they are.
_ALL_EVENTS = 2.0  # All events together get no more than this many times the steps.


class Breakpoints(NamedTuple):
    """The times that a grid must contain.

    Attributes:
        dates: Those before T at which an obstacle is exercised.
        jumps: The times just after the data jump.
        marks: Further times, without which the steps would miss what the data do briefly.
    """

    dates: Array
    jumps: Array
    marks: Array

    @property
    def restarts(self) -> Array:
        """The dates and the jumps. At each, a scheme starts afresh as it does at T."""
        return np.union1d(self.dates, self.jumps)

    @property
    def all(self) -> Array:
        """All of them, sorted."""
        return np.union1d(self.restarts, self.marks)

    def added_to(self, times: Array) -> Array:
        """The user's own times with the breakpoints. A breakpoint replaces a time next to it."""
        gaps = abs(times[:, None] - self.all).min(axis=1, initial=np.inf)
        return np.union1d(times[gaps > 2 * BEFORE * times[-1]], self.all)

    def fitted(self, times: Array, multiple: int = 1) -> Array:
        """A grid with about the same steps, and a `multiple` of them between two breakpoints."""
        ends = np.union1d(self.all, times[[0, -1]])
        if len(ends) == 2:
            return times
        index, has_events = np.arange(len(times)), len(self.jumps) + len(self.marks) > 0
        least = has_events * index[-1] * min(_EVENT_SHARE, _ALL_EVENTS / len(ends))
        parts = [ends]
        for first, last in pairwise(np.interp(ends, times, index)):
            count = multiple * math.ceil(max(last - first, least) / multiple * (1 - 1e-6))
            parts.append(np.interp(np.linspace(first, last, count + 1)[1:-1], index, times))
        return np.sort(np.concatenate(parts))

    def coarsened(self, times: Array, stride: int) -> Array:
        """Every so many of the times, with T and the breakpoints."""
        return np.union1d(times[every(times, stride)], self.all)


def time_grid(T: float, steps: float, graded: bool) -> Array:
    """A grid whose steps are at most T / `steps`.

    Graded steps shrink like √(T - t) in the last quarter. That restores the second order if q is
    as smooth as √(T - t), as it is for a terminal value with a kink.
    """
    if not graded:
        return np.linspace(0.0, T, 4 * math.ceil(steps / 4) + 1)
    # With a multiple of 8, every other time is a graded grid too, and both have 15T/16.
    count = 8 * math.ceil(steps / 8)
    s = np.arange(round(_GRADED * count), -1, -1) / count
    return T * (1 - np.where(s < 0.5, s**2, s - 0.25))


def is_graded(times: Array) -> bool:
    """Whether the steps shrink toward T."""
    lengths = np.diff(times)
    return bool(lengths[-1] < lengths.max() / 2)


def nominal_steps(times: Array) -> int:
    """The number of steps that the grid would have if all were as long as its longest."""
    return round(times[-1] / np.diff(times).max())


def every(times: Array, stride: int) -> Array:
    """The indices of every so many times, and that of T."""
    return np.union1d(np.arange(0, len(times), stride), len(times) - 1)


def halved(times: Array) -> Array:
    """The grid with each step cut in two."""
    return np.union1d(times, (times[1:] + times[:-1]) / 2)
