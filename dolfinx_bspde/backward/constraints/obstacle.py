"""Keeps q above an obstacle at all times.

The obstacle ψ pushes q up at a rate μ. This Lagrange multiplier is an unknown of each step. For
any τ > 0, q = max(ψ, q - τ μ) says that q ≥ ψ, μ ≥ 0, and that one of the two is an equality. That
equation is projected onto the modes, or holds at each node.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...space.propagator import Propagator
from ...stochastic.level import Level
from ...support.arrays import Array, flatten_rows, row_norms
from ...support.errors import ConvergenceError
from ...support.parallel import anywhere
from ..equation.problem import ProblemData
from ..spaces.anderson import Anderson
from ..spaces.protocol import SweepSpace

# The iteration leaves this share of the largest τ μ. The next step makes up for most of it.
_TOLERANCE = 1e-3
_ROUNDING = 1e-12  # This share of the solution's size is rounding.
# After so many, the plain iteration goes on. It is slower, but cannot fail.
_ACCELERATED, _ITERATIONS = 40, 2000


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


def shortfall(space: SweepSpace, t: float, states: Array, q: Array) -> Array:
    """The field that raises q to the obstacle, within its boundary values. Collective."""
    return space.shortfall(space.problem.call(Shortfall(space.problem), t, states, q=q))


def enforce_obstacle(
    space: SweepSpace, level: Level, propagator: Propagator, q: Array, multiplier: Array | None
) -> tuple[Array, Array]:
    """A step's result and μ, from its result q under a guess μ₀ = `multiplier`. Collective.

    The result is q + W (μ - μ₀), where W is the step's answer to a constant load. It is sought as
    y + g, with g = max(ψ - y, 0) = τ μ for the propagator's relaxation time τ. With g₀ = τ μ₀,
    Douglas and Rachford's iteration is

        y ← y - (1 + W / τ)⁻¹ (y + 2 g - q - g₀) - g₀ + g.

    All fields have the shape (m, components, n + p).
    """
    tau, rows = propagator.relaxation, np.arange(len(q))
    guess = np.zeros_like(q) if multiplier is None else tau * multiplier
    y, gaps, past, least = q - guess, np.zeros_like(q), None, 0.0
    for iteration in range(_ITERATIONS):
        now = y[rows]
        gaps[rows] = found = shortfall(space, level.t, level.states[rows], now)
        reflected = propagator.relaxed(now + 2 * found - q[rows] - guess[rows], rows)
        residual = flatten_rows(reflected + guess[rows] - found)
        if past is None:
            largest = level.comm.allreduce(row_norms(gaps).max(initial=0.0), op=max)
            least = _TOLERANCE * largest + _ROUNDING * level.scale
            past = Anderson(flatten_rows(now), residual)
        else:
            past.record(flatten_rows(now), residual)
        going = row_norms(residual) > least
        if not anywhere(level.comm, going.any()):
            return y + gaps, gaps / tau
        past.keep(going)
        rows = rows[going]
        update = past.update(np.ones((1, 1))) if iteration < _ACCELERATED else past.residual
        y[rows] -= update.reshape(len(rows), *y.shape[1:])
    raise ConvergenceError(
        f"The obstacle's iteration at t = {level.t:.6g} stalled. Use more steps."
    )
