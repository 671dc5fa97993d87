"""The norms in which errors are reported, measured at states that no fit has seen."""

from typing import NamedTuple

import numpy as np

from ..backward.run import Trajectory
from ..stochastic.cubature import Cubature
from ..stochastic.protocols import Law
from ..stochastic.sampling import REACH
from ..support.arrays import Array, row_norms

_MOST_LEVELS = 32  # errors vary smoothly in time, but for the last few steps
_LAST_LEVELS = 6  # are those steps
NORM_STATES = 512  # give a mean square to a few percent
_FEW_STATES = 16  # too few for the tails


class Pair(NamedTuple):
    """A number for q and one for r."""

    q: float
    r: float


def fresh_states(law: Law, j: int, count: int) -> Cubature:
    """At most `count` weighted states of the law at its j-th time, with the tails well covered."""
    states, weights = law.points(j)
    if len(states) <= count:
        # Beyond the samples' reach a fit is not meant to hold, and no path goes there.
        likely = weights > np.exp(-(REACH**2) / 2) * weights.max()
        return states[likely], weights[likely]
    if count < _FEW_STATES:  # take even quantiles of the first entry
        order = np.argsort(
            states[:, 0] + 1e-3 * np.sin(np.arange(len(states))) * states[:, 0].std()
        )
        rows = order[np.searchsorted(weights[order].cumsum(), (np.arange(count) + 0.5) / count)]
        return states[rows], np.full(count, 1 / count)
    chance = np.sqrt(weights) / np.sqrt(weights).sum()
    rows = np.random.default_rng(j).choice(len(states), count, p=chance)
    return states[rows], chance[rows] / chance[rows].sum()


def some_levels(count: int) -> Array:
    """Indices of a partition of so many times: evenly spread, and all those close to T."""
    spread = np.linspace(0, count - 1, min(count, _MOST_LEVELS)).round().astype(int)
    return np.union1d(spread, np.arange(max(0, count - _LAST_LEVELS), count))


def over_time(levels: Array, q_squares: Array, r_squares: Array) -> Pair:
    """The largest root of q's mean squares, and the root mean of r's over the times before T."""
    every_level = np.interp(np.arange(levels[-1]), levels[:-1], r_squares[:-1])
    return Pair(float(np.sqrt(q_squares.max())), float(np.sqrt(every_level.mean())))


def modal_squares(trajectory: Trajectory, levels: Array) -> tuple[Array, Array]:
    """The mean square of each mode of q and of r, (levels, n)."""
    squares = []
    for j in levels:
        states, weights = fresh_states(trajectory.law, j, NORM_STATES)
        values = (fits[j](states) ** 2 for fits in (trajectory.q, trajectory.r))
        squares.append(
            [np.tensordot(weights, v, 1).reshape(-1, v.shape[-1]).sum(0) for v in values]
        )
    q, r = np.swapaxes(squares, 0, 1)
    return q, r


def distance(first: Trajectory, second: Trajectory) -> Pair:
    """Between two trajectories, at the times of the first, which the second must have too."""
    levels = some_levels(len(first.q))
    squares = []
    for j, k in zip(
        levels, np.searchsorted(second.law.times, first.law.times[levels]), strict=True
    ):
        states, weights = fresh_states(first.law, j, NORM_STATES)
        gaps = first.q[j](states) - second.q[k](states), first.r[j](states) - second.r[k](states)
        squares.append([weights @ row_norms(gap) ** 2 for gap in gaps])
    return over_time(levels, *np.transpose(squares))
