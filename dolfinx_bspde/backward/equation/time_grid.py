"""Fits a partition to a problem's dates, jumps and brief changes."""

import math
from itertools import pairwise
from typing import Protocol

import numpy as np

from ...support.arrays import Array
from .events import BEFORE

_EVENT_SHARE = 1 / 8  # of the steps go to each stretch between events, however short it is
_ALL_EVENTS = 2.0  # times the steps, at most, to all of them


class Eventful(Protocol):
    """See `ProblemData`."""

    @property
    def breaks(self) -> Array: ...

    @property
    def jumps(self) -> Array: ...

    @property
    def marks(self) -> Array: ...


def with_breaks(times: Array, problem: Eventful) -> Array:
    """The user's own times, and those that the problem needs."""
    needed = np.union1d(problem.breaks, problem.marks)
    gaps = abs(times[:, None] - needed).min(axis=1, initial=np.inf)
    return np.union1d(times[gaps > 2 * BEFORE * times[-1]], needed)


def through_breaks(times: Array, problem: Eventful, multiple: int = 1) -> Array:
    """A like partition that meets those, with a `multiple` of steps between any two."""
    ends = np.union1d(np.union1d(problem.breaks, problem.marks), times[[0, -1]])
    if len(ends) == 2:
        return times
    index, has_events = np.arange(len(times)), len(problem.jumps) + len(problem.marks) > 0
    least = has_events * index[-1] * min(_EVENT_SHARE, _ALL_EVENTS / len(ends))
    parts = [ends]
    for first, last in pairwise(np.interp(ends, times, index)):
        count = multiple * math.ceil(max(last - first, least) / multiple * (1 - 1e-6))
        parts.append(np.interp(np.linspace(first, last, count + 1)[1:-1], index, times))
    return np.sort(np.concatenate(parts))
