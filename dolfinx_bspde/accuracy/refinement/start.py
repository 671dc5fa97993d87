"""The settings of a first sweep, as far as the terminal value shows what they should be."""

from dataclasses import replace

import numpy as np

from ...backward.equation.time_grid import time_grid
from ...backward.sweep.run import CALLS_EACH, Run
from ...backward.sweep.settings import (
    SCHEMES,
    Settings,
    choosing_samples,
    default_samples,
    lean_splines,
)
from ...space.reduction import expected_size
from ...space.rule import Tables
from ...stochastic.protocols import Regression, State
from ...support.arrays import flatten_rows, row_norms
from .settings import Refiner

_FIRST_STEPS = {1: 16, 2: 8}  # By the scheme's order, the fewest from which to extrapolate.
_FIRST_SAMPLES_EACH = 3  # So many for each function suffice for smooth data of a Gaussian state.
_TERMINAL_SHARE = 0.02  # The first regression space may miss this share of `tol` at T.
_LOOSEST_RULE = 3e-3  # A reduced rule with a looser tolerance is hardly smaller.
_MOST_TERMINAL = 2**19  # So many samples at T place a jump to 0.01%.
# This bounds the samples at T times the coefficients, which are all stored.
_TERMINAL_ENTRIES = 5e7
_FREE_POINTS = 1e7  # Any solve can afford so many evaluations of the terminal value.


def for_smooth_data(refiner: Refiner, run: Run, tol: float) -> Settings:
    """Less than the defaults, which is enough for many smooth problems and a loose `tol`."""
    state, scheme = run.problem.state, SCHEMES[run.settings.scheme]
    settings = refiner.changed(run.settings, quadrature_tolerance=min(tol / 3, _LOOSEST_RULE))
    if state.is_simulated and state.dim == 1 and settings.regression.is_local:
        lean = lean_splines(state)
        is_smaller = lean.size(1) < settings.regression.size(1)
        is_enough = is_smaller and _holds(run, lean, _TERMINAL_SHARE * tol)
        return refiner.with_space(settings, lean) if is_enough else settings
    if state.is_simulated or settings.regression.is_local:
        return settings
    fit = run.terminal.fits.q
    space = settings.regression.trimmed(fit.coefficients, fit.chart.rank, _TERMINAL_SHARE * tol)
    # What modes cannot follow moves too fast for so few steps.
    steps = scheme.default_steps if settings.space == "nodes" else _FIRST_STEPS[scheme.order]
    times = time_grid(run.problem.T, steps, graded=False)
    settings = refiner.changed(settings, regression=space, times=times)
    few = _FIRST_SAMPLES_EACH * settings.regression.size(state.dim)
    enough = default_samples(state, settings.regression, settings.space)
    least = choosing_samples(run.problem, settings.regression, settings.space)
    return refiner.changed(settings, samples=max(min(few, enough), least))


def _holds(run: Run, regression: Regression, loss: float) -> bool:
    """Whether a space leaves no more than this share of the terminal value. Collective."""
    level = run.last_level
    space, values = regression.space(level.design.chart), run.terminal.fits.q(level.states)
    project, _ = space.projector(level.design.z, level.weights, run.comm)
    rows = flatten_rows(values)
    gaps = space.evaluate(level.design.z, project(rows)) - rows
    missed, whole = level.mean(np.c_[row_norms(gaps), row_norms(rows)] ** 2)
    return run.comm.bcast(bool(missed <= loss**2 * whole))


def for_rough_data(refiner: Refiner, settings: Settings, tables: Tables, state: State) -> Settings:
    """With graded steps, splines, and as many samples at T as the sweep's cost warrants."""
    settings = refiner.graded(refiner.local(settings))
    if not settings.regression.is_local:
        return settings
    # A kink needs as many samples in nodes as in modes.
    enough = default_samples(state, settings.regression, "modes")
    settings = refiner.changed(settings, samples=max(settings.samples, enough))
    points = tables.full.comm.allreduce(len(tables.full))
    reduced = min(points, expected_size(len(tables.rates), tables.dim))
    sweep = CALLS_EACH * settings.steps * settings.samples * reduced
    count = min(
        refiner.limits.denser[min(state.dim, 2) - 1] * settings.samples,
        _MOST_TERMINAL,
        _TERMINAL_ENTRIES / len(tables.rates),
        max(sweep, _FREE_POINTS) / points / 2,
    )
    power_of_two = 1 << int(np.log2(max(count, 1)))
    return replace(settings, terminal_samples=max(settings.samples, power_of_two))
