"""The check that every solve makes of itself, for a small part of its cost.

At a few times, one step is taken over two of the sweep's, from its samples and from fresh paths.
The gap to the sweep's own result is the error of the steps. What the fit leaves of that step's
values is the error of the regression. The paths follow the driver's drift, wherever the samples
lie, and meet the terminal value at T.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import exprel

from ...backward.result.estimate import ErrorEstimate
from ...backward.result.norms import HORIZON, Errors, floored_sizes, last_level, over_time
from ...backward.result.solution import SolutionData
from ...backward.schemes.protocol import Fits
from ...backward.sweep.run import Run
from ...backward.sweep.stepping import Progress
from ...stochastic.level import Level
from ...stochastic.sampling import REACH, Drift
from ...support.arrays import Array, row_norms
from ...support.errors import ConvergenceError, NonFiniteError
from .coordinates import Coordinates, coordinates_of
from .defects import DefectNorms
from .fresh_paths import FreshPaths
from .propagation import SATURATED, Defect, at_every_step, carried, step_error

_STEPS_EACH = 10, 16  # to the first three windows, and to more; each costs one and a half steps
_MOST_WINDOWS = 12  # the defects vary smoothly in between
_CROWDING = 1.5  # of the windows toward T, where the solution changes fastest
_TARGETS = 6  # more times at which the errors are summed
_DATES = 4  # of exercise, which stand for the others
_ABRUPT = 8  # times the median: such a change of the driver gets a window of its own
_AROUND = 7  # changes, of which that median is taken; a jump makes two
_TERMINAL_POINTS = 2**16  # the fresh terminal values may always cost this many points
_TERMINAL_SHARE = 8  # and else one sample in so many
_R_WEIGHT = 0.6  # The figures for r are the more cautious, and count for this share.
_UNKNOWN = Errors(1.0, 1.0, 1.0, 1.0)


class Verdict(NamedTuple):
    """The errors from "time" and "regression", and the drift that the samples lack, if any.

    The errors are relative to `sizes`, which a check that failed does not have.
    """

    estimate: ErrorEstimate
    drift: Drift | None
    sizes: Errors | None


class _Window(NamedTuple):
    """The defects of a step of unit weight, the part of r's that stays at its time, and context."""

    time: Defect
    regression: Defect
    local_r: float
    squares: Array  # the mean squares of q and r
    decays: Array  # of q and r since t = 0, but for the eigenvalues
    rate: float
    damping: float


def self_check(run: Run, state: Progress, solution: SolutionData, is_rough: bool) -> Verdict:
    """Judge a finished sweep; with rough terminal data, up to the layer at T. Collective."""
    until = run.problem.T * (HORIZON if is_rough else 1)
    try:
        with np.errstate(all="ignore"):
            errors, drift, sizes = _check(run, state, solution, until)
    except (ConvergenceError, NonFiniteError):  # so the sweep's own steps were barely possible
        errors, drift, sizes = {"time": _UNKNOWN, "regression": _UNKNOWN.times(0)}, None, None
    errors = {cause: e if np.isfinite(e).all() else _UNKNOWN for cause, e in errors.items()}
    errors |= {} if drift is None else {"regression": _UNKNOWN}
    return run.comm.bcast(Verdict(ErrorEstimate(errors, until, is_rough), drift, sizes))


def weighted(check: ErrorEstimate) -> ErrorEstimate:
    """The self-check's errors, as far as they are acted on."""
    weights = np.array([1, _R_WEIGHT, 1, _R_WEIGHT])
    return replace(check, errors={cause: e.times(weights) for cause, e in check.errors.items()})


def _check(
    run: Run, state: Progress, solution: SolutionData, until: float
) -> tuple[dict[str, Errors], Drift | None, Errors]:
    regular, abrupt = _window_starts(run, state.history, until < run.problem.T)
    dates = [j for j in sorted(state.history) if j and state.history[j].raised_q]
    tried = dates[:: -(len(dates) // _DATES + 1)]
    trajectory, coordinates = solution.trajectory, coordinates_of(solution)
    paths, windows, exercises = FreshPaths(run, trajectory, coordinates), {}, {}
    for j in sorted({*regular, *abrupt, *tried}):
        paths.advance(j)
        if j in (*regular, *abrupt):
            windows[j] = _measure(run, coordinates, paths, state, j)
        if j in tried:
            exercises[j] = _exercise_defect(run, coordinates, paths, state.history[j], j)
    paths.advance(len(run.levels.process.times) - 1)
    terminal, decays = _terminal_defect(run, coordinates, paths), _decays(paths, run.last_level)
    sudden = {j: exercises[min(k for k in tried if k >= j)] for j in dates}
    errors = _errors(run, coordinates, windows, regular, sudden, terminal, decays, until)
    if len(run.levels.process.times) == 2:  # a single step has nothing to be compared with
        errors["time"] = _UNKNOWN.times(np.inf)

    squares = np.array([window.squares for window in windows.values()] or [np.zeros(2)])
    q = max(float(np.sqrt(squares[:, 0].max())), *(fit.magnitude() for fit in trajectory.q))
    times = run.levels.process.times
    levels = np.arange(last_level(times, until) + 1)
    r = np.exp(np.interp(levels, [*windows] or [0], np.log(squares[:, 1] + 1e-300)))
    sizes = floored_sizes(
        trajectory, run.problem, solution.rates[0], q, over_time(times, levels, r, r).r
    )
    return {cause: part.over(sizes) for cause, part in errors.items()}, paths.missing_drift(), sizes


def _window_starts(
    run: Run, history: Mapping[int, Fits], is_rough: bool
) -> tuple[list[int], list[int]]:
    """The levels that stand for their neighbours, and one at which the driver jumps, if any."""
    steps, last = run.settings.steps, len(run.levels.process.times) - 1
    # A second-order scheme's first step is of another kind, so no window holds it.
    latest = last - 2 - (run.scheme.order > 1)
    top = min(max(steps - 3, 0), latest)
    few, more = (steps // each for each in _STEPS_EACH)
    count = int(np.clip(max(min(few, 3), more), 2, _MOST_WINDOWS))
    starts = np.unique(np.rint(top * (1 - np.linspace(0, 1, count) ** _CROWDING)).astype(int))
    is_cut = np.isin(run.levels.process.times, run.problem.breakpoints.restarts) & (
        run.scheme.order > 1
    )

    def is_usable(j: int) -> bool:
        return j >= 0 and j + 2 in history and not is_cut[j + 1 : j + 3].any()

    nearby = ([k for k in (j, j - 1, j - 2) if is_usable(k)][:1] for j in starts.tolist())
    regular = sorted({j for found in nearby for j in found})
    # Rough data bend the driver near T, which is no jump.
    levels = [j for j in range(1, top + 1 if is_rough else last) if j in history]
    if len(levels) < _AROUND or len({history[j].f.coefficients.shape for j in levels}) > 1:
        return regular, []
    h = np.diff(run.levels.process.times[levels])
    slopes = np.diff([history[j].f.coefficients.ravel() for j in levels], axis=0) / h[:, None]
    bends = row_norms(np.diff(slopes, axis=0)) * np.minimum(h[:-1], h[1:])
    padded = np.pad(bends, _AROUND // 2, "median", stat_length=_AROUND)
    excess = bends - _ABRUPT * np.median(sliding_window_view(padded, _AROUND), axis=1)
    excess *= [is_usable(j) and not is_cut[j + 3] for j in levels[:-2]]
    # Euler reads the driver at a step's start, so the window must start just before the jump.
    k = int(excess.argmax())
    j, (first, second) = levels[k], row_norms(slopes[k : k + 2])
    j += bool(second > first and j < latest and is_usable(j + 1))
    return regular, run.comm.bcast([j] if excess[k] > 0 else [])


def _measure(
    run: Run, coordinates: Coordinates, paths: FreshPaths, state: Progress, j: int
) -> _Window:
    own, (level, inside) = state.history[j], _with_paths(run, paths, j, j + 2)
    level.scale, level.variation = state.scale, state.variation
    if (between := state.history[j + 1]).raised_q:  # two steps with no exercise between them
        own = run.scheme.step(run.levels[j], between._replace(raised_q=None)).fits
    fits, values, _ = run.scheme.step(level, state.history[j + 2])

    states, gap = level.states, fits.q - own.q
    q_gap, r_gap, q = gap(states), level.derivative(gap), own.q(states)
    r = own.r(states)
    misfit, local = values() - q - q_gap, fits.r(states) - r - r_gap
    q, r, q_gap, r_gap, misfit, local = map(coordinates.of, (q, r, q_gap, r_gap, misfit, local))
    norms = DefectNorms(level, paths, inside)
    means = level.mean(np.c_[row_norms(q) ** 2, row_norms(r) ** 2, row_norms(local) ** 2])

    # Richardson's extrapolation, with the error that a step makes in a mode of each stiffness.
    h1, h2 = np.diff(level.process.times[j : j + 3])
    rates, order = _rates(coordinates, paths.rate), run.scheme.order
    damping = min(float(means[1] / (2 * means[0] + 1e-300)), SATURATED / level.h)
    first, second, both = (step_error(h, rates, damping, order) for h in (h1, h2, level.h))
    time = norms.of_steps(q_gap, r_gap)
    time = time._replace(size=time.size / (both - first - np.exp(-h1 * rates) * second))

    squares, fresh = misfit[: len(level.index)] ** 2, misfit[len(level.index) :]
    regression = norms.of_misfit(squares, fresh)
    weight = level.h * exprel(-level.h * (rates + regression.damping))
    regression = regression._replace(size=regression.size / weight)
    local_r = float(np.sqrt(means[2])) / (2**order - 1)
    return _Window(time, regression, local_r, means[:2], _decays(paths, level), paths.rate, damping)


def _decays(paths: FreshPaths, level: Level) -> Array:
    return paths.mean_discount() + np.array([0.0, paths.forgetting(level.design.chart)])


def _rates(coordinates: Coordinates, rate: float | Array) -> Array:
    """How fast each mode forgets."""
    return coordinates.rates + np.maximum(rate, 0)


def _exercise_defect(
    run: Run, coordinates: Coordinates, paths: FreshPaths, fits: Fits, j: int
) -> Defect:
    assert fits.raised_q is not None
    level, inside = _with_paths(run, paths, j, j + 1)
    misfit = coordinates.of(fits.raised_q(level.states) - run.exercising.raised(level, fits))
    own = len(level.index)
    return DefectNorms(level, paths, inside).of_misfit(misfit[:own] ** 2, misfit[own:])


def _with_paths(run: Run, paths: FreshPaths, j: int, to: int) -> tuple[Level, Array]:
    """The j-th level with those of the paths that are within its reach, and which those are."""
    level = run.levels[j]
    inside = (abs(level.design.chart(paths.states)) <= REACH).all(axis=1)
    return level.stretched(to, paths.states[inside], -(-paths.count // run.comm.size)), inside


def _terminal_defect(run: Run, coordinates: Coordinates, paths: FreshPaths) -> Defect:
    terminal, bias = run.terminal, np.zeros(1)
    if terminal.noise is not None:
        noise = coordinates.of(terminal.noise(paths.states))
        bias = DefectNorms(run.last_level, paths).significant_mean(noise, 0)
    affordable = _TERMINAL_POINTS // run.quadrature.points, run.settings.samples // _TERMINAL_SHARE
    paths = paths.first(max(*affordable, 2))
    fresh = terminal.fits.q(paths.states)
    if "path" in run.problem.terminal.names:  # one path tells little of the mean given its state
        fresh[:] = 0.0
    else:
        fresh -= run.space.terminal(paths.states)
    # The scatter of a path's replicas is the state's error, not the regression's.
    scatter = 0.0 if terminal.scatter is None else coordinates.of(terminal.scatter)
    squares = coordinates.of(terminal.misfits) ** 2 - scatter**2
    return DefectNorms(terminal.level, paths).of_misfit(squares, coordinates.of(fresh), bias)


def _errors(
    run: Run,
    coordinates: Coordinates,
    windows: Mapping[int, _Window],
    regular: list[int],
    exercises: Mapping[int, Defect],
    terminal: Defect,
    decays: Array,
    until: float,
) -> dict[str, Errors]:
    """The absolute errors that the defects add up to."""
    times, order = run.levels.process.times, run.scheme.order
    last, h = len(times) - 1, np.diff(times)[:, None, None]
    marks = [*windows, last]
    known = np.array([*(window.decays for window in windows.values()), decays])
    decays = np.transpose(
        [np.interp(times, times[marks], column) for column in (*known.T, *known.T)]
    )
    decays = decays[:, :, None] + times[:, None, None] * coordinates.rates
    end = last_level(times, until)
    to = np.union1d(np.linspace(0, end, _TARGETS).round().astype(int), np.minimum(marks, end))
    at_T = Defect(*(entries[None] for entries in terminal))
    regression = carried(at_T, np.array([last]), times, decays, to)
    for j, defect in exercises.items():  # errors are those of the fields just after a date
        alone = Defect(*(entries[None] for entries in defect))
        regression[to < j] += carried(alone, np.array([j]), times, decays, to[to < j])
    time = np.zeros_like(regression)

    if regular:
        levels, steps = np.array(regular), np.arange(last)
        rate = np.interp(steps, levels, [windows[j].rate for j in regular])
        damping = np.interp(steps, levels, [windows[j].damping for j in regular])
        rates = _rates(coordinates, rate[:, None, None])
        each = at_every_step([windows[j].time for j in regular], levels, last)
        each = each._replace(size=each.size * step_error(h, rates, damping[:, None, None], order))
        time += carried(each, steps, times, decays, to)
        each = at_every_step([windows[j].regression for j in regular], levels, last)
        each = each._replace(size=each.size * h * exprel(-h * (rates + each.damping)))
        regression += carried(each, steps, times, decays, to)
    for j in windows.keys() - regular:
        window = windows[j]
        # Across a jump, two steps err about as much as they differ from one.
        size = window.time.size * step_error(
            times[j + 2] - times[j], _rates(coordinates, window.rate), window.damping, order
        )
        alone = Defect(*(entries[None] for entries in window.time._replace(size=size)))
        time += carried(alone, np.array([j]), times, decays, to)

    local_r = np.interp(to, marks[:-1] or [0], [w.local_r for w in windows.values()] or [0.0])
    return {
        "time": _norms(times, to, time, local_r),
        "regression": _norms(times, to, regression, 0 * local_r),
    }


def _norms(times: Array, levels: Array, errors: Array, local_r: Array) -> Errors:
    q, r, initial_q, initial_r = np.sum(errors**2, axis=2).T
    initial = np.sqrt([initial_q[0], initial_r[0] + local_r[0] ** 2]).tolist()
    return Errors(*over_time(times, levels, q, r + local_r**2)[:2], *initial)
