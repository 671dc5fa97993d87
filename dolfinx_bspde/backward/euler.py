"""The implicit backward Euler scheme."""

from ..stochastic.level import Level
from ..support.arrays import Array
from .driver import ProjectedDriver
from .scheme import Fits, Step


class BackwardEuler:
    """β = E[α' ΔW] / h and (I + h Λ) α + h f_n(t, α, β) = E[α'], with ' for the next time."""

    order = 1
    default_steps = 64  # about 2% in r on a problem of moderate size

    def __init__(self, eigenvalues: Array, driver: ProjectedDriver, slope: Array) -> None:
        self._eigenvalues, self._driver = eigenvalues, driver
        self.drift = 0 * slope  # the paper's scheme keeps the driver whole

    @staticmethod
    def partition(times: Array) -> Array:
        """The times at which the scheme steps."""
        return times

    def step(self, level: Level, later: Fits) -> Step:
        (mean, mean_f), beta = level.expect(later.q, later.f)
        decay = 1 / (1 + level.h * self._eigenvalues)
        gain, b = level.h * decay, decay * mean
        alpha = self._driver.solve(level, gain, b, beta, guess=b - gain * mean_f)
        fits = Fits(*level.fit(alpha, beta, (b - alpha) / gain))
        return Step(fits, lambda: alpha, self._driver.calls(level.t, level.states, alpha, beta))
