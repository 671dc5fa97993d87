"""The exponential trapezoidal scheme, of second order in q and r."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...space.propagator import Later, Propagator, Weights
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from ..constraints.constraint import constraint_of
from ..equation.driver import ProjectedDriver
from ..spaces.protocol import SweepSpace
from .protocol import Fits, Step, solve_step

# The trapezoid takes f at the step's start unaveraged, and so would copy a kink of f into α. With f
# averaged over this share of the step at one end, and as much less at the other, a kink that stands
# still is integrated to some percent, and the order is kept. A reverting state needs the same.
_SOFTENING = 1 / 6


class ExponentialTrapezoid:
    """With ' for the next time, and E for the expectation given the present state,

        α = exp(-hΛ) E[α'] - h (φ₁ - φ₂) E[f_n'] - h φ₂ f_n(t, α, β),    β = σ ∂α/∂state.

    This integrates exp(-sΛ) E[f_n] exactly if f_n is linear in s. Λ is the operator's matrix, f_n
    the driver's load and σ the state's volatility. The space's propagator applies the functions φ
    of hΛ, which `Weights` defines. α is (m, components, n), and β is (m, components, noises, n).

    If the operator A varies, Λ is A at one state, and (A - Λ) α counts as a part of f_n. That state
    lies midway through the step. At the start, a variance near 0 would leave the whole diffusion of
    the step to the explicit terms, which then grow.

    Attributes:
        drift: What the noise gets in E, in exchange for the driver's part `slope`·β (Girsanov).
    """

    order = 2
    default_steps = 32  # These leave about 0.1% on a problem of moderate size.

    def __init__(self, space: SweepSpace, driver: ProjectedDriver, slope: Array) -> None:
        self._space, self._driver, self.drift = space, driver, -slope
        problem, self._constraint = space.problem, constraint_of(space.problem)
        self._operator_drifts = problem.has_random_diffusion and problem.state.is_simulated

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times, with the step before T and before each date cut into 3/4, 3/16 and 1/16.

        The last piece is implicit alone, so the driver is never asked where rough data have no r.
        It is of first order, and so must be short.
        """
        ends = np.searchsorted(times, np.append(dates[dates > 0], times[-1])[:, None])
        return np.union1d(times, times[ends] - (times[ends] - times[ends - 1]) / np.array([4, 16]))

    def step(self, level: Level, later: Fits) -> Step[Fits]:
        space, problem = self._space, self._space.problem
        expected, beta, guess = self._expectations(level, later)
        guess_load = np.zeros_like(expected.q) if guess is None else space.mass(guess)
        restarts = level.is_first or later.raised_q is not None
        weights = Weights.EXPONENTIAL_EULER if restarts else Weights.TRAPEZOID
        frozen = level.midway(self.drift) if self._operator_drifts else level.states
        propagator = space.propagator(level, frozen, weights, expected)
        predicted = cache(lambda: propagator.field(expected.f))
        operator = space.operator(level) if self._operator_drifts else propagator.operator_load
        remainder = np.zeros_like(expected.q)  # This is (A - Λ) α.
        if self._operator_drifts:
            remainder = operator(predicted()) - propagator.operator_load(predicted())

        solve = partial(self._solve, level, propagator, remainder, guess_load)
        alpha, f_values = solve(beta, predicted, rough=problem.depends_on("r"))
        if problem.depends_on("r"):
            # Euler's β is of first order. So α from it, and then β from α, are of second order.
            beta = level.derivative(self._fitted(level, propagator, alpha, f_values)[0])
            alpha, f_values = solve(beta, alpha.copy, rough=False)

        alpha, mu = self._constraint.within_step(space, level, propagator, alpha, guess)
        multiplier = None
        if mu is not None:
            f_values = self._load_at(level, alpha, beta, f_values + guess_load) - space.mass(mu)
            (multiplier,) = level.fit(mu)
        q, f, softened = self._fitted(level, propagator, alpha, f_values)
        # Each point that meets an obstacle puts a small kink into q, which would be a jump in r.
        r = level.fit_derivative(level.smoothed(q, _SOFTENING) if problem.has_free_boundary else q)
        operator_load = None if problem.diffusion is None else level.fit(operator(softened))[0]
        return Step(
            Fits(q, r, f - self._along_drift(r), operator_load, multiplier),
            partial(_smooth_values, level, propagator, alpha, f_values, f)
            if level.space.is_local
            else lambda: softened,
            self._driver.calls(level.t, level.states, alpha, beta),
        )

    def _expectations(self, level: Level, later: Fits) -> tuple[Later, Array, Array | None]:
        """E of the next time's fits, Euler's β, and a guess for any obstacle's multiplier μ.

        μ is constant over the step, as the trapezoidal rule for it would ring. The guess is the
        next time's μ with no noise. That μ is in f' too, where only what the noise spreads stays.
        """
        later_f = later.f + self._along_drift(later.r)
        load = later_f
        if later.operator_load and self._softens_operator(level):
            load += later.operator_load
        later_f += level.sharp_part(load, _SOFTENING)
        (q, f, operator_load), beta = level.expect(
            later.raised_q or later.q,
            later_f,
            later.operator_load,
            drift=self.drift,
            with_slope=self._space.problem.depends_on("r"),
        )
        guess = None
        if later.multiplier:
            ahead = level.without_noise()
            guess = later.multiplier(ahead, along_chords=True)
            f = f + self._driver_misfit(level, later, ahead, self._space.mass(guess))
        varies = self._space.problem.diffusion is not None
        return Later(q, f, operator_load if varies else None), beta, guess

    def _fitted(
        self, level: Level, propagator: Propagator, alpha: Array, f_values: Array
    ) -> tuple[Fit, Fit, Array]:
        """The fits of q and f; and q at the samples, less the part of f that the step erases."""
        (f,) = (load,) = level.fit(f_values)
        if self._softens_operator(level):
            (load,) = level.fit(f_values + propagator.operator_load(alpha))
        if level.space.is_local or level.is_relaxed:
            sharp = level.sharp_part(load, _SOFTENING)
            alpha = alpha + propagator.explicit_part(sharp(level.states))
        return level.fit(alpha)[0], f, alpha

    def _softens_operator(self, level: Level) -> bool:
        """A random operator is frozen for the step, though a reverting state soon forgets it."""
        return level.is_relaxed and self._space.problem.has_random_diffusion

    def _solve(
        self,
        level: Level,
        propagator: Propagator,
        remainder: Array,
        multiplier_load: Array,
        beta: Array,
        guess: Callable[[], Array],
        rough: bool,
    ) -> tuple[Array, Array]:
        """α for this β, and the load f_n + drift·β - μ that the next step needs."""
        space, extra = self._space, remainder - multiplier_load + self._drift_load(beta)
        alpha, load = solve_step(space, self._driver, level, propagator, extra, beta, guess, rough)
        return alpha, load - remainder

    def _load_at(self, level: Level, alpha: Array, beta: Array, before: Array) -> Array:
        """f_n + drift·β once an obstacle has moved α. Where that is NaN, `before` stays."""
        with collective(level.comm):
            loads = self._driver.loads(level.t, level.states, alpha, beta)
        return np.where(np.isfinite(loads), loads + self._drift_load(beta), before)

    def _drift_load(self, beta: Array) -> Array | float:
        if not self.drift.any():
            return 0.0
        return self._space.mass(np.einsum("mckn,k->mcn", beta, self.drift))

    def _driver_misfit(
        self, level: Level, later: Fits, states: Array, multiplier_load: Array
    ) -> Array:
        """What the next time's fits miss of the driver at some states, or 0 where it is NaN.

        With no obstacle the fit of q removes it. An obstacle absorbs it at some states only, and
        the rest would stay as an error. Only the part that is orthogonal to the regression counts.
        The rest is how far r differs from the β that f had, and would grow from step to step.
        """
        q, r, f = (fit(states, along_chords=True) for fit in (later.q, later.r, later.f))
        with collective(level.comm):
            loads = self._driver.loads(float(level.process.times[level.next]), states, q, r)
        misfit = np.where(np.isfinite(loads), loads - f - multiplier_load, 0.0)
        return misfit - level.fit(misfit)[0](level.states)

    def _along_drift(self, r: Fit) -> Fit:
        """The load that one step takes from its f, and the next gives back."""
        field = self.drift @ r.coefficients
        return Fit(r.space, r.chart, self._space.mass(field))


def _smooth_values(
    level: Level, propagator: Propagator, alpha: Array, f_values: Array, f: Fit
) -> Array:
    """α with all of f's sharp part taken out, also that which the knots miss."""
    smooth = (f - level.sharp_part(f, _SOFTENING))(level.states)
    return alpha + propagator.explicit_part(f_values - smooth)
