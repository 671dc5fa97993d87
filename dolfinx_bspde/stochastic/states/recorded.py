"""The law of a state that is known only by simulating it."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...support.arrays import Array
from ...support.errors import InputError
from ..cubature import Cubature
from ..protocols import Record
from ..sampling import brownian_paths, on_both_grids

PILOT_PATHS = 2048  # They are quasi-random, so their moments are good to about 0.1%.
_INSTANT = 1e-14  # In a step of this share of T, the drift does nothing.
# A user's path may have steps this many times the longest, so that like partitions pass.
_COARSEST_PATH = 1.5
_TAIL_PATHS = 1024  # So many more paths have a noise that ends further out.
# This is added to the widening of one noise. The variance of exp(1.5 W) lies at 3 deviations.
_TAIL_WIDENING = 1.5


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

    def step(self, t: float, h: float, x: Array, dw: Array, drift: Array | None = None) -> Array:
        """The states (m, L, dim) after increments dw (m or 1, L, noises), plus h times a drift."""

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
    """A law given by quasi-random paths (times, count, dim). A loaded one has no dynamics.

    Attributes:
        weights: If there are any, the paths after the first `PILOT_PATHS` go out into the tails.
    """

    times: Array
    paths: Array
    dynamics: Dynamics | None
    weights: Array | None = None

    @classmethod
    def simulated(cls, dynamics: Dynamics, times: Array) -> "RecordedLaw":
        """The law of the dynamics on a partition."""
        w, noises = brownian_paths(times, PILOT_PATHS, dynamics.noises), dynamics.noises
        more, some = _TAIL_WIDENING / np.sqrt(noises), w[:, :_TAIL_PATHS]
        w = np.concatenate([w, some + more * times[:, None, None] / times[-1] * some[-1]], axis=1)
        # The law's density over that of the mixture from which the paths come.
        squares = np.sum(w[-1] ** 2, axis=1) / times[-1]
        logs = (1 - (1 + more) ** -2) * squares / 2 - noises * np.log1p(more)
        weights = 1 / (PILOT_PATHS + _TAIL_PATHS * np.exp(logs))
        paths = simulate(dynamics, times, np.tile(dynamics.initial, (w.shape[1], 1)), w)
        return cls(times, paths, dynamics, weights / weights.sum())

    @property
    def initial(self) -> Array:
        return self.paths[0, 0]

    @property
    def noises(self) -> int:
        assert self.dynamics is not None
        return self.dynamics.noises

    @property
    def memory(self) -> float:
        return float(self.times[-1])

    def at(self, levels: Array) -> "RecordedLaw":
        """The law at some of its times."""
        return replace(self, times=self.times[levels], paths=self.paths[levels])

    def arguments(self, states: Array) -> dict[str, Array]:
        return {"state": states}

    def points(self, j: int) -> Cubature:
        return self.typical(j) if self.weights is None else (self.paths[j], self.weights)

    def typical(self, j: int) -> Cubature:
        states = self.paths[j, :PILOT_PATHS]
        return states, np.full(len(states), 1 / len(states))

    def sample(self, seed: int) -> Array:
        return self.paths[:, seed % min(self.paths.shape[1], PILOT_PATHS)]

    def bundle(self, count: int, seed: int) -> Cubature:
        states, weights = self.points(len(self.times) - 1)
        shares = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
        rows = np.argsort(states[:, seed % states.shape[1]])[(shares * len(states)).astype(int)]
        return self.paths[:, rows], weights[rows] / weights[rows].sum()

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
        weights = {} if self.weights is None else {"weights": self.weights}
        return {"kind": "paths", "paths": self.paths, **weights}
