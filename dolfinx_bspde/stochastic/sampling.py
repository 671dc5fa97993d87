"""Random numbers that depend on the seed and a sample's global index, never on the rank."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array

REACH = 5.5
"""Samples lie within this many standard deviations of the mean, along each axis."""

_TINY = 1e-16


@dataclass(frozen=True)
class Sampling:
    """Which of a run's samples a rank draws, and how.

    Attributes:
        rows: The global indices of this rank's samples, out of `count`.
        widening: How much wider than the state's law they are spread.
    """

    seed: int
    count: int
    rows: range
    widening: float = 1.0

    def normals(self, stream: tuple[int, ...], dim: int) -> Array:
        """Independent standard normals (rows, dim). Each stream gives other ones."""
        return ndtri(np.clip(self._uniforms(stream, dim), _TINY, 1 - _TINY))

    def stratified_normals(self, dim: int) -> Array:
        """Evenly spread normals (rows, dim) of deviation `widening`, cut off at `REACH`."""
        if dim == 1:
            uniforms = (np.array(self.rows)[:, None] + self._uniforms((), 1)) / self.count
        else:
            uniforms = sobol(self.seed, self.rows, dim)
        tail = ndtr(-REACH / self.widening)
        return self.widening * ndtri(tail + (1 - 2 * tail) * uniforms)

    def _uniforms(self, stream: tuple[int, ...], dim: int) -> Array:
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=stream))
        bits.advance(self.rows.start * dim)
        return np.random.Generator(bits).random((len(self.rows), dim))


def sobol(seed: int, rows: range, dim: int) -> Array:
    """These rows of a scrambled Sobol sequence, inside the open unit cube."""
    from scipy.stats import qmc  # takes half a second to import, which most runs need not pay

    sequence = qmc.Sobol(dim, rng=np.random.default_rng(seed))
    if rows.start:
        sequence.fast_forward(rows.start)
    with warnings.catch_warnings(action="ignore"):  # a rank's share need not be a power of two
        points = sequence.random(len(rows)) if rows else np.empty((0, dim))
    return points + 2.0**-31
