"""The norms in which errors are reported, measured at states that no fit has seen."""

from typing import NamedTuple

import numpy as np

from ...stochastic.cubature import Cubature
from ...stochastic.protocols import Law
from ...stochastic.sampling import REACH, SPREAD
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array, row_norms
from ..equation.problem import ProblemData

HORIZON = 15 / 16
"""Of T. Rough terminal data make a layer after it, which no finite space holds."""

NORM_STATES = 512  # So many states give a mean square to a few percent.
_MOST_LEVELS = 32  # So many times suffice, as errors vary smoothly in time.
_LAST_LEVELS = 6  # They do not in the last steps before T, of which so many are all taken.
_FEW_STATES = 16  # Fewer cannot cover the tails.
# An error may cross 0 at the initial state by chance, so it counts within this share of √T around.
NEARBY = 0.15
# A field that vanishes has no relative error, so each size has floors. These are shares of q(0) and
# r(0), one deviation of the samples away from the initial state.
_AROUND_FLOORS = 0.1, 0.3
# This is a share of q's largest norm after the operator's decay, which counts down to this too.
_DECAY_FLOOR = 1e-4
_OBSTACLE_FLOOR = 1e-2  # It takes that one's place with an obstacle, where errors do not decay.
R_FLOOR = 1e-4  # For r, this is a share of q / √T.
_INITIAL_R_FLOOR = 5e-2  # For r(0), this is a share of q(0) / √T, or of r's norm if that is less.


class Pair(NamedTuple):
    """A number for q and one for r."""

    q: float
    r: float


class Errors(NamedTuple):
    """The norms of q and r over time, and their sizes at t = 0; or those of their errors."""

    q: float
    r: float
    initial_q: float
    initial_r: float

    def by_field(self) -> Pair:
        """The larger of the two, for q and for r."""
        return Pair(max(self.q, self.initial_q), max(self.r, self.initial_r))

    def times(self, factor: float | Array) -> "Errors":
        """All four, multiplied."""
        return Errors(*(np.array(self) * factor).tolist())

    def over(self, sizes: "Errors") -> "Errors":
        """The relative errors."""
        return self.times(1 / np.array(sizes))


def thinned(law: Cubature, count: int, seed: int) -> Cubature:
    """At most `count` of a law's weighted states, with the tails well covered."""
    states, weights = law
    if len(states) <= count:
        # Beyond the samples' reach a fit is not meant to hold, and no path goes there.
        likely = weights > np.exp(-(REACH**2) / 2) * weights.max()
        return states[likely], weights[likely]
    if count < _FEW_STATES:  # Take even quantiles of the first entry.
        order = np.argsort(
            states[:, 0] + 1e-3 * np.sin(np.arange(len(states))) * states[:, 0].std()
        )
        rows = order[np.searchsorted(weights[order].cumsum(), (np.arange(count) + 0.5) / count)]
        return states[rows], np.full(count, 1 / count)
    chance = np.sqrt(weights) / np.sqrt(weights).sum()
    rows = np.random.default_rng(seed).choice(len(states), count, p=chance)
    return states[rows], chance[rows] / chance[rows].sum()


def fresh_states(law: Law, j: int) -> Cubature:
    """Weighted states of the law at its j-th time; at t = 0, those nearby too."""
    return thinned(law.points(j), NORM_STATES, j) if j else around_initial(law, NEARBY)


def around_initial(law: Law, distance: float) -> Cubature:
    """The initial state, and those that a jump of so many √T in one noise leads to."""
    jumps = distance * np.sqrt(law.memory) * np.eye(law.noises)
    states = law.nudge(0.0, law.initial[None], np.r_[0 * jumps[:1], jumps, -jumps])[0]
    return states, np.full(len(states), 1 / len(states))


def last_level(times: Array, until: float) -> int:
    """The index of the first time that is not before `until`."""
    return int(np.searchsorted(times, until * (1 - 1e-12)))


def some_levels(last: int) -> Array:
    """Indices up to `last`: evenly spread, and all those close to it."""
    spread = np.linspace(0, last, min(last + 1, _MOST_LEVELS)).round().astype(int)
    return np.union1d(spread, np.arange(max(0, last + 1 - _LAST_LEVELS), last + 1))


def over_time(times: Array, levels: Array, q_squares: Array, r_squares: Array) -> Errors:
    """The norms, from mean squares at levels that start with 0. The last does not count for r."""
    count, known = max(1, levels[-1]), max(1, len(levels) - 1)
    every_level = np.interp(np.arange(count), levels[:known], r_squares[:known])
    r = np.average(every_level, weights=np.diff(times)[:count])
    return Errors(*np.sqrt([q_squares.max(), r, q_squares[0], r_squares[0]]).tolist())


def floored_sizes(
    trajectory: Trajectory, problem: ProblemData, rate: float, q: float, r: float
) -> Errors:
    """What errors are relative to, given the norms of q and r over time and the slowest decay."""
    law = trajectory.law
    states, weights = around_initial(law, np.sqrt(SPREAD))
    squares = (
        row_norms(trajectory.q[0](states)) ** 2,
        row_norms(trajectory.r[0](states)) ** 2,
    )
    q0, r0 = (
        float(np.sqrt(max(s[0], floor**2 * weights @ s)))
        for s, floor in zip(squares, _AROUND_FLOORS, strict=True)
    )
    decay = max(np.exp(-rate * law.times[-1]), _DECAY_FLOOR)
    floor = _DECAY_FLOOR * decay if problem.obstacle is None else _OBSTACLE_FLOOR
    q0, root = max(q0, floor * q), np.sqrt(law.times[-1])
    r = max(r, R_FLOOR * q / root)
    sizes = q, r, q0, max(r0, _INITIAL_R_FLOOR * min(q0 / root, r))
    return Errors(*np.maximum(sizes, 1e-300).tolist())


def distance(first: Trajectory, second: Trajectory, until: float) -> Errors:
    """Between two trajectories, at the times of the first, which the second must have too."""
    times, squares = first.law.times, []
    levels = some_levels(last_level(times, until))
    for j, k in zip(levels, np.searchsorted(second.law.times, times[levels]), strict=True):
        states, weights = fresh_states(first.law, j)
        gaps = first.q[j](states) - second.q[k](states), first.r[j](states) - second.r[k](states)
        at_each = [row_norms(gap) ** 2 for gap in gaps]
        # The states near the initial one must not water down an error right at it.
        squares.append([max(weights @ s, s[0] * (j == 0)) for s in at_each])
    return over_time(times, levels, *np.transpose(squares))
