"""Measures a sweep's defects, at its own samples and at the fresh paths."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...backward.sweep.run import Run
from ...backward.sweep.stepping import Progress
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...stochastic.protocols import Misfit
from ...stochastic.sampling import REACH
from ...support.arrays import Array, row_norms
from .coordinates import Coordinates
from .defects import DefectNorms
from .fresh_paths import FreshPaths
from .propagation import SATURATED, Defect, step_error, total_rates

# The terminal value is taken on as many paths as cost this many points, or on one for every so many
# samples if that is more.
_TERMINAL_POINTS, _TERMINAL_SHARE = 2**16, 8


class Window(NamedTuple):
    """What two steps of the sweep show.

    Attributes:
        time: The defect of a step, divided by its `step_error`.
        regression: The defect of a fit, for each unit of time.
        local_r: The part of r's error that stays at its own time.
        squares: The mean squares of q and r.
        decays: The logarithms of how far q and r have decayed since t = 0, but for the operator.
        rate: The driver's mean slope in q.
        damping: The rate ‖r‖² / 2‖q‖² at which the noise averages q out.
    """

    time: Defect
    regression: Defect
    local_r: float
    squares: Array
    decays: Array
    rate: float
    damping: float


@dataclass(frozen=True)
class DefectMeter:
    """The paths must be at the time that is measured. All methods are collective.

    Attributes:
        misfits: It adds those that it sees, if the regression can learn from them.
    """

    run: Run
    state: Progress
    coordinates: Coordinates
    paths: FreshPaths
    misfits: list[Misfit]

    def window(self, j: int) -> Window:
        """Take one step over the sweep's two from the j-th time, and compare.

        Let ε(h) be `step_error`. If a step errs by C ε(h), the gap between the two results is

            C (ε(h₁ + h₂) - ε(h₁) - exp(-λ h₁) ε(h₂))

        in a mode that decays at the rate λ. That gives C. What the fit leaves of the long step's
        values is the regression's defect.
        """
        run, history, paths = self.run, self.state.history, self.paths
        own, (level, inside) = history[j], self._with_paths(j, j + 2)
        level.scale, level.variation = self.state.scale, self.state.variation
        if history[j + 1].raised_q:  # The two steps must have no exercise between them either.
            own = run.scheme.step(run.levels[j], history[j + 1]._replace(raised_q=None)).fits
        fits, values, _ = run.scheme.step(level, history[j + 2])

        states, gap = level.states, fits.q - own.q
        q, r, q_gap, r_gap = own.q(states), own.r(states), gap(states), level.derivative(gap)
        misfit, local = values() - q - q_gap, fits.r(states) - r - r_gap
        fields = q, r, q_gap, r_gap, misfit, local
        q, r, q_gap, r_gap, misfit, local = map(self.coordinates.of, fields)
        norms = DefectNorms(level, paths, inside)
        means = level.mean(np.c_[row_norms(q) ** 2, row_norms(r) ** 2, row_norms(local) ** 2])

        h1, h2 = np.diff(level.process.times[j : j + 3])
        rates, order = total_rates(self.coordinates.rates, paths.rate), run.scheme.order
        damping = min(float(means[1] / (2 * means[0] + 1e-300)), SATURATED / level.h)
        first, second, both = (step_error(h, rates, damping, order) for h in (h1, h2, level.h))
        time = norms.of_steps(q_gap, r_gap)
        time = time._replace(size=time.size / (both - first - np.exp(-h1 * rates) * second))

        # The misfits of all steps add up, though with changing signs.
        self._keep(level, own.q, misfit, (run.problem.T / level.h) ** 0.5)
        regression = _of_misfit(norms, level, misfit)
        duration = level.h * exprel(-level.h * (rates + regression.damping))
        regression = regression._replace(size=regression.size / duration)
        local_r = float(np.sqrt(means[2])) / (2**order - 1)
        return Window(time, regression, local_r, means[:2], self.decays(level), paths.rate, damping)

    def exercise(self, j: int) -> Defect:
        """What the fit leaves of q after the exercise at the j-th time."""
        fits, (level, inside) = self.state.history[j], self._with_paths(j, j + 1)
        assert fits.raised_q is not None
        misfit = fits.raised_q(level.states) - self.run.exercising.raised(level, fits)
        return _of_misfit(
            DefectNorms(level, self.paths, inside), level, self.coordinates.of(misfit)
        )

    def terminal(self) -> Defect:
        """What the fit leaves of the terminal value."""
        run, paths, coordinates = self.run, self.paths, self.coordinates
        terminal, bias = run.terminal, np.zeros(1)
        if terminal.noise is not None:
            noise = coordinates.of(terminal.noise(paths.states))
            bias = DefectNorms(run.last_level, paths).significant_mean(noise, 0)
        cheap = _TERMINAL_POINTS // run.quadrature.points
        paths = paths.first(max(cheap, run.settings.samples // _TERMINAL_SHARE, 2))
        fresh = terminal.fits.q(paths.states)
        if "path" in run.problem.terminal.names:  # One path tells little of its state's mean.
            fresh[:] = 0.0
        else:
            fresh -= run.space.terminal(paths.states)
        # The scatter of a path's replicas is the state's error, and not the regression's.
        scatter = 0.0 if terminal.scatter is None else coordinates.of(terminal.scatter)
        misfits = coordinates.of(terminal.misfits)
        self._keep(terminal.level, terminal.fits.q, misfits, 1.0)
        squares = misfits**2 - scatter**2
        return DefectNorms(terminal.level, paths).of_misfit(squares, coordinates.of(fresh), bias)

    def decays(self, level: Level) -> Array:
        """See `Window`. The state's forgetting of its start makes r decay further."""
        return self.paths.mean_discount() + np.array(
            [0.0, self.paths.forgetting(level.design.chart)]
        )

    def _keep(self, level: Level, fit: Fit, values: Array, weight: float) -> None:
        if self.run.settings.regression.is_adaptive or self.run.problem.state.dim > 2:
            fit = replace(fit, coefficients=self.coordinates.of(fit.coefficients))
            self.misfits.append(level.misfit(fit, values, weight))

    def _with_paths(self, j: int, to: int) -> tuple[Level, Array]:
        """The j-th level with those of the paths that are within its reach, and which those are."""
        level, paths = self.run.levels[j], self.paths
        inside = (abs(level.design.chart(paths.states)) <= REACH).all(axis=1)
        most = -(-paths.count // self.run.comm.size)
        return level.stretched(to, paths.states[inside], most), inside


def _of_misfit(norms: DefectNorms, level: Level, misfit: Array) -> Defect:
    """For a misfit at the level's samples, and then at the paths."""
    count = len(level.index)
    return norms.of_misfit(misfit[:count] ** 2, misfit[count:])
