"""A step close to a limit that the state cannot pass.

Merely stopping there would push the mean away from the limit, however short the steps. So the entry
is a skewed function of its normal with the right mean and variance, as in Andersen's scheme for
Heston's model, and the other entries keep their covariance with it.
"""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array

# A squared normal is used up to this variance over the squared mean. It cannot exceed 2.
_SQUARE_UP_TO = 1.0
_ROOT_LIKE = 1.5  # The variance grows like the gap to the power 1 for a root, and 2 for a price.
_WIDEST = 4.0  # A cubature misses the mean of a log-normal whose logarithm has a larger variance.
_TINY = 1e-300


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
    moments: Moments, barriers: Array, near: Array, normals: Array, h: float
) -> Array:
    """The states (m, L, dim) for normals (m or 1, L, noises). Each row has a near entry."""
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
        shape = _skewed(normal, ratios[rows, entry], powers[rows, entry] < _ROOT_LIKE)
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


def _skewed(normal: Array, ratio: Array, is_root: Array) -> Array:
    """A function of the normal (m, L) with mean 0 and variance 1 that stays above -1 / √ratio.

    It is exact for a price, which is log-normal, and nearly so for a square root, which is squared.
    """
    # The square fades into the log-normal before it ends, or the solution would jump in the state.
    shares = is_root * (2 - ratio / _SQUARE_UP_TO).clip(0, 1)
    result, square, log = np.zeros_like(normal), shares > 0, shares < 1
    inverse = 2 / ratio[square, None].clip(_TINY)
    shift = inverse - 1 + np.sqrt(inverse) * np.sqrt(inverse - 1)
    result[square] = shares[square, None] * (
        (np.sqrt(shift) + normal[square]) ** 2 / (1 + shift) - 1
    )
    spread = np.sqrt(np.log1p(ratio[log, None]).clip(max=_WIDEST))
    result[log] += (1 - shares[log, None]) * np.expm1(spread * normal[log] - spread**2 / 2)
    return result / np.sqrt(ratio[:, None] + _TINY)
