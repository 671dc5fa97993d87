"""The ways in which the settings that the user left open can be made finer."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...backward.equation.problem import ProblemData
from ...backward.equation.time_grid import is_graded, nominal_steps, time_grid
from ...backward.sweep.settings import (
    LEAST_EACH,
    MOST_FUNCTIONS,
    SCHEMES,
    Settings,
    choosing_samples,
    default_polynomials,
    default_ridge,
    default_samples,
    default_splines,
    has_costly_samples,
)
from ...stochastic.protocols import Misfit, Regression
from ...stochastic.regression.directions import GradientSpectrum
from ...support.errors import BSPDEError, LongStepError, NonFiniteError, TooLargeError

MOST_UNCONFIRMED = 16
"""The most by which the steps are multiplied at once, unless a comparison sweep confirms the need.

A call for more may come from a poor fit.
"""

_MOST_GROWTH = 200  # No measured error can be extrapolated to more than so many times the steps.
# A higher degree may mend an error of so many times the goal. Else splines are quicker.
_NEARLY = 10
_SPLINE_PRICE = 2  # Splines need this many times the functions to hold as much of smooth data.
# Finer splines that leave this share of the error have met a kink of the scheme's.
_KINK_GAIN = 0.6
# A ridge starts with no terms across. So it takes over only from fits that have this share of their
# gradient along it, which a random field's first terms do not.
_RIDGE = 0.99
_RESCUES = 2  # If a failure stays after so many quadruplings of the steps, they are not its cause.
_FREE_BOUNDARY_WORK = 2e4  # A free boundary needs a hundred modes and the full rule, so less work.


@dataclass(frozen=True)
class Limits:
    """How far the settings may grow.

    Attributes:
        functions: In a global space.
        local_functions: In a local one, for a state of 1 and of 2 entries.
        work: The steps times the functions.
        denser: The factor on the samples for a rough terminal value, for 1 and 2 entries.
    """

    steps: int
    functions: int
    local_functions: tuple[int, int]
    work: float
    denser: tuple[int, int]

    def allow(self, space: Regression, dim: int, steps: int) -> bool:
        """Whether a sweep of so many steps may have this regression space."""
        most = self.functions
        if space.is_local:  # A ridge's normal equations are dense, but have no weights.
            most = 2 * self.functions if space.directions else self.local_functions[dim - 1]
        return space.size(dim) <= min(most, self.work / steps)


# With no `tol`, a sweep may cost some tens of times the defaults. With it, a sweep may take
# minutes.
_UNASKED = Limits(4096, MOST_FUNCTIONS, (400, 4500), 3e5, (32, 4))
_WITH_TOL = Limits(100_000, 3 * MOST_FUNCTIONS, (1600, 10_000), 1e6, (32, 16))


class Refiner:
    """Each method returns other settings, or equal ones if it can do nothing.

    It remembers the regression spaces that it has left, so that a search does not go in circles.

    Args:
        given: The names of the settings that the user fixed.
    """

    def __init__(self, problem: ProblemData, given: Collection[str], has_tol: bool) -> None:
        self._problem, self._state, self._has_tol = problem, problem.state, has_tol
        self._given = {*given, "regression", "samples"} if problem.is_deterministic else given
        self.limits = _WITH_TOL if has_tol else _UNASKED
        if self._state.is_simulated and self._state.dim == 2:  # Its cubature costs ten times more.
            self.limits = replace(self.limits, work=_UNASKED.work)
        if problem.has_free_boundary:
            self.limits = replace(self.limits, work=_FREE_BOUNDARY_WORK)
        self._left: list[Regression] = []
        self._last_misfit: tuple[Regression | None, float] = None, 0.0
        self._rescues = 0

    @property
    def has_open_regression(self) -> bool:
        """Whether the user has left the space to the solve."""
        return "regression" not in self._given

    def changed(self, settings: Settings, **changes: Any) -> Settings:
        """With those of the changes that the user allows."""
        allowed = {name: value for name, value in changes.items() if name not in self._given}
        if "times" in allowed:  # The estimate leaves out every other time.
            allowed["times"] = self._problem.breakpoints.fitted(allowed["times"], multiple=2)
        return replace(settings, **allowed)

    def more_steps(self, settings: Settings, factor: float) -> Settings:
        """With the steps shorter by this factor, as far as the limits allow."""
        T, now = settings.times[-1], nominal_steps(settings.times)
        size = settings.regression.size(self._state.dim)
        affordable = self.limits.work / size * now / settings.steps
        wanted = min(now * min(factor, _MOST_GROWTH), self.limits.steps, affordable)
        if wanted <= now:
            return settings
        return self.changed(settings, times=time_grid(T, wanted, is_graded(settings.times)))

    def allows_more_steps(self, settings: Settings) -> bool:
        """Whether the user and the limits do."""
        return self.more_steps(settings, 2) != settings

    def graded(self, settings: Settings) -> Settings:
        """With steps that shrink toward T, if the scheme's order can gain from them."""
        times = settings.times
        if SCHEMES[settings.scheme].order == 1 or is_graded(times):
            return settings
        return self.changed(settings, times=time_grid(times[-1], nominal_steps(times), True))

    def local(self, settings: Settings, misfits: Sequence[Misfit] = ()) -> Settings:
        """With splines in place of a global space. What needs them changes fast near T too.

        Above two dimensions they run along the active directions of the fits, if there are any.
        """
        problem, regression = self._problem, settings.regression
        if regression.is_local:
            return settings
        samples = settings.samples if "samples" in self._given else None
        splines: Regression | None = default_splines(problem, samples, settings.space)
        if misfits and problem.has_normal_state and (splines is None or regression.directions):
            directions = GradientSpectrum.of_fits(misfits).active(
                min(2, self._state.dim - 1), _RIDGE
            )
            if len(regression.directions) == len(directions):  # These came from exact gradients.
                directions = regression.directions
            splines = default_ridge(problem, directions, settings.space) if directions else splines
        local = settings if splines is None else self.with_space(settings, splines)
        return settings if local == settings else self.graded(local)

    def finer_regression(
        self, settings: Settings, misfits: Sequence[Misfit], error: float, goal: float
    ) -> Settings:
        """With what is most likely to bring the regression's error down to the goal."""
        (space, earlier), self._last_misfit = self._last_misfit, (settings.regression, error)
        if "regression" in self._given:
            return self.changed(settings, samples=4 * settings.samples)
        # A kink in the driver puts one as large as the step into q, which no knots resolve.
        has_grown = space is not None and space != settings.regression
        has_stalled = has_grown and error > _KINK_GAIN * earlier
        had_more_knots = space is not None and space.is_local and not space.is_adaptive
        is_open = has_open_steps(self._given, self._has_tol, settings.scheme)
        if had_more_knots and has_stalled and is_open:
            return self.more_steps(settings, min(error / goal, 4))
        is_far = error > _NEARLY * goal
        if not settings.regression.is_adaptive:
            return self._richer(settings, misfits, is_far)
        if is_far and has_stalled and (local := self.local(settings, misfits)) != settings:
            return local
        return self.with_space(settings, settings.regression.refined(self._state.dim, misfits))

    def rescued(self, settings: Settings, error: BSPDEError) -> Settings:
        """Settings with which a sweep that raised this error may succeed."""
        if isinstance(error, TooLargeError):
            return settings
        factor = error.factor if isinstance(error, LongStepError) else None
        if factor is None or factor > MOST_UNCONFIRMED:
            # Polynomials overshoot far out, and a steep driver takes that up.
            safer = self.local(settings)
            if safer == settings and (isinstance(error, NonFiniteError) or factor or self._rescues):
                safer = self._coarser(settings)
            if safer != settings:
                return safer
        if factor is not None:
            return self.more_steps(settings, min(factor, MOST_UNCONFIRMED))
        self._rescues += 1
        return self.more_steps(settings, 4) if self._rescues <= _RESCUES else settings

    def _richer(self, settings: Settings, misfits: Sequence[Misfit], is_far: bool) -> Settings:
        """With the next space of the same kind, the default polynomials, or splines."""
        space, dim = settings.regression, self._state.dim
        candidates = [space.refined(dim, misfits)]
        if space.is_local and dim == 1 and "samples" not in self._given:
            # Few knots were only a first try for smooth data, and a doubling may not show a gain.
            usual = default_splines(self._problem, None, settings.space)
            candidates[:0] = [usual] if usual and usual.size(dim) > space.size(dim) else []
        if not space.is_local:
            default, local = default_polynomials(self._state, None), self.local(settings, misfits)
            is_exhausted = space.size(dim) > default.size(dim)
            # Splines for costly samples start with few knots, and are worth trying all the same.
            is_larger = local.regression.size(dim) > _SPLINE_PRICE * space.size(dim)
            is_worth_it = is_larger or has_costly_samples(self._problem, settings.space)
            if is_far and space.size(dim) < default.size(dim):
                candidates.insert(0, default)
            elif (is_far or is_exhausted) and is_worth_it and local != settings:
                return local
        for candidate in candidates:
            is_new = candidate not in [space, *self._left]
            if is_new and self.limits.allow(candidate, dim, settings.steps):
                return self.with_space(settings, candidate)
        return settings

    def _coarser(self, settings: Settings) -> Settings:
        """With a global space that overshoots less, where there can be no splines."""
        smaller = settings.regression.coarsened()
        if self._state.dim <= 2 or smaller == settings.regression:
            return settings
        return self.with_space(settings, smaller)

    def with_space(self, settings: Settings, space: Regression) -> Settings:
        """With this regression space and samples that suit it, if the user and the limits allow."""
        dim, old = self._state.dim, settings.regression
        if "regression" in self._given or space == old:
            return settings
        if space.is_adaptive and not self.limits.allow(space, dim, settings.steps):
            return settings
        if "samples" in self._given and settings.samples < LEAST_EACH * space.size(dim):
            return settings
        self._left.append(old)
        samples = default_samples(self._state, space, settings.space)
        if not space.is_local:  # Few samples stay few, but the fit of a higher degree needs more.
            samples = min(
                samples, math.ceil(1.5 * settings.samples * space.size(dim) / old.size(dim))
            )
        samples = max(samples, choosing_samples(self._problem, space, settings.space))
        return self.changed(settings, regression=space, samples=samples)


def has_open_steps(given: Collection[str], has_tol: bool, scheme: str) -> bool:
    """Whether accuracy may choose the steps. With no `tol`, Euler's stay as the paper has them."""
    return "times" not in given and (has_tol or SCHEMES[scheme].order > 1)
