"""Decides the next sweep's settings, from the errors or the failure of the last."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..backward.equation.problem import ProblemData
from ..backward.equation.time_grid import time_grid
from ..backward.result.estimate import ErrorEstimate
from ..backward.sweep.run import Run
from ..backward.sweep.settings import SCHEMES, Settings, default_samples
from ..stochastic.protocols import Regression
from ..support.errors import BSPDEError, LongStepError, NonFiniteError, TooLargeError
from .messages import POOR, WORTHWHILE
from .refinement.settings import UNASKED, WITH_TOL, Remedies

SAFETY = 0.8
"""The estimate must be this far below the tolerance."""

NO_ROOM = 0.97
"""Fixed errors above this share of the goal leave none for the others."""

_DEFAULT_GOAL = 3e-3  # of the self-check, which leaves a margin to 1%
_COSTLY = 3e4  # steps times functions: beyond it, an error that draws no warning is good enough
_FREE_BOUNDARY_WORK = 2e4  # the most with one, which needs a hundred modes and the full rule
_MINOR_SHARE = 0.5  # of the budget, for regression and for quadrature; the steps get the rest
_AIM = 0.7  # of a goal, so that the next attempt meets it
# The regression is mended alone if it has this multiple of the steps' error; or this fraction of
# it, if the space is of the wrong kind. So poor a fit also spoils the measure of the steps.
_SPOILT = 5
_KINK_GAIN = 0.6  # finer splines that leave this share of the error have met a kink of the scheme
_WILD = 16  # times the steps: a call for more may come from a poor fit, so it is met by stages
_RESCUES = 2  # quadruplings of the steps after a failure; if it stays, they are not its cause
_FIRST_STEPS = {1: 16, 2: 8}  # by order: the fewest from which the estimate can extrapolate
_FIRST_SAMPLES_EACH = 3  # enough for smooth functions of a Gaussian state
_TERMINAL_SHARE = 0.02  # of the tolerance, which the first space may miss of the terminal value
_LOOSEST_RULE = 3e-3  # a looser rule is hardly smaller
_SETTINGS = {
    "time": {"times"},
    "regression": {"regression", "samples"},
    "quadrature": {"quadrature_tolerance"},
}


class Planner:
    """A method that returns the very settings that it was given has nothing to offer.

    Attributes:
        causes: Those that it may work on. With no `tol`, Euler keeps its steps.
    """

    def __init__(
        self, problem: ProblemData, scheme: str, given: Collection[str], tol: float | None
    ) -> None:
        self._state = state = problem.state
        given = {*given, *_SETTINGS["regression"]} if problem.is_deterministic else given
        self._given, self._tol = given, tol
        # r has a kink at a free boundary, and converges too slowly to be chased unasked.
        self._costly = 0.0 if problem.has_free_boundary else _COSTLY
        self._order, self._rescues = SCHEMES[scheme].order, 0
        self._misfit: tuple[Regression | None, float] = None, 0.0  # of the last space to be refined
        limits = WITH_TOL if tol else UNASKED
        if state.is_simulated and state.dim == 2:  # a step's cubature costs ten times as much
            limits = replace(limits, work=UNASKED.work)
        if problem.has_free_boundary:
            limits = replace(limits, work=_FREE_BOUNDARY_WORK)
        self.remedies = Remedies(problem, given, limits)
        self.causes = {cause for cause, names in _SETTINGS.items() if names - set(given)}
        if tol is None and self._order == 1:
            self.causes.discard("time")
        if tol is None and "regression" in given:
            self.causes.discard("regression")

    def cheapened(self, run: Run, tol: float) -> Settings:
        """Less than the defaults, which is enough for many smooth problems and a loose `tol`."""
        changed = self.remedies.changed
        settings = changed(run.settings, quadrature_tolerance=min(tol / 3, _LOOSEST_RULE))
        if self._state.is_simulated or settings.regression.is_local:
            return settings
        fit, times = run.terminal.fits.q, time_grid(run.problem.T, _FIRST_STEPS[self._order], False)
        space = settings.regression.trimmed(fit.coefficients, fit.chart.rank, _TERMINAL_SHARE * tol)
        if settings.space == "nodes":  # what modes cannot follow moves too fast for so few steps
            times = time_grid(run.problem.T, SCHEMES[settings.scheme].default_steps, False)
        settings = changed(settings, regression=space, times=times)
        size = settings.regression.size(self._state.dim)
        enough = default_samples(self._state, settings.regression, settings.space)
        return changed(settings, samples=min(_FIRST_SAMPLES_EACH * size, enough))

    def rescued(self, settings: Settings, error: BSPDEError) -> Settings:
        """Settings with which a sweep that failed may succeed."""
        remedies = self.remedies
        if isinstance(error, TooLargeError):
            return settings
        factor = error.factor if isinstance(error, LongStepError) else None
        if factor is None or factor > _WILD:
            # Polynomials overshoot far out, and a steep driver takes that up.
            safer = remedies.local(settings)
            if safer is settings and (isinstance(error, NonFiniteError) or factor or self._rescues):
                safer = remedies.coarser(settings)
            if safer is not settings:
                return safer
        if factor is not None:
            return remedies.more_steps(settings, min(factor, _WILD))
        self._rescues += 1
        return remedies.more_steps(settings, 4) if self._rescues <= _RESCUES else settings

    def is_blocked(self, errors: ErrorEstimate) -> bool:
        """Whether the causes that it cannot work on leave no room for the others."""
        return self._fixed(errors) > NO_ROOM * self._wanted()

    def refined(self, settings: Settings, errors: ErrorEstimate, is_estimate: bool) -> Settings:
        """Settings whose errors should add up to the goal. The errors may be the self-check's."""
        fixed = self._fixed(errors)
        goal = WORTHWHILE * fixed if self.is_blocked(errors) else self._wanted()
        if (
            self._tol is None
            and settings.steps * settings.regression.size(self._state.dim) > self._costly
        ):
            goal = max(goal, POOR)
        if max(errors.total()) <= goal:
            return settings

        time, misfit, rule = (max(errors.total({cause} & self.causes)) for cause in _SETTINGS)
        budget, refined = math.sqrt(goal**2 - fixed**2), settings
        small = _MINOR_SHARE * budget
        allowed = max(small, math.sqrt(max(budget**2 - time**2 - rule**2, 0)))
        if misfit > allowed:
            refined = self._finer_regression(settings, misfit, small)
            is_new_kind = refined.regression.is_local != settings.regression.is_local
            if refined is not settings and misfit > (
                time / _SPOILT if is_new_kind else time * _SPOILT
            ):
                return refined
        if rule > small:
            lower = settings.quadrature_tolerance * 0.5 * small / rule
            refined = self.remedies.changed(refined, quadrature_tolerance=lower)
        left = math.sqrt(
            max(budget**2 - min(misfit, allowed) ** 2 - min(rule, small) ** 2, small**2)
        )
        if time > (_AIM * left if refined is settings else left):
            factor = min(
                (time / (_AIM * left)) ** (1 / self._order), np.inf if is_estimate else _WILD
            )
            if refined.regression.is_local:  # what needs splines changes fastest near T
                refined = self.remedies.graded(refined)
            refined = self.remedies.more_steps(
                refined, factor * np.diff(refined.times).max() / np.diff(settings.times).max()
            )
        return refined

    def _wanted(self) -> float:
        return _DEFAULT_GOAL if self._tol is None else SAFETY * self._tol

    def _fixed(self, errors: ErrorEstimate) -> float:
        return max(errors.total(errors.errors.keys() - self.causes))

    def _finer_regression(self, settings: Settings, error: float, goal: float) -> Settings:
        remedies, (space, earlier) = self.remedies, self._misfit
        self._misfit = settings.regression, error
        if "regression" in self._given:
            return remedies.changed(settings, samples=4 * settings.samples)
        # A kink in the driver puts one as large as the step into q, which no knots resolve.
        is_kink = space is not None and space.is_local and space != settings.regression
        if is_kink and error > _KINK_GAIN * earlier and "time" in self.causes:
            return remedies.more_steps(settings, min(error / goal, 4))
        return remedies.richer(settings, error, goal)
