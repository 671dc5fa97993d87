"""The check that every solve makes of itself, for a small part of its cost.

It estimates the errors of the time steps and the regression in three stages.

1. Fresh paths run from 0 to T, under the law from which q(0) takes its value (`fresh_paths.py`).
2. On their way, local errors are measured: in a few windows of two steps, on a few dates of
   exercise, and at T (`windows.py`). A local error is called a defect.
3. The defects are interpolated to all steps, carried back in time and summed (`propagation.py`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...backward.result.estimate import ErrorEstimate
from ...backward.result.norms import HORIZON, Errors, floored_sizes, last_level, over_time
from ...backward.result.solution import SolutionData
from ...backward.sweep.run import Run
from ...backward.sweep.stepping import Progress
from ...stochastic.protocols import Misfit
from ...stochastic.sampling import Drift
from ...support.arrays import Array
from ...support.errors import ConvergenceError, NonFiniteError
from .coordinates import coordinates_of
from .fresh_paths import FreshPaths
from .propagation import Defect, Propagation, interpolated_defects, step_error, total_rates
from .window_starts import WindowStarts
from .windows import DefectMeter, Window

_TARGETS = 6  # The errors are summed at the windows, and at so many more times.
_DATES = 4  # So many dates of exercise stand for the others.
_R_WEIGHT = 0.6  # The figures for r are the more cautious, and count for this share.
_UNKNOWN = Errors(1.0, 1.0, 1.0, 1.0)


class CheckResult(NamedTuple):
    """The errors from "time" and "regression", and the drift that the samples lack, if any.

    The errors are relative to `sizes`, which a check that failed does not have.
    """

    estimate: ErrorEstimate
    drift: Drift | None
    sizes: Errors | None
    misfits: Sequence[Misfit] = ()


class _Defects(NamedTuple):
    """All that the paths have measured, by the index of the time.

    Attributes:
        regular: The windows that stand for their neighbours. Any other one lies across a jump.
        final_decays: As `Window.decays`, at T.
    """

    windows: Mapping[int, Window]
    regular: list[int]
    exercises: Mapping[int, Defect]
    terminal: Defect
    final_decays: Array


def self_check(
    run: Run, state: Progress, solution: SolutionData, has_layer: bool
) -> CheckResult | None:
    """Check a finished sweep. If it has a layer at T, that is left out. Collective.

    The result is None if the check fails for a reason of its own, which says nothing of the sweep.
    """
    worst = at_worst(run.problem.T, has_layer)
    try:
        with np.errstate(all="ignore"):
            misfits: list[Misfit] = []
            errors, drift, sizes = run.comm.bcast(
                _check(run, state, solution, worst.until, misfits)
            )
    except ConvergenceError:  # A double step has no solution, so the sweep's were barely possible.
        return CheckResult(worst, None, None)
    except NonFiniteError:  # A fresh path has left the domain of a callable.
        return None
    if drift is not None:
        errors = finite_parts(errors) | {"regression": _UNKNOWN}
    elif not np.isfinite([*errors.values()]).all():
        return None
    return CheckResult(replace(worst, errors=errors), drift, sizes, misfits)


def at_worst(T: float, has_layer: bool) -> ErrorEstimate:
    """The verdict on steps that are far too long."""
    errors = {"time": _UNKNOWN, "regression": _UNKNOWN.times(0)}
    return ErrorEstimate(errors, T * (HORIZON if has_layer else 1), has_layer)


def finite_parts(errors: Mapping[str, Errors]) -> dict[str, Errors]:
    """With 100% for each part that could not be measured."""
    return {cause: e if np.isfinite(e).all() else _UNKNOWN for cause, e in errors.items()}


def weighted(check: ErrorEstimate) -> ErrorEstimate:
    """The self-check's errors, as far as they are acted on."""
    weights = np.array([1, _R_WEIGHT, 1, _R_WEIGHT])
    return replace(check, errors={cause: e.times(weights) for cause, e in check.errors.items()})


def _check(
    run: Run, state: Progress, solution: SolutionData, until: float, misfits: list[Misfit]
) -> tuple[dict[str, Errors], Drift | None, Errors]:
    coordinates, times = coordinates_of(solution), run.levels.process.times
    paths = FreshPaths(run, solution.trajectory, coordinates)
    defects = _measure(DefectMeter(run, state, coordinates, paths, misfits), until < run.problem.T)
    errors = _absolute_errors(defects, times, coordinates.rates, run.scheme.order, until)
    if len(times) == 2:  # A single step has no window.
        errors["time"] = _UNKNOWN.times(np.inf)
    sizes = _sizes(solution, defects.windows, times, until)
    return {cause: part.over(sizes) for cause, part in errors.items()}, paths.missing_drift(), sizes


def _measure(meter: DefectMeter, has_layer: bool) -> _Defects:
    """Take the paths to T, and measure on their way."""
    run, history, paths = meter.run, meter.state.history, meter.paths
    starts = WindowStarts(run, history)
    regular = starts.regular()
    chosen = {*regular, *starts.at_jump(has_layer)}
    dates = [j for j in sorted(history) if j and history[j].raised_q]
    tried = dates[:: -(len(dates) // _DATES + 1)]
    windows, exercises = {}, {}
    for j in sorted({*chosen, *tried}):
        paths.advance(j)
        if j in chosen:
            windows[j] = meter.window(j)
        if j in tried:
            exercises[j] = meter.exercise(j)
    paths.advance(len(run.levels.process.times) - 1)
    at_dates = {j: exercises[min(k for k in tried if k >= j)] for j in dates}
    return _Defects(windows, regular, at_dates, meter.terminal(), meter.decays(run.last_level))


def _absolute_errors(
    defects: _Defects, times: Array, rates: Array, order: int, until: float
) -> dict[str, Errors]:
    """The errors that the defects add up to, in coordinates that decay at these rates."""
    windows, last, end = defects.windows, len(times) - 1, last_level(times, until)
    marks = [*windows, last]
    decays = np.array([*(window.decays for window in windows.values()), defects.final_decays])
    spread = np.linspace(0, end, _TARGETS).round().astype(int)
    targets = np.union1d(spread, np.minimum(marks, end))
    carry = Propagation(times, rates, marks, decays, targets)

    regression = carry.single(defects.terminal, last)
    for j, defect in defects.exercises.items():  # Errors are those of the fields after a date.
        regression[targets < j] += carry.single(defect, j)[targets < j]
    time = np.zeros_like(regression)
    if defects.regular:
        of_steps, of_fits = _at_every_step(windows, defects.regular, times, rates, order)
        time += carry.series(of_steps, np.arange(last))
        regression += carry.series(of_fits, np.arange(last))
    for j in windows.keys() - defects.regular:
        # Across a jump, two steps err about as much as they differ from one.
        window, h = windows[j], times[j + 2] - times[j]
        factor = step_error(h, total_rates(rates, window.rate), window.damping, order)
        time += carry.single(window.time._replace(size=window.time.size * factor), j)

    local_r = np.interp(targets, [*windows] or [0], [w.local_r for w in windows.values()] or [0.0])
    return {
        "time": _norms(times, targets, time, local_r),
        "regression": _norms(times, targets, regression, 0 * local_r),
    }


def _at_every_step(
    windows: Mapping[int, Window], regular: list[int], times: Array, rates: Array, order: int
) -> tuple[Defect, Defect]:
    """The defects (steps, 4, n) of each step and of its fit, scaled to the step's own length."""
    levels, count, h = np.array(regular), len(times) - 1, np.diff(times)[:, None, None]
    rate = np.interp(np.arange(count), levels, [windows[j].rate for j in regular])
    damping = np.interp(np.arange(count), levels, [windows[j].damping for j in regular])
    rates = total_rates(rates, rate[:, None, None])
    steps = interpolated_defects([windows[j].time for j in regular], levels, count)
    fits = interpolated_defects([windows[j].regression for j in regular], levels, count)
    return (
        steps._replace(size=steps.size * step_error(h, rates, damping[:, None, None], order)),
        fits._replace(size=fits.size * h * exprel(-h * (rates + fits.damping))),
    )


def _norms(times: Array, levels: Array, errors: Array, local_r: Array) -> Errors:
    q, r, initial_q, initial_r = np.sum(errors**2, axis=2).T
    initial = np.sqrt([initial_q[0], initial_r[0] + local_r[0] ** 2]).tolist()
    return Errors(*over_time(times, levels, q, r + local_r**2)[:2], *initial)


def _sizes(
    solution: SolutionData, windows: Mapping[int, Window], times: Array, until: float
) -> Errors:
    """What the errors are relative to, from the mean squares of q and r in the windows."""
    trajectory, problem = solution.trajectory, solution.require_source("").problem
    squares = np.array([window.squares for window in windows.values()] or [np.zeros(2)])
    q = max(float(np.sqrt(squares[:, 0].max())), *(fit.magnitude() for fit in trajectory.q))
    levels = np.arange(last_level(times, until) + 1)
    r = np.exp(np.interp(levels, [*windows] or [0], np.log(squares[:, 1] + 1e-300)))
    return floored_sizes(
        trajectory, problem, solution.rates[0], q, over_time(times, levels, r, r).r
    )
