"""The error of a state that holds only a part of the Brownian path."""

import numpy as np

from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData

_LEAST_HELD = 0.01  # The state is taken to hold at least this share of the variance.


def state_error(solution: SolutionData, sizes: Errors) -> Errors:
    """The errors if the state misses the share s of the terminal value's variance.

    The fit at T has the variance V, so the missed part of q_T has the norm √(V s / (1 - s)). By
    Itô's isometry r misses the share √s. The missed part has the mean 0, so q(0) feels it only to
    second order.
    """
    share = solution.missed_variance
    _, ((_, deviations),) = solution.trajectory.moments("q", solution.settings.times[-1])
    missed = np.linalg.norm(deviations) * np.sqrt(share / max(1 - share, _LEAST_HELD))
    return Errors(float(missed) / sizes.q, share**0.5, share, share**0.5)
