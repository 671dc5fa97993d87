"""The error of the time steps, by Richardson's extrapolation."""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from ...backward.equation.time_grid import halved
from ...backward.result.norms import Errors, fresh_states, last_level
from ...backward.sweep.settings import SCHEMES
from ...stochastic.trajectory import FieldName, Trajectory
from ...support.arrays import Array, row_norms
from ...support.errors import FAILURES
from ..self_check.propagation import SATURATED, step_error
from .comparison import Comparison

_CREDITED_ORDER = 1.7  # Rough data and stiff modes lower a second-order scheme's order to this.
_INTERVALS = 5  # The interpolation in time is tried in so many steps.
_FIELDS: tuple[FieldName, ...] = ("q", "r")


def time_error(comparison: Comparison) -> Errors:
    """The larger of the steps' error and that of the interpolation between them. Collective.

    The sweep is repeated with steps k times as long, for k = 4, 2 or else 1/2. With the order p,

        ‖q - q_h‖ ≈ ‖q_h - q_kh‖ / |k^p - 1|,

    and likewise for r. If no such sweep succeeds, the self-check's figure stands in.
    """
    solution, (ratio, coarse) = comparison.solution, comparison.coarse
    own = solution.trajectory
    better = replace(own, rates=solution.rates, nodes=3 if own.rates is None else own.nodes + 1)
    if ratio > 1:
        gaps = comparison.distance(comparison.own(coarse), solution.result)
        errors = gaps.times(1 / (_growth(comparison, ratio) - 1))
    else:
        try:
            finer = comparison.own(replace(coarse, times=halved(coarse.times)))
        except FAILURES:
            assert solution.check is not None
            errors = solution.check.errors["time"]
        else:
            gaps = comparison.distance(solution.result, finer)
            errors = gaps.times(1 / (1 - _growth(comparison, 1 / 2)))
            better = replace(finer.projected(comparison.source).trajectory, rates=own.rates)
    return Errors(*np.maximum(errors, _between(comparison, better)).tolist())


def _growth(comparison: Comparison, ratio: float) -> Array:
    """k^p for each of the four errors, where k is the `ratio` of the steps' lengths.

    p is the order that `step_error` shows for the slowest mode, but at most `_CREDITED_ORDER`.
    """
    settings, sizes = comparison.solution.settings, comparison.sizes
    nominal, rate = SCHEMES[settings.scheme].order, comparison.solution.rates[:1]
    h = np.diff(settings.times).max() * np.array([1, ratio])
    damping = min((sizes.r / sizes.q) ** 2 / 2, SATURATED / h.max())
    own, other = step_error(h, rate, damping, nominal) / (h * exprel(-h * rate))
    order = min(np.log(other / own) / np.log(ratio), nominal, _CREDITED_ORDER)
    # A kink within a step's reach makes r(0) converge erratically, as it is one state's slope. So
    # it does q(0) at a point, since a state in which the diffusion vanishes keeps the kink.
    rough = min(order, 1) if settings.regression.is_local else order
    has_points = comparison.source.problem.points is not None
    return ratio ** np.array([order, order, rough if has_points else order, rough])


def _between(comparison: Comparison, better: Trajectory) -> Errors:
    """The distance from a better trajectory, midway between the times."""
    own = comparison.solution.trajectory
    times, squares = own.law.times, []
    last = last_level(times, comparison.until)
    spread = np.linspace(0, last - 1, _INTERVALS).round()
    intervals = np.union1d(spread, max(last - 2, 0)).astype(int)
    # Like T, a date makes a layer just before it.
    intervals -= np.isin(intervals + 1, [*own.raised]) & (intervals > 0)
    if not len(intervals := np.setdiff1d(intervals, np.array([*own.raised]) - 1)):
        return Errors(0.0, 0.0, 0.0, 0.0)
    for j in intervals.tolist():
        t, (states, weights) = (times[j] + times[j + 1]) / 2, fresh_states(own.law, j + 1)
        states = states + own.glide(t, j + 1)
        gaps = (own.at(f, t, states) - better.at(f, t, states) for f in _FIELDS)
        squares.append([weights @ row_norms(gap) ** 2 for gap in gaps])
    q, r = np.transpose(squares)
    before_T = np.arange(max(1, min(last, len(times) - 2)))  # r need not exist at T.
    r = np.average(np.interp(before_T, intervals, r), weights=np.diff(times)[before_T])
    return Errors(*np.sqrt([q.max(), r, 0.0, 0.0]).tolist()).over(comparison.sizes)
