"""Paths that no fit has seen, under the law from which q(0) takes its value.

Linearised, the driver is c q + b·r. It gives the noise the drift -b and discounts at the rate c.
"""

from collections.abc import Iterable
from copy import copy

import numpy as np

from ...backward.result.norms import NEARBY
from ...backward.sweep.run import Run
from ...stochastic.chart import Chart
from ...stochastic.sampling import SPREAD, Drift, Sampling
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array, row_norms
from ...support.parallel import collective, concatenate, owned, total
from .coordinates import Coordinates
from .effective_slopes import effective_slopes

_FEWEST, _MOST = 12, 512  # Within these limits, there are a quarter as many paths as samples.
_STREAM = 2**21  # This lies beyond the random streams of the samples.
_TWIN = 0.02  # A jump of the noise by this share of √T sets a path's twin apart.
_FORGOTTEN = 1e8  # Twins that have come closer by this factor differ by rounding.
# The slopes are measured again after this share of T. That doubles while they stay.
_FIRST_INTERVAL = 1 / 8
# Between two measurements, a change of the slopes may move log q by this, and the noise by so many
# deviations.
_CHANGE = 0.5
_COVERED = 1.5  # Paths that drift by so many of the samples' deviations still have 4 to spare.
_DRIFTED = 1.5  # The paths' own drifts count up to so many of their deviations.


class FreshPaths:
    """A rank's share of the paths, which only move forward. All methods are collective.

    Attributes:
        states: (m, dim), at the index `j` of the process's times.
        discounts: ∫ c dt so far, (m,).
        rate: The mean of c.
    """

    def __init__(self, run: Run, trajectory: Trajectory, coordinates: Coordinates) -> None:
        self._run, self._trajectory, self._comm = run, trajectory, run.comm
        self._coordinates = coordinates
        self._process, noises = run.levels.process, run.problem.state.noises
        self.count = int(np.clip(run.settings.samples // 4, _FEWEST, _MOST))
        self._sampling = Sampling(run.settings.seed, self.count, owned(run.comm, self.count))
        self.index = np.array(self._sampling.rows, dtype=np.int64)
        deviation = np.sqrt(trajectory.law.memory)
        jumps = NEARBY * deviation * self._sampling.normals((_STREAM,), noises)
        # Each path has a twin that starts a little off, to show how fast the state forgets.
        self._lead = _TWIN * deviation * np.eye(noises)[self.index % noises]
        with collective(run.comm):
            both = trajectory.law.nudge(
                0.0, trajectory.law.initial[None], np.r_[jumps, jumps + self._lead]
            )
        self.j, (self.states, self._twins) = 0, np.split(both[0], 2)
        self.discounts, self.rate = np.zeros(len(self.index)), 0.0
        self._slopes = np.zeros((len(self.index), 1 + noises))  # These are c, and then b.
        self._shifts = np.zeros((len(self.index), noises))
        self._forgotten = 0.0
        self._extents: list[tuple[float, Array, Array]] = []
        self._due, self._interval = 0.0, _FIRST_INTERVAL * run.problem.T / 2

    def advance(self, k: int) -> None:
        """Move on to the k-th time."""
        times = self._process.times
        while self.j < k:
            if times[self.j] >= self._due:
                self._measure_slopes()
            to = min(k, max(self.j + 1, int(np.searchsorted(times, self._due))))
            self._step(self.j + 1 if self._run.problem.state.is_simulated else to)
        if k and self._run.problem.depends_on("r"):
            drifts = concatenate(self._comm, self._shifts) / times[k]
            self._extents.append((times[k], drifts.mean(axis=0), _DRIFTED * drifts.std(axis=0)))

    def first(self, count: int) -> "FreshPaths":
        """The present states of no more than so many paths."""
        some = copy(self)
        some.count, rows = min(count, self.count), self.index < count
        some.states, some.discounts = self.states[rows], self.discounts[rows]
        return some

    def mean(self, values: Array) -> Array:
        """The mean over all paths."""
        return total(self._comm, values.sum(axis=0)) / self.count

    def mean_discount(self) -> float:
        """The ∫ c dt that would discount all paths as much as their own do on average."""
        typical = self.mean(self.discounts)
        return float(typical - np.log(self.mean(np.exp(typical - self.discounts))))

    def forgetting(self, chart: Chart) -> float:
        """The logarithm of how much more the noise moves the state now than its jump at 0 does."""
        with collective(self._comm):
            jumps = self._process.volatility(self.j, self.states) @ self._lead[:, :, None]
        then, now = chart(self._twins) - chart(self.states), chart.push(self.states, jumps)
        sizes = self.mean(np.c_[row_norms(now), row_norms(then)])
        if sizes[1] > 0:  # Otherwise the twins have met, or there is no noise.
            self._forgotten = float(np.log(np.clip(sizes[0] / sizes[1], 1, _FORGOTTEN)))
        return self._forgotten

    def missing_drift(self) -> Drift | None:
        """A drift with which the samples cover these paths and the state's own, unless they do."""
        return covering_drift(self._run, self._extents)

    def _step(self, k: int) -> None:
        h = self._process.times[k] - self._process.times[self.j]
        with collective(self._comm):
            step = self._process.transition(self.j, k)
            normals = self._sampling.normals((_STREAM, self.j), step.normals)
            normals[:, : self._process.noises] -= np.sqrt(h) * self._slopes[:, 1:]
            both = step(np.r_[self.states, self._twins], np.r_[normals, normals][:, None])
        self.states, self._twins = np.split(both[:, 0], 2)
        self.discounts = self.discounts + h * self._slopes[:, 0]
        self._shifts -= h * self._slopes[:, 1:]
        self.j = k

    def _measure_slopes(self) -> None:
        """Measure c and b, and plan the next measurement by how much they have changed."""
        problem, times = self._run.problem, self._process.times
        if not (problem.depends_on("q") or problem.depends_on("r")):
            self._due = np.inf
            return
        t, h = float(times[self.j]), times[self.j + 1] - times[self.j]
        trajectory, signs = self._trajectory, (-1.0) ** self.index
        j = int(np.searchsorted(trajectory.law.times, t, side="right")) - 1
        with collective(self._comm):
            fields = trajectory.q[j](self.states), trajectory.r[j](self.states)
            slopes = effective_slopes(self._run, self._coordinates, t, self.states, *fields, signs)
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        exact, steepest = -self._run.scheme.drift, h**-0.5  # No step can follow a steeper rest.
        slopes[:, 1:] = slopes[:, 1:].clip(exact - steepest, exact + steepest)
        change = slopes - self._slopes
        self.rate, c, b = self.mean(
            np.c_[slopes[:, 0], change[:, 0] ** 2, row_norms(change[:, 1:]) ** 2]
        )
        pace = max(np.sqrt(c) / _CHANGE, b / _CHANGE**2, 1 / (2 * self._interval))
        self._slopes, self._interval, self._due = slopes, 1 / pace, t + 1 / pace


def covering_drift(run: Run, extents: Iterable[tuple[float, Array, Array]]) -> Drift | None:
    """A drift with which the samples cover their present range and more, unless they do.

    Each extent is a time, and the centre and half width of the noise's mean drifts up to then.
    """
    present, T = run.settings.drift, run.problem.T
    mean, spread = (0.0, 0.0) if present is None else map(np.array, (present.mean, present.spread))
    ends = []
    for t, centre, width in extents:
        deviation = np.sqrt(SPREAD * T + t + (spread * t) ** 2)
        if (t * (abs(centre - mean) + width) > _COVERED * deviation).any():
            ends += [centre - width, centre + width]
    if not ends:
        return None
    ends += [0 * ends[0] + mean + sign * _COVERED * spread for sign in (-1, 1)]
    low, high = np.min(ends, axis=0), np.max(ends, axis=0)
    return Drift(tuple(((low + high) / 2).tolist()), tuple(((high - low) / 2 / _COVERED).tolist()))
