"""Keeps q above an obstacle at all times.

The obstacle ψ pushes q up at a rate μ, which is an unknown of each step. For any
c > 0, q = max(ψ, q - c μ) says that q ≥ ψ, μ ≥ 0, and that one of the two is an equality. That
equation is projected onto the modes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..stochastic.level import Level
from ..support.arrays import Array, flatten_rows, row_norms
from ..support.errors import ConvergenceError
from ..support.parallel import anywhere, collective
from .anderson import Anderson
from .frame import Frame
from .kernel import project
from .problem import ProblemData
from .system import System

LAG = 0.5
"""c over the step. It needs the fewest iterations, and with more the steps' error grows."""

_TOLERANCE = 1e-3  # of the largest c μ. The next step makes up for most of what is left
_ROUNDING = 1e-12  # of the solution's size
_ACCELERATED, _ITERATIONS = 40, 2000  # the plain iteration is slower, but cannot fail


class Shortfall:
    """By how much q lies below the obstacle."""

    def __init__(self, problem: ProblemData) -> None:
        obstacle = problem.obstacle
        assert obstacle is not None
        self._obstacle, self._skips_zero = obstacle, problem.is_positive
        self.names, self.width, self.role = (*obstacle.names, "q"), obstacle.width, obstacle.role

    def __call__(self, arguments: Mapping[str, Any], samples: int, points: int) -> Array:
        obstacle = self._obstacle(arguments, samples, points)
        if self._skips_zero:
            obstacle = np.where(obstacle <= 0, -np.inf, obstacle)
        gaps = obstacle - arguments["q"]
        return np.maximum(gaps, 0.0, out=gaps)

    def require_finite(self, values: Array, t: float) -> None:
        self._obstacle.function.require_finite(values, t, "Only -np.inf is allowed, for no limit.")


def shortfall(system: System, t: float, states: Array, q: Array) -> Array:
    """The coefficients that raise q to the obstacle, within its boundary values. Collective."""
    problem, full = system.problem, system.tables.full
    call = problem.call(Shortfall(problem), t, states, q=q)
    with collective(full.comm):
        gaps = project(full, call)
        call.integrand.require_finite(gaps, t)
    gaps[..., system.n :] = 0.0
    return gaps


def held_up(
    system: System, level: Level, frame: Frame, gain: Array, x: Array, push: Array
) -> tuple[Array, Array]:
    """A step's result and μ, from its result x under a guess `push`. Collective."""
    if not system.problem.is_american:
        return x, push
    # The unknown is y = q - c μ, so q = y + gaps(y), and the step is q = b + gain μ.
    c, b = LAG * level.h, flatten_rows(x - gain * push)
    ratio = flatten_rows(np.broadcast_to(gain / c, x.shape))
    y, gaps, rows = flatten_rows(x - c * push), np.zeros_like(b), np.arange(len(x))
    past, least = None, 0.0
    for iteration in range(_ITERATIONS):
        here, now = frame[rows], y[rows]
        q = here.field(now.reshape(-1, *x.shape[1:]))
        gaps[rows] = flatten_rows(here.inward(shortfall(system, level.t, level.states[rows], q)))
        # This scaling makes the plain iteration Douglas and Rachford's.
        residual = (now + (1 - ratio[rows]) * gaps[rows] - b[rows]) / (1 + ratio[rows])
        if past is None:
            largest = level.comm.allreduce(row_norms(gaps).max(initial=0.0), op=max)
            past, least = Anderson(now, residual), _TOLERANCE * largest + _ROUNDING * level.scale
        else:
            past.record(now, residual)
        going = row_norms(residual) > least
        if not anywhere(level.comm, going.any()):
            return (y + gaps).reshape(x.shape), gaps.reshape(x.shape) / c
        past.keep(going)
        rows = rows[going]
        y[rows] -= past.update(np.ones((1, 1))) if iteration < _ACCELERATED else past.residual
    raise ConvergenceError(
        f"The obstacle's iteration at t = {level.t:.6g} stalled. Use more steps."
    )
