"""The exponential trapezoidal scheme, of second order in q and r."""

import numpy as np
from scipy.special import exprel

from ..stochastic.fit import Fit
from ..stochastic.level import Level
from ..support.arrays import Array
from .driver import ProjectedDriver
from .obstacle import held_up
from .scheme import Fits, Step
from .system import System

_CANCELLATION = 1e-3  # below it the series is exact to rounding, and the closed form is not
# The trapezoid takes f at the step's start unaveraged, and so would copy a kink of f into α. With f
# averaged over this share of the step at one end, and as much less at the other, a kink that stands
# still is integrated to some percent, and the order is kept.
_SOFTENING = 1 / 6


class ExponentialTrapezoid:
    """α = exp(-hΛ) E[α'] - ∫₀ʰ exp(-sΛ) E[f_n] ds, with f_n linear in s, and β = σ ∂α/∂state.

    Λ is the operator at the sample from which the step starts.

    Attributes:
        drift: What the noise gets in E, in exchange for the driver's part `slope`·β (Girsanov).
    """

    order = 2
    default_steps = 32  # about 0.1% on a problem of moderate size

    def __init__(self, system: System, driver: ProjectedDriver, slope: Array) -> None:
        self._system, self._driver, self.drift = system, driver, -slope
        self._has_free_boundary = system.problem.has_free_boundary

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times, with the step before T and before each date cut into 3/4, 3/16 and 1/16.

        The last piece is implicit alone, so the driver is never asked where rough data have no r.
        It is of first order, and so must be short.
        """
        ends = np.searchsorted(times, np.append(dates[dates > 0], times[-1])[:, None])
        return np.union1d(times, times[ends] - (times[ends] - times[ends - 1]) / np.array([4, 16]))

    def step(self, level: Level, later: Fits) -> Step:
        frame = self._system.frame(level)
        z = level.h * frame.rates
        whole = level.h * exprel(-z)
        is_fresh = level.is_first or later.raised_q is not None
        gain = whole if is_fresh else level.h * _near_weight(z)
        far, later_f = whole - gain, later.f + self._along_drift(later.r)
        later_f += level.sharp_part(later_f, _SOFTENING)
        means, beta = level.expect(
            later.raised_q or later.q, later_f, later.image, drift=self.drift
        )
        mean, mean_f, image = map(frame.inward, means)
        # What the next time's operator does beyond these rates counts as a part of its driver.
        excess = image - frame.rates * mean if frame.varies else frame.boundary_load(means[0])
        b = np.exp(-z) * mean - far * (mean_f + excess) - gain * frame.boundary_load()
        # An obstacle's push is constant over the step, or it would ring. Of the next time's push,
        # which is in its f, only what the noise spreads is kept.
        push = frame.inward(level.without_noise(later.push)) if later.push else np.zeros_like(b)
        b += gain * push

        def solved(beta: Array, guess: Array, rough: bool) -> Array:
            given = b - gain * frame.inward(np.einsum("mckn,k->mcn", beta, self.drift))
            return self._driver.solve(level, frame, gain, given, beta, guess, rough)

        def fitted(x: Array, f_values: Array) -> tuple[Fit, Fit, Array]:
            """The fits of q and f, and the softened q at the samples."""
            (f,) = level.fit(frame.outward(f_values))
            if level.space.is_local:
                x = x + far * frame.inward(level.sharp_part(f, _SOFTENING)(level.states))
            return level.fit(frame.field(x))[0], f, x

        x = b - gain * (mean_f + push)
        if self._driver.depends_on_r:
            # Euler's β is of first order, so α from it, and then β from α, are of second.
            x = solved(beta, x, rough=True)
            beta = level.derivative(fitted(x, (b - x) / gain - push)[0])
        x = solved(beta, x, rough=False)
        f_values = (b - x) / gain
        x, push = held_up(self._system, level, frame, whole, x, push)
        f_values -= push
        q, f, softened = fitted(x, f_values)
        # Each Gauss point that meets an obstacle puts a small kink into q, and would a jump into r.
        r = level.fit_derivative(level.smoothed(q, _SOFTENING) if self._has_free_boundary else q)
        applied = None
        if frame.varies:
            (applied,) = level.fit(frame.outward(frame.rates * softened + frame.boundary_load()))

        pushed = level.fit(frame.outward(push))[0] if self._system.problem.is_american else None

        def values() -> Array:
            """α with all of f's sharp part taken out, also that which the knots miss."""
            if not level.space.is_local:
                return frame.field(x)
            smooth = frame.inward((f - level.sharp_part(f, _SOFTENING))(level.states))
            return frame.field(x + far * (f_values - smooth))

        calls = self._driver.calls(level.t, level.states, frame.field(x), beta)
        return Step(Fits(q, r, f - self._along_drift(r), applied, pushed), values, calls)

    def _along_drift(self, r: Fit) -> Fit:
        """What one step takes from its f, and the next gives back."""
        return Fit(r.space, r.chart, np.einsum("pckn,k->pcn", r.coefficients, self.drift))


def _near_weight(z: Array) -> Array:
    """∫₀¹ exp(-z s) (1 - s) ds, by its series where the closed form cancels."""
    series = 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120
    return np.divide(1 - exprel(-z), z, out=series, where=z > _CANCELLATION)
