"""Coordinates in which a state's law is close to the standard normal one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..support.arrays import Array, row_norms
from .sampling import REACH, TRUSTED

_THINNEST = 1e-3  # An entry that the others explain but for this share counts as their function.
ROUNDING = 1e-11  # An entry that varies by this share of its size is constant.
# A warp that gains less in the correlation with normal quantiles only fits noise.
_LEAST_GAIN = 2e-3
_EDGE = 0.1  # A closed end may lie this far beyond the samples, which never quite reach it.


@dataclass(frozen=True)
class Chart:
    """The map from states (m, dim) to z = axes (warp(state) - centre), of shape (m, rank).

    Directions in which the state does not vary are dropped, so the rank may be below dim.

    Attributes:
        centre: (dim,).
        axes: (rank, dim).
        warp: (2, dim), a pole a and a width b. Where b > 0, an entry x becomes asinh((x - a) / b):
            a logarithm that is defined everywhere, to even out a skewed law.
        slack: (dim,), how far from its centre each entry was sampled.
        closed: If the samples fill a box: (2, rank), whether the state itself ends at its faces.
    """

    centre: Array
    axes: Array
    warp: Array
    slack: Array
    closed: Array | None = None

    @classmethod
    def gaussian(cls, factor: Array, centre: Array | None = None) -> "Chart":
        """The chart of `factor` times a standard normal vector, plus the centre."""
        dim = len(factor)
        centre = np.zeros(dim) if centre is None else centre
        return cls(centre, np.linalg.inv(factor), np.zeros((2, dim)), np.full(dim, np.inf))

    @classmethod
    def fitted(cls, states: Array) -> "Chart":
        """The chart of a sample, with its skew evened out."""
        warp = _fit_warp(states)
        evened = warped(states, warp)
        centre = evened.mean(axis=0)
        covariance = (evened - centre).T @ (evened - centre) / len(states)
        return replace(cls.whitening(centre, covariance), warp=warp)

    @classmethod
    def whitening(cls, centre: Array, covariance: Array) -> "Chart":
        """The chart in which each coordinate is what one entry adds to those before it."""
        warp = np.zeros((2, len(centre)))
        axes = np.empty((0, len(centre)))
        for i, unit in enumerate(np.eye(len(centre))):
            axis = unit - (axes @ covariance[i]) @ axes
            variance = axis @ covariance @ axis
            if variance > max(_THINNEST**2 * covariance[i, i], (ROUNDING * centre[i]) ** 2):
                axes = np.r_[axes, axis[None] / np.sqrt(variance)]
        return cls(
            centre, axes, warp, REACH * np.sqrt(covariance.diagonal()) + 1e-3 * abs(centre) + 1e-12
        )

    def turned(self, vectors: Array) -> "Chart":
        """With first axes that span these offsets (dim, k) of the state, in their order."""
        axes, triangle = np.linalg.qr(self.axes @ vectors, mode="complete")
        axes[:, : min(triangle.shape)] *= np.where(triangle.diagonal() < 0, -1, 1)
        return replace(self, axes=axes.T @ self.axes)

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return len(self.axes)

    def __call__(self, states: Array) -> Array:
        return (warped(states, self.warp) - self.centre) @ self.axes.T

    def push(self, states: Array, vectors: Array) -> Array:
        """Tangent vectors (m or 1, dim, k) at the states, in these coordinates."""
        pole, width = self.warp
        if width.any():
            slopes = np.divide(
                1, np.hypot(states - pole, width), out=np.ones_like(states), where=width > 0
            )
            vectors = slopes[:, :, None] * vectors
        return self.axes @ vectors

    def covers(self, states: Array, exactly: bool) -> Array:
        """Which states lie in the sampled range; `exactly` also asks about dropped entries."""
        offsets = warped(states, self.warp) - self.centre
        unused = ~self.axes.any(axis=0) & exactly
        has_moved = (abs(offsets[:, unused]) > self.slack[unused]).any(axis=1)
        z = offsets @ self.axes.T
        ends = TRUSTED if self.closed is None else np.where(self.closed, REACH + _EDGE, TRUSTED)
        return ~has_moved & (np.stack([-z, z], axis=1) <= ends).all(axis=(1, 2))


def _fit_warp(states: Array) -> Array:
    """For each entry, the warp that brings its quantiles closest to a normal law's, if any helps.

    The pole stays outside the sample: near it, a small step is a leap in the coordinates.
    """
    normal = np.linspace(-3, 3, 25)
    ranks = np.rint(ndtr(normal) * (len(states) - 1)).astype(int)
    warp = np.zeros((2, states.shape[1]))
    for i, column in enumerate(np.sort(states, axis=0).T):
        span = column[-1] - column[0]
        if span > 1e-9 * abs(column).max():
            gaps = span * np.geomspace(1e-4, 3, 48)
            poles, widths = np.r_[column[0] - gaps, column[-1] + gaps], np.r_[gaps, gaps] / 4
            trials = np.arcsinh((column[ranks] - poles[:, None]) / widths[:, None])
            trials = np.r_[column[ranks][None], trials]
            trials -= trials.mean(axis=1, keepdims=True)
            misses = 1 - trials @ normal / (row_norms(trials) * np.linalg.norm(normal) + 1e-300)
            if misses[best := np.argmin(misses)] < misses[0] - _LEAST_GAIN:
                warp[:, i] = poles[best - 1], widths[best - 1]
    return warp


def warped(states: Array, warp: Array) -> Array:
    """The states with their skewed entries evened out."""
    pole, width = warp
    skewed = width > 0
    if skewed.any():
        states = states.copy()
        states[:, skewed] = np.arcsinh((states[:, skewed] - pole[skewed]) / width[skewed])
    return states


def unwarped(evened: Array, warp: Array) -> Array:
    """The inverse of `warped`."""
    pole, width = warp
    skewed, states = width > 0, evened.copy()
    states[:, skewed] = pole[skewed] + width[skewed] * np.sinh(evened[:, skewed])
    return states
