"""Sizes of what a step leaves of the equation, at a level's samples and along fresh paths."""

import numpy as np

from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from .fresh_paths import FreshPaths
from .propagation import Defect

_SIGNIFICANT = 1.5  # A mean over the paths counts only beyond so many standard errors.
# The paths start in one point, but the samples that stand for them spread by this in z.
_NARROWEST = 0.3
# This over the root of the number of samples is the share of a global fit's misfit that biases it.
_ALIASED = 0.3
# An entry with no noise still spreads through its drift, by this variance in z over T.
_SLOWEST = 0.02
# Detail with a wave number above this over √h is the step's own, and counts as its error.
_FINEST = 5.0
_TINY = 1e-300


class DefectNorms:
    """Measures values at a level's samples, and at the paths `inside`. Collective.

    The paths are few, so the samples near them help, weighted by a normal law that fits the paths.
    """

    def __init__(
        self, level: Level, paths: FreshPaths, inside: Array | slice = slice(None)
    ) -> None:
        self._level, self._paths, self._states = level, paths, paths.states[inside]
        self._weights = np.exp(paths.mean_discount() - paths.discounts[inside])
        z, near = level.design.chart(paths.states)[:, :2], level.design.z[:, :2]
        centre, square = paths.mean(np.stack([z, z**2], axis=1))
        sampling = level.process.sampling
        even = sampling.weights(level.design.z) if sampling.fills else level.weights
        logs = near**2 - (near - centre) ** 2 / (square - centre**2 + _NARROWEST**2)
        self._near = even * np.exp(logs.sum(axis=1) / 2) + _TINY

    def of_steps(self, q_gap: Array, r_gap: Array) -> Defect:
        """The defect of a step, from a gap in q and its derivative along the noise.

        Each is given at the samples, and then at the paths.
        """
        own = len(self._level.index)
        sizes = self._sizes(
            *((_by_mode(gap[:own] ** 2), _by_mode(gap[own:] ** 2)) for gap in (q_gap, r_gap))
        )
        # The paths have the right law, but miss a mean that comes from its tail.
        near = [_by_mode(self._level.mean(gap, self._near)[None] ** 2)[0] for gap in (q_gap, r_gap)]
        means = np.maximum(
            [self.significant_mean(gap[own:]) for gap in (q_gap, r_gap)], np.sqrt(near)
        )
        return Defect(sizes, np.tile(means / sizes[2:], (2, 1)), _damping(sizes))

    def of_misfit(self, squares: Array, fresh: Array, bias: Array | float = 0.0) -> Defect:
        """The defect of a fit, from its misfit's squares at the samples and values at the paths.

        A misfit e is taken to oscillate at the lowest wave number κ that the space cannot hold. Its
        part in r is then κ σ e, for the state's volatility σ.
        """
        level = self._level
        states = np.r_[level.design.states, self._states]
        with collective(level.comm):
            volatility = level.process.volatility(level.j, states)
        chart = level.design.chart
        resolution = level.space.resolution(chart(states)) ** 2
        speeds, T = (chart.push(states, volatility) ** 2).sum(axis=2), level.process.times[-1]
        pair, own = (_by_mode(squares), _by_mode(fresh**2)), len(squares)

        finest = _FINEST**2 / level.h if level.j < len(level.process.times) - 1 else np.inf

        def with_waves(waves: Array) -> Array:
            waves = np.broadcast_to(np.minimum(waves, finest), len(states))[:, None]
            return self._sizes(pair, (pair[0] * waves[:own], pair[1] * waves[own:]))

        # It may oscillate along any axis: r suffers most from the fastest, and q from the slowest.
        sizes = with_waves((resolution * speeds).max(axis=1, initial=0.0))
        slowest = sizes
        if chart.rank > 1:
            slowest = with_waves((resolution * speeds.clip(_SLOWEST / T)).min(axis=1))
        lasting = (self.significant_mean(fresh) + bias) / sizes[2]
        lasting += (not level.space.is_local) * _ALIASED / np.sqrt(level.count)
        in_r = lasting / np.maximum(1.0, sizes[3] / sizes[2] * np.sqrt(T))
        damping = _damping(sizes)
        damping[::2] = _damping(slowest)[::2]
        return Defect(sizes, np.array([lasting, in_r] * 2), damping)

    def significant_mean(self, values: Array, errors: float = _SIGNIFICANT) -> Array:
        """Each mode's discounted mean over the paths, less so many standard errors."""
        weighted = (values.T * self._weights).T
        mean, square = self._paths.mean(np.stack([weighted, weighted**2], axis=1))
        noise = np.sqrt((square - mean**2).clip(0) / self._paths.count)
        return np.sqrt(_by_mode((abs(mean) - errors * noise).clip(0)[None] ** 2)[0])

    def _sizes(self, *squares: tuple[Array, Array]) -> Array:
        """The roots (4, n), from the squares of q and of r, each at the samples and the paths."""
        own, fresh = (np.stack(part, axis=1) for part in zip(*squares, strict=True))
        on_paths = self._paths.mean(fresh * self._weights[:, None, None] ** 2)
        means = self._level.mean(own), self._level.mean(own, self._near)
        return np.sqrt(np.concatenate(np.maximum(means, on_paths))) + _TINY


def _by_mode(squares: Array) -> Array:
    """The sums (m, n) over components and noises."""
    return squares.sum(axis=tuple(range(1, squares.ndim - 1)))


def _damping(sizes: Array) -> Array:
    return np.repeat((sizes[1::2] / sizes[::2]) ** 2 / 2, 2, axis=0)
