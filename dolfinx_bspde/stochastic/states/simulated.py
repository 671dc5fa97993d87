"""Samples of a state whose law is known only by simulating it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Protocol

import numpy as np

from ...support.arrays import Array, row_norms
from ..chart import Chart
from ..protocols import Design
from ..sampling import REACH, STRIDE, Sampling
from .box import BOX_WIDENING, PILOT_WIDENING, Extent, box_charts, box_states, box_weights
from .recorded import PILOT_PATHS, Dynamics, RecordedLaw
from .sde import SDE

_SOON = 0.1  # The drift's push from an end is taken over this share of T.
# A reverting state forgets that its noise was widened in sum, and would leave the tails to the
# polynomials. So some paths have amplified noise throughout, and at most the weight of 3.5
# deviations.
_AMPLIFIED_EVERY, _AMPLIFIED_WEIGHT = 4, 0.03
_BUFFER = 2**22  # The paths at all times are kept if they take at most so many numbers.


@dataclass(frozen=True)
class SimulatedStep:
    """One step of some dynamics. `velocities` gives its strides for a step of length 1."""

    dynamics: Dynamics
    t: float
    h: float
    velocities: Callable[[Chart], Array]
    drift: Array | None = None
    factor = None

    @property
    def normals(self) -> int:
        return self.dynamics.noises

    def strides(self, chart: Chart) -> Array:
        return np.sqrt(self.h) * self.velocities(chart)

    def __call__(self, states: Array, nodes: Array) -> Array:
        return self.dynamics.step(self.t, self.h, states, np.sqrt(self.h) * nodes, self.drift)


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

    def amplified(self, factors: Array) -> "Explorer":
        """The same, with all of each path's noise multiplied by its factor (m, 1)."""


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
    """Samples on an explorer's paths, or all over the box that such paths span.

    A fixed number of pilot paths, the same on all ranks, gives each time its chart.
    """

    is_additive = False

    def __init__(
        self, law: RecordedLaw, dynamics: SDE, explorer: Explorer, sampling: Sampling
    ) -> None:
        self.times, self.noises = law.times, dynamics.noises
        self._law, self._dynamics, self._explorer = law, dynamics, explorer
        self.sampling = _widened(sampling)
        self._saved: dict[Sampling, SavedPaths] = {}
        self._charts: list[Chart] = []
        self._extents: list[list[Extent]] = []
        pilot, few = Sampling(0, PILOT_PATHS, range(PILOT_PATHS), drift=sampling.drift), []
        if sampling.fills:  # Every other path shows the range, and the rest show the law.
            explorer = explorer.amplified(np.resize([1.0, PILOT_WIDENING], (PILOT_PATHS, 1)))
        paths = explorer.start(pilot)
        for j, t in enumerate(self.times):
            paths = explorer.advance(pilot, j - 1, paths) if j else paths
            few.append(paths[0][::STRIDE].copy())  # These few show how fast the state moves.
            if sampling.fills:
                self._extents.append(self._extents_of(float(t), paths[0]))
            else:
                self._charts.append(Chart.fitted(paths[0]))
        self._charts = self._charts or box_charts(self._extents)
        self._noise = [
            (states, dynamics.volatility(float(t), states))
            for t, states in zip(self.times, few, strict=True)
        ]

    def design(self, j: int) -> Design:
        chart, sampling = self._charts[j], self.sampling
        if not sampling.fills:
            states, weights = self._paths(sampling)[j], self._explorer.weights(sampling)
            amplified = _is_amplified(sampling)
            logs = (PILOT_WIDENING**-2 - 1) / 2 * row_norms(chart(states[amplified])) ** 2
            weights[amplified] *= np.minimum(_AMPLIFIED_WEIGHT, PILOT_WIDENING * np.exp(logs))
            return within_reach(sampling, states, chart, weights)
        z, index = _box_normals(sampling, chart.rank), np.array(sampling.rows, dtype=np.int64)
        weights = box_weights(chart, self._extents[j], z)
        return Design(index, box_states(chart, z), chart, z, weights)

    def redrawn(self, sampling: Sampling) -> "SimulatedProcess":
        other = copy(self)
        other.sampling = _widened(sampling)
        return other

    def transition(self, j: int, k: int, drift: Array | None = None) -> SimulatedStep:
        t, h = float(self.times[j]), float(self.times[k] - self.times[j])
        return SimulatedStep(self._dynamics, t, h, lambda chart: chart.push(*self._noise[k]), drift)

    def volatility(self, j: int, states: Array) -> Array:
        return self._dynamics.volatility(float(self.times[j]), states)

    def law(self, levels: Array) -> RecordedLaw:
        return self._law.at(levels)

    def _extents_of(self, t: float, pilot: Array) -> list[Extent]:
        extremes = pilot[np.r_[pilot.argmin(axis=0), pilot.argmax(axis=0)]]
        drifts = np.einsum(
            "eii->ei", self._dynamics.drift(t, extremes).reshape(2, pilot.shape[1], -1)
        )
        pushes = _SOON * self.times[-1] * abs(drifts).min(axis=0)
        return [Extent.of(x[::2], x, push) for x, push in zip(pilot.T, pushes, strict=True)]

    def _paths(self, sampling: Sampling) -> SavedPaths:
        if sampling not in self._saved:
            amplification = np.where(_is_amplified(sampling), PILOT_WIDENING, 1.0)[:, None]
            explorer = self._explorer.amplified(amplification)
            start, advance = explorer.start(sampling), partial(explorer.advance, sampling)
            self._saved[sampling] = SavedPaths(start, advance, len(self.times) * sampling.count)
        return self._saved[sampling]


def _is_amplified(sampling: Sampling) -> Array:
    return np.array(sampling.rows, dtype=np.int64) % _AMPLIFIED_EVERY == 0


def _widened(sampling: Sampling) -> Sampling:
    """The noises are widened, and all alike, since they are not the regression's coordinates."""
    return replace(
        sampling, widening=BOX_WIDENING if sampling.fills else float(np.max(sampling.widening))
    )


@lru_cache(maxsize=2)
def _box_normals(sampling: Sampling, rank: int) -> Array:
    """The same array for every time, so that one factorisation serves every fit."""
    return sampling.stratified_normals(rank) if rank else np.empty((len(sampling.rows), 0))
