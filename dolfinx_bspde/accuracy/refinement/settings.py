"""What can be changed about the settings that the user left open, cause by cause."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backward.equation.problem import ProblemData
from ...backward.equation.time_grid import is_graded, nominal_steps, time_grid
from ...backward.sweep.run import CALLS_EACH
from ...backward.sweep.settings import (
    LEAST_EACH,
    MOST_FUNCTIONS,
    SCHEMES,
    Settings,
    default_polynomials,
    default_samples,
    default_splines,
    has_costly_samples,
)
from ...space.reduction import expected_size
from ...space.rule import Tables
from ...stochastic.protocols import Regression

_MOST_GROWTH = 200  # of the steps at once, as far as a measured error can be extrapolated
_NEARLY = 10  # times too large an error: a higher degree may do. Beyond it, splines are quicker
_SPLINE_PRICE = 2  # splines need this many times the functions to hold as much of smooth data
_MOST_TERMINAL = 2**19  # samples at T; they place a jump to 0.01%
_TERMINAL_ENTRIES = 5e7  # samples at T times coefficients, which are all held at once
_FREE_POINTS = 1e7  # evaluations of the terminal value, which any solve can afford


@dataclass(frozen=True)
class Limits:
    """How far settings may grow.

    Attributes:
        functions: In a global space, and in a local one for a state of 1 and of 2 entries.
        work: The steps times the functions.
        denser: Times the samples, for each fit of a rough terminal value in 1 and 2 dimensions.
    """

    steps: int
    functions: tuple[int, int, int]
    work: float
    denser: tuple[int, int]


UNASKED = Limits(4096, (MOST_FUNCTIONS, 400, 4500), 3e5, (32, 4))
"""With no `tol`: some tens of times the cost of the defaults."""

WITH_TOL = Limits(100_000, (3 * MOST_FUNCTIONS, 1600, 10_000), 1e6, (32, 16))
"""A sweep then takes minutes."""


class Remedies:
    """Each method returns other settings, or the same ones if it can do nothing.

    Args:
        given: The names of the settings that the user fixed.
    """

    def __init__(self, problem: ProblemData, given: Collection[str], limits: Limits) -> None:
        self._problem, self._state = problem, problem.state
        self._given, self._limits = given, limits
        self._tried: list[Regression] = []

    def changed(self, settings: Settings, **changes: Any) -> Settings:
        """With those of the changes that the user allows."""
        allowed = {name: value for name, value in changes.items() if name not in self._given}
        if "times" in allowed:  # the estimate leaves out every other one
            allowed["times"] = self._problem.breakpoints.fitted(allowed["times"], multiple=2)
        return replace(settings, **allowed) if allowed else settings

    def more_steps(self, settings: Settings, factor: float) -> Settings:
        """With the steps shorter by this factor."""
        T, now = settings.times[-1], nominal_steps(settings.times)
        size = settings.regression.size(self._state.dim)
        affordable = self._limits.work / size * now / settings.steps
        wanted = min(now * min(factor, _MOST_GROWTH), self._limits.steps, affordable)
        if wanted <= now:
            return settings
        return self.changed(settings, times=time_grid(T, wanted, is_graded(settings.times)))

    def graded(self, settings: Settings) -> Settings:
        """With steps that shrink toward T, if the scheme's order can gain from them."""
        times = settings.times
        if SCHEMES[settings.scheme].order == 1 or is_graded(times):
            return settings
        return self.changed(settings, times=time_grid(times[-1], nominal_steps(times), True))

    def local(self, settings: Settings) -> Settings:
        """With splines in place of a global space. What needs them changes fast near T."""
        samples = settings.samples if "samples" in self._given else None
        splines = (
            None
            if settings.regression.is_local
            else default_splines(self._problem, samples, settings.space)
        )
        local = settings if splines is None else self._with_space(settings, splines)
        return settings if local is settings else self.graded(local)

    def richer(self, settings: Settings, error: float, goal: float) -> Settings:
        """With the regression that is most likely to bring its error down to the goal."""
        space, dim = settings.regression, self._state.dim
        candidates = [space.refined(dim)]
        if not space.is_local:
            default, local = default_polynomials(self._state, None), self.local(settings)
            # On simulated paths, a degree above the default is ill-conditioned.
            is_spent = space.size(dim) + self._state.is_simulated > default.size(dim)
            is_spent |= error > _NEARLY * goal
            is_worth_it = local.regression.size(dim) > _SPLINE_PRICE * space.size(dim)
            is_worth_it |= has_costly_samples(
                self._problem, settings.space
            )  # then they start small
            if space.size(dim) < default.size(dim) and error > _NEARLY * goal:
                candidates.insert(0, default)
            elif is_spent and local is not settings and is_worth_it:
                return local
        most = min(self._limits.functions[dim * space.is_local], self._limits.work / settings.steps)
        for candidate in candidates:
            if candidate not in [space, *self._tried] and candidate.size(dim) <= most:
                return self._with_space(settings, candidate)
        return settings

    def coarser(self, settings: Settings) -> Settings:
        """With a global space that overshoots less, where there can be no splines."""
        smaller = settings.regression.coarsened()
        if self._state.dim <= 2 or smaller == settings.regression:
            return settings
        return self._with_space(settings, smaller)

    def for_rough_data(self, settings: Settings, tables: Tables) -> Settings:
        """With graded steps, splines, and as many samples at T as the sweep's cost warrants."""
        settings = self.graded(self.local(settings))
        if not settings.regression.is_local:
            return settings
        points = tables.full.comm.allreduce(len(tables.full))
        reduced = min(points, expected_size(len(tables.rates), tables.dim))
        sweep = CALLS_EACH * settings.steps * settings.samples * reduced
        count = min(
            self._limits.denser[self._state.dim - 1] * settings.samples,
            _MOST_TERMINAL,
            _TERMINAL_ENTRIES / len(tables.rates),
            max(sweep, _FREE_POINTS) / points / 2,
        )
        return replace(
            settings, terminal_samples=max(settings.samples, 1 << int(np.log2(max(count, 1))))
        )

    def _with_space(self, settings: Settings, space: Regression) -> Settings:
        dim, old = self._state.dim, settings.regression
        if "regression" in self._given:
            return settings
        if "samples" in self._given and settings.samples < LEAST_EACH * space.size(dim):
            return settings
        self._tried.append(old)
        samples = default_samples(self._state, space, settings.space)
        if not space.is_local:  # keep a sparing choice sparing, but for the less stable fit
            samples = min(
                samples, math.ceil(1.5 * settings.samples * space.size(dim) / old.size(dim))
            )
        return self.changed(settings, regression=space, samples=samples)
