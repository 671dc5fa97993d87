"""What an obstacle means for a sweep: nothing, a condition at all times, or one on dates."""

import numpy as np

from ...space.propagator import LAG, Propagator
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ..equation.problem import ProblemData
from ..equation.time_grid import BEFORE
from ..spaces.protocol import SweepSpace
from .obstacle import enforce_obstacle, shortfall


class Constraint:
    """The base class is that of a problem with no obstacle. The methods are collective.

    Attributes:
        extra_fields: About how many more fields a sweep keeps at each time.
    """

    extra_fields = 0

    def __init__(self, problem: ProblemData) -> None:
        self._problem = problem

    def within_step(
        self, space: SweepSpace, level: Level, propagator: Propagator, q: Array, guess: Array | None
    ) -> tuple[Array, Array | None]:
        """A step's result and any Lagrange multiplier, from its result q under a guess for that."""
        return q, None

    def at_restart(self, space: SweepSpace, level: Level, q: Array) -> Array:
        """q just before a date or a jump of the data, from q just after it."""
        return q

    def continuation(self, t: float, h: float, q: Fit, multiplier: Fit | None) -> Fit | None:
        """The value of not exercising at t, if one may. The step from t has the length h."""
        return None

    def multiplier_rate(self, h: float, shift: float) -> float:
        """The factor that takes ψ minus the continuation value to the multiplier.

        On a date the multiplier is an impulse, which is spread over the time 1 / `shift`.
        """
        return shift


class AtAllTimes(Constraint):
    """q ≥ ψ throughout, as for an American option. See `obstacle.py` for the equations."""

    extra_fields = 2

    def within_step(
        self, space: SweepSpace, level: Level, propagator: Propagator, q: Array, guess: Array | None
    ) -> tuple[Array, Array]:
        return enforce_obstacle(space, level, propagator, q, guess)

    def at_restart(self, space: SweepSpace, level: Level, q: Array) -> Array:
        # The obstacle may have been higher just before its jump.
        return q + shortfall(space, level.t - BEFORE * self._problem.T, level.states, q)

    def continuation(self, t: float, h: float, q: Fit, multiplier: Fit | None) -> Fit | None:
        return q - multiplier * (LAG * h) if multiplier else None

    def multiplier_rate(self, h: float, shift: float) -> float:
        return 1 / (LAG * h)


class OnDates(Constraint):
    """q jumps to max(q, ψ) on each date, as for a Bermudan option."""

    def at_restart(self, space: SweepSpace, level: Level, q: Array) -> Array:
        return q + shortfall(space, level.t, level.states, q) if self._is_date(level.t) else q

    def continuation(self, t: float, h: float, q: Fit, multiplier: Fit | None) -> Fit | None:
        return q if self._is_date(t) else None

    def _is_date(self, t: float) -> bool:
        return bool(np.isin(t, self._problem.breakpoints.dates))


def constraint_of(problem: ProblemData) -> Constraint:
    """The constraint that a problem's obstacle and dates make."""
    if problem.obstacle is None:
        return Constraint(problem)
    return AtAllTimes(problem) if problem.dates is None else OnDates(problem)
