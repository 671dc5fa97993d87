"""A step close to a limit that the state cannot pass.

Merely stopping there would push the mean away from the limit, however short the steps. So the entry
is a skewed function of its normal with the right mean and variance, as in Andersen's scheme for
Heston's model, and the other entries keep their covariance with it.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...support.arrays import Array

# A squared normal is used up to this variance over the squared mean. It cannot exceed 2.
_SQUARE_UP_TO = 1.0
_ROOT_LIKE = 1.5  # The variance grows like the gap to the power 1 for a root, and 2 for a price.
_WIDEST = 4.0  # A cubature misses the mean of a log-normal whose logarithm has a larger variance.
# A ramp's shifts. They span variances from 0.4 to 300 squared means, and a cubature misses the mean
# of a wider law.
_SHIFTS = np.linspace(3, -3, 121)
_TINY = 1e-300

type Shape = Callable[[Array, Array], Array]
"""Takes normals Z (m, L) and variances (m, 1) to Y / E[Y] - 1, for a positive function Y(Z)."""


class Moments(NamedTuple):
    """What a step from each of m states must keep.

    Attributes:
        mean, covariance: (m, dim) and (m, dim, dim).
        loads: (m, dim, noises), the volatility.
        growth: (m, noises, dim), how each entry's variance grows with each noise's increment.
    """

    mean: Array
    covariance: Array
    loads: Array
    growth: Array


def move_near_barriers(
    moments: Moments, barriers: Array, near: Array, normals: Array, h: float, wide_root: Shape
) -> Array:
    """The states (m, L, dim) for normals (m or 1, L, noises). Each row has a near entry.

    `wide_root` is the law of a square root whose step is too wide for a squared normal.
    """
    mean, covariance, loads, growth = moments
    variances, gaps = np.einsum("mii->mi", covariance).clip(_TINY), mean - barriers
    ratios = np.where(near, variances / (gaps**2 + _TINY), 0.0)
    speeds = np.linalg.norm(loads, axis=2) + _TINY
    directions = loads / speeds[:, :, None]
    powers = 2 * gaps * np.einsum("mik,mki->mi", directions, growth) / (h * speeds**3 + _TINY)
    sides = np.sign(gaps)

    def skewed(rows: Array, entry: Array | int) -> Array:
        """An entry's move, in its own deviations."""
        noise = normals if len(normals) == 1 else normals[rows]
        normal = (noise @ directions[rows, entry, :, None])[..., 0] * sides[rows, entry, None]
        shape = _skewed(normal, ratios[rows, entry], powers[rows, entry] < _ROOT_LIKE, wide_root)
        return shape * sides[rows, entry, None]

    # The nearest entry leads. The others follow its move, and add what is their own.
    rows, leader = np.arange(len(mean)), ratios.argmax(axis=1)
    lead, along, deviation = (
        skewed(rows, leader),
        directions[rows, leader],
        np.sqrt(variances[rows, leader]),
    )
    follow = covariance[rows, leader] / deviation[:, None]
    across = directions - (directions @ along[:, :, None]) * along[:, None]
    lengths = np.linalg.norm(across, axis=2)
    own = np.sqrt((variances - follow**2).clip(0)) * (lengths > 1e-8) / (lengths + _TINY)
    swell = (
        (along[:, None] @ growth)[:, 0] * (deviation / speeds[rows, leader])[:, None] / variances
    )
    moved = normals @ (own[:, :, None] * across).mT
    moved *= np.sqrt((1 + lead[:, :, None] * np.nan_to_num(swell).clip(-1, 1)[:, None]).clip(0))
    moved += mean[:, None] + lead[:, :, None] * follow[:, None]
    for i in range(mean.shape[1]):
        if len(rows := np.flatnonzero(near[:, i] & (leader != i))):
            moved[rows, :, i] = mean[rows, i, None] + np.sqrt(variances[rows, i, None]) * skewed(
                rows, i
            )
    return moved


def _skewed(normal: Array, ratio: Array, is_root: Array, wide_root: Shape) -> Array:
    """A function of the normal (m, L) with mean 0 and variance 1 that stays above -1 / √ratio.

    It is exact for a price, which is log-normal, and nearly so for a square root, which is squared.
    """
    # The square fades into the wider law before it ends, or the solution would jump in the state.
    squared = is_root * (2 - ratio / _SQUARE_UP_TO).clip(0, 1)
    result = np.zeros_like(normal)
    for shares, law in ((squared, _square), (is_root - squared, wide_root), (~is_root, log_normal)):
        rows = shares > 0
        result[rows] += shares[rows, None] * law(normal[rows], ratio[rows, None])
    return result / np.sqrt(ratio[:, None] + _TINY)


def _square(normal: Array, ratio: Array) -> Array:
    """The `Shape` of (a + Z)²."""
    inverse = 2 / ratio.clip(_TINY)
    shift = inverse - 1 + np.sqrt(inverse) * np.sqrt(inverse - 1)
    return (np.sqrt(shift) + normal) ** 2 / (1 + shift) - 1


def log_normal(normal: Array, ratio: Array) -> Array:
    """The `Shape` of a price's step."""
    spread = np.sqrt(np.log1p(ratio).clip(max=_WIDEST))
    return np.expm1(spread * normal - spread**2 / 2)


def ramp(normal: Array, ratio: Array) -> Array:
    """The `Shape` of log(1 + exp(2 (a + Z)))², where a is chosen to give the variance `ratio`.

    This is a multiple of max(a + Z, 0)², with the corner rounded so that a cubature converges.
    It piles up at the barrier and has an exponential tail, as the law of a square root does. A
    log-normal's third moment would be about `ratio` times too large.
    """
    table = _ramp_table()
    shift, log_mean = np.moveaxis(table(np.log(ratio).clip(max=table.x[-1])), -1, 0)
    return _ramp_squared(shift + normal) / np.exp(log_mean) - 1


def _ramp_squared(s: Array) -> Array:
    return np.logaddexp(0, 2 * s) ** 2


@cache
def _ramp_table() -> CubicSpline:
    """The shift a and the logarithm of the mean, as functions of the logarithm of the ratio."""
    normals = np.linspace(-12, 12, 241)
    weights = np.exp(-(normals**2) / 2)
    values = _ramp_squared(_SHIFTS[:, None] + normals)
    means, squares = np.average([values, values**2], axis=2, weights=weights)
    return CubicSpline(np.log(squares / means**2 - 1), np.c_[_SHIFTS, np.log(means)])
