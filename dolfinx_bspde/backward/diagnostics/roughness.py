"""Finds out whether the terminal value has a kink or a jump in the state, however narrow."""

import numpy as np

from ...space.reduction import scattered
from ...space.rule import Rule
from ...stochastic.chart import unwarped, warped
from ...stochastic.level import Level
from ...support.arrays import Array, flatten_rows
from ...support.parallel import collective, concatenate
from ..equation.problem import ProblemData
from ..quadrature.kernel import evaluate

_POINTS = 6  # Few points of the mesh do, as a kink in the state seldom keeps to a small region.
# All lines together have so many. In one dimension they are 0.0007 deviations apart.
_STATES = 2**14
_ROUNDING = 1e-12  # This share of the largest value on a line is rounding.
# Fourth differences at four times the spacing are 256 times as large for a smooth function, and
# 16 times at most for one whose second derivative jumps.
_SMOOTH_RATIO = 48


def is_rough(problem: ProblemData, rule: Rule, level: Level) -> bool:
    """Scan the terminal value along lines across the samples at T. Collective."""
    call = problem.terminal_call(level.states[:0])
    if "path" in call.plain or not call.varies or not level.design.chart.rank:
        return False
    points, lines = scattered(rule, _POINTS), _lines(level)
    with collective(level.comm):
        values = [evaluate(points, problem.terminal_call(states)) for states in lines]
    return level.comm.bcast(any(_breaks(flatten_rows(v.swapaxes(0, 1))) for v in values))


def _lines(level: Level) -> list[Array]:
    """States between the samples that lie furthest out in some directions."""
    chart = level.design.chart
    axes = np.eye(chart.rank)
    directions = axes if chart.rank == 1 else np.r_[axes[:3], [axes.sum(0), axes[0] - axes[1]]]
    directions = np.r_[directions, -directions]
    reach = np.r_[level.design.z @ directions.T, np.full((1, len(directions)), -np.inf)]
    states = np.r_[level.states, chart.centre[None]][reach.argmax(axis=0)]
    furthest = concatenate(level.comm, reach.max(axis=0)[None]).argmax(axis=0)
    ends = warped(concatenate(level.comm, states[None])[furthest, range(len(states))], chart.warp)
    shares = np.linspace(0, 1, 2 * _STATES // len(ends))[:, None]
    pairs = zip(*np.split(ends, 2), strict=True)
    return [unwarped(start + shares * (end - start), chart.warp) for start, end in pairs]


def _breaks(values: Array) -> bool:
    """Whether a column of equally spaced values is not smooth. The fit reports a NaN."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    fine = abs(np.diff(values, 4, axis=0))
    row, column = np.unravel_index(fine.argmax(), fine.shape)
    nearby = values[max(0, row - 24) : row + 28, column]
    coarse = max(abs(np.diff(nearby[k::4], 4)).max() for k in range(4))
    return bool(fine.max() > max(coarse / _SMOOTH_RATIO, _ROUNDING * abs(values).max()))
