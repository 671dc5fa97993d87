"""The implicit backward Euler scheme, which is the paper's."""

from ...space.propagator import Later, Weights
from ...stochastic.level import Level
from ...support.arrays import Array
from ..constraints.constraint import constraint_of
from ..equation.driver import ProjectedDriver
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Step, solve_step


class BackwardEuler:
    """With ' for the next time, and E for the expectation given the present state,

        β = E[α' ΔW] / h,    (I + h Λ) α + h f_n(t, α, β) = E[α'].

    α (m, components, n) and β (m, components, noises, n) are the coefficients of q and r at the
    samples. Λ is the operator's matrix, and f_n the driver's load.
    """

    order = 1
    default_steps = 64  # These leave about 2% in r on a problem of moderate size.

    def __init__(self, space: SweepSpace, driver: ProjectedDriver, slope: Array) -> None:
        self._space, self._driver, self._constraint = space, driver, constraint_of(space.problem)
        self.drift = 0 * slope  # The paper's scheme keeps the driver whole.

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times at which the scheme steps."""
        return times

    def step(self, level: Level, later: Fits) -> Step[Fits]:
        space = self._space
        (mean, mean_f, mean_multiplier), beta = level.expect(
            later.raised_q or later.q, later.f, later.multiplier
        )
        propagator = space.propagator(level, level.states, Weights.EULER, Later(mean, mean_f))
        extra = -space.mass(mean_multiplier) if later.multiplier else mean_multiplier

        def guess() -> Array:
            return propagator.field(mean_f + extra)

        free, load = solve_step(space, self._driver, level, propagator, extra, beta, guess)
        alpha, mu = self._constraint.within_step(space, level, propagator, free, mean_multiplier)
        multiplier = None if mu is None else level.fit(mu)[0]
        q, r, f = level.fit(alpha, beta, load - extra)
        calls = self._driver.calls(level.t, level.states, alpha, beta)
        return Step(Fits(q, r, f, multiplier=multiplier), lambda: alpha, calls)
