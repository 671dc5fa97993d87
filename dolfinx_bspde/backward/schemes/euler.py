"""The implicit backward Euler scheme."""

from ...space.propagator import Later, Weights
from ...stochastic.level import Level
from ...support.arrays import Array
from ..constraints.obstacle import enforce_obstacle
from ..equation.driver import ProjectedDriver
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Step, solve_step


class BackwardEuler:
    """β = E[α' ΔW] / h and (I + h Λ) α + h f_n(t, α, β) = E[α'], with ' for the next time."""

    order = 1
    default_steps = 64  # about 2% in r on a problem of moderate size

    def __init__(self, space: SweepSpace, driver: ProjectedDriver, slope: Array) -> None:
        self._space, self._driver = space, driver
        self.drift = 0 * slope  # the paper's scheme keeps the driver whole

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times at which the scheme steps."""
        return times

    def step(self, level: Level, later: Fits) -> Step:
        (mean, mean_f, multiplier), beta = level.expect(
            later.raised_q or later.q, later.f, later.multiplier
        )
        space = self._space
        propagator = space.propagator(level, level.states, Weights.EULER, Later(mean, mean_f))
        extra = -space.mass(multiplier) if later.multiplier else multiplier

        def guess() -> Array:
            return propagator.field(mean_f + extra)

        alpha, load = solve_step(space, self._driver, level, propagator, extra, beta, guess)
        f_values, pushed = load - extra, None
        if space.problem.is_american:
            alpha, multiplier = enforce_obstacle(space, level, propagator, alpha, multiplier)
            (pushed,) = level.fit(multiplier)
        q, r, f = level.fit(alpha, beta, f_values)
        calls = self._driver.calls(level.t, level.states, alpha, beta)
        return Step(Fits(q, r, f, multiplier=pushed), lambda: alpha, calls)
