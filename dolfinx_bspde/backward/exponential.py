"""The exponential trapezoidal scheme, of second order in q and r."""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from ..stochastic.fit import Fit
from ..stochastic.level import Level
from ..support.arrays import Array
from .driver import ProjectedDriver
from .scheme import Fits, Step

_CANCELLATION = 1e-3  # below it the series is exact to rounding, and the closed form is not
# The trapezoid takes f at the step's start unaveraged, and so would copy a kink of f into α. With f
# averaged over this share of the step at one end, and as much less at the other, a kink that stands
# still is integrated to some percent, and the order is kept.
_SOFTENING = 1 / 6


class ExponentialTrapezoid:
    """α = exp(-hΛ) E[α'] - ∫₀ʰ exp(-sΛ) E[f_n] ds, with f_n linear in s, and β = σ ∂α/∂state.

    Attributes:
        drift: What the noise gets in E, in exchange for the driver's part `slope`·β (Girsanov).
    """

    order = 2
    default_steps = 32  # about 0.1% on a problem of moderate size

    def __init__(self, eigenvalues: Array, driver: ProjectedDriver, slope: Array) -> None:
        self._eigenvalues, self._driver, self.drift = eigenvalues, driver, -slope

    @staticmethod
    def partition(times: Array) -> Array:
        """The times, with the last step cut into 1/16, 3/16 and 3/4 of it, from T on.

        The first piece is implicit alone, so the driver is never asked at T, where rough data
        have no r. It is of first order, and so must be short.
        """
        return np.union1d(times, times[-1] - (times[-1] - times[-2]) / np.array([4, 16]))

    def step(self, level: Level, later: Fits) -> Step:
        z = level.h * self._eigenvalues
        whole = level.h * exprel(-z)
        gain = whole if level.is_first else level.h * _near_weight(z)
        far, later_f = whole - gain, later.f + self._along_drift(later.r)
        (mean, mean_f), beta = level.expect(
            later.q, later_f + level.sharp_part(later_f, _SOFTENING), drift=self.drift
        )
        b = np.exp(-z) * mean - far * mean_f

        def solved(beta: Array, guess: Array, rough: bool) -> tuple[Array, Fit, Fit, Fit]:
            given = b - gain * np.einsum("mckn,k->mcn", beta, self.drift)
            alpha = self._driver.solve(level, gain, given, beta, guess, rough)
            q, f = level.fit(alpha, (b - alpha) / gain)
            sharp = level.sharp_part(f, _SOFTENING)
            return alpha, q + sharp * far, f, sharp

        alpha = b - gain * mean_f
        if self._driver.depends_on_r:
            # Euler's β is of first order, so α from it, and then β from α, are of second.
            alpha, q, _, _ = solved(beta, alpha, rough=True)
            beta = level.derivative(q)
        alpha, q, f, sharp = solved(beta, alpha, rough=False)
        (r,) = level.fit(level.derivative(q))
        calls = self._driver.calls(level.t, level.states, alpha, beta)

        def values() -> Array:
            """α with all of f's sharp part taken out, also that which the knots miss."""
            sharp_values = (b - alpha) / gain - (f - sharp)(level.states)
            return alpha + far * sharp_values if level.space.is_local else alpha

        return Step(Fits(q, r, f - self._along_drift(r)), values, calls)

    def _along_drift(self, r: Fit) -> Fit:
        return replace(r, coefficients=np.einsum("pckn,k->pcn", r.coefficients, self.drift))


def _near_weight(z: Array) -> Array:
    """∫₀¹ exp(-z s) (1 - s) ds, by its series where the closed form cancels."""
    series = 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120
    return np.divide(1 - exprel(-z), z, out=series, where=z > _CANCELLATION)
