"""Fits the first regression space to the terminal value, which costs no sweep."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backward.sweep.run import Run
from ...backward.sweep.settings import (
    Settings,
    ample_samples,
    default_ridge,
    has_costly_samples,
    turned_terms,
)
from ...stochastic.protocols import Misfit, Regression, State
from ...stochastic.regression.directions import GradientSpectrum
from ...stochastic.regression.sparse import SparsePolynomials
from ...stochastic.sampling import Directions
from ...support.arrays import row_norms
from ...support.parallel import total
from .settings import Refiner

_SHARE = 0.2  # The fit may miss this share of the aim, as r's error is a few times q's.
_NEGLIGIBLE = 0.02  # Directions that hold this share of the aim together are left out.
_GRADIENTS, _STEP = 48, 1e-6  # The gradient is read at so many samples, with this step in z.
_TURNS = 4  # Each fit about squares the error of the directions.
_MOST_TURNED = 4  # Polynomials of a high degree in more directions are too many.
_GAIN = 1.3  # A larger space that gains less has met a kink, or the scatter of a function of paths.


class _Trial(NamedTuple):
    """The fit of the terminal value in some settings, and its relative error."""

    settings: Settings
    misfit: Misfit
    error: float


class TerminalSpace:
    """Its methods are collective.

    Args:
        make: Sets up the run of some settings.
        aim: The error that the solution may have.
    """

    def __init__(
        self, state: State, refiner: Refiner, make: Callable[[Settings], Run], aim: float
    ) -> None:
        self._refiner, self._make, self._aim = refiner, make, aim
        self._ample = ample_samples(state)

    def settings(self, run: Run, is_rough: bool) -> Settings:
        """With splines along a kink, with axes turned along smooth data, or with more terms."""
        problem, settings, dim = run.problem, run.settings, run.problem.state.dim
        if not self._refiner.has_open_regression or settings.regression.is_local:
            return settings
        if is_rough:
            return self._along_kink(run) if dim > 2 and problem.has_normal_state else settings
        is_adaptive = settings.regression.is_adaptive
        may_turn = dim > 1 and (is_adaptive or has_costly_samples(problem, settings.space))
        if not (may_turn or is_adaptive):
            return settings
        first = _trial(run)
        if not (may_turn and problem.has_normal_state and problem.is_random(problem.terminal)):
            return self._grown(first, dim).settings
        spectrum, most = _spectrum(run), min(_MOST_TURNED, dim - 1)
        if directions := spectrum.active(most, 1 - (_NEGLIGIBLE * self._aim) ** 2):
            return self._grown(self._turned(first, directions, dim), dim).settings
        # Directions that hold only most of the gradient may mix entries that are better left apart.
        trials = [self._grown(first, dim)]
        if (
            is_adaptive
            and trials[0].error > _SHARE * self._aim
            and (directions := spectrum.active(most))
        ):
            trials.append(self._grown(self._turned(first, directions, dim), dim))
        return min(trials, key=lambda trial: trial.error).settings

    def _grown(self, trial: _Trial, dim: int) -> _Trial:
        """With more terms, for as long as they are needed and help."""
        while trial.settings.regression.is_adaptive and trial.error > _SHARE * self._aim:
            larger = self._tried(trial, trial.settings.regression.refined(dim, [trial.misfit]))
            if not _GAIN * larger.error < trial.error:
                break
            trial = larger
        return trial

    def _along_kink(self, run: Run) -> Settings:
        """A jump has no gradient to read, so the directions come from fits, each from the last."""
        trial = _trial(run)
        # A linear fit has one gradient for each mode, and so may hide a second direction.
        trial = self._tried(
            trial, run.settings.regression.refined(run.problem.state.dim, [trial.misfit])
        )
        # The wiggles of a polynomial at a jump may hide its direction, so one is tried anyway.
        spectrum, least = GradientSpectrum.of_fits([trial.misfit]), trial.error / _GAIN
        directions = spectrum.active(2) or spectrum.directions[:1]
        ridge = default_ridge(run.problem, directions, run.settings.space)
        first = trial = self._tried(trial, ridge)
        if first.settings.regression != ridge:
            return run.settings
        for _ in range(_TURNS):
            ridge = ridge.turned([trial.misfit])
            trial = self._tried(first, ridge)
        # Only now do the terms across show, and not the error of the directions.
        while (wider := ridge.widened([trial.misfit])) != ridge:
            wider = wider.turned([trial.misfit])
            if not _GAIN**0.5 * (larger := self._tried(trial, wider)).error < trial.error:
                break
            ridge, trial = wider, larger
        return trial.settings if spectrum.active(2) or trial.error < least else run.settings

    def _turned(self, trial: _Trial, directions: Directions, dim: int) -> _Trial:
        """In polynomials of a high degree along these directions."""
        terms = turned_terms(dim, directions)
        return self._tried(trial, SparsePolynomials(terms=terms, directions=directions))

    def _tried(self, trial: _Trial, space: Regression) -> _Trial:
        """In another space, or the same trial if the user's samples or the limits forbid it."""
        settings = self._refiner.with_space(trial.settings, space)
        if settings == trial.settings:
            return trial
        # Even where a sweep's samples are costly, those of the terminal value are not.
        run = self._make(replace(settings, samples=max(settings.samples, self._ample)))
        return _trial(run)._replace(settings=settings)


def _spectrum(run: Run) -> GradientSpectrum:
    """That of the terminal value's own gradient, by differences."""
    design, comm = run.last_level.design, run.comm
    z, chart, some = design.z, design.chart, design.index < _GRADIENTS
    offsets = np.linalg.solve(
        total(comm, z.T @ z), total(comm, z.T @ (design.states - chart.centre))
    )
    states = design.states[some, None] + _STEP * np.r_[0 * offsets[:1], offsets]
    values = run.space.terminal(states.reshape(-1, len(chart.centre)))
    values = values.reshape(*states.shape[:2], math.prod(values.shape[1:]))
    slopes = (values[:, 1:] - values[:, :1]) * np.sqrt(design.weights[some, None, None])
    return GradientSpectrum.of_slopes(comm, slopes, chart)


def _trial(run: Run) -> _Trial:
    terminal, level = run.terminal, run.terminal.level
    fit = terminal.fits.q
    squares = np.c_[row_norms(terminal.misfits), row_norms(fit(level.states))] ** 2
    missed, whole = run.comm.bcast(level.mean(squares).tolist())
    # A fit leaves less at its own samples than at others, as in generalised cross-validation.
    error = (missed / whole) ** 0.5 / (1 - len(fit.coefficients) / level.count) if whole else 0.0
    return _Trial(run.settings, level.misfit(fit, terminal.misfits), error)
