"""Samples of a state whose law is known only by simulating it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from .chart import Chart
from .cubature import Cubature
from .protocols import Design, Record
from .sampling import REACH, Sampling, brownian_paths, on_both_grids

PILOT_PATHS = 2048  # quasi-random, so moments are good to about 0.1%
_BUFFER = 2**22  # numbers
_INSTANT = 1e-10  # of T: a step in which the drift does nothing
_COARSEST_PATH = 1.5  # times the longest step; a little over 1, for partitions that nearly agree


class Dynamics(Protocol):
    """A forward equation for states (m, dim)."""

    @property
    def initial(self) -> Array:
        """The state at t = 0."""

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""

    @property
    def corrects_ito(self) -> bool:
        """Whether a step has Milstein's term, and so is right along an interpolated path."""

    def step(self, t: float, h: float, x: Array, dw: Array) -> Array:
        """The states (m, L, dim) after increments dw (m or 1, L, noises)."""

    def volatility(self, t: float, states: Array) -> Array:
        """The factor of dW, (m, dim, noises)."""


def simulate(dynamics: Dynamics, times: Array, start: Array, w: Array) -> Array:
    """The states (times, m, dim) along Brownian paths w (times, m, noises)."""
    states = [start]
    for t, h, dw in zip(times, np.diff(times), np.diff(w, axis=0), strict=False):
        states.append(dynamics.step(float(t), float(h), states[-1], dw[:, None])[:, 0])
    return np.array(states)


@dataclass(frozen=True)
class RecordedLaw:
    """A law given by quasi-random paths (times, count, dim). A loaded one has no dynamics."""

    times: Array
    paths: Array
    dynamics: Dynamics | None

    @classmethod
    def simulated(cls, dynamics: Dynamics, times: Array) -> "RecordedLaw":
        """The law of the dynamics on a partition."""
        start = np.tile(dynamics.initial, (PILOT_PATHS, 1))
        w = brownian_paths(times, PILOT_PATHS, dynamics.noises)
        return cls(times, simulate(dynamics, times, start, w), dynamics)

    @property
    def initial(self) -> Array:
        return self.paths[0, 0]

    def at(self, levels: Array) -> "RecordedLaw":
        """The law at some of its times."""
        return replace(self, times=self.times[levels], paths=self.paths[levels])

    def points(self, j: int) -> Cubature:
        return self.paths[j], np.full(self.paths.shape[1], 1 / self.paths.shape[1])

    def sample(self, seed: int) -> Array:
        return self.paths[:, seed % self.paths.shape[1]]

    def nudge(self, t: float, states: Array, dw: Array) -> Array:
        assert self.dynamics is not None
        return self.dynamics.step(t, _INSTANT * self.times[-1], states, dw[None])

    def follow(self, times: Array, w: Array) -> Array:
        if self.dynamics is None:
            raise InputError(
                "A loaded solution does not hold the state's equation, so it cannot follow your"
                " path. Compute the states yourself, and call q(t, state)."
            )
        merged, w = on_both_grids(times, w, self.times)
        if (
            not self.dynamics.corrects_ito
            and np.diff(times).max() > _COARSEST_PATH * np.diff(self.times).max()
        ):
            raise InputError(
                "With this state, w must be given at steps no longer than the solution's."
            )
        times = merged
        states = simulate(self.dynamics, times, self.initial[None], w[:, None])
        return states[np.searchsorted(times, self.times), 0]

    def record(self) -> Record:
        return {"kind": "paths", "paths": self.paths}


@dataclass(frozen=True)
class SimulatedStep:
    """One step of some dynamics. `velocities` are its strides for a step of length 1."""

    dynamics: Dynamics
    t: float
    h: float
    velocities: Array
    factor = None

    @property
    def normals(self) -> int:
        return self.dynamics.noises

    def strides(self, chart: Chart) -> Array:
        return np.sqrt(self.h) * self.velocities

    def __call__(self, states: Array, nodes: Array) -> Array:
        return self.dynamics.step(self.t, self.h, states, np.sqrt(self.h) * nodes)


class Explorer(Protocol):
    """Paths that cover a state's law with some room to spare, even at t = 0.

    A path is carried as a tuple of arrays with one row for each sample, the state first.
    """

    def weights(self, sampling: Sampling) -> Array:
        """The weights that undo the widening of the paths."""

    def start(self, sampling: Sampling) -> tuple[Array, ...]:
        """The paths at t = 0."""

    def advance(self, sampling: Sampling, j: int, paths: tuple[Array, ...]) -> tuple[Array, ...]:
        """The paths at the time after the j-th."""


class SavedPaths:
    """The states of paths at any time, best asked for from the last time to the first.

    Unless all fit in a small buffer, only about log(steps) times are saved, and the paths are
    simulated again from the nearest. `total` is the number of times by that of all ranks' paths.
    """

    def __init__(
        self,
        start: tuple[Array, ...],
        advance: Callable[[int, tuple[Array, ...]], tuple[Array, ...]],
        total: int,
    ) -> None:
        self._saved, self._advance = {0: start}, advance
        self._saves_all = total * sum(array.shape[1] for array in start) <= _BUFFER

    def __getitem__(self, j: int) -> Array:
        while next(reversed(self._saved)) > j:
            self._saved.popitem()
        while (k := next(reversed(self._saved))) < j:
            paths, target = self._saved[k], k + 1 if self._saves_all else (k + j + 1) // 2
            for step in range(k, target):
                paths = self._advance(step, paths)
            self._saved[target] = paths
        return self._saved[j][0]


def within_reach(sampling: Sampling, states: Array, chart: Chart, weights: Array) -> Design:
    """The design of those of a rank's states that are not too far out."""
    z = chart(states)
    kept = (abs(z) <= REACH).all(axis=1)
    return Design(
        np.array(sampling.rows, dtype=np.int64)[kept], states[kept], chart, z[kept], weights[kept]
    )


class SimulatedProcess:
    """Samples on an explorer's paths, with their noise widened.

    A fixed number of pilot paths, the same on all ranks, gives each time its chart.
    """

    def __init__(self, law: RecordedLaw, explorer: Explorer, sampling: Sampling) -> None:
        assert law.dynamics is not None
        self.times, self.sampling, self.noises = law.times, sampling, law.dynamics.noises
        self._law, self._dynamics, self._explorer = law, law.dynamics, explorer
        advance = partial(explorer.advance, sampling)
        self._paths = SavedPaths(explorer.start(sampling), advance, len(law.times) * sampling.count)
        self._weights = explorer.weights(sampling)
        self._charts, self._velocities = [], []
        pilot = Sampling(0, PILOT_PATHS, range(PILOT_PATHS))
        paths = explorer.start(pilot)
        for j, t in enumerate(self.times):
            paths = explorer.advance(pilot, j - 1, paths) if j else paths
            chart, some = Chart.fitted(paths[0]), paths[0][::16]
            self._charts.append(chart)
            self._velocities.append(chart.push(some, self._dynamics.volatility(float(t), some)))

    def design(self, j: int) -> Design:
        return within_reach(self.sampling, self._paths[j], self._charts[j], self._weights)

    def transition(self, j: int) -> SimulatedStep:
        t, h = float(self.times[j]), float(self.times[j + 1] - self.times[j])
        return SimulatedStep(self._dynamics, t, h, self._velocities[j + 1])

    def volatility(self, j: int, states: Array) -> Array:
        return self._dynamics.volatility(float(self.times[j]), states)

    def law(self, levels: Array) -> RecordedLaw:
        return self._law.at(levels)
