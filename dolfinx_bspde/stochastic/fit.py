"""A function of the state, found by regression."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, flatten_rows, row_norms
from .chart import Chart
from .protocols import Space
from .sampling import REACH

# A chord has at least this length in z, about that of the last cell of coarse splines.
_CHORD = 2.0


@dataclass(frozen=True)
class Fit:
    """An array-valued function of the state, with coefficients (size of the space, ...).

    Beyond the reach of the samples it goes on linearly. Fits of one level can be added.

    Attributes:
        envelope: For a fit (components, noises, n) that is only read: the coefficients
            (size, noises) of a function by whose root it is multiplied.
    """

    space: Space
    chart: Chart
    coefficients: Array
    envelope: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one state."""
        return self.coefficients.shape[1:]

    def __call__(self, states: Array, *, along_chords: bool = False) -> Array:
        """The values (m, ...). Beyond the reach, a chord's slope may replace the tangent's.

        The tangent magnifies the wiggles of the last cell, and a sweep would do so in each step.
        """
        z, coefficients = self.chart(states), flatten_rows(self.coefficients)
        inside = z.clip(-REACH, REACH)
        values = self.space.evaluate(inside, coefficients)
        if len(out := np.flatnonzero((z != inside).any(axis=1))):
            edge, excess = inside[out], (z - inside)[out]
            if along_chords:
                shares = row_norms(excess)[:, None].clip(max=_CHORD) / _CHORD
                images = (edge - excess / shares).clip(-REACH, REACH)
                values[out] += shares * (values[out] - self.space.evaluate(images, coefficients))
            else:
                values[out] += self.space.derivative(edge, coefficients, excess[:, :, None])[:, 0]
        values = values.reshape(len(states), *self.shape)
        if self.envelope is None:
            return values
        roots = np.sqrt(Fit(self.space, self.chart, self.envelope)(states).clip(0))
        return values * roots[:, None, :, None]

    def derivative(self, states: Array, vectors: Array) -> Array:
        """The derivatives (m, k, ...) along vectors (m or 1, dim, k)."""
        z, directions = self.chart(states).clip(-REACH, REACH), self.chart.push(states, vectors)
        values = self.space.derivative(z, flatten_rows(self.coefficients), directions)
        return values.reshape(len(states), vectors.shape[2], *self.shape)

    def __add__(self, other: "Fit") -> "Fit":
        return Fit(self.space, self.chart, self.coefficients + other.coefficients)

    def __mul__(self, factor: float | Array) -> "Fit":
        return Fit(self.space, self.chart, self.coefficients * factor)

    def __sub__(self, other: "Fit") -> "Fit":
        return Fit(self.space, self.chart, self.coefficients - other.coefficients)

    def magnitude(self) -> float:
        """The largest norm of the `typical` values."""
        return float(row_norms(self.typical()).max())

    def typical(self) -> Array:
        """The flat values at the centre, and then one deviation off it along each axis."""
        axes = np.eye(self.chart.rank)
        z = np.r_[np.zeros((1, self.chart.rank)), axes, -axes]
        return self.space.evaluate(z, flatten_rows(self.coefficients))
