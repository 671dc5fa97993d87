"""The exponential trapezoidal scheme, of second order in q and r."""

import numpy as np
from scipy.special import exprel

from ..stochastic.level import Level
from ..support.arrays import Array
from .driver import ProjectedDriver
from .scheme import Fits, Step

_CANCELLATION = 1e-3  # below it the series is exact to rounding, and the closed form is not


class ExponentialTrapezoid:
    """α = exp(-hΛ) E[α'] - ∫₀ʰ exp(-sΛ) E[f_n] ds, with f_n linear in s, and β = σ ∂α/∂state."""

    order = 2
    default_steps = 32  # about 0.1% on a problem of moderate size

    def __init__(self, eigenvalues: Array, driver: ProjectedDriver) -> None:
        self._eigenvalues, self._driver = eigenvalues, driver

    @staticmethod
    def partition(times: Array) -> Array:
        """The times, with the last step cut into 1/16, 3/16 and 3/4 of it, from T on.

        The first piece is implicit alone, so the driver is never asked at T, where rough data
        have no r. It is of first order, and so must be short.
        """
        return np.union1d(times, times[-1] - (times[-1] - times[-2]) / np.array([4, 16]))

    def step(self, level: Level, later: Fits) -> Step:
        (mean, mean_f), beta = level.expect(later.q, later.f)
        z = level.h * self._eigenvalues
        whole = level.h * exprel(-z)
        gain = whole if level.is_first else level.h * _near_weight(z)
        b = np.exp(-z) * mean - (whole - gain) * mean_f
        alpha = b - gain * mean_f
        if self._driver.depends_on_r:
            # Euler's β is of first order, so α from it, and then β from α, are of second.
            alpha = self._driver.solve(level, gain, b, beta, alpha, rough=True)
            beta = level.derivative(*level.fit(alpha))
        alpha = self._driver.solve(level, gain, b, beta, alpha)
        q, f = level.fit(alpha, (b - alpha) / gain)
        (r,) = level.fit(level.derivative(q))
        return Step(Fits(q, r, f), alpha, self._driver.calls(level.t, level.states, alpha, beta))


def _near_weight(z: Array) -> Array:
    """∫₀¹ exp(-z s) (1 - s) ds, by its series where the closed form cancels."""
    series = 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120
    return np.divide(1 - exprel(-z), z, out=series, where=z > _CANCELLATION)
