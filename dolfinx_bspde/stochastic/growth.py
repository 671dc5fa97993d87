"""Finds out whether a regression space is stable on a simulated state's samples.

A conditional expectation never enlarges a function. A fit can, where the next states fall beyond
the samples, as with the heavy tails of a stochastic volatility; step after step, that explodes.
"""

import numpy as np

from ..support.parallel import total
from .level import Levels

_LIMIT = 2.0  # a stable fit overshoots noise of size 1 by less


def is_stable(levels: Levels) -> bool:
    """Sweep a fit of pure noise of size 1 back to t = 0, and see if it stays small. Collective."""
    last = len(levels.process.times) - 1
    level = levels[last]
    noise = np.sign(np.sin(12345.678 * level.index[:, None] ** 1.5 + np.arange(4)))
    (fit,) = level.fit(noise[:, None])
    for j in reversed(range(last)):
        level = levels[j]
        (values,), _ = level.expect(fit)
        sums = np.r_[level.weights @ abs(values).max(axis=(1, 2)), level.weights.sum()]
        size, weight = total(level.comm, sums)
        if not size <= _LIMIT * weight:
            return False
        (fit,) = level.fit(values)
    return True
