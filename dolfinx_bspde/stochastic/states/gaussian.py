"""Brownian motion, and what it shares with any state made of Wiener integrals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ...support.validation import integer
from ..chart import Chart
from ..cubature import Cubature, for_statistics, truncated_gauss
from ..protocols import PATH_STEPS, Design, Record
from ..sampling import SPREAD, Sampling, on_both_grids

# This is added to the widening of one noise, so that 32 paths reach 4 deviations.
_TAIL_WIDENING = 0.8
_BUNDLE_TIMES = np.linspace(0, 1, 33)  # These shares of T resolve the integrands of a dozen terms.


class WienerIntegrals(ABC):
    """A state X(t) = ∫₀ᵗ e(s) dW(s), for a matrix e that is not random."""

    leading = None
    is_simulated = False

    @property
    def paths(self) -> Callable[[Array, Array, float], Array] | None:
        """See `State`."""
        return None

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of entries."""

    @property
    @abstractmethod
    def noises(self) -> int:
        """The number of Brownian motions."""

    @abstractmethod
    def arguments(self, states: Array, T: float) -> dict[str, Array]:
        """See `State`."""

    @abstractmethod
    def mean_integrand(self, start: Array, end: Array, T: float) -> Array:
        """The means of e over intervals, which may have no length, (intervals, dim, noises)."""

    @abstractmethod
    def covariance(self, start: float, end: float, T: float) -> Array:
        """The covariance of X(end) - X(start)."""

    def discretise(self, times: Array, sampling: Sampling) -> "GaussianProcess":
        """The state on a partition."""
        return GaussianProcess(self, times, sampling)


class Brownian(WienerIntegrals):
    """The state W(t): `dim` independent Brownian motions, which callables name as `w`."""

    names = ("w", "state")

    def __init__(self, dim: int = 1) -> None:
        self._dim = integer("dim", dim)

    def __repr__(self) -> str:
        return f"Brownian({self.dim})"

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def noises(self) -> int:
        return self._dim

    def arguments(self, states: Array, T: float) -> dict[str, Array]:
        return {"w": states[:, 0] if self.dim == 1 else states, "state": states}

    def mean_integrand(self, start: Array, end: Array, T: float) -> Array:
        return np.broadcast_to(np.eye(self.dim), (len(start), self.dim, self.dim))

    def covariance(self, start: float, end: float, T: float) -> Array:
        return (end - start) * np.eye(self.dim)


@dataclass(frozen=True)
class AdditiveStep:
    """The step that adds `factor` (dim, normals) times standard normals, and `offset`."""

    factor: Array
    offset: Array | float = 0.0

    @property
    def normals(self) -> int:
        return self.factor.shape[1]

    def strides(self, chart: Chart) -> Array:
        return (chart.axes @ self.factor)[None]

    def __call__(self, states: Array, nodes: Array) -> Array:
        return states[:, None] + (nodes @ self.factor.T + self.offset)


class GaussianProcess:
    """The same standardised samples serve every time, so one factorisation serves every fit."""

    def __init__(self, state: WienerIntegrals, times: Array, sampling: Sampling) -> None:
        self.times, self.sampling, self.noises = times, sampling, state.noises
        self._state, self._T = state, float(times[-1])
        self._index = np.array(sampling.rows, dtype=np.int64)
        if sampling.is_gauss:
            self._z, self._weights = (part[self._index] for part in truncated_gauss(sampling.count))
        else:
            self._z = sampling.stratified_normals(state.dim)
            self._weights = sampling.weights(self._z)
        self._initial = SPREAD * state.covariance(0.0, self._T, self._T)

    def design(self, j: int) -> Design:
        covariance = self._initial + self._state.covariance(0.0, self.times[j], self._T)
        centre = np.zeros(self._state.dim)
        if (drift := self.sampling.drift) is not None:
            t = self.times[j : j + 1]
            moves = t * self._state.mean_integrand(0 * t, t, self._T)[0]
            centre = moves @ drift.mean
            covariance = covariance + (moves * np.square(drift.spread)) @ moves.T
        factor = np.linalg.cholesky(covariance)
        states, chart = centre + self._z @ factor.T, Chart.gaussian(factor, centre)
        return Design(self._index, states, chart, self._z, self._weights)

    def redrawn(self, sampling: Sampling) -> "GaussianProcess":
        return GaussianProcess(self._state, self.times, sampling)

    def transition(self, j: int, k: int, drift: Array | None = None) -> AdditiveStep:
        start, end = self.times[j : j + 1], self.times[k : k + 1]
        driven = self._state.mean_integrand(start, end, self._T)[0] * np.sqrt(end - start)
        offset = 0.0 if drift is None else driven @ drift * np.sqrt(end - start)
        if self._state.dim == self._state.noises:
            return AdditiveStep(driven, offset)
        rest = self._state.covariance(start[0], end[0], self._T) - driven @ driven.T
        return AdditiveStep(np.c_[driven, covariance_root(rest)[:, self._state.noises :]], offset)

    def volatility(self, j: int, states: Array) -> Array:
        t = self.times[j : j + 1]
        return self._state.mean_integrand(t, t, self._T)

    def law(self, levels: Array) -> "GaussianLaw":
        return GaussianLaw(self._state, self.times[levels])


@dataclass(frozen=True)
class GaussianLaw:
    """The exact law of Wiener integrals."""

    state: WienerIntegrals
    times: Array

    @property
    def initial(self) -> Array:
        return np.zeros(self.state.dim)

    @property
    def noises(self) -> int:
        return self.state.noises

    def arguments(self, states: Array) -> dict[str, Array]:
        return self.state.arguments(states, self.times[-1])

    def points(self, j: int) -> Cubature:
        nodes, weights = for_statistics(self.state.dim)
        return nodes @ covariance_root(
            self.state.covariance(0.0, self.times[j], self.times[-1])
        ).T, weights

    typical = points

    def sample(self, seed: int) -> Array:
        times = np.union1d(self.times, np.linspace(0.0, self.times[-1], PATH_STEPS + 1))
        normals = np.random.default_rng(seed).normal(size=(len(times), self.state.noises))
        increments = normals * np.sqrt(np.diff(times, prepend=0.0))[:, None]
        return self.follow(times, increments.cumsum(axis=0))

    def bundle(self, count: int, seed: int) -> Cubature:
        noises, T = self.state.noises, self.times[-1]
        sampling = Sampling(seed, count, range(count), 1 + _TAIL_WIDENING / np.sqrt(noises))
        ends = sampling.stratified_normals(noises, interleaved=True)
        times = np.union1d(self.times, T * _BUNDLE_TIMES)
        normals = np.random.default_rng(seed).normal(size=(count, len(times), noises))
        w = (normals * np.sqrt(np.diff(times, prepend=0.0))[:, None]).cumsum(axis=1)
        w += (np.sqrt(T) * ends - w[:, -1])[:, None] * times[:, None] / T
        weights = sampling.weights(ends)
        return np.stack([self.follow(times, path) for path in w], axis=1), weights / weights.sum()

    def nudge(self, t: float, states: Array, dw: Array) -> Array:
        (volatility,) = self.state.mean_integrand(np.array([t]), np.array([t]), self.times[-1])
        return states[:, None] + dw @ volatility.T

    def follow(self, times: Array, w: Array) -> Array:
        times, w = on_both_grids(times, w, self.times)
        integrand = self.state.mean_integrand(times[:-1], times[1:], times[-1])
        increments = np.einsum("jdk,jk->jd", integrand, np.diff(w, axis=0))
        states = np.r_[np.zeros((1, self.state.dim)), increments.cumsum(axis=0)]
        return states[np.searchsorted(times, self.times)]

    def record(self) -> Record:
        return {"kind": type(self.state).__name__, "dim": self.state.dim}


def covariance_root(covariance: Array) -> Array:
    """A factor of a matrix that may be singular, with its smallest columns first."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))
