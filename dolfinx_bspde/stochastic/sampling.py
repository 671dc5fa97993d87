"""Random numbers that depend on the seed and a sample's global index, never on the rank."""

import warnings
from collections import deque
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.special import ndtr, ndtri

from ..support.arrays import Array

type Widening = float | tuple[float, ...]
"""A factor on the deviation: for all coordinates, or for each."""

type Directions = tuple[tuple[float, ...], ...]
"""Linear combinations of a state's entries, one in each row."""

REACH = 5.5
"""Samples lie within this many standard deviations of the mean, along each axis."""

TRUSTED = 4.5
"""From further out, more than 0.4% of the paths leave the samples' range."""

KNOT_WIDENING = 1.8
"""Knots lie at equal quantiles of a normal law of this deviation. Files depend on it."""

BOX_KNOT_WIDENING = 4.0
"""The same in a box, whose warp places the knots: a wide last cell would not hold what it bends."""

SPREAD = 0.25
"""Samples start with the variance of this share of T, so that t = 0 has some width too."""

STRIDE = 16
"""Every k-th of the `interleaved` samples is spread like all of them, if k divides this."""

_TINY = 1e-16  # This keeps a uniform number's normal quantile finite.
_QUASI_DIMENSIONS = 128  # In more dimensions, Sobol points are no better than random ones.
# One path in so many has no drift. They count from the second, and so are among the pilot paths
# that show the range.
_UNDRIFTED_EVERY = 4
_DRIFT_STREAM = 2**20  # This lies beyond the streams of the steps.


@dataclass(frozen=True)
class Drift:
    """A constant drift for each noise of a sample: normal, with these means and deviations.

    A driver's slope b in r makes the solution depend on states that W - b t reaches.
    """

    mean: tuple[float, ...]
    spread: tuple[float, ...]


@dataclass(frozen=True)
class Sampling:
    """Which of a run's samples a rank draws, and how.

    Attributes:
        rows: The global indices of this rank's samples, out of `count`.
        widening: How much wider than the state's law they are spread.
        drift: What is added to their noise, if anything.
        fills: Whether they must fill the whole range of every coordinate, as a local fit needs.
        is_gauss: Whether they are the nodes of Gauss's rule, for a normal state of one entry.
        directions: Those that a Gaussian state's first coordinates are to span at T.
    """

    seed: int
    count: int
    rows: range
    widening: Widening = 1.0
    drift: Drift | None = None
    fills: bool = False
    is_gauss: bool = False
    directions: Directions = ()

    def drifts(self, noises: int) -> Array:
        """Each sample's own drift, (rows, noises). Some have none, to keep the law's tails."""
        if self.drift is None:
            return np.zeros((len(self.rows), noises))
        drifts = self.normals((_DRIFT_STREAM,), noises) * self.drift.spread + self.drift.mean
        return drifts * (np.array(self.rows) % _UNDRIFTED_EVERY != 1)[:, None]

    def normals(self, stream: tuple[int, ...], dim: int) -> Array:
        """Independent standard normals (rows, dim). Each stream gives other ones."""
        return ndtri(np.clip(self._uniforms(stream, dim), _TINY, 1 - _TINY))

    def stratified_normals(self, dim: int, *, interleaved: bool = False) -> Array:
        """Evenly spread normals (rows, dim) of deviation `widening`, cut off at `REACH`.

        In Sobol's own order, every other one lies in the same half of the second axis.
        `interleaved` avoids that. It is not the default, because the checkpoints of a `WienerChaos`
        are recognised by samples in Sobol's order.
        """
        index = np.arange(self.rows.start, self.rows.stop)
        if dim == 1:
            uniforms = (index[:, None] + self._uniforms((), 1)) / self.count
        else:
            uniforms = sobol(
                self.seed, _interleaved(index, self.count) if interleaved else index, dim
            )
        widening = self._widening(dim)
        # Sobol's first axes are the most even, so the widest coordinates get them.
        order = np.argsort(np.argsort(-widening, kind="stable"))
        return widened_quantiles(uniforms.take(order, axis=1), widening)

    def weights(self, normals: Array) -> Array:
        """What turns stratified normals back into standard ones, up to a factor."""
        return np.exp(normals**2 @ (self._widening(normals.shape[1]) ** -2 - 1) / 2)

    def _widening(self, dim: int) -> Array:
        each = np.atleast_1d(self.widening)
        return np.broadcast_to(each[:dim], dim)

    def _uniforms(self, stream: tuple[int, ...], dim: int) -> Array:
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=stream))
        bits.advance(self.rows.start * dim)
        return np.random.Generator(bits).random((len(self.rows), dim))


def _interleaved(index: Array, count: int) -> Array:
    """Places in a sequence, such that every k-th index has one of an unbroken stretch."""
    piles = np.arange(STRIDE)
    order = np.lexsort([piles >> bit & 1 for bit in reversed(range(STRIDE.bit_length()))])
    sizes = (count - order + STRIDE - 1) // STRIDE
    return (sizes.cumsum() - sizes)[order.argsort()][index % STRIDE] + index // STRIDE


def widened_quantiles(shares: Array, widening: float | Array) -> Array:
    """Quantiles of the normal law of this deviation, cut off at `REACH`."""
    tail = ndtr(-REACH / widening)
    return widening * ndtri(tail + (1 - 2 * tail) * shares)


def brownian_paths(times: Array, count: int, noises: int) -> Array:
    """Fixed quasi-random paths (times, count, noises), built from coarse to fine by bridges."""
    steps = len(times) - 1
    quasi = min(steps, max(1, _QUASI_DIMENSIONS // noises))
    coarse = ndtri(sobol(0, np.arange(count), quasi * noises)).reshape(count, quasi, noises)
    fine = np.random.default_rng(0)
    normals = chain(
        coarse.swapaxes(0, 1), (fine.normal(size=(count, noises)) for _ in range(steps))
    )
    w = np.zeros((steps + 1, count, noises))
    w[-1] = np.sqrt(times[-1]) * next(normals)
    gaps = deque([(0, steps)])
    while gaps:
        left, right = gaps.popleft()
        if (middle := (left + right) // 2) > left:
            before, after = times[middle] - times[left], times[right] - times[middle]
            w[middle] = (after * w[left] + before * w[right]) / (before + after)
            w[middle] += np.sqrt(before * after / (before + after)) * next(normals)
            gaps += [(left, middle), (middle, right)]
    return w


def on_both_grids(times: Array, w: Array, others: Array) -> tuple[Array, Array]:
    """A path (times, noises) at its own times and at others too, linear in between."""
    merged = np.union1d(times, others)
    return merged, np.column_stack([np.interp(merged, times, column) for column in w.T])


def sobol(seed: int, rows: Array, dim: int) -> Array:
    """These rows of a scrambled Sobol sequence, inside the open unit cube."""
    from scipy.stats import qmc  # The import takes half a second, which most runs need not pay.

    sequence, order = qmc.Sobol(dim, rng=np.random.default_rng(seed)), np.argsort(rows)
    points, runs = np.empty((len(rows), dim)), np.flatnonzero(np.diff(rows[order], prepend=-2) > 1)
    # SciPy warns if a run's length is no power of two.
    with warnings.catch_warnings(action="ignore"):
        for run in np.split(order, runs)[1:]:
            if skipped := int(rows[run[0]]) - sequence.num_generated:
                sequence.fast_forward(skipped)
            points[run] = sequence.random(len(run))
    return points + 2.0**-31
