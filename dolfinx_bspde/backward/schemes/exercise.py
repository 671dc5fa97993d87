"""Raises q to the obstacle on given dates, and where the obstacle jumps."""

import numpy as np

from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.validation import finite_array
from ..constraints.obstacle import shortfall
from ..equation.events import BEFORE
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Scheme, Step

_SAME_TIME = 1e-8  # of T: a step so short would only magnify rounding


class Exercising:
    """A scheme whose steps end with the exercise, if they end on a date or a jump."""

    def __init__(self, scheme: Scheme, space: SweepSpace) -> None:
        self._scheme, self._space = scheme, space

    def step(self, level: Level, later: Fits) -> Step:
        step = self._scheme.step(level, later)
        if level.t not in self._space.problem.breaks:
            return step
        (q,) = level.fit(raised(self._space, level, step.fits))
        r = level.fit_derivative(q)
        return step._replace(fits=step.fits._replace(raised_q=q, raised_r=r))


def raised(space: SweepSpace, level: Level, fits: Fits) -> Array:
    """q at a level's states after the exercise. Collective."""
    problem, q = space.problem, fits.q(level.states)
    if problem.is_american:  # it may have been higher just before
        return q + shortfall(space, level.t - BEFORE * problem.T, level.states, q)
    if problem.dates is not None and level.t in problem.dates:
        return q + shortfall(space, level.t, level.states, q)
    return q


def checked_dates(exercise: object, T: float) -> Array:
    """The user's dates, sorted, with those that differ by rounding as one."""
    dates = np.sort(finite_array("exercise", exercise).ravel())
    if not len(dates) or dates[0] < -_SAME_TIME * T or dates[-1] > (1 + _SAME_TIME) * T:
        raise InputError(
            f"exercise must hold at least one time, and all between 0 and T = {T:g}. Leave it out"
            " for an obstacle at all times."
        )
    dates[dates < _SAME_TIME * T], dates[dates > (1 - _SAME_TIME) * T] = 0.0, T
    return dates[np.r_[np.diff(dates) > _SAME_TIME * T, True]]
