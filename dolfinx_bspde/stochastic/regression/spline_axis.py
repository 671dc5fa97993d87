"""Linear maps of the cubic B-splines of one axis. `inner` are the knots, each end once."""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ...support.arrays import Array, flatten_rows


class HeatFlow:
    """The expectation over a normal step. It damps every spline, at any ratio of step to knots.

    The slopes at the two ends stay, as a fit goes on linearly beyond them.

    Attributes:
        slope: Takes a spline to the L² projection of its derivative.
    """

    def __init__(self, inner: Array) -> None:
        z, weights = _gauss_points(inner)
        values, slopes = _table(inner, z), _table(inner, z, 1)
        mass = ((values.T * weights) @ values).toarray()
        self.slope = np.linalg.solve(mass, ((values.T * weights) @ slopes).toarray())
        rates, self._waves = eigh(((slopes.T * weights) @ slopes).toarray(), mass)
        self._rates, self._duals = rates.clip(0), self._waves.T @ mass
        # The parabolas that have the slope 1 at one end and 0 at the other. Their flow is known.
        self._end_slopes, length = _table(inner, inner[[0, -1]], 1).toarray(), np.ptp(inner)
        self._bends = np.array([-1, 1]) / length
        parabolas = self._bends / 2 * (z[:, None] - inner[[-1, 0]]) ** 2
        self._parabolas = np.linalg.solve(mass, (values.T * weights) @ parabolas)

    def __call__(self, coefficients: Array, variance: float) -> Array:
        """The coefficients (size, ...) after a step of this variance."""
        columns = flatten_rows(coefficients)
        slopes = self._end_slopes @ columns
        amplitudes = self._duals @ (columns - self._parabolas @ slopes)
        change = self._waves @ (np.expm1(-variance / 2 * self._rates)[:, None] * amplitudes)
        return (columns + change + variance / 2 * self._bends @ slopes).reshape(coefficients.shape)


def thinned(inner: Array, factor: float) -> tuple[Array, Array | None]:
    """Knots whose least spacing is larger by this factor, and the L² projection onto them."""
    if factor == 1:
        return inner, None
    gaps = np.diff(inner)
    counted = np.r_[0, np.minimum(gaps / (gaps.min() * factor), 1).cumsum()]
    fewer = np.interp(np.linspace(0, counted[-1], math.ceil(counted[-1]) + 1), counted, inner)
    z, weights = _gauss_points(np.union1d(inner, fewer))
    coarse = _table(fewer, z)
    weighted = coarse.T * weights
    return fewer, np.linalg.solve(
        (weighted @ coarse).toarray(), (weighted @ _table(inner, z)).toarray()
    )


def to_powers(inner: Array) -> sparse.csr_array:
    """The map to the factors of the powers 3, 2, 1 and 0 in each interval."""
    tables = [_table(inner, inner[:-1], k) / math.factorial(k) for k in (3, 2, 1, 0)]
    return sparse.vstack(tables, format="csr")


def _gauss_points(ends: Array) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _table(inner: Array, z: Array, order: int = 0) -> sparse.csr_array:
    """The B-splines' derivatives of this order at the points, (points, size)."""
    knots = np.pad(inner, 3, mode="edge")
    differences = sparse.eye_array(len(inner) + 2, format="csr")
    for degree in range(3, 3 - order, -1):
        spans = knots[degree + 1 : -1] - knots[1 : -degree - 1]
        differences = sparse.diags_array(degree / spans) @ (differences[1:] - differences[:-1])
        knots = knots[1:-1]
    return sparse.csr_array(BSpline.design_matrix(z, knots, 3 - order) @ differences)
