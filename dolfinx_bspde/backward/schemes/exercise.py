"""Raises q to the obstacle on given dates, and where the obstacle jumps."""

from ...stochastic.level import Level
from ...support.arrays import Array
from ..constraints.constraint import constraint_of
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Scheme, Step


class Exercising:
    """A scheme whose steps end with the exercise, if they end on a date or a jump."""

    def __init__(self, scheme: Scheme[Fits], space: SweepSpace) -> None:
        self._scheme, self._space, self._constraint = scheme, space, constraint_of(space.problem)

    def step(self, level: Level, later: Fits) -> Step[Fits]:
        step = self._scheme.step(level, later)
        if level.t not in self._space.problem.breakpoints.restarts:
            return step
        (q,) = level.fit(self.raised(level, step.fits))
        r = level.fit_derivative(q)
        return step._replace(fits=step.fits._replace(raised_q=q, raised_r=r))

    def raised(self, level: Level, fits: Fits) -> Array:
        """q at a level's states after the exercise. Collective."""
        return self._constraint.at_restart(self._space, level, fits.q(level.states))
