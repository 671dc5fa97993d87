"""Values between the times of a partition."""

from collections.abc import Sequence

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.validation import finite_array
from .fit import Fit


def locate(times: Array, t: float) -> list[tuple[int, float]]:
    """The indices and weights that interpolate at t: one index if t is a time of the partition."""
    slack = 1e-12 * times[-1]
    value = finite_array("t", t)
    if value.ndim or not -slack <= value <= times[-1] + slack:
        raise InputError(f"t must be one time between 0 and T = {times[-1]:g}, not {t}.")
    nearest = int(np.argmin(abs(times - value)))
    if abs(times[nearest] - value) <= slack:
        return [(nearest, 1.0)]
    j = int(np.searchsorted(times, value))
    weight = float((value - times[j - 1]) / (times[j] - times[j - 1]))
    return [(j - 1, 1 - weight), (j, weight)]


def interpolate(fits: Sequence[Fit], times: Array, t: float, states: Array) -> Array:
    """The coefficients at any time, from fits at the given times."""
    return np.sum([weight * fits[j](states) for j, weight in locate(times, t)], axis=0)
