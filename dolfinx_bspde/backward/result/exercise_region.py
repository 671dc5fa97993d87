"""Where the obstacle is exercised, as plain data that need none of the user's callables."""

from dataclasses import dataclass

import numpy as np

from ...stochastic.fit import Fit
from ...stochastic.trajectory import locate
from ...support.arrays import Array, Rows

_TIE = 1e-6  # A boundary value that equals the obstacle is known to about this share.


@dataclass(frozen=True)
class ExerciseRegion:
    """The obstacle at the times at which it holds, beside the value of not exercising then.

    Attributes:
        times: The solution's.
        is_american: Whether it holds between them too.
        shapes: (dofs, k), of which the obstacle is a mix.
        obstacle: By the index of each such time, the mix (components, k).
        slack: Likewise, a bound for that mix's error at the nodes.
        continuation: Likewise, the value of not exercising: in the modes, but at T in the shapes.
        is_positive: Whether q would not be negative even with no obstacle.
    """

    times: Array
    is_american: bool
    shapes: Array
    obstacle: dict[int, Fit]
    slack: dict[int, float]
    continuation: dict[int, Fit]
    is_positive: bool

    def corrected(self, q: Array, modes: Array, t: float, states: Array, rows: Rows) -> Array:
        """q (m, components, rows) at some degrees of freedom, less the ripples that are known."""
        if (floor := self.floor(t, states, rows)) is None:
            return q
        if self.is_american or (j := self._levels(t)[0]) == len(self.times) - 1:
            return np.maximum(q, floor)
        # On a date, q is the larger of the two.
        continuation = self.continuation[j](states) @ modes[rows].T
        return q.clip(
            np.maximum(continuation, floor), np.maximum(continuation, floor + 2 * self.slack[j])
        )

    def floor(self, t: float, states: Array, rows: Rows) -> Array | None:
        """A close lower bound for the obstacle, shaped like q, if it holds at t."""
        shapes = self.shapes[rows].T
        floors = [self.obstacle[j](states) @ shapes - self.slack[j] for j in self._levels(t)]
        return np.min(floors, axis=0) if floors else None

    def __call__(self, modes: Array, t: float, states: Array) -> Array:
        """Whether it is exercised, (m, components, dofs); between two times, as at the earlier."""
        if not (levels := self._levels(t)):
            components = next(iter(self.obstacle.values())).shape[0]
            return np.zeros((len(states), components, len(modes)), dtype=bool)
        j = levels[0]
        obstacle, slack = self.obstacle[j](states) @ self.shapes.T, self.slack[j]
        if j == len(self.times) - 1:
            is_better = self.continuation[j](states) @ self.shapes.T <= obstacle + 2 * slack
        else:
            is_better = self.continuation[j](states) @ modes.T <= obstacle + _TIE * abs(obstacle)
        # Far out of the money q and the payoff are both 0, and only errors would tell them apart.
        return is_better & (obstacle > slack) if self.is_positive else is_better

    def _levels(self, t: float) -> list[int]:
        levels = [j for j, _ in locate(self.times, t)]
        return (
            levels if self.is_american or (len(levels) == 1 and levels[0] in self.obstacle) else []
        )
