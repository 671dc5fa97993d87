"""The exponential trapezoidal scheme, of second order in q and r."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...space.propagator import Later, Weights
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from ..constraints.obstacle import enforce_obstacle
from ..equation.driver import ProjectedDriver
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Step, solve_step

# The trapezoid takes f at the step's start unaveraged, and so would copy a kink of f into α. With f
# averaged over this share of the step at one end, and as much less at the other, a kink that stands
# still is integrated to some percent, and the order is kept.
_SOFTENING = 1 / 6


class ExponentialTrapezoid:
    """α = exp(-hΛ) E[α'] - ∫₀ʰ exp(-sΛ) E[f_n] ds, with f_n linear in s, and β = σ ∂α/∂state.

    The space's propagator applies the functions of Λ, exactly in modes and to second order at the
    nodes. If the operator A varies, Λ is A at one state, and (A - Λ) α counts as a part of f_n.

    That state lies midway through the step. At the start, a variance near 0 would leave the whole
    diffusion of the step to the explicit terms, which then grow.

    Attributes:
        drift: What the noise gets in E, in exchange for the driver's part `slope`·β (Girsanov).
    """

    order = 2
    default_steps = 32  # about 0.1% on a problem of moderate size

    def __init__(self, space: SweepSpace, driver: ProjectedDriver, slope: Array) -> None:
        self._space, self._driver, self.drift = space, driver, -slope
        problem = space.problem
        self._operator_drifts = problem.has_random_diffusion and problem.state.is_simulated

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times, with the step before T and before each date cut into 3/4, 3/16 and 1/16.

        The last piece is implicit alone, so the driver is never asked where rough data have no r.
        It is of first order, and so must be short.
        """
        ends = np.searchsorted(times, np.append(dates[dates > 0], times[-1])[:, None])
        return np.union1d(times, times[ends] - (times[ends] - times[ends - 1]) / np.array([4, 16]))

    def step(self, level: Level, later: Fits) -> Step:
        space, problem = self._space, self._space.problem
        is_fresh = level.is_first or later.raised_q is not None
        weights = Weights.EXPONENTIAL_EULER if is_fresh else Weights.TRAPEZOID
        varies = problem.diffusion is not None
        later_f = later.f + self._along_drift(later.r)
        later_f += level.sharp_part(later_f, _SOFTENING)
        (mean, mean_f, operator_load), beta = level.expect(
            later.raised_q or later.q, later_f, later.operator_load, drift=self.drift
        )
        # An obstacle's multiplier is constant over the step, or it would ring. Of the next time's multiplier,
        # which is in its f, only what the noise spreads is kept.
        multiplier, multiplier_load = None, np.zeros_like(mean)
        if later.multiplier:
            ahead = level.without_noise()
            multiplier_load = space.mass(multiplier := later.multiplier(ahead, along_chords=True))
            mean_f = mean_f + self._driver_misfit(level, later, ahead, multiplier_load)
        frozen = level.midway(self.drift) if self._operator_drifts else level.states
        propagator = space.propagator(
            level, frozen, weights, Later(mean, mean_f, operator_load if varies else None)
        )
        predicted = cache(lambda: propagator.field(mean_f))
        operator: Callable[[Array], Array] = propagator.operator_load
        remainder = np.zeros_like(mean)
        if self._operator_drifts:
            operator = space.operator(level)
            remainder = operator(predicted()) - propagator.operator_load(predicted())

        def solved(beta: Array, guess: Callable[[], Array], rough: bool) -> tuple[Array, Array]:
            """α, and the load of the driver with the drift's part and the multiplier."""
            extra = remainder - multiplier_load
            if self.drift.any():
                extra += space.mass(np.einsum("mckn,k->mcn", beta, self.drift))
            alpha, load = solve_step(
                space, self._driver, level, propagator, extra, beta, guess, rough
            )
            return alpha, load - remainder

        def fitted(alpha: Array, f_values: Array) -> tuple[Fit, Fit, Array]:
            """The fits of q and f, and the softened q at the samples."""
            (f,) = level.fit(f_values)
            if level.space.is_local:
                alpha = alpha + propagator.explicit_part(
                    level.sharp_part(f, _SOFTENING)(level.states)
                )
            return level.fit(alpha)[0], f, alpha

        depends_on_r = problem.depends_on("r")
        alpha, f_values = solved(beta, predicted, depends_on_r)
        if depends_on_r:
            # Euler's β is of first order, so α from it, and then β from α, are of second.
            beta = level.derivative(fitted(alpha, f_values)[0])
            alpha, f_values = solved(beta, lambda: alpha, rough=False)
        pushed = None
        if problem.is_american:
            alpha, multiplier = enforce_obstacle(space, level, propagator, alpha, multiplier)
            f_values += multiplier_load - space.mass(multiplier)
            (pushed,) = level.fit(multiplier)
        q, f, softened = fitted(alpha, f_values)
        # Each point that meets an obstacle puts a small kink into q, and would a jump into r.
        r = level.fit_derivative(level.smoothed(q, _SOFTENING) if problem.has_free_boundary else q)
        applied = level.fit(operator(softened))[0] if varies else None

        def values() -> Array:
            """α with all of f's sharp part taken out, also that which the knots miss."""
            if not level.space.is_local:
                return alpha
            smooth = (f - level.sharp_part(f, _SOFTENING))(level.states)
            return alpha + propagator.explicit_part(f_values - smooth)

        calls = self._driver.calls(level.t, level.states, alpha, beta)
        return Step(Fits(q, r, f - self._along_drift(r), applied, pushed), values, calls)

    def _driver_misfit(
        self, level: Level, later: Fits, states: Array, multiplier_load: Array
    ) -> Array:
        """What the next time's fits miss of the driver at some states, or 0 where it is NaN.

        This is orthogonal to the regression, so with no obstacle the fit of q removes it. An
        obstacle absorbs it at some states only, and the rest would stay as an error.
        """
        q, r, f = (fit(states, along_chords=True) for fit in (later.q, later.r, later.f))
        with collective(level.comm):
            loads = self._driver.loads(float(level.process.times[level.next]), states, q, r)
        return np.where(np.isfinite(loads), loads - f - multiplier_load, 0.0)

    def _along_drift(self, r: Fit) -> Fit:
        """The load that one step takes from its f, and the next gives back."""
        field = np.einsum("pckn,k->pcn", r.coefficients, self.drift)
        return Fit(r.space, r.chart, self._space.mass(field))
