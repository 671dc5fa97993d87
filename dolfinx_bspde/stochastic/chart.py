"""Coordinates in which a state's law is close to the standard normal one."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .sampling import REACH


@dataclass(frozen=True)
class Chart:
    """The map from states (m, dim) to z = axes (warp(state) - centre), of shape (m, rank).

    Directions in which the state does not vary are dropped, so the rank may be below dim.

    Attributes:
        centre: (dim,).
        axes: (rank, dim).
        warp: (2, dim), a pole a and a width b. Where b > 0, an entry x becomes asinh((x - a) / b):
            a logarithm that is defined everywhere, to even out a skewed law.
    """

    centre: Array
    axes: Array
    warp: Array

    @classmethod
    def gaussian(cls, factor: Array) -> "Chart":
        """The chart of `factor` times a standard normal vector."""
        dim = len(factor)
        return cls(np.zeros(dim), np.linalg.inv(factor), np.zeros((2, dim)))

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

    def covers(self, state: Array) -> bool:
        """Whether one state lies in the range that was sampled."""
        offset = warped(state[None], self.warp)[0] - self.centre
        fixed = ~self.axes.any(axis=0)
        moved = abs(offset[fixed]) > 1e-6 * (abs(self.centre[fixed]) + 1e-6)
        return not moved.any() and bool((abs(self.axes @ offset) <= REACH).all())


def warped(states: Array, warp: Array) -> Array:
    """The states with their skewed entries evened out."""
    pole, width = warp
    skewed = width > 0
    if skewed.any():
        states = states.copy()
        states[:, skewed] = np.arcsinh((states[:, skewed] - pole[skewed]) / width[skewed])
    return states
