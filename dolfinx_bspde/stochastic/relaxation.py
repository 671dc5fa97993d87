"""The part of a fit that a reverting state forgets within a step.

Let f be an eigenfunction of the state's generator G, with the eigenvalue -z / h. As a constant
load it adds h f (1 - exp(-z)) / z to q in a step. The trapezoidal rule gives h f (1 + exp(-z)) / 2,
which is far too much for a large z. It is exact with (1 - S) f at the step's start and (1 + S) f at
its end, where

    S = coth(z / 2) - 2 / z.

S is about z / 6 for a small z, so the rule keeps its order. In a mode of x that decays at the
rate λ, a share of about h λ / 3 of the excess stays.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

from ..support.arrays import Array

# With y = 1 / (1 + z / pole), S is (1 - y) (1 + y p(y)) to 1e-3, for a polynomial p of this degree.
# So it is exact at z = 0 and at infinity.
_POLE, _DEGREE = 12.0, 7
_DENSE = 128  # Up to this size, a dense inverse is quicker than a sparse factor.


class Relaxation:
    """Applies S for a step of the length h to coefficients (size, columns)."""

    def __init__(self, generator: sparse.csc_array, h: float) -> None:
        size = generator.shape[0]
        self._times_y: Callable[[Array], Array]
        if size <= _DENSE:
            self._times_y = np.linalg.inv(np.eye(size) - h / _POLE * generator.toarray()).dot
        else:
            self._times_y = splu(sparse.eye_array(size, format="csc") - h / _POLE * generator).solve

    def __call__(self, coefficients: Array) -> Array:
        given = coefficients - self._times_y(coefficients)
        highest, *others = _factors()[::-1]
        result = highest * given
        for factor in others:
            result = self._times_y(result) + factor * given
        return result


@cache
def _factors() -> Array:
    def ratio(y: Array) -> Array:
        z = _POLE * (1 / y - 1)
        return ((1 / np.tanh(z / 2) - 2 / z) / (1 - y) - 1) / y

    return np.r_[1, Chebyshev.interpolate(ratio, _DEGREE, (0, 1)).convert(kind=Polynomial).coef]
